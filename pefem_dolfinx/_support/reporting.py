"""Warnings, the logger and the progress line."""

import logging
import sys
import time
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

from mpi4py import MPI

logger = logging.getLogger("pefem_dolfinx")

_PACKAGE = str(Path(__file__).parents[1])
_QUIET_SECONDS = 1.0


class AccuracyWarning(UserWarning):
    """Warns that the computation continues, but may not reach the full order of accuracy.

    A typical cause is a mesh that is too coarse for the curvature of its boundary. To turn these
    warnings into errors, call ``warnings.simplefilter("error", pefem.AccuracyWarning)``.
    """


class NotForDolfinx(TypeError, AttributeError):
    """An object of this package was passed to DOLFINx, which asked for an attribute it lacks."""


def warn(message: str) -> None:
    """Issue an :class:`AccuracyWarning` that points at the user's line. Call it on all ranks."""
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def unwarned() -> AbstractContextManager[object]:
    """Return a context manager that suppresses :class:`AccuracyWarning`."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


class Progress:
    """A context manager that shows a progress line on rank 0's terminal during long work.

    The elapsed time is logged at the end, with or without a terminal.
    """

    def __init__(self, label: str) -> None:
        self._label = label
        self._start = time.monotonic()
        self._root = MPI.COMM_WORLD.rank == 0
        self._shown = False

    def __enter__(self) -> "Progress":
        return self

    def update(self, state: str) -> None:
        """Replace the text of the progress line."""
        seconds = time.monotonic() - self._start
        if self._root and seconds > _QUIET_SECONDS and sys.stderr.isatty():
            sys.stderr.write(f"\r\033[K{self._label}: {state[:50]} ({seconds:.0f} s)")
            sys.stderr.flush()
            self._shown = True

    def __exit__(self, *_: object) -> None:
        if self._shown:
            sys.stderr.write("\r\033[K")
            sys.stderr.flush()
        seconds = time.monotonic() - self._start
        if self._root:
            level = logging.INFO if seconds > _QUIET_SECONDS else logging.DEBUG
            logger.log(level, "%s took %.2f s", self._label, seconds)
