"""Numerical checks of what was read: of the rows' densities, and of the whole against PyMC."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from .._engine.given_part import GivenPart
from .._engine.mode import RowDensity, times
from .._engine.system import Priors
from .._graph.host import as_float64
from .._numerics.jit import Floats
from .graphs import program
from .latent_model import Conditional, LatentModel
from .reader import Reader
from .tracing import Refusal

# The random points at which the log density is compared, and its relative tolerance.
_POINTS, _TOLERANCE = 2, {"float64": 1e-7, "float32": 1e-4}


def _start(reader: Reader) -> dict[str, Any]:
    values = reader.symbols.model.rvs_to_values
    return {values[rv].name: reader.symbols.start(rv) for rv in reader.sampled}


def _near(start: dict[str, Any], spread: float, rng: np.random.Generator) -> dict[str, Any]:
    return {
        name: value + spread * rng.standard_normal(value.shape).astype(value.dtype)
        if value.dtype.kind == "f"
        else value
        for name, value in start.items()
    }


def check_rows(reader: Reader, latent: LatentModel) -> bool:
    """Refuse the variables behind rows that have no mode to find. Say whether all are Gaussian."""
    rng, start = np.random.default_rng(0), _start(reader)
    _, model, density, _ = latent.at(start)

    def refusal(index: int, reason: str) -> Refusal:
        rows = reader.rows[index]
        names = reader.tracer.names(*rows.predictors)
        return Refusal(names, f"the log density of `{rows.name}` {reason}")

    for index, rows in enumerate(reader.rows):
        try:
            rows.function.derivatives  # noqa: B018
        except (NullTypeGradError, NotImplementedError):
            raise refusal(index, "has no second derivative in it. Use `pm.sample`") from None
    with np.errstate(all="ignore"):
        here = density.derivatives(model.offset)
        moved = density.derivatives(model.offset + rng.standard_normal(model.offset.shape))
        gaussian = _gaussian_rows(density, model.offset, rng)
        for index, (_, own) in enumerate(latent.terms):
            if not all(np.isfinite(array[own]).all() for array in here):
                raise refusal(
                    index,
                    "or a derivative is not finite at the prior mean. Check the data and the "
                    "initial values, and use a link, such as `exp`, that makes any value valid",
                )
            if not (gaussian[own].all() or here.curvature[own].any() or moved.curvature[own].any()):
                raise refusal(
                    index, "has corners and no curvature. Use a smooth one, such as `pm.StudentT`"
                )
        _, model, density, _ = latent.at(_near(start, 0.3, rng))
        return bool(gaussian.all() and _gaussian_rows(density, model.offset, rng).all())


def _gaussian_rows(density: RowDensity, eta: Floats, rng: np.random.Generator) -> Any:
    """Say for each row whether its density is a quadratic, over short and long steps."""
    here, same = density.derivatives(eta), np.ones(len(eta), bool)
    for length in (1.0, -1e2, 1e4):
        step = length * rng.standard_normal(eta.shape)
        rise = (step * here.slope).sum(axis=1), (step * times(here.curvature, step)).sum(axis=1) / 2
        error = density.value(eta + step) - here.value - rise[0] + rise[1]
        same &= np.abs(error) <= 1e-10 * (np.abs(here.value) + np.abs(rise).sum(axis=0))
    return same


def _draw_unknowns(at: Conditional, priors: Priors, rng: np.random.Generator) -> Floats:
    """Return unknowns that meet the constraints. No part moves a predictor by more than one."""
    system, A = at.system, at.system.matrix(at.model.coefficients)
    x = np.zeros(system.size)
    for part, prior, own in zip(system.parts, priors.each, system.unknowns, strict=True):
        alone, white = np.zeros(system.size), rng.standard_normal((1, part.size))
        alone[own] = white if isinstance(part, GivenPart) else prior.color(white)
        x += alone / max(np.abs(A @ alone).max(), 1.0)
    if len(C := system.constraints):
        x -= np.linalg.lstsq(C, C @ x, rcond=1e-12)[0]
    return x


def compare(reader: Reader, latent: LatentModel) -> None:
    """Raise an error unless the reassembled log density is the model's own, at random points.

    A field's own prior is left out on both sides, since its parts are made from the model's own
    covariance. The rows do read it through its white noise. The data of a process whose field has
    joined the system are left out too: the model has no density for them given that field.
    """
    model, rng, start = reader.symbols.model, np.random.default_rng(1), _start(reader)
    plain = {one.name for one in reader.chosen if not one.is_field}
    skipped = {name for name, prior in reader.priors.items() if prior.parts and name not in plain}
    left_out = {*reader.predicted, *(one.rv for one in reader.chosen if one.is_field)}
    every = [*model.basic_RVs, *model.potentials]
    terms = [
        pt.sum(as_float64(term))
        for variable, term in zip(every, model.logp(every, sum=False), strict=True)
        if variable not in left_out and variable.name not in skipped
    ]
    own_terms = program(model.value_vars, terms)
    excess = program(latent.sampled, reader.in_values([_total_excess(reader)]))
    is_plain = [name in plain for name, prior in reader.priors.items() for _ in prior.parts]
    tolerance = max(_TOLERANCE.get(value.dtype, 0.0) for value in model.value_vars)
    slack, compared = 3 * max(one.tolerance for one in reader.chosen), 0
    for spread in (0.3, 0.3, 0.03, 0.03, 1e-3, 0.0):
        at = latent.at(point := _near(start, spread, rng))
        priors = Priors(at.system, at.model.values, at.system.memory.empty(at.system.state_size))
        if not (priors.ok and np.isfinite(at.log_prior)):
            continue
        x = _draw_unknowns(at, priors, rng) * min(1.0, 3 * spread + 1e-3)
        shift = (at.system.matrix(at.model.coefficients) @ x).reshape(at.model.offset.shape)
        rows = at.density.derivatives(at.model.offset + shift)
        kept = np.ones(len(shift), bool)
        for name, own in latent.terms:
            kept[own] = name not in skipped
        ours = [at.log_prior, rows.value[kept].sum(), _plain_priors(priors, x, is_plain)]
        ours.append(-excess(*(point[value.name] for value in latent.sampled))[0])
        theirs = own_terms(*_values(reader, latent, point, x, priors))
        if not np.isfinite(sum(theirs)) and (spread or not np.isfinite(sum(ours))):
            continue
        allowed = tolerance * (1 + np.abs(ours).sum() + np.abs(rows.value).sum())
        allowed += slack * np.linalg.norm(rows.slope) * np.abs(shift).max()
        if not abs(sum(ours) - sum(theirs)) <= allowed:
            raise RuntimeError(
                f"pymc_gf has misread this model: its log density is {sum(theirs):.10g} at a "
                f"random point, and {sum(ours):.10g} as it was read. Please report that. "
                "Meanwhile, name fewer variables in `integrate`, or use `pm.sample`."
            )
        if (compared := compared + 1) == _POINTS:
            return
    if not compared:
        raise ValueError(
            "The model's log density is not finite at its initial point, nor near it. Find the "
            "cause with `model.debug()`, or give the variables an `initval`."
        )


def _total_excess(reader: Reader) -> Any:
    return sum((prior.excess for prior in reader.priors.values()), as_float64(0.0))


def _plain_priors(priors: Priors, x: Floats, is_plain: list[bool]) -> float:
    """Return the log density of the parts that are not fields."""
    system, total = priors.system, -np.sum((priors.system.constraints @ x) ** 2)
    each = zip(system.parts, priors.each, system.unknowns, is_plain, strict=True)
    for part, prior, own, _ in (one for one in each if one[-1]):
        rows, columns = part.pairs.ends()
        total -= ((1 + (rows != columns)) * prior.entries) @ (x[own][rows] * x[own][columns])
        total += prior.logdet - part.size * np.log(2 * np.pi)
    return total / 2


def _values(
    reader: Reader, latent: LatentModel, point: dict[str, Any], x: Floats, priors: Priors
) -> list[Any]:
    """Return all the model's value variables."""
    symbols, chosen = reader.symbols, [one.rv.name for one in reader.chosen]
    found = latent.variables(point, x[None], priors, chosen)
    by_name = dict(point)
    for rv in symbols.model.free_RVs:
        if rv not in reader.sampled:
            natural = found[rv.name][0] if rv.name in found else None
            by_name[symbols.model.rvs_to_values[rv].name] = symbols.start(rv, natural)
    return [by_name[value.name] for value in symbols.model.value_vars]
