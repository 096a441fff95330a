"""Failures inside PETSc and SLEPc, as errors of this package."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

# slepc4py returns with PETSc's error pending, which Python reports as a SystemError.
_WRAPPERS = (PETSc.Error, SystemError)


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a convergence code."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


@contextmanager
def reporting_by_reason(solver: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """Suspend ``error_if_not_converged``. We raise an error anyway, but try the fall-back first."""
    strict = solver.getErrorIfNotConverged()
    solver.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        solver.setErrorIfNotConverged(strict)


@contextmanager
def explained(what: str, remedy: str = "Check petsc_options.") -> Iterator[None]:
    """Turn an error of PETSc or SLEPc into a ``RuntimeError`` that quotes it.

    An error of a Python callback, which they wrap in their own, is raised as it was.
    """
    try:
        yield
    except _WRAPPERS as error:
        if not isinstance(_root(error), _WRAPPERS):
            raise _root(error) from None
        raise RuntimeError(f"{what} failed: {_own_words(_root(error))}. {remedy}") from _root(error)


def _root(error: BaseException) -> BaseException:
    while isinstance(error, _WRAPPERS) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _own_words(error: BaseException) -> str:
    """PETSc's message, without its stack of functions and the ranks in front of each line."""
    lines = [line.split("] ", 1)[-1].strip(" .") for line in str(error).splitlines()]
    words = [line for line in lines if line and "() at " not in line]
    return "; ".join(words)
