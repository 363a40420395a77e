"""Checks of a fitted model: leave-one-out densities, and the effect of the approximation."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._graph.host import Tensor
from .._methods.method import Method
from .._numerics.importance import smoothed_weights
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from .posterior import Evaluator, points_of, posterior_of

# If the log weights have a smaller sd, no posterior mean moves by more than that many sds.
_HARMLESS = 0.3
_MOST_SETTINGS = 4


def add_log_likelihood(
    evaluator: Evaluator, variable: Tensor, model: Any, idata: Any, overwrite: bool, shown: bool
) -> Any:
    """Put the evaluator's output at each draw in the `log_likelihood` group of `idata`."""
    posterior, name = posterior_of(idata), variable.name
    if posterior is idata:
        raise TypeError("`idata` is a posterior alone. Pass all that the sampler returned.")
    group = getattr(idata, "log_likelihood", xr.Dataset())
    group = group.to_dataset() if hasattr(group, "to_dataset") else group
    if name in group and not overwrite:
        raise ValueError(f"`idata` has a log-likelihood of {name!r}. Pass `overwrite=True`.")
    points = points_of(posterior, evaluator.names)
    values: Floats = np.empty(0)
    for i, [found] in enumerate(evaluator.over(points, "Leaving out", shown)):
        values = values if i else np.empty((len(points), *found.shape))
        values[i] = found
    dims = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
    dims = ["chain", "draw", *(dim or f"{name}_dim_{i}" for i, dim in enumerate(dims))]
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])
    coords = {dim: posterior[dim].values for dim in dims[:2]} | {
        dim: list(model.coords.get(dim) or range(size))
        for dim, size in zip(dims[2:], values.shape[2:], strict=True)
    }
    group = group.drop_vars(name, errors="ignore").assign(
        {name: xr.DataArray(values, coords, dims)}
    )
    if hasattr(idata, "add_groups") and not hasattr(idata, "log_likelihood"):
        idata.add_groups(log_likelihood=group)
    else:
        idata["log_likelihood"] = group
    return idata


@dataclass(frozen=True)
class Effect:
    """How the posterior would change under a more accurate log density.

    Attributes
    ----------
    spread : float
        The sd of the log importance weights. While small, it bounds the shift of any posterior
        mean, in posterior sds.
    pareto_k : float
        Above 0.7 the weights are too uneven for `shifts` to be trusted. NaN if they are equal.
    shifts : dict
        For each small variable, the largest shift of a mean, in posterior sds.
    """

    spread: float
    pareto_k: float
    shifts: dict[str, float]

    @property
    def ok(self) -> bool:
        """Whether `spread` is below 0.3."""
        return bool(self.spread < _HARMLESS)

    def _words(self) -> str:
        if not np.isfinite(self.spread):
            return "the density cannot be computed at some draws."
        text = f"the log weights have sd {self.spread:.2g}"
        text += f" and Pareto k {self.pareto_k:.2f}. " if np.isfinite(self.pareto_k) else ". "
        if self.ok:
            return f"{text}No posterior mean can move by more than about {self.spread:.2g} sd."
        name = max(self.shifts, key=lambda key: abs(self.shifts[key]), default=None)
        text += f"The mean of {name} moves by {self.shifts[name]:+.1f} sd" if name else "It moves"
        uneven = self.pareto_k > 0.7 or self.spread > 2
        return text + (
            ", and probably more: the weights are too uneven to tell." if uneven else "."
        )


@dataclass(frozen=True)
class Check:
    """What `check` found. Printing it gives the findings in words.

    Attributes
    ----------
    method, reference
        The setting that was fitted, and the most accurate one that it was compared with.
    effect : Effect
        The change from `method` to `reference`.
    recommended
        The first setting that agreed with the next more accurate one; None if none did.
    laplace : Effect or None
        The change from the next term of the Laplace approximation.

    Examples
    --------
    >>> report = gp.check(idata)  # doctest: +SKIP
    >>> method = gp.method if report.ok else report.recommended  # doctest: +SKIP
    """

    method: Method
    reference: Method
    effect: Effect
    recommended: Method | None
    laplace: Effect | None = None

    @property
    def ok(self) -> bool:
        """Whether every approximation that was measured is harmless."""
        return self.effect.ok and (self.laplace is None or self.laplace.ok)

    def __repr__(self) -> str:
        if self.effect.ok:
            advice = "Keep this setting."
        elif self.recommended:
            advice = f"Fit again with method={self.recommended}."
        else:
            advice = f"Fit again with method={self.reference}, and check that too."
        verdict = "is accurate enough" if self.effect.ok else "is NOT accurate enough"
        lines = [
            f"{self.method} {verdict}. Against {self.reference}, {self.effect._words()} {advice}"
        ]
        if self.laplace:
            verdict = "is accurate enough" if self.laplace.ok else "is NOT accurate enough"
            lines.append(
                f"The Laplace approximation {verdict}. With its next term, {self.laplace._words()}"
            )
            if not self.laplace.ok:
                lines[-1] += " Sample the field with gf.Latent and these `pseudo_observations`."
        return "\n".join(textwrap.fill(line, 88) for line in lines)


def _effect(log_weights: Floats, draws: dict[str, Floats]) -> Effect:
    if not np.isfinite(log_weights).all():
        return Effect(np.inf, np.inf, {})
    weights, k = smoothed_weights(log_weights)
    shifts = {}
    for name, values in draws.items():
        moved = (weights @ values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
        shifts[name] = float(moved[np.abs(moved).argmax()])
    return Effect(float(log_weights.std()), k, shifts)


def check(
    log_density: Callable[[Method], Tensor],
    own_error: Tensor | None,
    method: Method,
    finer: Method | None,
    model: Any,
    idata: Any,
    draws: int,
    random_seed: Any,
    shown: bool,
) -> Check:
    """Climb from `method` through more accurate settings, until two in a row agree."""
    check_number("draws", draws, 25, whole=True)
    posterior = posterior_of(idata)
    names = list(posterior.data_vars)
    points = points_of(posterior, names, draws, random_seed)
    if len(points) < 25:
        raise ValueError(f"The posterior has {len(points)} draws. A check needs at least 25.")
    small = {
        name: np.array([np.ravel(point[name]) for point in points], float)
        for name in names
        if np.size(points[0][name]) <= 10
    }

    def at_draws(output: Tensor, label: Any) -> Floats:
        values = Evaluator([output.sum()], model, names).over(points, f"Checking {label}", shown)
        return np.array([value for [value] in values])

    laplace = None if own_error is None else _effect(at_draws(own_error, "Laplace"), small)
    settings, logps, recommended = [method], [at_draws(log_density(method), method)], None
    while recommended is None and len(settings) < _MOST_SETTINGS:
        settings.append(finer or settings[-1]._finer())
        logps.append(at_draws(log_density(settings[-1]), settings[-1]))
        finer = None
        with np.errstate(invalid="ignore"):
            recommended = settings[-2] if np.std(logps[-1] - logps[-2]) < _HARMLESS else None
    return Check(method, settings[-1], _effect(logps[-1] - logps[0], small), recommended, laplace)
