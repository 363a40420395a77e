"""From a draw of the parameters and latent variables to the model's own variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..._graph.tools.tensors import Tensor
from ..._processes.base.posterior import Evaluator
from ..samplers.draw import Draw
from ..target import Target


class Outputs:
    """Computes the free variables, deterministics and value variables that have these `names`.

    `example` is any valid draw. It shows which variables the target gives by itself.
    """

    def __init__(
        self, model: pm.Model, target: Target, names: Sequence[str], example: Draw
    ) -> None:
        self._target, self.names = target, list(names)
        known = self._known(example, None, np.random.default_rng(0))
        direct = [name for name in known if name in model.named_vars]
        self._derived = [name for name in names if name not in known]
        tensors = [tensor_named(model, name) for name in self._derived]
        self._derive = Evaluator(tensors, model, direct)
        #: The variables that are asked of the target.
        self.wanted = [name for name in direct if name in {*names, *self._derive.names}]

    def _known(
        self, draw: Draw, names: Sequence[str] | None, rng: np.random.Generator
    ) -> dict[str, Any]:
        point, latent = self._target.point(draw.theta), self._target.latent
        known = {**point, **self._target.constrained(draw.theta), **draw.noise}
        names = None if names is None else [name for name in names if name not in known]
        if latent is not None and (names is None or names):
            batch = latent.variables(point, draw.x[None], draw.priors, names, rng)
            known |= {name: values[0] for name, values in batch.items()}
        return known

    def __call__(self, draw: Draw, rng: np.random.Generator) -> dict[str, Any]:
        """`rng` draws the variables that no data depend on."""
        known = self._known(draw, self.wanted, rng)
        if self._derived:
            known |= zip(self._derived, self._derive(known), strict=True)
        return {name: np.asarray(known[name]) for name in self.names}


def tensor_named(model: pm.Model, name: str) -> Tensor:
    """Return the variable with this name. A transformed value is a function of its variable."""
    if name in model.named_vars and model[name] not in model.value_vars:
        return model[name]
    [rv] = (rv for rv in model.free_RVs if model.rvs_to_values[rv].name == name)
    return model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs)
