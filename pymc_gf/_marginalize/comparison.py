"""Comparing a marginalised model with its own log density, so that no mistake is silent.

At a random point, the terms of the log density must add up to the model's. A field's own prior is
compared apart, to a thousandth plus the errors that its series and its rational approximation are
known to have.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from .._algebra.elimination import Design
from .._engine.mode import Mode, SystemValues
from .._engine.parts.base import Part, Prior
from .._engine.system import System
from .._graph.tools.programs import program, staged_program
from .._graph.tools.tensors import as_float64
from .._numerics.jit import Floats
from .latent.model import Conditional, LatentModel
from .marginalizer import Marginalizer

# Two points are compared, or one beyond so many latent variables: each costs a factorisation.
_MANY = 5000
# The relative tolerance of the sum of the terms, by the model's precision.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-4}
# That tolerance if a `Marginal` is among the parts, which takes a thousandth of its noise along.
_WITH_MARGINAL = 2e-3
# The relative tolerance of ``x @ Q @ x`` for a field.
_FIELD_TOLERANCE = 1e-3
# A known error is a mean over all scales, and one random field may show this many times as much.
_SCATTER = 3
# ``x @ Q @ x`` for the fields that are compared. It is far above rounding, in any units.
_QUADRATIC = 100.0


class _Block(NamedTuple):
    """One part of the system."""

    owner: str  #: The variable that it belongs to.
    part: Part
    prior: Prior
    values: Floats
    latents: slice


def compare(marginalizer: Marginalizer, latent: LatentModel) -> None:
    """Raise an error unless the log density of `latent` is the model's own, at random points."""
    comparison, rng = _Comparison(marginalizer, latent), np.random.default_rng(1)
    wanted, compared = 1 if sum(marginalizer.tracer.sizes.values()) > _MANY else 2, 0
    for spread in (0.3, 0.3, 0.03, 0.03, 1e-3, 0.0):
        compared += comparison.near_start(spread, rng)
        if compared == wanted:
            return
    if not compared:
        raise ValueError(
            "The model's log density is not finite at its initial point, nor near it. Find the "
            "cause with `model.debug()`, or give the variables an `initval`."
        )


def _require_close(what: str, own: float, found: float, allowed: float) -> None:
    if not abs(own - found) <= allowed:
        raise RuntimeError(
            f"pymc_gf has marginalised this model wrongly: at a random point {what} is {own:.10g}, "
            f"and {found:.10g} after marginalisation. Please report that. Meanwhile, name fewer "
            "variables in `integrate`, or use `pm.sample`."
        )


class _Comparison:
    def __init__(self, marginalizer: Marginalizer, latent: LatentModel) -> None:
        self._marginalizer, self._latent, model = marginalizer, latent, marginalizer.symbols.model
        self._fields = {one.name: one.rv.name for one in marginalizer.chosen if one.is_field}
        self._plain = {one.name for one in marginalizer.chosen if not one.is_field}
        self._gaps = {one.name: one.approximation() for one in marginalizer.chosen}
        self._gone = [rv for rv in model.free_RVs if rv not in marginalizer.sampled]
        every = [*model.basic_RVs, *model.potentials]
        terms = {
            variable.name: pt.sum(as_float64(term))
            for variable, term in zip(every, model.logp(every, sum=False), strict=True)
            if variable not in marginalizer.predicted
        }
        self._term_names, later = list(terms), [model.rvs_to_values[rv] for rv in self._gone]
        self._own_terms = staged_program(latent.sampled, later, list(terms.values()))
        excess = sum((prior.excess for prior in marginalizer.priors.values()), as_float64(0.0))
        self._excess = program(latent.sampled, marginalizer.in_values([excess]))
        types = ["float64", *(value.dtype for value in model.value_vars)]
        self._tolerance = max(_TOLERANCE.get(kind, 0.0) for kind in types)
        processes = (prior for name, prior in marginalizer.priors.items() if self._is_process(name))
        if any(prior.parts and not prior.rows for prior in processes):
            self._tolerance = _WITH_MARGINAL

    def _is_process(self, name: str) -> bool:
        return name not in self._fields and name not in self._plain

    def near_start(self, spread: float, rng: np.random.Generator) -> bool:
        """Compare at one point. Return False if the density is not finite there."""
        at = self._latent.at(point := self._marginalizer.near_start(spread, rng))
        system, arrays = at.system, [point[value.name] for value in self._latent.sampled]
        priors = at.priors()
        if not (priors.ok and np.isfinite(at.log_prior)):
            return False
        owners = [name for name, prior in self._marginalizer.priors.items() for _ in prior.parts]
        each = zip(owners, system.parts, priors.each, at.model.values, system.latents, strict=True)
        blocks, A = [_Block(*one) for one in each], system.matrix(at.model.coefficients)
        plain = self._draw_plain(blocks, A, system.constraints, min(1.0, 3 * spread + 1e-3), rng)
        fields, large, moved = self._draw_fields(blocks, A, min(1.0, 3 * spread + 1e-3), rng)
        shift = at.predictors(plain + fields) - at.model.offset
        rows = at.density.derivatives(at.model.offset + shift)
        processes = [block for block in blocks if self._is_process(block.owner)]
        summands = [
            at.log_prior - self._excess(*arrays)[0],
            _integrated(processes, at, shift) if processes else rows.value.sum(),
            -np.sum((system.constraints @ plain) ** 2) / 2,
            *(_log_density(block, plain) for block in blocks if block.owner in self._plain),
        ]
        X = np.array([plain + fields, plain, plain + large])
        names = [one.rv.name for one in self._marginalizer.chosen]
        found = self._latent.variables(point, X, priors, names)
        del priors, blocks, processes
        own, without_fields, with_large = self._evaluate(arrays, found)
        total = sum(term for name, term in own.items() if name not in self._fields.values())
        # The link of a nonlinear predictor keeps even a rate of zero finite.
        is_fault = not spread and at.nonlinearity is None and np.isfinite(sum(summands))
        if not (np.isfinite(total) or is_fault):
            return False
        allowed = self._tolerance * (1 + np.abs(summands).sum() + np.abs(rows.value).sum())
        slack = 3 * max((one.tolerance for one in self._marginalizer.chosen), default=0.0)
        allowed += slack * np.linalg.norm(rows.gradient) * np.abs(shift).max()
        _require_close("its log density", total, sum(summands), allowed)
        for name in moved:
            rv = self._fields[name]
            fall, share = _QUADRATIC / 2, _FIELD_TOLERANCE + _SCATTER * self._gaps[name]
            allowed = self._tolerance * (1 + abs(own[rv])) + share * fall
            what = f"the fall in the log prior of `{name}`"
            _require_close(what, without_fields[rv] - with_large[rv], fall, allowed)
        return True

    def _draw_plain(
        self,
        blocks: list[_Block],
        A: sparse.csr_array,
        C: Floats,
        reach: float,
        rng: np.random.Generator,
    ) -> Floats:
        """Return latent variables that meet the constraints `C`, and are zero for the fields.

        No part moves a predictor by more than `reach`.
        """
        x = np.zeros(A.shape[1])
        for _, part, prior, _, own in (block for block in blocks if block.owner in self._plain):
            alone, white = np.zeros(len(x)), rng.standard_normal((1, part.size))
            alone[own] = prior.color(white) if part.has_covariance else white
            x += reach * alone / max(np.abs(A @ alone).max(), 1.0)
        return x - np.linalg.lstsq(C, C @ x, rcond=1e-12)[0] if len(C) else x

    def _draw_fields(
        self, blocks: list[_Block], A: sparse.csr_array, reach: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, list[str]]:
        """Return field variables within `reach`, then scaled to `_QUADRATIC`, and the names.

        A field may have more latent variables than values. Of all that give the same ones,
        ``inv(Q) @ A.T @ w`` are the likeliest, so their quadratic is that of the values.
        """
        (x, large), pull = np.zeros((2, A.shape[1])), A.T @ rng.standard_normal(A.shape[0])
        moved = []
        for name in self._fields:
            alone = np.zeros(len(x))
            for _, _, prior, _, own in (block for block in blocks if block.owner == name):
                alone[own] = prior.times_covariance(pull[None, own])
            x += reach * alone / max(np.abs(A @ alone).max(), 1.0)
            if (quadratic := float(alone @ pull)) > 0:
                large += np.sqrt(_QUADRATIC / quadratic) * alone
                moved.append(name)
        return x, large, moved

    def _evaluate(self, arrays: list[Any], found: Mapping[str, Any]) -> Iterator[dict[str, float]]:
        """Yield the model's own terms by name, for each of the three draws that were `found`."""
        own_terms, symbols = self._own_terms(*arrays), self._marginalizer.symbols
        for draw in range(3):
            natural = (found[rv.name][draw] if rv.name in found else None for rv in self._gone)
            terms = own_terms(*map(symbols.start, self._gone, natural))
            yield dict(zip(self._term_names, map(float, terms), strict=True))


def _log_density(block: _Block, x: Floats) -> float:
    own = x[None, block.latents]
    quadratic = np.vdot(own, block.part.times_precision(block.prior, own))
    return float(block.prior.logdet - quadratic - block.part.size * np.log(2 * np.pi)) / 2


def _integrated(blocks: list[_Block], at: Conditional, shift: Floats) -> float:
    """Return the log density of all rows, with only these `blocks` integrated out.

    The model has no density for the data of a process given its field, but it has this one.
    """
    columns = np.r_[tuple(block.latents for block in blocks)]
    A = at.system.matrix(at.model.coefficients)[:, columns]
    design = Design(A.indptr.astype(np.int64), A.indices.astype(np.int32), shift.shape[1])
    system = System([block.part for block in blocks], design)
    model = SystemValues([block.values for block in blocks], A.data, at.model.offset + shift)
    mode = Mode(system, model, at.density)
    return mode.log_density() if mode.ok else -np.inf
