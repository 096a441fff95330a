"""Stopping an iteration early, when another method will reach the solution sooner."""

from contextlib import ExitStack
from math import hypot, inf, log

from petsc4py import PETSc

_FIRST_CHECK = 20
_CHECK_EVERY = 10
_STUCK = 3.0  # a solve is stuck if _CHECK_EVERY iterations reduce its residual by a smaller factor
_AMPLIFIED = 100.0
_MILDLY_AMPLIFIED = 10.0
_LEAST_SAVING = 70  # the cost of LU is not predicted well enough to risk it for fewer iterations


class StallWatch:
    """A KSP monitor that stops a solve once its rate shows that it will not converge in time.

    Args:
        undo: Receives the call that gives the KSP its iteration limit back.

    Attributes:
        active: Whether the monitor may stop a solve. This is set only while there is another
            solver to fall back on.
        cost_of_lu: The predicted cost of a factorisation, in iterations.
        lu_is_faster: Whether the last solve was stopped only because LU would finish sooner.
    """

    def __init__(self, undo: ExitStack) -> None:
        self.active = False
        self.cost_of_lu = inf
        self.lu_is_faster = False
        self._undo = undo
        self._norms: list[float] = []  # by iteration

    def __call__(self, ksp: PETSc.KSP, its: int, norm: float) -> None:
        """Record the residual norm of one iteration, and lower ``max_it`` if the solve stalls."""
        if not self.active:
            return
        del self._norms[its:]
        if self._norms and norm > 0 and ksp.getType() == "cg":
            norm = 1 / hypot(1 / self._norms[-1], 1 / norm)  # MINRES's norm, which never rises
        self._norms += [norm] * (its + 1 - len(self._norms))  # bcgsl reports only some iterations
        self.lu_is_faster &= its > 0
        if its < _FIRST_CHECK or its >= ksp.max_it or not norm > 0:
            return
        rtol, atol, _, allowed = ksp.getTolerances()
        missing = log(norm / max(rtol * self._norms[0], atol, 1e-300))
        gained = log(self._norms[its // 2] / norm) / (its - its // 2)  # per recent iteration
        # GMRES usually accelerates, so assume twice its recent rate.
        too_slow = missing > 2 * gained * (allowed - its)
        # Even a mild amplification makes GMRES lose orthogonality and stagnate.
        is_stuck = self._norms[its - _CHECK_EVERY] < _STUCK * norm
        limit = _MILDLY_AMPLIFIED if is_stuck else _AMPLIFIED
        stalls = too_slow or (its % _CHECK_EVERY == 0 and self._amplification(ksp) > limit)
        self.lu_is_faster = not stalls and missing > gained * max(self.cost_of_lu, _LEAST_SAVING)
        if stalls or self.lu_is_faster:
            self._undo.callback(ksp.setTolerances, max_it=allowed)
            ksp.setTolerances(max_it=its + 1)

    def _amplification(self, ksp: PETSc.KSP) -> float:
        """Return the initial preconditioned residual norm divided by the norm of the iterate.

        The ratio is about one, unless convection makes a smoother diverge. Returns zero where the
        ratio has no meaning, as for the shell operator of a singular matrix.
        """
        measures_error = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        regular = ksp.getOperators()[0].getType() != "python"
        if not (ksp.getType() == "gmres" and measures_error and regular):
            return 0.0
        return self._norms[0] / (ksp.buildSolution().norm() or inf)
