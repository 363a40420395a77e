"""What `check` returns, and the bounds by which it judges."""

import textwrap
from dataclasses import dataclass

import numpy as np

from ..._methods.method import Method

#: If the log weights have a smaller sd, no posterior mean moves by more than that many sds.
HARMLESS_SPREAD = 0.3
# The divergence from the exact Gaussian that a good approximation may have, in nats for each value.
_NATS_PER_VALUE = 0.002
# The factor by which a predictive sd may be off.
_HARMLESS_RATIO = 1.2


def allowed_offset(count: int) -> float:
    """Return the largest harmless error in the log density of `count` values.

    Small local errors add up to a divergence ``D`` that grows with the count. For one set of data,
    the error is about ``D``, give or take ``sqrt(2 D)``.
    """
    divergence = _NATS_PER_VALUE * count
    return float(1 + divergence + 2 * np.sqrt(2 * divergence))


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
    offset : float
        The mean of the log weights: the constant part of the error, in nats. It moves no
        parameter, but it does move comparisons of models, and it shows a poor approximation.
    allowed : float
        The largest `offset` that passes. It grows with the number of values.
    """

    spread: float
    pareto_k: float
    shifts: dict[str, float]
    offset: float = 0.0
    allowed: float = np.inf

    @property
    def ok(self) -> bool:
        """Whether `spread` is below 0.3, and `offset` is within what is `allowed`."""
        return bool(self.spread < HARMLESS_SPREAD and abs(self.offset) <= self.allowed)

    def _words(self) -> str:
        if not np.isfinite(self.spread):
            return "the density cannot be computed at some draws."
        text = f"the log density is off by {abs(self.offset):.3g} nats"
        text += f" (up to {self.allowed:.3g} pass), " if np.isfinite(self.allowed) else ", "
        text += f"and the log weights have sd {self.spread:.2g}"
        text += f" and Pareto k {self.pareto_k:.2f}. " if np.isfinite(self.pareto_k) else ". "
        if self.spread < HARMLESS_SPREAD:
            return f"{text}No posterior mean can move by more than about {self.spread:.2g} sd."
        name = max(self.shifts, key=lambda key: abs(self.shifts[key]), default=None)
        text += f"The mean of {name} moves by {self.shifts[name]:+.1f} sd" if name else "It moves"
        uneven = self.pareto_k > 0.7 or self.spread > 2
        return text + (
            ", and probably more: the weights are too uneven to tell." if uneven else "."
        )


@dataclass(frozen=True)
class DenseComparison:
    """The error against exact algebra, which shares no geometry with the method.

    Attributes
    ----------
    variable : str
    rows : int
        How many of its rows were compared.
    offset, allowed : float
        The exact log density of those rows less the approximate one, and the most that passes.
    """

    variable: str
    rows: int
    offset: float
    allowed: float

    @property
    def ok(self) -> bool:
        """Whether `offset` is within what is `allowed`."""
        return bool(abs(self.offset) <= self.allowed)

    def _words(self) -> str:
        return (
            f"Against gf.Dense() on {self.rows} rows of {self.variable!r}, the log density is off "
            f"by {abs(self.offset):.3g} nats (up to {self.allowed:.3g} pass)."
        )


@dataclass(frozen=True)
class PredictionEffect:
    """How predictions would change under a more accurate setting.

    Attributes
    ----------
    reference
        That setting.
    shift : float
        The largest change of a mean, in the reference's sds.
    sd_ratio : float
        The ratio of an sd to the reference's that is farthest from one.
    """

    reference: Method
    shift: float
    sd_ratio: float

    @property
    def ok(self) -> bool:
        """Whether `shift` is below 0.3, and `sd_ratio` within a factor of 1.2."""
        return bool(
            self.shift < HARMLESS_SPREAD and 1 / _HARMLESS_RATIO < self.sd_ratio < _HARMLESS_RATIO
        )

    def _words(self) -> str:
        return (
            f"Against {self.reference}, a mean is off by up to {self.shift:.2g} sd, and an sd by a "
            f"factor of {self.sd_ratio:.3g}."
        )


@dataclass(frozen=True)
class MeshEffect:
    """Whether a field's mesh, and its Chebyshev series, suit the fitted parameters.

    Attributes
    ----------
    variable : str
    coarse, allowed : float
        The share that lies in cells too large for the lengthscale, and the most that passes.
    of : str
        What that is a share of: the points, or without any the mesh.
    spacing : float or None
        If some cells are coarse, the `spacing` of a mesh in which none would be.
    series_error, tol : float
        For a prior, the largest relative error of its series at a draw, and the most that passes.
    """

    variable: str
    coarse: float
    allowed: float
    of: str
    spacing: float | None = None
    series_error: float = 0.0
    tol: float = np.inf

    @property
    def ok(self) -> bool:
        """Whether `coarse` is within what is `allowed`, and `series_error` within `tol`."""
        return bool(self.coarse <= self.allowed and self.series_error <= self.tol)

    def _words(self) -> str:
        fine = self.coarse <= self.allowed
        text = (
            f"The mesh of {self.variable!r} is {'fine enough' if fine else 'NOT fine enough'} for "
            f"the fitted lengthscale: {self.coarse:.0%} of {self.of} lie in coarse cells."
        )
        text += "" if fine else f" {refinement_advice(self.spacing)}"
        if np.isfinite(self.tol):
            close = self.series_error <= self.tol
            text += f" Its series is {_verdict(close)}: the error is up to {self.series_error:.1g}."
            text += "" if close else " Give wider `bounds`."
        return text


def refinement_advice(spacing: float | None) -> str:
    """Return what to do about a coarse mesh, given the `spacing` that would pass."""
    if spacing is None:
        return "No mesh resolves this spectrum. Check the units of its lengthscale."
    return f"Refine it: a mesh with `spacing={spacing:g}` passes."


def _verdict(ok: bool) -> str:
    return "accurate enough" if ok else "NOT accurate enough"


@dataclass(frozen=True)
class Check:
    """What `check` found. Printing it gives the findings in words.

    Attributes
    ----------
    method : method or None
        The setting that was fitted. None for mesh fields alone, which have no method.
    reference : method or None
        The most accurate setting that it was compared with.
    effect : Effect
        The change from `method` to `reference`. For a centred mesh prior, from more `probes`.
    recommended : method or None
        The first setting that passed every comparison; None if none did. For a mesh, see the
        `spacing` in `meshes`.
    laplace : Effect or None
        The change from the next term of the Laplace approximation.
    variables : tuple of str
        The variables that were checked. `effect` concerns the sum of their log densities.
    dense : tuple of DenseComparison
        One for each variable, unless `method` is exact.
    predictions : PredictionEffect or None
        The error at `Xnew`, if that was given.
    meshes : tuple of MeshEffect
        One for each mesh field in each variable.
    order : Effect or None
        The change from a higher `order` of fractional mesh fields.

    Examples
    --------
    After the example of `Marginal`:

    >>> report = gp.check(idata, draws=25, random_seed=1, progressbar=False)
    >>> print(report.recommended)
    gf.HMatrix()
    """

    method: Method | None
    reference: Method | None
    effect: Effect
    recommended: Method | None
    laplace: Effect | None = None
    variables: tuple[str, ...] = ()
    dense: tuple[DenseComparison, ...] = ()
    predictions: PredictionEffect | None = None
    meshes: tuple[MeshEffect, ...] = ()
    order: Effect | None = None

    @property
    def ok(self) -> bool:
        """Whether every approximation that was measured is harmless."""
        parts = self.effect, self.laplace, self.predictions, self.order, *self.dense, *self.meshes
        return all(part.ok for part in parts if part is not None)

    def _advice(self) -> str:
        if self.recommended == self.method:
            return "Keep this setting."
        if self.recommended:
            return f"Fit again with method={self.recommended}."
        finer = f"Fit again with method={self.reference}, and check that too."
        if all(part.ok for part in self.dense):
            return finer
        other = "method=gf.AdaptiveHMatrix() or gf.Dense(), or another `metric`."
        if self.reference == self.method:
            return f"Fit again with {other}"
        return f"{finer} If no finer setting helps, try {other}"

    def _of_method(self) -> list[str]:
        names = ", ".join(map(repr, self.variables)) or "the model"
        if self.reference == self.method and self.effect.ok and not self.dense:
            lines = [f"{self.method} is exact for {names}, so there is nothing to compare it with."]
        else:
            verdict = _verdict(self.effect.ok and all(one.ok for one in self.dense))
            lines = [
                f"{self.method} is {verdict} for {names}. Against {self.reference}, "
                + " ".join([self.effect._words(), *(part._words() for part in self.dense)])
            ]
        if self.predictions:
            found = self.predictions
            lines.append(f"The predictions are {_verdict(found.ok)}. {found._words()}")
        lines[-1] += f" {self._advice()}"
        return lines

    def __repr__(self) -> str:
        lines = [*(self._of_method() if self.method else ()), *(m._words() for m in self.meshes)]
        if self.method is None and self.effect.spread:
            verdict, words = _verdict(self.effect.ok), self.effect._words()
            lines.append(f"The log-determinant is {verdict}. With more `probes`, {words}")
        if self.order:
            verdict, words = _verdict(self.order.ok), self.order._words()
            lines.append(f"The rational approximation is {verdict}. With a higher `order`, {words}")
        if self.laplace:
            verdict, words = _verdict(self.laplace.ok), self.laplace._words()
            lines.append(f"The Laplace approximation is {verdict}. With its next term, {words}")
            if not self.laplace.ok:
                lines[-1] += " Sample the field with gf.Latent and these `pseudo_observations`."
        return "\n".join(textwrap.fill(line, 88) for line in lines)
