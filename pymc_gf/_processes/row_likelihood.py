"""From a user's `Likelihood` to a row function, with the checks that it must pass."""

import functools
import operator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .. import likelihoods
from .._graph.inputs.observed import ObservedRows
from .._graph.tools.evaluate import present_value
from .._graph.tools.reference import NoReferenceValue, Reference
from .._graph.tools.row_function import BoundRows, RowFunction, cut_row_function
from .._graph.tools.tensors import Tensor, as_float64
from .._numerics.jit import Floats
from ..likelihoods import Likelihood


def row_function(likelihood: Any, data: ObservedRows) -> tuple[RowFunction, Tensor]:
    """Return the log density of the observed rows, and its packed parameters."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"`likelihood` is {likelihood!r}. Give an instance such as `gf.likelihoods.Poisson()`, "
            "or your own function in `gf.likelihoods.Custom`. For Gaussian data use `gf.Marginal`."
        )
    parameters = {name: data.by_row(value, name) for name, value in likelihood.parameters.items()}
    for fault, wrong in likelihood.faults(data.y, **parameters).items():
        if (known := present_value(wrong)) is not None and (rows := np.flatnonzero(known)).size:
            raise ValueError(
                f"{fault} at {rows.size} point(s) (first: point {data.rows[rows[0]]}), which "
                f"{type(likelihood).__name__} does not allow. Correct those, or leave them out."
            )
    eta, y = pt.tensor(dtype="float64", shape=(None, 1)), pt.dvector()
    logp = as_float64(likelihood.logp(y, eta[:, 0], **parameters))
    if logp.ndim != 1:
        raise ValueError(
            f"The likelihood's log density has {logp.ndim} axes. It must have one entry for each "
            "row: do not sum it."
        )
    # The data may be replaced later, and a variable may take any value.
    if faults := likelihood.faults(y, **parameters).values():
        logp += pt.switch(functools.reduce(operator.or_, faults), -np.inf, 0.0)
    return cut_row_function(eta, y, logp, likelihood.dist(eta[:, 0], **parameters))


def check_rows(
    likelihood: Likelihood,
    function: RowFunction,
    parameters: Tensor,
    data: ObservedRows,
    mean: Tensor,
) -> None:
    """Try a user's own log density at the prior mean, where the search for the mode starts."""
    if type(likelihood).__module__ == likelihoods.__name__ and not isinstance(
        likelihood, likelihoods.Custom
    ):
        return
    try:
        y, packed, start = Reference().values([data.y, parameters, mean])
    except NoReferenceValue:
        return
    rows = BoundRows(function, y, packed)

    def at(f: Floats) -> Floats:
        try:
            return rows.value(f[:, None])
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The likelihood cannot be evaluated on the {len(y)} observed rows. Give anything "
                "that has one value a row as a named parameter, so that missing rows leave it too."
            ) from error

    here = at(start)
    if here.shape != y.shape:
        raise ValueError(f"The likelihood gives {len(here)} log densities for {len(y)} rows.")
    if (bad := np.flatnonzero(~np.isfinite(here))).size:
        raise ValueError(
            f"The likelihood's log density is not finite at {bad.size} point(s) (first: point "
            f"{data.rows[bad[0]]}), with the field at its mean. Correct those data, or pass the "
            "field through a link, such as `exp`, that makes any value valid."
        )
    half = np.random.default_rng(0).random(len(y)) < 0.5
    for moved in (half, ~half):
        if not np.allclose(at(start + 0.1 * moved)[~moved], here[~moved], rtol=1e-9, atol=1e-12):
            raise ValueError(
                "The log density of one row depends on the field at others. `gf.Laplace` needs one "
                "that goes row by row; for any other, use `gf.Latent`."
            )
