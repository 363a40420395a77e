"""From a draw of the parameters and latent variables to the model's own variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..._graph.tools.tensors import Tensor
from ..._processes.base.posterior import Evaluator
from ..samplers.draw import Draw
from ..target import Target


class Outputs:
    """Computes the free variables, deterministics and value variables that have these `names`.

    It holds the values that `pm.Data` has now.
    """

    def __init__(self, model: pm.Model, target: Target, names: Sequence[str]) -> None:
        self._target, self.names = target, list(names)
        integrated = [] if target.latent is None else target.latent.names
        known = [*target.point(target.start), *target.names, *integrated]
        direct = [name for name in dict.fromkeys(known) if name in model.named_vars]
        self._derived = [name for name in names if name not in known]
        tensors = [tensor_named(model, name) for name in self._derived]
        self._derive = Evaluator(tensors, model, direct, freeze_data=True)
        self._wanted = [name for name in integrated if name in {*names, *self._derive.names}]

    def __call__(
        self, draw: Draw, rng: np.random.Generator, known: Mapping[str, Any] = {}
    ) -> dict[str, Any]:
        """`rng` draws the variables that no data depend on. Some may be `known` already."""
        point, latent = self._target.point(draw.theta), self._target.latent
        known = {**point, **self._target.constrained(draw.theta), **known}
        if latent is not None and (names := [name for name in self._wanted if name not in known]):
            batch = latent.variables(point, draw.x[None], draw.priors, names, rng)
            known |= {name: values[0] for name, values in batch.items()}
        if self._derived:
            known |= zip(self._derived, self._derive(known), strict=True)
        return {name: np.asarray(known[name]) for name in self.names}


def tensor_named(model: pm.Model, name: str) -> Tensor:
    """Return the variable with this name. A transformed value is a function of its variable."""
    if name in model.named_vars and model[name] not in model.value_vars:
        return model[name]
    [rv] = (rv for rv in model.free_RVs if model.rvs_to_values[rv].name == name)
    return model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs)
