"""The quick check of each field's method, at a few draws that are made before the chains run."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from ..._methods.dense import MOST_ROWS, Dense
from ..._methods.method import Method
from ..._numerics import recycling
from ..._processes.accuracy import checks
from ..._processes.accuracy.report import Check
from ..._processes.base.posterior import Point
from ..._processes.base.records import Record, records_in
from ..._processes.base.stand_in import can_change_method
from ..chains.outputs import Outputs
from ..progress import announce
from ..stages import Prepared
from .meshes import require_fine_meshes
from .replicates import with_replicates

# So many draws tell an error of a fraction of a nat from one of several.
_DRAWS = 10
# The sd of the log weights below which a default method stays. It bounds the shift of every mean
# towards the next finer setting, which has nearly all of the error: so none is off by 0.1 sd.
_TOLERANCE = 0.07
# After so many steps to a finer setting, each three times as slow, dense algebra is no slower.
_MOST_STEPS = 3
_STAGE = "Checking the accuracy"


class Verdict(NamedTuple):
    finer: dict[str, Method]  #: By variable: what a default method must give way to.
    findings: list[tuple[bool, str]]  #: For each process: whether it has passed, and why.

    def report(self) -> dict[str, Any]:
        """Warn of each process that has failed. Return attributes that files can hold."""
        for text in (text for ok, text in self.findings if not ok):
            warnings.warn(
                f"The quick check of gf.fit failed. {text}\n`gp.check(idata)` measures more, "
                "and looks for a setting that passes.",
                stacklevel=4,
            )
        passed, texts = zip(*self.findings, strict=True)
        return {"check_ok": int(all(passed)), "check": "\n".join(texts)}


def quick_check(
    model: pm.Model, methods: Mapping[str, Method], prepared: Prepared, rng: np.random.Generator
) -> Verdict:
    """Check every field of `model`, as `prepared` has it: some have other `methods` there."""
    announce(_STAGE)
    records = [one.by(methods.get(one.name)) for one in records_in(model)]
    latent = prepared.target.latent
    integrated = () if latent is None else latent.integrated
    default = [one for one in records_in(model) if one.has_default_method]
    refinable = {one.name for one in default if can_change_method(one, model, integrated)}
    require_fine_meshes(model, points := _points(model, prepared, rng))
    approximations = prepared.sampler.samplers[0].approximations
    by_process: dict[Any, list[Record]] = {}
    for record in with_replicates(records, approximations, prepared.example):
        by_process.setdefault(record.process, []).append(record)
    verdict = Verdict({}, [])
    recycling.free_idle()
    for done, own in enumerate(by_process.values()):
        names = [record.name for record in own]
        announce(_STAGE, ", ".join(names), done, len(by_process))
        is_default = any(record.name in names for record in default)
        try:
            report = _measure(own, points)
        except _Unchecked as error:
            if is_default:
                raise
            verdict.findings.append((False, error.finding))
            continue
        verdict.findings.append((report.ok, repr(report)))
        if refinable.issuperset(names):
            if (finer := _refined(own, points, report)) != report.method:
                verdict.finer.update(dict.fromkeys(names, finer))
        elif is_default and report.recommended != report.method:
            raise ValueError(
                f"The default method is not accurate enough for {names[0]!r}, and gf.fit cannot "
                f"change that of a field that is sampled or pseudo-observed, or of data that other "
                f"variables read. {report!r}\nGive the process a finer `method`."
            )
    recycling.free_idle()
    return verdict


class _Unchecked(ValueError):
    """The check cannot run, as when its finer setting does not fit in memory."""

    def __init__(self, finding: str) -> None:
        self.finding = finding
        super().__init__(
            f"{finding}\nSo the error of its default method is unknown. To accept that, give the "
            "process a `method`, or pass `check=False`."
        )


def _measure(records: Sequence[Record], points: list[Point]) -> Check:
    try:
        return records[0].process._measure(records, points, checks.QUICK)
    except (MemoryError, ValueError, TypeError) as error:
        raise _Unchecked(f"{records[0].name!r} could not be checked. {error}") from error


def _points(model: pm.Model, prepared: Prepared, rng: np.random.Generator) -> list[Point]:
    """Return a few draws of all variables, but for the white noises that only cost time."""
    latent = prepared.target.latent
    noises = {r.white_noise.name for r in records_in(model) if r.white_noise is not None}
    spared = noises.intersection(() if latent is None else latent.integrated)
    fields = [record.stored.name for record in records_in(model) if record.is_prior]
    names = [name for name in (*(rv.name for rv in model.free_RVs), *fields) if name not in spared]
    outputs = Outputs(model, prepared.target, list(dict.fromkeys(names)))
    # Only NUTS starts outside the posterior, and only the short cut never repeats a draw.
    tune, thin = (
        prepared.tune // 2 * (prepared.route == "nuts"),
        1 + (prepared.route != "short cut"),
    )
    draws = prepared.sampler.chain(rng, tune, tune + thin * _DRAWS)
    return [outputs(draw, rng) for draw in islice(draws, tune, None, thin)]


def _refined(records: Sequence[Record], points: list[Point], report: Check) -> Method:
    """Return the first setting, from that of the `report` on, that a finer one does not move."""
    method, first = report.method, records[0]
    assert method is not None
    while not (report.recommended == method and report.effect.spread < _TOLERANCE):
        if isinstance(method, Dense):
            break
        if method._detail() >= _MOST_STEPS:
            if first.count <= MOST_ROWS and not first.spread_count:
                return Dense()
            if report.recommended == method:
                break
            raise ValueError(
                f"No default setting is accurate enough for {first.name!r}. {report!r}\nTo accept "
                "the error instead, give the process a `method`."
            )
        announce(_STAGE, f"{first.name}, by {(method := method._finer())}")
        report = _measure([record.by(method) for record in records], points)
    return method
