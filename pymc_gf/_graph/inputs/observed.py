"""Observations, and the one place where missing ones are left out."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Variable

from .. import inputs
from ..tools.evaluate import present_value
from ..tools.tensors import Tensor
from ..types import Kernel, Operand
from .labelled import labelled


class ObservedRows:
    """Observations `y` at `count` points. Missing rows are left out of all that follows."""

    def __init__(self, y: Any, count: int) -> None:
        self.count, self.rows = count, np.arange(count)
        if not isinstance(y, Variable):
            y = inputs.numbers(y, "y")
            y = y[:, 0] if y.shape == (count, 1) and count > 1 else y
            if y.shape[-1:] == (count,):
                missing = np.isnan(y).reshape(-1, count)
                self.rows = np.flatnonzero(~missing.all(axis=0))
                if not len(self.rows) or missing[:, self.rows].any():
                    raise ValueError(
                        "`y` is missing everywhere, or at different points in different "
                        "replicates. Give each pattern a `marginal_likelihood` of its own."
                    )
        self.given_y, self._whole = y, len(self.rows) == count
        self._observed = y if self._whole else y[..., self.rows]
        self.y = inputs.vectors(self._observed, len(self.rows), "y")

    def take(self, value: Any) -> Any:
        """Return the observed rows, on the last axis of `value`."""
        if self._whole:
            return value
        # The missing rows are fixed, so `pm.set_data` must not change the length.
        return pt.specify_shape(value, (*[None] * (value.ndim - 1), self.count))[..., self.rows]

    def by_row(self, value: Any, name: str) -> Tensor:
        """Return one finite number, or one for each observed row."""
        tensor = inputs.one_or_each(value, self.count, name)
        tensor = self.take(tensor) if tensor.ndim else tensor
        if (known := present_value(tensor)) is not None:
            inputs.require_finite(known, name)
        return tensor

    def noise_kernel(self, sigma: Operand) -> Kernel:
        """Return `sigma` as the kernel of the observed rows' noise."""
        if not (self._whole or isinstance(sigma, BaseCovariance)):
            sigma = self.by_row(sigma, "sigma")
        return inputs.noise_kernel(sigma, len(self.rows))

    def keywords(self, name: str, kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keywords of the observed variable, and warn of any rows that it lacks."""
        inputs.check_dims(kwargs, self.count, "X")
        kwargs = {**inputs.variable_keywords(kwargs), "observed": self._observed}
        if self._whole:
            return kwargs
        warnings.warn(
            f"`y` is missing at {self.count - len(self.rows)} of {self.count} points, which "
            f"{name!r} leaves out. Predict there to fill them in.",
            stacklevel=3,
        )
        kwargs.pop("shape", None)
        if dims := kwargs.get("dims"):
            *leading, last = [dims] if isinstance(dims, str) else dims
            model = pm.modelcontext(None)
            kept = f"{model.name_for(name)}_{last}"
            labels = model.coords.get(last) or range(self.count)
            model.add_coord(kept, [labels[row] for row in self.rows])
            kwargs["dims"] = (*leading, kept)
        return kwargs


class Observed(ObservedRows):
    """`ObservedRows` at the coordinates `X`."""

    def __init__(self, X: Any, y: Any) -> None:
        self.everywhere, now = inputs.coordinates(X)
        places = labelled(X)
        super().__init__(y if places is None else places.values_of(y), len(now))
        self.given = X if isinstance(X, Variable) else now, self.given_y
        self.X, self.X_now = self.everywhere, now
        if not self._whole:
            self.X, self.X_now = inputs.coordinates(self.take(self.everywhere.T).T)
