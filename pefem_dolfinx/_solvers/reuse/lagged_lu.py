"""Solve with the factors of an earlier matrix, by iterative refinement.

From one time step or late Newton step to the next, a matrix changes little. A few substitutions
then give what a new factorisation would, which costs as much as ten of them or more.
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
_DRIFT = 0.75  # of any diagonal entry
_RESTS = (0, 0, 0, 0, 0, 1, 3, 7, 15)  # after so many failures. Newton's first steps are large.


class Lagging:
    """Wraps the solves of a KSP that is plain LU. All methods are collective.

    Attributes:
        active: Whether the solves are ours. A user's own calls get the factors of the matrix.
        tolerance: For the last correction, relative to the solution.
        has_lagged: Whether the last solve has left the factors of another matrix in place.
    """

    def __init__(self) -> None:
        self.active = self.has_lagged = False
        self.tolerance = RTOL
        self._factorised: tuple[int, int] | None = None  # the matrix's handle and state
        self._diagonal: Array = np.zeros(0)
        self._has_served = False  # whether the present factors have, for another matrix
        self._failures = self._rest = 0  # of fresh factors in a row; matrices to leave untried

    def begin(self, ksp: PETSc.KSP) -> None:
        """Before a solve: have it keep the factors, if they may do."""
        self.has_lagged = False
        if not (self.active and _is_plain_lu(ksp)) or self._factorised in (None, _stamp(ksp)):
            return
        if self._rest:
            self._rest -= 1
            return
        # Where the old matrix was far stiffer, as in a penalty, a correction would hide the error.
        new = diagonal_of(ksp.getOperators()[0])
        old = self._diagonal
        if anywhere(ksp.comm.tompi4py(), np.abs(new - old) > _DRIFT * np.abs(old)):
            return
        self.has_lagged = True
        ksp.getPC().setReusePreconditioner(True)

    def end(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, scales: Scales) -> None:
        """After it: make ``x`` the solution for the present matrix."""
        if self.has_lagged:
            self.has_lagged = self._refined(ksp, b, x, scales)
            ksp.getPC().setReusePreconditioner(False)
            if self.has_lagged:
                self._has_served = True
                self._failures = 0
                return
            if not self._has_served:  # even fresh factors do not do, so try less and less often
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
        """Correct ``x``. Gives up as soon as the rate shows that it would take too long."""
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
    A = ksp.getOperators()[0]
    return A.handle, A.stateGet()


def _solve_anew(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    pc = ksp.getPC()
    pc.setUp()
    if anywhere(ksp.comm.tompi4py(), pc.getFailedReason()):
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
    else:
        pc.apply(b, x)
