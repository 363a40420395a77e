"""Whether `pm.sample` is running on one core.

Where PyMC forks, it leaves the limit of BLAS alone, and tells a model nothing. So the answer is
read from the call itself.
"""

import inspect
import sys
import threading
from types import FrameType

import pymc as pm

_SAMPLE = inspect.unwrap(pm.sample).__code__


def on_one_core() -> bool:
    """Look among this thread's callers, and the main thread's: nutpie's chains have none."""
    frame: FrameType | None
    for frame in (sys._getframe(), sys._current_frames().get(threading.main_thread().ident or 0)):
        while frame is not None:
            if frame.f_code is _SAMPLE:
                known = frame.f_locals
                return known.get("cores") == known.get("num_blas_cores_per_worker") == 1
            frame = frame.f_back
    return False
