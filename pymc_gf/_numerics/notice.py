"""One line in PyMC's log when Numba starts to compile this package, so that the wait has a name."""

import logging

from numba.core import event

from .numba_internals import Interruptible


class _Notice(event.Listener):
    """Numba sends its event only when it finds nothing in its cache."""

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and isinstance(started.data["dispatcher"], Interruptible):
            self.given = True
            logging.getLogger("pymc").info(
                "pymc_gf is compiling routines that it has not used before. That can take "
                "half a minute. They are cached, if a cache folder can be written."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def announce_compilation() -> None:
    """Start to listen."""
    event.register("numba:compile", _Notice())
