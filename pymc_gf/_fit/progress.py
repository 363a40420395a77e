"""The bars that show which stage is running, and how far it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from .interruption import raise_dropped_interrupt

_bars: ContextVar[Progress | None] = ContextVar("bars", default=None)


def _finish_last(bars: Progress) -> None:
    for task in bars.tasks[-1:]:
        bars.update(task.id, total=1, completed=1)


@contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """Give each stage that is announced meanwhile a bar, if they are to be `shown`."""
    name, detail = (TextColumn(f"{{task.{key}}}") for key in ("description", "fields[detail]"))
    columns = name, BarColumn(20), TimeElapsedColumn(), detail
    bars = Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False
    )
    token = _bars.set(bars if shown else None)
    try:
        if shown:
            bars.start()
        yield
        _finish_last(bars)
    finally:
        _bars.reset(token)
        if shown:
            bars.stop()


def announce(stage: str, detail: str = "", done: float = 0, total: float | None = None) -> None:
    """Show that a `stage` has `done` so much of its `total`, which may be unknown."""
    raise_dropped_interrupt()
    if (bars := _bars.get()) is None:
        return
    if not bars.tasks or bars.tasks[-1].description != stage:
        _finish_last(bars)
        bars.add_task(stage, total=total, detail=detail)
    bars.update(bars.tasks[-1].id, total=total, completed=done, detail=detail)
