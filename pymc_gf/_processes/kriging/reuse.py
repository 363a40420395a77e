"""The last predictor of a process, which serves again while all that went into it is the same."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from ..._graph.ops.planner import digest_of
from ..._graph.tools.reference import Reference
from .prediction import Predictor

# Objects from these modules are described by their attributes, which users can assign to.
_OPEN = "pymc.gp.", "pymc_gf.cov", "pymc_gf.likelihoods", "pymc_gf.spectra"


@dataclass(frozen=True, eq=False)
class Same:
    """Equal to another if both hold the very same object."""

    thing: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.thing is other.thing


def _fingerprint(thing: Any) -> Any:
    """Return something that is equal to an earlier fingerprint only if `thing` has not changed."""
    if thing is None or isinstance(thing, Same | str | int | float | slice | np.generic):
        return type(thing), thing
    if type(thing) is np.ndarray and thing.dtype.kind in "biuf":
        return thing.shape, thing.dtype, digest_of(thing)
    if isinstance(thing, list | tuple):
        return [_fingerprint(item) for item in thing]
    if isinstance(thing, dict):
        return {key: _fingerprint(item) for key, item in thing.items()}
    if isinstance(thing, Constant):
        return _fingerprint(thing.data)
    if isinstance(thing, Variable):
        data = (v for v in ancestors([thing]) if isinstance(v, SharedVariable))
        values = [v.get_value(borrow=True) for v in data if isinstance(v.type, TensorType)]
        return Same(thing), _fingerprint(values)
    if (module := type(thing).__module__).startswith(_OPEN):
        return type(thing), _fingerprint(vars(thing))
    # A user's function can read anything, so it never counts as unchanged.
    return Same(thing) if module.startswith("pymc_gf.") else object()


class _Kept(NamedTuple):
    fingerprint: Any
    planned_at: dict[str, Any]  #: The values from which its geometry was taken.
    predictor: Predictor


class LastPredictor:
    """Keeps one predictor, with its plan. A copy by pickling is empty."""

    _kept: _Kept | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastPredictor, ()

    def get(
        self, inputs: Any, typical: Mapping[str, Any], build: Callable[[Reference], Predictor]
    ) -> Predictor:
        """Return what `build` makes of these `inputs`, with geometry at the `typical` values."""
        kept, fingerprint = self._kept, _fingerprint([inputs, list(typical)])
        if (
            kept is None
            or kept.fingerprint != fingerprint
            or not all(np.array_equal(typical[n], value) for n, value in kept.planned_at.items())
        ):
            # The old plan is freed before the new one is made.
            kept = self._kept = None
            predictor = build(reference := Reference(typical))
            kept = self._kept = _Kept(fingerprint, reference.given_so_far(), predictor)
        return kept.predictor
