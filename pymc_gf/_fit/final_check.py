"""The quick check of each field's approximation, with which `gf.fit` ends."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._numerics import threads
from .._processes.accuracy import checks
from .._processes.base.posterior import points_of
from .._processes.base.records import Record, records_in
from .outputs import Outputs
from .replicates import with_replicates
from .running import Run
from .stages import Prepared

# So many draws tell an error of a fraction of a nat from one of several.
_DRAWS = 10


class FinalCheck:
    """Takes what it needs from the sampler, which can then be freed before the check is called."""

    def __init__(
        self, run: Run, prepared: Prepared, posterior: xr.Dataset, rng: np.random.Generator
    ) -> None:
        sampler, example = prepared.sampler, prepared.example
        with threads.single_blas(), np.errstate(all="ignore"):
            self._records = with_replicates(records_in(run.model), sampler.approximations, example)
            if run.var_names is None:
                self._points = points_of(posterior, list(posterior.data_vars), _DRAWS, 0)
            else:
                # The trace may lack what the check reads, so a short chain stores everything.
                names = [variable.name for variable in run.model.unobserved_RVs]
                outputs = Outputs(run.model, sampler.approximations.target, names, example)
                self._points = [outputs(draw, rng) for draw in sampler.chain(rng, 0, _DRAWS)]

    def __call__(self) -> dict[str, Any]:
        """Warn of each field that fails. Return attributes that files can hold."""
        by_process: dict[Any, list[Record]] = {}
        for record in self._records if self._points else ():
            by_process.setdefault(record.process, []).append(record)
        findings, passed = [], True
        for process, records in by_process.items():
            try:
                report = process._measure(records, self._points, checks.QUICK)
                ok, text = report.ok, repr(report)
            except (MemoryError, ValueError, TypeError) as error:
                # The draws took long, and must not be lost to a check that cannot run.
                ok, text = False, f"{records[0].name!r} could not be checked. {error}"
            if not ok:
                warnings.warn(
                    f"The quick check of gf.fit failed. {text}\n`gp.check(idata)` measures more, "
                    "and looks for a setting that passes.",
                    stacklevel=3,
                )
            findings.append(text)
            passed &= ok
        return {"check_ok": int(passed), "check": "\n".join(findings)} if findings else {}
