"""A *draft* of a model: the same, with each large field at a much coarser setting."""

from typing import Any

from .._methods.method import Method
from .._models.records import Record
from .._models.stand_in import with_methods

# With fewer rows, a second plan and graph cost more than they save; or a second reading does.
_LEAST_ROWS, _LEAST_ROWS_TO_READ = 3000, 8000


def draft_model(model: Any, integrated: bool) -> Any:
    """Return a stand-in for `model` with the same free variables, or None if it would not gain."""
    least = _LEAST_ROWS_TO_READ if integrated else _LEAST_ROWS

    def coarser(record: Record) -> Method | None:
        return record.method._coarser() if record.count >= least else None

    try:
        return with_methods(model, coarser)
    except MemoryError:
        return None  # A draft only saves time.
