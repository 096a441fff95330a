"""The default tolerance of the package's iterations, which ``converge`` loosens for its model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..defaults import RTOL

# A stress in a slender part, or a small entry of a field, needs many more digits than it keeps.
_MARGIN = 1e-6
_rtol = ContextVar("rtol", default=RTOL)


def default_rtol() -> float:
    """Return the default ``ksp_rtol`` for an iteration that is created now."""
    return _rtol.get()


@contextmanager
def results_wanted_to(rtol: float) -> Iterator[None]:
    """Let the solvers that are created in this block stop where results to ``rtol`` are safe."""
    token = _rtol.set(max(_MARGIN * rtol, RTOL))
    try:
        yield
    finally:
        _rtol.reset(token)
