"""The Gaussian posterior of a system: the factor of ``H = Q + A.T @ W @ A``.

``W`` is block diagonal, with shape ``(rows, predictors, predictors)``. It is never inverted, so it
may be zero, or negative as long as ``H`` is positive definite. A batch of latent variables has
shape ``(r, size)``, and one of predictors ``(r, rows * predictors)``.
"""

from functools import cached_property

import numpy as np

from .._algebra.elimination import Cholesky
from .._numerics import threads
from .._numerics.jit import Floats, compiled
from .._numerics.pairs import Pairs
from .system import Priors
from .woodbury import Updated, WideRows

# From so many vectors on, their products at a pair are faster as one inner product.
_LEAST_TRANSPOSED = 8


class Posterior:
    """If `ok` is false, nothing else may be used.

    Any `panels` have ``system.dissection.size`` numbers, which are computed if `fresh`, or read.
    """

    def __init__(
        self,
        priors: Priors,
        coefficients: Floats,
        weights: Floats,
        panels: Floats | None = None,
        fresh: bool = True,
    ) -> None:
        self.priors, self.system, self.weights = priors, priors.system, weights
        self.coefficients = coefficients
        self.A, self._transposed = self.system.matrices(coefficients)
        plan = self.system.dissection
        panels = self.system.memory.empty(plan.size) if panels is None else panels
        wide = self.system.wide
        narrow = coefficients if wide is None else coefficients[~wide.is_entry]
        data = plan.data._replace(coefficients=narrow, weights=weights)
        self._cholesky = Cholesky(plan, panels, data)
        added, pinned, extra = self._constraints()
        if fresh:
            if priors.ok:
                self._cholesky.load([prior.entries for prior in priors.each])
                if len(pinned):
                    panels[plan.pivots[plan.position[pinned]]] += extra
            if not (priors.ok and self._cholesky.eliminate()):
                panels[plan.pivots[0]] = np.nan
        self.ok = bool(np.isfinite(panels[plan.pivots[0]]))
        self._factor: Cholesky | Updated = self._cholesky
        if self.ok and (len(added) or wide is not None):
            removed = np.zeros((len(pinned), self.system.size))
            removed[np.arange(len(pinned)), pinned] = np.sqrt(extra)
            if wide is not None:
                each = zip((added, removed), wide.roots(self.A, weights), strict=True)
                added, removed = (np.vstack(pair) if len(pair[0]) else pair[1] for pair in each)
            self._factor = Updated(self._cholesky, added, removed)
            self.ok = self._factor.ok

    def _constraints(self) -> tuple[Floats, list[int], list[float]]:
        """Return the parts' constraints as a batch, what they pin, and Q's diagonal there."""
        system, pinned, diagonal = self.system, list[int](), list[float]()
        if self.priors.ok:
            for part, prior, own in zip(
                system.parts, self.priors.each, system.latents, strict=True
            ):
                if part.constraints is not None:
                    pinned.extend(own.start + part.constraints.pinned)
                    diagonal.extend(prior.entries[part.constraints.pinned_entries])
        return system.constraints, pinned, diagonal

    def logdet(self) -> float:
        """Return ``logdet(H) - logdet(Q)``."""
        return self._factor.logdet() - self.priors.logdet

    def to_rows(self, X: Floats) -> Floats:
        """Return ``X @ A.T``."""
        return (self.A @ X.T).T

    def from_rows(self, B: Floats) -> Floats:
        """Return ``B @ A``."""
        return (self._transposed @ B.T).T

    def solve(self, B: Floats) -> Floats:
        """Return ``B @ inv(H)``."""
        return self._factor.solve(B)

    def color(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T = inv(H)``: draws less their mean."""
        return self._factor.solve_upper(Z)

    def color_transposed(self, B: Floats) -> Floats:
        """Return ``B @ C``."""
        return self._factor.solve_lower(B)

    @cached_property
    def covariance(self) -> "OnPattern":
        """``inv(H)`` where ``H`` has entries, by selected inversion."""
        nothing = np.empty((0, self.system.size))
        return self.adjoint(1.0, nothing, nothing)

    def adjoint(self, weight: float, X: Floats, Z_bar: Floats) -> "OnPattern":
        """Return the gradient in ``H`` of ``weight * logdet(H) + sum(X_bar * X)``.

        Here ``X = color(Z)`` and ``Z_bar = color_transposed(X_bar)``.
        """
        panels = self.system.memory.empty(self.system.dissection.size)
        products = self._cholesky.adjoint(weight, -X, Z_bar, panels)
        if not isinstance(self._factor, Updated):
            return OnPattern(self, self._cholesky, panels, products)
        if len(X):
            raise NotImplementedError("Draws under constraints have no adjoint.")
        left, right = self._factor.correction()
        left, design, wide = weight * left, self.system.design, self.system.wide
        row, column = self.system.row_of_entry // design.predictors, design.columns
        narrow = slice(None) if wide is None else ~wide.is_entry
        for one, other in zip(self.to_rows(left), right, strict=True) if len(products) else ():
            products += (
                one.reshape(-1, design.predictors)[row[narrow]] * other[column[narrow], None]
            )
        if wide is not None:
            solved = self._solve_wide(wide, right).reshape(len(wide.rows), design.predictors, -1)
            every, own = np.empty((len(row), design.predictors)), wide.is_entry
            every[narrow] = products
            every[own] = weight * solved[wide.rows.searchsorted(row[own]), :, column[own]]
            products = every
        return OnPattern(self, self._cholesky, panels, products, (left, right))

    def _solve_wide(self, wide: WideRows, correction: Floats) -> Floats:
        """Return their rows of ``A @ inv(H)``, with no solve if they are the whole update."""
        assert isinstance(self._factor, Updated)
        weights = self.weights[wide.rows].ravel()
        if len(self.system.constraints) or len(weights) > len(wide.rows) or not weights.min() > 0:
            return self.solve(self.A[wide.of_matrix].toarray())
        return self._factor.added_from_correction() / np.sqrt(weights[:, None]) @ correction


class OnPattern:
    """A symmetric matrix ``S``, known where a posterior's ``H`` has entries.

    The `panels` lack the term ``left.T @ right`` of any `low_rank` pair. The `products` have it.
    """

    def __init__(
        self,
        posterior: Posterior,
        cholesky: Cholesky,
        panels: Floats,
        products: Floats,
        low_rank: tuple[Floats, Floats] | None = None,
    ) -> None:
        # No reference to the posterior, which holds this: their memory must return at once.
        self._priors, self._system, self._cholesky = posterior.priors, posterior.system, cholesky
        self._coefficients, self._weights = posterior.coefficients, posterior.weights
        self._panels, self._products, self._low_rank = panels, products, low_rank

    @cached_property
    def of_rows(self) -> Floats:
        """The diagonal blocks of ``A @ S @ A.T``: the gradient of ``trace(S @ H)`` in ``W``."""
        rows, count = self._system.row_of_entry, len(self._system.design.start) - 1
        sums = [
            np.bincount(rows, self._coefficients * column, count) for column in self._products.T
        ]
        return np.stack(sums, axis=-1).reshape(self._weights.shape)

    def coefficients_bar(self) -> Floats:
        """Return the gradient of ``trace(S @ H)`` in the entries of ``A``."""
        weights = self._weights.reshape(-1, self._weights.shape[-1])[self._system.row_of_entry]
        return 2 * np.einsum("ik,ik->i", weights, self._products)

    def pullback(self, scale: float, weight: float, left: Floats, right: Floats) -> list[Floats]:
        """Return the gradient in each part's values of a sum of three terms.

        They are ``scale * trace(S @ Q)``, ``weight * logdet(Q)`` and ``sum(left @ Q * right)``.
        """
        system, values_bar = self._system, []
        if self._low_rank is not None:
            left = np.vstack([left, scale * self._low_rank[0]])
            right = np.vstack([right, self._low_rank[1]])
        for i, (part, prior) in enumerate(zip(system.parts, self._priors.each, strict=True)):
            entries_bar = system.memory.empty(len(prior.entries))
            self._cholesky.read(self._panels, system.entries[i], entries_bar)
            one, other = (np.ascontiguousarray(X[:, system.latents[i]]) for X in (left, right))
            _scale_and_add(part.pairs, float(scale), one, other, entries_bar)
            values_bar.append(prior.pullback(entries_bar, weight))
        return values_bar


def _scale_and_add(pairs: Pairs, scale: float, left: Floats, right: Floats, out: Floats) -> None:
    """Multiply `out` by `scale`, and add the symmetric part of ``left.T @ right`` at the pairs."""
    update, grain = _update_runs, 200_000
    if len(left) >= _LEAST_TRANSPOSED:
        update, grain = _update_pairs, grain // len(left)
        left, right = left.T.copy(), right.T.copy()
    threads.over_ranges(
        lambda *span: update(pairs, *span, scale, left, right, out), pairs.start, grain
    )


@compiled
def _update_pairs(
    pairs: Pairs, first: int, stop: int, scale: float, left: Floats, right: Floats, out: Floats
) -> None:
    """As `_update_runs`, with a row of `left` and `right` for each variable."""
    for run in range(first, stop):
        a, b = left[pairs.site[run]], right[pairs.site[run]]
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            partner, total = pairs.partners[pairs.partner_start[run] + k], 0.0
            for r in range(len(a)):
                total += a[r] * right[partner, r] + b[r] * left[partner, r]
            out[pairs.start[run] + k] = scale * out[pairs.start[run] + k] + total / 2


@compiled
def _update_runs(
    pairs: Pairs, first: int, stop: int, scale: float, left: Floats, right: Floats, out: Floats
) -> None:
    for run in range(first, stop):
        entries = out[pairs.start[run] : pairs.start[run + 1]]
        partners = pairs.partners[pairs.partner_start[run] :]
        for k in range(len(entries)):
            entries[k] *= scale
        for r in range(len(left)):
            one, other = left[r], right[r]
            a, b = one[pairs.site[run]] / 2, other[pairs.site[run]] / 2
            for k in range(len(entries)):
                partner = np.uint32(partners[k])
                entries[k] += a * other[partner] + b * one[partner]
