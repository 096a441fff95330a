"""Solves with the LU factors of an earlier matrix, by iterative refinement.

A matrix changes little between time steps, or between the later steps of Newton's method. A few
solves with the old factors then give the same result as a new factorisation, which costs as much
as ten such solves or more.
"""

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..defaults import RTOL
from ..petsc_utils import diagonal_of, refine_once
from ..scaling.scales import Scales

WORTH_IT_ABOVE = 2000
"""The number of dofs up to which a factorisation takes too little time to matter."""

_MOST_CORRECTIONS = 7
_DRIFT = 0.75  # the largest relative change of a diagonal entry for which old factors are tried
# How many matrices to factorise without trying old factors, after each failure in a row. The first
# few failures are ignored, because the first steps of Newton's method are large.
_RESTS = (0, 0, 0, 0, 0, 1, 3, 7, 15)


class Lagging:
    """Reuses earlier factors in the solves of a KSP that is plain LU. All methods are collective.

    Attributes:
        active: Whether reuse is allowed. It is off when the user calls the KSP directly, so such
            calls get the factors of the current matrix.
        tolerance: The size of the last correction, relative to the solution, at which to stop.
        has_lagged: Whether the last solve used, and kept, the factors of an earlier matrix.
    """

    def __init__(self) -> None:
        self.active = self.has_lagged = False
        self.tolerance = RTOL
        self._factorised: tuple[int, int] | None = None  # the matrix's handle and state
        self._diagonal: Array = np.zeros(0)
        self._has_served = False  # whether the current factors have solved for a later matrix
        # How often in a row new factors failed on the next matrix, and how many matrices to skip.
        self._failures = self._rest = 0

    def begin(self, ksp: PETSc.KSP) -> None:
        """Before a solve, tell the KSP to keep its factors if the matrix has changed little."""
        self.has_lagged = False
        if not (self.active and _is_plain_lu(ksp)) or self._factorised in (None, _stamp(ksp)):
            return
        if self._rest:
            self._rest -= 1
            return
        # Where the old matrix was far stiffer, as with a penalty term, the corrections would be
        # small although the error is large.
        new = diagonal_of(ksp.getOperators()[0])
        old = self._diagonal
        if anywhere(ksp.comm.tompi4py(), np.abs(new - old) > _DRIFT * np.abs(old)):
            return
        self.has_lagged = True
        ksp.getPC().setReusePreconditioner(True)

    def end(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, scales: Scales) -> None:
        """After a solve, refine ``x`` for the current matrix, and factorise anew if that fails."""
        if self.has_lagged:
            self.has_lagged = self._refined(ksp, b, x, scales)
            ksp.getPC().setReusePreconditioner(False)
            if self.has_lagged:
                self._has_served = True
                self._failures = 0
                return
            if not self._has_served:  # even the newest factors failed, so try less and less often
                self._rest = _RESTS[min(self._failures, len(_RESTS) - 1)]
                self._failures += 1
            _solve_anew(ksp, b, x)
        if not (self.active and _is_plain_lu(ksp) and ksp.getConvergedReason() > 0):
            self._factorised = None
        elif self._factorised != _stamp(ksp):
            self._factorised = _stamp(ksp)
            self._diagonal = diagonal_of(ksp.getOperators()[0])
        self._has_served = False

    def _refined(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, scales: Scales) -> bool:
        """Refine ``x``, and return whether it converged. Gives up early if the rate is too slow."""
        last = scales.solution_norm(entries(x))
        converged = False
        for left in reversed(range(_MOST_CORRECTIONS)):
            size = scales.solution_norm(refine_once(ksp, b, x))
            allowed = self.tolerance * scales.solution_norm(entries(x))
            converged = size <= allowed < float("inf")
            if converged or not (size < last and size * (size / last) ** left <= allowed):
                break
            last = size
        return converged


def _is_plain_lu(ksp: PETSc.KSP) -> bool:
    A, P = ksp.getOperators()
    return ksp.getType() == "preonly" and ksp.getPC().getType() == "lu" and A == P


def _stamp(ksp: PETSc.KSP) -> tuple[int, int]:
    """Return the handle and the state of the operator, which identify its current values."""
    A = ksp.getOperators()[0]
    return A.handle, A.stateGet()


def _solve_anew(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Factorise the current matrix and solve with the new factors."""
    pc = ksp.getPC()
    pc.setUp()
    if anywhere(ksp.comm.tompi4py(), pc.getFailedReason()):
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
    else:
        pc.apply(b, x)
