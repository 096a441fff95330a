"""The translation of PETSc's and SLEPc's failures into this package's errors."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

# slepc4py returns with PETSc's error pending, which Python reports as a SystemError.
_WRAPPERS = (PETSc.Error, SystemError)


def reason_name(reasons: type, code: int) -> str:
    """Return the name that ``code`` has in an enumeration such as ``KSP.ConvergedReason``."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


@contextmanager
def reporting_by_reason(solver: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """Suspend ``error_if_not_converged``, so that a failure only sets the converged reason.

    The caller can then try a fall-back solver before it raises its own error.
    """
    strict = solver.getErrorIfNotConverged()
    solver.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        solver.setErrorIfNotConverged(strict)


@contextmanager
def explained(what: str, remedy: str = "Check petsc_options.") -> Iterator[None]:
    """Turn an error of PETSc or SLEPc into a ``RuntimeError`` that quotes it.

    PETSc and SLEPc also wrap the errors of Python callbacks. Such an error is unwrapped and raised
    unchanged.
    """
    try:
        yield
    except _WRAPPERS as error:
        if not isinstance(_root(error), _WRAPPERS):
            raise _root(error) from None
        raise RuntimeError(f"{what} failed: {_own_words(_root(error))}. {remedy}") from _root(error)


def _root(error: BaseException) -> BaseException:
    """Return the original error behind a chain of PETSc's wrappers."""
    while isinstance(error, _WRAPPERS) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _own_words(error: BaseException) -> str:
    """Return PETSc's message, without its call stack and the rank in front of each line."""
    lines = [line.split("] ", 1)[-1].strip(" .") for line in str(error).splitlines()]
    words = [line for line in lines if line and "() at " not in line]
    return "; ".join(words)
