"""Cost estimates that decide when to stop iterating and use LU instead.

Costs are counted in Krylov iterations, not in seconds, so all ranks and all runs decide alike.
"""

from math import log

from petsc4py import PETSc

import numpy as np

LU_FITS = {2: 500_000, 3: 100_000}
"""For each dimension, the number of dofs up to which the LU factors take a few GB at most."""

AMPLIFIED = 100.0
"""Above this :meth:`StallWatch.amplification`, the solver's convergence test is unreliable."""

_MIN_ITERATION_LIMIT = 300
_MAX_ITERATION_LIMIT = 2000
_FIRST_CHECK = 20
_CHECK_EVERY = 10
_STUCK = 3.0  # a solve is stuck if _CHECK_EVERY iterations reduce its residual by a smaller factor
_MILDLY_AMPLIFIED = 10.0


def factorising(dim: int, size: int) -> float:
    """Estimate the cost of an LU factorisation with ``size`` dofs, in iterations.

    The work of LU grows as ``size²`` in 3D, and hardly faster than ``size`` in 2D.
    """
    return 100.0 if dim == 2 else max(size / 200, 100.0)


def substituting(dim: int) -> int:
    """Estimate the cost of one solve with existing LU factors, in iterations."""
    return 4 if dim == 2 else 10


def iteration_limit(dim: int, size: int) -> int:
    """Return the default ``ksp_max_it``: the cost of a factorisation, within fixed bounds."""
    return int(min(max(factorising(dim, size), _MIN_ITERATION_LIMIT), _MAX_ITERATION_LIMIT))


class StallWatch:
    """A KSP monitor that stops a solve once its rate shows that it will not converge in time.

    Attributes:
        active: Whether the monitor may stop a solve. This is set only while there is another
            solver to fall back on.
    """

    def __init__(self) -> None:
        self.active = False
        self._norms: dict[int, float] = {}
        self._allowed: int | None = None

    def __call__(self, ksp: PETSc.KSP, its: int, norm: float) -> None:
        """Record the residual norm of one iteration, and lower ``max_it`` if the solve stalls."""
        if not self.active:
            return
        self._norms[its] = norm
        if its < _FIRST_CHECK or self._allowed is not None or not norm > 0:
            return
        rtol, atol, _, allowed = ksp.getTolerances()
        missing = log(norm / max(rtol * self._norms[0], atol, 1e-300))
        gained = log(self._norms[its // 2] / norm) / (its - its // 2)  # per recent iteration
        # GMRES usually accelerates, so assume twice its recent rate.
        too_slow = missing > 2 * gained * (allowed - its)
        # Even a mild amplification makes GMRES lose orthogonality and stagnate.
        is_stuck = self._norms[its - _CHECK_EVERY] < _STUCK * norm
        limit = _MILDLY_AMPLIFIED if is_stuck else AMPLIFIED
        if too_slow or (its % _CHECK_EVERY == 0 and self.amplification(ksp) > limit):
            self._allowed = allowed
            ksp.setTolerances(max_it=its + 1)

    def amplification(self, ksp: PETSc.KSP, x: PETSc.Vec | None = None) -> float:
        """Return the initial preconditioned residual norm divided by the norm of ``x``.

        By default ``x`` is the current iterate. The ratio is about one, unless convection makes a
        smoother diverge. The solver's tolerance is relative to the numerator, so a large ratio
        makes it too loose. Returns zero where the ratio has no meaning, as for the shell operator
        of a singular matrix.
        """
        measures_error = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        regular = ksp.getOperators()[0].getType() != "python"
        if not (self._norms and ksp.getType() == "gmres" and measures_error and regular):
            return 0.0
        return self._norms[0] / ((ksp.buildSolution() if x is None else x).norm() or np.inf)

    def end(self, ksp: PETSc.KSP) -> None:
        """Restore the KSP's iteration limit after a solve."""
        if self._allowed is not None:
            ksp.setTolerances(max_it=self._allowed)
        self._allowed = None
