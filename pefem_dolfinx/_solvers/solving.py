"""One solve of a linear system: the initial guess, the acceptance test, and the fall-back."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from .._assembly.algebra.layout import entries
from .._support.arrays import Array
from .._support.reporting import warn
from . import acceptance
from .defaults import lacks_memory
from .failures import reason_name
from .linear_solver import LinearSolver
from .methods import LU
from .options import symmetry
from .petsc_utils import fill, matvec
from .reuse import hints

_REASONS = PETSc.KSP.ConvergedReason
_OVERSHOOT = 10.0  # a guess this many times larger than the solution makes the tolerance too loose
_RESOLVED = 1e3  # a correction is accurate if it is this many times the solver's tolerance
_REMEDY = (
    "If the problem is singular (pure Neumann, enclosed flow, a solid without supports or with a "
    "hinge), add a boundary condition or a Lagrange multiplier, or attach the null space with "
    "problem.A.setNullSpace. Otherwise change or remove the petsc_options."
)


def solve(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve for ``x``, with one method after another, or raise ``RuntimeError``. Collective."""
    b = b.copy() if b == x else b
    solver.adopt_settings()
    solver.economise()
    while (fault := _attempt(solver, b, x)) is not None:
        if not solver.fall_back():
            raise RuntimeError(failure(solver, fault))
        x.zeroEntries()  # what the failed solve has left is no initial guess
    solver.count_solve()
    if (deflation := solver.matrices.deflation) is not None:
        load = entries(b)
        unbalanced = load - matvec(solver.task.system.layout, solver.matrices.A, entries(x))
        deflation.check_balance(unbalanced, load, strict=solver.guessed)
        deflation.remove(x)


def _attempt(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> str | None:
    """Solve with the present method. Returns what went wrong, or ``None`` on success."""
    ksp = solver.ksp
    solver.refresh()
    with solver.running():
        guess, tolerance = _solve_from_guess(solver, b, x)
        if guess is None:
            begin(solver, b, x)
            ksp.solve(b, x)
        fault = finish(solver, b, x, tolerance)
    if fault is None and solver.measures_error():
        solution = entries(x)
        step = solution if guess is None else solution - guess
        solver.history.note(step, from_guess=guess is not None)
    return fault


def _solve_from_guess(
    solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec
) -> tuple[Array | None, float]:
    """Correct a guess from earlier solutions, to the accuracy that a solve from zero would have.

    Within ``converge``, the guess may be the last degree's solution, which needs less accuracy.

    Returns:
        The guess, or ``None`` if there is no useful one, so that ``x`` must still be solved for.
        Then the relative accuracy that is enough, even if the KSP's own is tighter.
    """
    if not solver.measures_error():
        return None, 0.0
    scales = solver.scales
    system = solver.task.system
    product = partial(matvec, system.layout, solver.ksp.getOperators()[0])
    guess = solver.history.guess(lambda v: scales.rows * product(v), scales.rows * entries(b))
    is_hinted = guess is None
    if guess is None:
        guess = hints.guess(system, product, entries(b))
    if guess is None:
        return None, 0.0
    may_loosen = is_hinted and not solver.options.has_any("ksp_rtol")
    reduction = hints.reduction() if may_loosen else 0.0
    size = scales.solution_norm(guess)
    solver.loosen(atol=solver.ksp.rtol * size)
    step = _correction(solver, x, entries(b) - product(guess), reduction)
    solution = guess if step is None else guess + step  # finish() reports a failure
    fill(system.layout, solution, x)
    change = scales.solution_norm(solution - guess)
    # Two degrees must not agree only because the solver has not resolved their difference.
    is_unresolved = is_hinted and change < _RESOLVED * solver.ksp.rtol * size
    if is_unresolved or not size < _OVERSHOOT * scales.solution_norm(solution):
        return None, 0.0
    return guess, reduction * change / (size or 1.0)


def _correction(
    solver: LinearSolver, x: PETSc.Vec, residual: Array, rtol: float = 0.0
) -> Array | None:
    """Solve for a residual, given by its owned entries. Returns ``None`` if the solver fails.

    The vectors are made like ``x``, since a Krylov method cannot mix nested and plain ones.
    """
    ksp = solver.ksp
    step = x.duplicate()
    load = x.duplicate()
    fill(solver.task.system.layout, residual, load)
    step.zeroEntries()
    solver.loosen(rtol=rtol)
    solver.guess_boundary_values(load, step)
    ksp.solve(load, step)
    solver.end_solve()
    values = entries(step)
    step.destroy()
    load.destroy()
    return values if ksp.getConvergedReason() > 0 else None


def begin(solver: LinearSolver, b: PETSc.Vec, x: PETSc.Vec, *, keep_factors: bool = True) -> None:
    """Get ready for the KSP's own solve of ``A x = b``, which :func:`finish` must follow."""
    solver.guess_boundary_values(b, x)
    if keep_factors and solver.may_keep_factors():
        solver.lagging.begin(solver.ksp)


def finish(
    solver: LinearSolver,
    b: PETSc.Vec,
    x: PETSc.Vec,
    tolerance: float = 0.0,
    *,
    is_final: bool = True,
) -> str | None:
    """Test and refine what the KSP has computed. Collective.

    Args:
        solver: The solver, within :meth:`LinearSolver.running`.
        b: The right-hand side.
        x: The solution, which is improved in place.
        tolerance: A relative accuracy that is enough, even if the KSP's own is tighter.
        is_final: False for a step of Newton's method, whose errors the next steps correct.

    Returns:
        ``None`` if the solution is accepted, or else a phrase that says what went wrong.
    """
    ksp = solver.ksp
    layout = solver.task.system.layout
    solver.end_solve()
    if solver.may_keep_factors():
        tolerance = solver.lagging.end(ksp, b, x, solver.scales, tolerance)
    reason = ksp.getConvergedReason()
    if reason <= 0:
        return reason_name(_REASONS, reason)
    if not _promises_accuracy(solver):
        return None
    is_direct = solver.method.factorises and reason == _REASONS.CONVERGED_ITS
    counts = [ksp.getIterationNumber()]

    def correction(residual: Array, rtol: float) -> Array | None:
        step = _correction(solver, x, residual, rtol)
        counts.append(0 if is_direct else ksp.getIterationNumber())
        return step

    product = partial(matvec, layout, ksp.getOperators()[0])
    couplings = solver.scales.couplings
    deflation = solver.matrices.deflation
    load = entries(b)
    is_driven = couplings.driven(load, False if deflation is None else deflation.links)
    tolerance = max(tolerance, 0.0 if is_direct else ksp.rtol)
    with np.errstate(invalid="ignore", over="ignore"):
        solution, fault = acceptance.refine(
            load, entries(x), product, correction, couplings, is_driven, tolerance
        )
    fill(layout, solution, x)
    ksp.setIterationNumber(sum(counts))
    if fault is not None and is_final and solver.method.is_users:
        warn(f"The linear solver that you chose has converged, but with {fault}. {_REMEDY}")
        fault = None
    ksp.setConvergedReason(reason)  # and not that of a correction
    return fault


def _promises_accuracy(solver: LinearSolver) -> bool:
    """Return False if the user has asked for a solve that ends before its relative tolerance."""
    reason = solver.ksp.getConvergedReason()
    has_atol = solver.method.is_users or solver.options.has_any("ksp_atol")
    by_atol = reason == _REASONS.CONVERGED_ATOL and has_atol
    by_count = reason == _REASONS.CONVERGED_ITS and solver.method.is_users
    return not (by_atol or by_count or solver.ksp.getConvergenceTest() is not None)


def failure(solver: LinearSolver, fault: str) -> str:
    """Return the error message for a solve that has failed with ``fault``."""
    if isinstance(solver.method, LU) and lacks_memory(solver.method.factors):
        return (
            f"The factors of the matrix, with its {solver.task.system.size:,} dofs, do not fit in "
            "memory. Use a lower degree, a coarser mesh, or MPI ranks on several machines."
        )
    known = solver.matrices.symmetry
    suspects = [
        f" {symmetry.advice(key, name, known)}"
        for key, name in symmetry.inner_solvers(solver.ksp, solver.options).items()
        if name in symmetry.unsuitable(known, solver.options)
    ]
    steps = solver.ksp.getIterationNumber()
    message = f"The linear solver failed with {fault} after {steps} iterations. {_REMEDY}"
    return message + "".join(suspects)
