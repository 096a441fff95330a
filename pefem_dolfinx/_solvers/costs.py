"""When to give up iterating. Costs are counted in iterations, so all ranks and runs agree."""

from math import log

from petsc4py import PETSc

import numpy as np

LU_FITS = {2: 500_000, 3: 100_000}
"""By dimension, the number of dofs up to which LU's factors take a few GB at most."""

AMPLIFIED = 100.0
"""The :meth:`StallWatch.amplification` above which the tolerance cannot be trusted."""

_LEAST_PATIENCE = 300
_MOST_PATIENCE = 2000
_FIRST_LOOK = 20
_LOOK_EVERY = 10
_STUCK = 3.0
_MILDLY_AMPLIFIED = 10.0


def factorising(dim: int, size: int) -> float:
    """The cost of LU. Its work grows as ``size²`` in 3D, and hardly faster than ``size`` in 2D."""
    return 100.0 if dim == 2 else max(size / 200, 100.0)


def substituting(dim: int) -> int:
    """The cost of one solve with LU's factors."""
    return 4 if dim == 2 else 10


def patience(dim: int, size: int) -> int:
    """How many iterations to allow."""
    return int(min(max(factorising(dim, size), _LEAST_PATIENCE), _MOST_PATIENCE))


class StallWatch:
    """A monitor that ends a solve once its rate shows that it would not converge in time.

    Attributes:
        active: Whether there is anything to fall back on.
    """

    def __init__(self) -> None:
        self.active = False
        self._norms: dict[int, float] = {}
        self._allowed: int | None = None

    def __call__(self, ksp: PETSc.KSP, its: int, norm: float) -> None:
        """Look at one iteration."""
        if not self.active:
            return
        self._norms[its] = norm
        if its < _FIRST_LOOK or self._allowed is not None or not norm > 0:
            return
        rtol, atol, _, allowed = ksp.getTolerances()
        missing = log(norm / max(rtol * self._norms[0], atol, 1e-300))
        gained = log(self._norms[its // 2] / norm) / (its - its // 2)  # in each recent iteration
        # GMRES mostly gains speed as it goes, so it gets the benefit of the doubt.
        too_slow = missing > 2 * gained * (allowed - its)
        # Even a mild amplification makes GMRES lose its orthogonality, and stop gaining.
        is_stuck = self._norms[its - _LOOK_EVERY] < _STUCK * norm
        limit = _MILDLY_AMPLIFIED if is_stuck else AMPLIFIED
        if too_slow or (its % _LOOK_EVERY == 0 and self.amplification(ksp) > limit):
            self._allowed = allowed
            ksp.setTolerances(max_it=its + 1)

    def amplification(self, ksp: PETSc.KSP, x: PETSc.Vec | None = None) -> float:
        """The first cycle's result over the solution ``x``, by default the present iterate.

        It is about one, unless convection makes a smoother diverge. The tolerance is relative to
        that result. Where the ratio says nothing, as for a singular matrix's shell, it is zero.
        """
        measures_error = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        regular = ksp.getOperators()[0].getType() != "python"
        if not (self._norms and ksp.getType() == "gmres" and measures_error and regular):
            return 0.0
        return self._norms[0] / ((ksp.buildSolution() if x is None else x).norm() or np.inf)

    def end(self, ksp: PETSc.KSP) -> None:
        """After a solve: leave the KSP as it was."""
        if self._allowed is not None:
            ksp.setTolerances(max_it=self._allowed)
        self._allowed = None
