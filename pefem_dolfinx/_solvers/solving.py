"""One solve of a linear system, including its checks and the fall-back to another solver."""

from functools import partial

from petsc4py import PETSc

from .._assembly.algebra.layout import entries
from .._assembly.system import System
from .failures import explained, reporting_by_reason
from .linear_solver import LinearSolver, Operators
from .options.options import Options
from .options.substitution import substitute_symmetric
from .options.symmetry import refuse_symmetric
from .petsc_utils import fill, matvec

_RESTARTS = 2
_RESTART_ABOVE = 1e-6  # a relative residual
_OVERSHOOT = 10.0  # a guess this many times larger than the solution makes the tolerance too loose


def configured(
    ksp: PETSc.KSP, system: System, operators: Operators, options: Options
) -> LinearSolver:
    """Configure a new KSP with its matrices, the user's options and the defaults. Collective."""
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(operators.A, operators.P)
    substitute_symmetric(options, operators.A)
    solver = LinearSolver(ksp, system, operators, options)
    with options.applied(), explained("Setting up the linear solver"):
        ksp.setFromOptions()
    refuse_symmetric(ksp, options)
    return solver


def solve(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve ``A x = b``, and raise ``RuntimeError`` if the fall-backs fail too. Collective."""
    solver.strategy.package.take_over()
    if not solver.outdated:
        solver.outdated = solver.strategy.switch_to_lu()
    elif solver.factorises():
        solver.strategy.switch_back_from_lu()
    again = False
    while not _converges(solver, b, x, again=again):
        if not (again := solver.strategy.fall_back()):
            raise RuntimeError(solver.failure())
    solver.note_solve()
    solver.polish(b, x)
    if solver.deflation is not None:
        solver.deflation.remove(x)


def _converges(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec, *, again: bool) -> bool:
    """Attempt one solve, and return whether it succeeded. ``again`` marks a retry."""
    with solver.options.applied(), explained("The linear solver"), reporting_by_reason(solver.ksp):
        if solver.outdated or again:
            solver.prepare()
        if again:  # the result of the failed solve must not serve as an initial guess
            x.zeroEntries()
        with solver.strategy.watched():
            if solver.strategy.is_ours_to_tune():
                return _converges_from_history(solver, b, x)
            _solve_with_restarts(solver, b, x)
    return solver.succeeded(b, x)


def _solve_with_restarts(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve, and for a singular matrix solve again for the residual while that is too large.

    In a thin part, pinning a dof gives the preconditioned matrix such an outlying eigenvalue that
    GMRES loses digits.
    """
    ksp = solver.ksp
    ksp.solve(b, x)
    if solver.deflation is None:
        return
    A = ksp.getOperators()[0]
    good_enough = max(_RESTART_ABOVE, 1e3 * ksp.getTolerances()[0])
    for _ in range(_RESTARTS):
        if ksp.getConvergedReason() <= 0 or solver.scales.relative_residual(A, b, x) <= good_enough:
            return
        residual = b.duplicate()
        step = x.duplicate()
        fill(solver.layout, entries(b) - matvec(solver.layout, A, entries(x)), residual)
        step.zeroEntries()
        ksp.solve(residual, step)
        x.axpy(1.0, step)
        residual.destroy()
        step.destroy()


def _converges_from_history(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> bool:
    """Solve with an initial guess from earlier solutions, and return whether that succeeded.

    The KSP solves for the correction to the guess, to the accuracy that a solve from zero would
    have. If there is no guess, or the result fails the checks, it solves from zero.
    """
    ksp = solver.ksp
    scales = solver.scales
    layout = solver.layout
    history = solver.strategy.history
    product = partial(matvec, layout, ksp.getOperators()[0])
    solver.check_scaling(b)
    guess = history.guess(lambda v: scales.rows * product(v), scales.rows * entries(b))
    if guess is not None:
        residual = b.duplicate()  # computed afresh, since the user may have changed the matrix
        fill(layout, entries(b) - product(guess), residual)
        size = scales.solution_norm(guess)
        solver.strategy.loosen(ksp.getTolerances()[0] * size)
        ksp.solve(residual, x)
        residual.destroy()
        if ksp.getConvergedReason() <= 0:
            return False
        step = entries(x)
        fill(layout, guess + step, x)
        if size < _OVERSHOOT * scales.solution_norm(guess + step) and solver.succeeded(b, x):
            history.note(step, from_guess=True)
            return True
    _solve_with_restarts(solver, b, x)
    if succeeded := solver.succeeded(b, x):
        history.note(entries(x), from_guess=False)
    return succeeded
