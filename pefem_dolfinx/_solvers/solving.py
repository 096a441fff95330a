"""One solve of a linear system: with the options applied, the checks, and the fall-back."""

from petsc4py import PETSc

from .._assembly.system import System
from .failures import explained, reporting_by_reason
from .linear import LinearSolver, Operators
from .options import Options
from .substitution import substitute_symmetric
from .symmetry import refuse_symmetric


def configured(
    ksp: PETSc.KSP, system: System, operators: Operators, options: Options
) -> LinearSolver:
    """Give a new KSP its matrices, the user's options and our defaults. Collective."""
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(operators.A, operators.P)
    substitute_symmetric(options, operators.A)
    solver = LinearSolver(ksp, system, operators, options)
    with options.applied(), explained("Setting up the linear solver"):
        ksp.setFromOptions()
    refuse_symmetric(ksp, options)
    return solver


def solve(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve for ``x``, or raise ``RuntimeError``. Collective."""
    if not _converges(solver, b, x, again=False) and not (
        solver.fall_back() and _converges(solver, b, x, again=True)
    ):
        raise RuntimeError(solver.failure())
    solver.polish(b, x)
    if solver.deflation is not None:
        solver.deflation.remove(x)


def _converges(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec, *, again: bool) -> bool:
    with solver.options.applied(), explained("The linear solver"), reporting_by_reason(solver.ksp):
        if solver.outdated or again:
            solver.prepare()
        if again:  # what the failed solve has left is no guess
            x.zeroEntries()
        solver.ksp.solve(b, x)
    return solver.succeeded(b, x)
