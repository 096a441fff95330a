"""Solves with the LU factors of an earlier matrix, by iterative refinement.

A matrix changes little between time steps, or between the later steps of Newton's method. A few
solves with the old factors then give the same result as a new factorisation, which costs as much
as ten such solves or more.
"""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..defaults import FACTORISATIONS, RTOL
from ..petsc_utils import Stamp, diagonal_of, richardson_step, stamp
from ..scaling.components import ratio
from ..scaling.scales import Scales

WORTH_IT_ABOVE = 2000
"""The number of dofs up to which a factorisation takes too little time to matter."""

_MOST_CORRECTIONS = 7
_DRIFT = 0.75  # the largest relative change of a diagonal entry for which old factors are tried
# How many matrices to factorise without trying old factors, after each failure in a row. The first
# few failures are ignored, because the first steps of Newton's method are large.
_RESTS = (0, 0, 0, 0, 0, 1, 3, 7, 15)


class Lagging:
    """Reuses earlier factors in the solves of a KSP with LU. All methods are collective.

    A solve of the user's own, outside :meth:`begin` and :meth:`end`, factorises the present matrix.
    """

    def __init__(self) -> None:
        self._is_lagging = False
        self._undo = ExitStack()
        self._factorised: Stamp | None = None  # that of the matrix that the factors belong to
        self._diagonal: Array = np.zeros(0)
        self._has_served = False  # whether the current factors have solved for a later matrix
        # How often in a row new factors failed on the next matrix, and how many matrices to skip.
        self._failures = 0
        self._rest = 0

    def begin(self, ksp: PETSc.KSP) -> None:
        """Before a solve, tell the KSP to keep its factors if the matrix has changed little."""
        A = ksp.getOperators()[0]
        if not _suits(ksp) or self._factorised is None or self._factorised == stamp(A):
            return
        if self._rest:
            self._rest -= 1
            return
        # Where the old matrix was far stiffer, as with a penalty term, the corrections would be
        # small although the error is large.
        change = np.abs(diagonal_of(A) - self._diagonal)
        if anywhere(ksp.comm.tompi4py(), change > _DRIFT * np.abs(self._diagonal)):
            return
        self._is_lagging = True
        ksp.getPC().setReusePreconditioner(True)
        self._undo.callback(ksp.getPC().setReusePreconditioner, False)
        # SNES clears that flag after its Jacobian callback. So also give the matrix back the state
        # in which it was factorised, which is how PETSc knows that factors are up to date.
        identity, state = self._factorised[0]
        if identity == A.id:
            self._undo.callback(A.stateSet, A.stateGet())
            A.stateSet(state)

    def cancel(self) -> None:
        """Let the KSP factorise its present matrix again."""
        self._undo.close()
        self._is_lagging = False

    def end(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, scales: Scales, tolerance: float
    ) -> float:
        """After a solve, refine ``x`` for the present matrix, and factorise anew if that fails.

        Returns:
            The relative accuracy of ``x``: at least ``tolerance``, and zero for a direct solve.
        """
        if self._is_lagging:
            has_converged = self._refined(ksp, b, x, scales, max(tolerance, RTOL))
            self.cancel()
            if has_converged:
                self._has_served = True
                self._failures = 0
                return max(tolerance, RTOL)
            if not self._has_served:  # even the newest factors failed, so try less and less often
                self._rest = _RESTS[min(self._failures, len(_RESTS) - 1)]
                self._failures += 1
            ksp.solve(b, x)
        A = ksp.getOperators()[0]
        if not (_suits(ksp) and ksp.getConvergedReason() > 0):
            self._factorised = None
        elif self._factorised != stamp(A):
            self._factorised = stamp(A)
            self._diagonal = diagonal_of(A)
        self._has_served = False
        return tolerance

    def _refined(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, scales: Scales, tolerance: float
    ) -> bool:
        """Refine ``x`` until each component has converged, and return whether it has.

        It gives up early if the rate is too slow.
        """
        A = ksp.getOperators()[0]
        last = 1.0
        for left in reversed(range(_MOST_CORRECTIONS)):
            step = scales.components.typical(richardson_step(A.mult, ksp.getPC().apply, b, x))
            size = ratio(step, scales.couplings.natural_sizes(entries(x))).max()
            if size <= tolerance:
                return True
            if not (size < last and size * (size / last) ** left <= tolerance):
                break
            last = size
        return False


def _suits(ksp: PETSc.KSP) -> bool:
    """Return whether a solve is one application of the factors of a large matrix."""
    A, P = ksp.getOperators()
    is_plain = ksp.getType() == "preonly" and ksp.getPC().getType() in FACTORISATIONS and A == P
    return is_plain and A.getSize()[0] > WORTH_IT_ABOVE
