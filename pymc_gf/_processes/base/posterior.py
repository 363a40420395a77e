"""Expressions as functions of a posterior's draws."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from rich.console import Console
from rich.progress import track

from ..._graph.tools.evaluate import free_inputs, interpret
from ..._graph.tools.substitution import with_present_data
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..._numerics.settings import check_number
from .records import Scope

T = TypeVar("T")
#: One value of each variable, by name.
Point = dict[str, Any]
Seed = int | np.integer | np.random.Generator | None


def posterior_of(idata: Any) -> Any:
    """Return the posterior draws in what `pm.sample` returned, or in a dataset of them."""
    posterior = getattr(idata, "posterior", idata)
    if not {"chain", "draw"} <= set(getattr(posterior, "sizes", ())):
        raise TypeError(
            "`idata` has no posterior with dimensions `chain` and `draw`. Pass what `pm.sample` "
            "returned; for a single point, use `predict`."
        )
    return posterior


def check_point(point: Any) -> Mapping[str, Any]:
    """Return `point` if it is one value of each variable."""
    if point is None:
        return {}
    if {"chain", "draw"} & set(getattr(getattr(point, "posterior", point), "sizes", ())):
        raise TypeError(
            "`point` is one draw, such as `pm.find_MAP` returns, but this holds many. To predict "
            "over a posterior, use `predict_posterior(idata, Xnew)`."
        )
    return point


def points_of(
    posterior: xr.Dataset, names: Iterable[str], draws: int | None = None, random_seed: Seed = None
) -> list[Point]:
    """Return the values of these variables at all draws, or at a random choice of `draws`."""
    chosen = np.arange(posterior.sizes["chain"] * posterior.sizes["draw"])
    if draws is not None:
        check_number("draws", draws, 1, whole=True)
        chosen = np.sort(np.random.default_rng(random_seed).permutation(len(chosen))[:draws])
    arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
    places = (divmod(index, posterior.sizes["draw"]) for index in chosen)
    return [{name: array[at] for name, array in arrays.items()} for at in places]


def as_rows(points: Sequence[Mapping[str, Any]], names: Sequence[str], logs: bool = True) -> Floats:
    """Return these variables with a row for each point, and the `logs` of positive ones."""
    rows = np.array([np.concatenate([[], *(np.ravel(p[name]) for name in names)]) for p in points])
    return np.log(rows, out=rows, where=logs & (rows > 0).all(axis=0))


def with_progress(items: Iterable[T], total: int, label: str, shown: bool) -> Iterable[T]:
    """Yield `items` under a progress bar."""
    return track(items, label, total, console=Console(stderr=True), disable=not shown)


class Evaluator:
    """Computes `outputs` from `symbols` and the variables of `model` that have these `names`.

    `model` may be a `Scope`, for outputs that were built on the model of which it is a copy. With
    `freeze_data`, a later `pm.set_data` changes nothing.
    """

    def __init__(
        self,
        outputs: list[Tensor],
        model: pm.Model | Scope | None,
        names: Sequence[str],
        *symbols: Tensor,
        freeze_data: bool = False,
    ) -> None:
        scope = Scope.of(model)
        model, names = scope.model, scope.usable(names)
        outputs = scope.translate(outputs, names)
        variables = [] if model is None else [*model.basic_RVs, *model.deterministics]
        known = [variable for variable in variables if variable.name in names]
        needed = set(ancestors(outputs, blockers=known))
        given = [variable for variable in known if variable in needed]
        if missing := free_inputs(outputs, [*given, *symbols]):
            # Only the nearest are listed: their own parents are not needed once they are given.
            nearest = set(ancestors(outputs, blockers=[*given, *missing])) & set(missing)
            listed = ", ".join(sorted(str(variable.name or variable) for variable in nearest))
            raise ValueError(
                f"This needs values for {listed}. Include them in `point` or the posterior."
            )
        self.names = [variable.name for variable in given]
        outputs = with_present_data(outputs, given) if freeze_data else outputs
        self._function = interpret([*symbols, *given], outputs)

    def __call__(self, point: Mapping[str, Any], *symbols: Floats) -> list[Floats]:
        return self._function(*symbols, *(np.asarray(point[name]) for name in self.names))

    def over(self, points: list[Point], label: str, shown: bool) -> Iterator[list[Floats]]:
        """Yield the outputs at each point. A draw that repeats the last costs nothing."""
        last: Any = None
        for point in with_progress(points, len(points), label, shown):
            if last is None or not all(np.array_equal(point[n], last[n]) for n in self.names):
                outputs, last = self(point), point
            yield outputs
