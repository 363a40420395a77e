"""The quick check with which `fit` ends."""

import warnings
from typing import Any

from .._models import checks
from .._models.posterior import points_of
from .._models.records import Record, records_in

# One finer setting at this many draws costs about as much as forty draws of the chain.
_DRAWS = 10


def quick_check(model: Any, posterior: Any) -> dict[str, Any]:
    """Check every field of `model`, and warn of failures. Return attributes that files can hold."""
    by_process: dict[Any, list[Record]] = {}
    for record in records_in(model):
        by_process.setdefault(record.process, []).append(record)
    if not by_process or not posterior.sizes["draw"]:
        return {}
    points = points_of(posterior, list(posterior.data_vars), _DRAWS, random_seed=0)
    findings, passed = [], True
    for records in by_process.values():
        try:
            report = records[0].process._measure(records, points, checks.QUICK)
            ok, text = report.ok, repr(report)
        except (MemoryError, ValueError, TypeError) as error:
            # The draws took long, and must not be lost to a check that cannot run.
            ok, text = False, f"{records[0].name!r} could not be checked. {error}"
        if not ok:
            warnings.warn(
                f"The quick check of gf.fit failed. {text}\n`gp.check(idata)` measures more, and "
                "looks for a setting that passes.",
                stacklevel=3,
            )
        findings.append(text)
        passed &= ok
    return {"check_ok": int(passed), "check": "\n".join(findings)}
