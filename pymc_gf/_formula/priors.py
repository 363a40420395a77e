"""The variables of a formula's model: their names, their default priors, and the user's."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.shape_utils import change_dist_size

from .._graph.tools.evaluate import is_random, present_shape, present_value
from .._graph.tools.reference import Reference
from .._graph.tools.tensors import Tensor, as_float64

Bounds = tuple[float, float]
POSITIVE, ANY = (0.0, np.inf), (-np.inf, np.inf)
# The prior mean of an sd, in units of the predictor's scale. It exceeds 6 of those one time in 20.
_MEAN_SD = 2.0


def valid_name(text: str) -> str:
    """Return a name that netCDF takes, in which a slash would mean a group."""
    return " ".join(text.replace("/", " over ").split())


def _shown(value: Any) -> str:
    low, high = np.min(value), np.max(value)
    return f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"


def checked(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's priors, if each is a distribution of single numbers, or a number."""
    for name, prior in (given := dict(given or {})).items():
        op = getattr(getattr(prior, "owner", None), "op", None)
        is_plain = is_random(op) and prior.name is None and not getattr(op, "ndim_supp", 0)
        if not ((is_plain and prior.dtype.startswith("float")) or isinstance(prior, Real)):
            raise TypeError(
                f"The prior of {name!r} is {prior!r}. Give a continuous distribution with no name, "
                "such as `pm.Normal.dist(0, 1)`, or a number."
            )
    return given


def median(prior: Any) -> float:
    return float(np.min(Reference().values([prior])[0]))


def family_of(prior: Tensor) -> str | None:
    """Return the name of the prior's class, if it is one of PyMC's plain continuous ones."""
    types = {
        getattr(getattr(continuous, name), "rv_type", None): name for name in continuous.__all__
    }
    return types.get(type(prior.owner.op))


class Priors:
    """Adds variables to the enclosing model, with the `given` priors in place of the defaults."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, self._model = given, pm.modelcontext(None)
        #: Each prior in words, by name.
        self.described: dict[str, str] = {}

    def new_name(self, text: str) -> str:
        taken = *self._model.named_vars, *self._model.coords, *self.described, "chain", "draw"
        if (name := valid_name(text)) in taken:
            raise ValueError(
                f"The model needs the name {name!r} twice. Rename that column, or if a term is "
                "repeated, keep one."
            )
        return name

    def dim(self, text: str, labels: Any) -> str:
        self._model.add_coord(name := valid_name(f"{text}_dim"), list(labels))
        return name

    def add(
        self,
        text: str,
        distribution: Any,
        bounds: Bounds = POSITIVE,
        dim: str | None = None,
        words: str | None = None,
        **parameters: Any,
    ) -> Tensor:
        """Return a new variable. `words` describe a default whose parameters are no numbers."""
        name, dims = self.new_name(text), None if dim is None else (dim,)
        if name not in self._given:
            words = words or ", ".join(f"{key}={_shown(one)}" for key, one in parameters.items())
            self.described[name] = f"~ {distribution.__name__}({words})"
            # PyTensor 2 would hold a round number in single precision.
            exact = {key: as_float64(one) for key, one in parameters.items()}
            return distribution(name, **exact, dims=dims)
        prior, shape = self._given[name], () if dim is None else (len(self._model.coords[dim]),)
        _require_within(name, prior, bounds)
        if isinstance(prior, Real):
            self.described[name] = f"= {prior}"
            return pt.broadcast_to(as_float64(prior), shape) if shape else as_float64(prior)
        if present_shape(prior) not in ((), shape):
            raise ValueError(f"The prior of {name!r} needs the shape {shape}, or none.")
        self.described[name] = f"~ your {family_of(prior) or 'distribution'}"
        return self._model.register_rv(change_dist_size(prior, shape), name, dims=dims)

    def sd(self, text: str, scale: Any, dim: str | None = None) -> Tensor:
        """Return a standard deviation, with a penalised-complexity prior."""
        return self.add(text, pm.Exponential, dim=dim, scale=_MEAN_SD * scale)

    def lognormal(self, text: str, median: float, sigma: float) -> Tensor:
        words = f"mu=log({median:.3g}), sigma={sigma:g}"
        return self.add(text, pm.LogNormal, words=words, mu=np.log(median), sigma=sigma)

    def require_all_used(self) -> None:
        if unknown := [name for name in self._given if name not in self.described]:
            raise ValueError(
                f"`priors` names {unknown[0]!r}, which the model lacks. It has "
                f"{', '.join(map(repr, self.described))}."
            )


def _require_within(name: str, prior: Any, bounds: Bounds) -> None:
    low, high = bounds
    if isinstance(prior, Real):
        fits = low < float(prior) < high
    else:
        beyond = (one for one in (low - 1e-9, high + 1e-9) if np.isfinite(one))
        fits = not any(np.isfinite(present_value(pm.logp(prior, one))).any() for one in beyond)
    if not fits:
        raise ValueError(
            f"{name!r} lies between {low:g} and {high:g}. Give it a prior that stays there."
        )
