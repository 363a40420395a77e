"""What every way to a trace shares: its threads and bars, and keeping what is finished."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._numerics import threads
from .._numerics.memory import old_objects_frozen
from .._processes.base.provenance import method_attributes
from .chains.result import Result
from .chains.running import Run
from .interruption import noting_dropped_interrupts
from .preparation import Preparation
from .progress import progress_bars


@contextmanager
def at_work(shown: bool) -> Iterator[None]:
    """Set the process up for the stages, with progress bars if they are to be `shown`."""
    with old_objects_frozen(), progress_bars(shown), noting_dropped_interrupts():
        yield


def trace_of(
    run: Run,
    prepare: Callable[[], Preparation],
    tune: int | None,
    shown: bool,
    rng: np.random.Generator,
) -> Any:
    """Prepare a sampler, and return its draws: after Ctrl-C or a failure, those that exist."""
    result = None
    try:
        with threads.at_most(run.keywords.get("cores")), threads.working(), at_work(shown):
            prepared, methods, interrupted = prepare()
            result = Result(
                run.in_haste() if interrupted else run, prepared, method_attributes(methods)
            )
            result.sample(prepared.tune if tune is None else tune, rng)
    except (Exception, KeyboardInterrupt) as error:
        # A warning is raised only if the user has asked for that.
        if result is not None and not isinstance(error, Warning):
            result.salvage(error)
        if result is None or result.idata is None or isinstance(error, Warning):
            raise
    result.release()
    return result.idata
