"""A first guess for the methods of the BiCG family.

They test every residual against the first. If boundary values alone drive a problem, that lives in
the rows of the conditions. Those rows need no other unknown, so they are solved at once, later
residuals vanish there, and the method divides by zero. DOLFINx moves boundary values into the
other rows. A guess that takes them up does the same for the first residual.
"""

from collections.abc import Iterable

from petsc4py import PETSc

from ..._assembly.algebra.layout import entries
from ..._assembly.system import System
from ..petsc_utils import diagonal_of, fill, matvec

_TWO_SIDED = {
    *("bicg", "bcgs", "bcgsl", "ibcgs", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs"),
    *("cgs", "tfqmr", "tcqmr"),
}


class BicgGuess:
    """Gives a KSP that guess, for one solve at a time."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._needed = self._lent = False

    def choose(self, methods: Iterable[str]) -> None:
        """Decide by the types of the solver and of those inside it."""
        self._needed = not _TWO_SIDED.isdisjoint(methods)

    def begin(self, ksp: PETSc.KSP, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Before a solve: put the guess into ``x``. Collective."""
        self.end(ksp)  # in case an error has ended the last solve
        if not self._needed or ksp.getType() in ("preonly", "none"):
            return
        self._lent = not ksp.getInitialGuessNonzero()
        if self._lent:
            x.zeroEntries()
            ksp.setInitialGuessNonzero(True)
        _lift(self._system, A, b, x)

    def end(self, ksp: PETSc.KSP) -> None:
        """After a solve: leave the KSP as the user has set it."""
        if self._lent:
            ksp.setInitialGuessNonzero(False)
            self._lent = False


def _lift(system: System, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Improve ``x`` by one Jacobi step in the rows of the conditions. Collective."""
    diagonal = diagonal_of(A)
    guess = entries(x)
    residual = entries(b) - matvec(system.layout, A, guess)
    at = system.owned([rows.Q.reached for rows in system.rows]) & (diagonal != 0)
    guess[at] += residual[at] / diagonal[at]
    fill(system.layout, guess, x)
