"""Symbols for a model's free variables, which let each term of its density be traced alone."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pymc as pm
from pymc.initial_point import make_initial_point_expression

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from .example import Example


class Symbols:
    """A symbol for the natural value of each free variable. The `example` is the initial point."""

    def __init__(self, model: pm.Model) -> None:
        self.model, free = model, model.free_RVs
        self.of = {rv: rv.type(name=rv.name) for rv in free}
        starts = make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=False,
        )
        self.example = Example()
        for rv, start in zip(free, starts, strict=True):
            self.example.add(self.of[rv], self.example.value(start))

    def changes(self) -> dict[Tensor, Tensor]:
        """Return what stands for each random variable: its symbol, or its data."""
        return self.of | {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}

    @cached_property
    def natural(self) -> Mapping[Tensor, Tensor]:
        """The natural value of each free variable, in the model's value variables."""
        free = self.model.free_RVs
        return dict(zip(free, self.model.replace_rvs_by_values(free), strict=True))

    def start(self, rv: Tensor, natural: Any = None) -> Any:
        """Return the value variable of `rv` for a `natural` value, by default the example's."""
        value = self.of[rv] if natural is None else self.example.add(rv.type(), natural)
        if (transform := self.model.rvs_to_transforms[rv]) is not None:
            value = transform.forward(value, *substitute(rv.owner.inputs, self.changes()))
        return self.example.value(value)
