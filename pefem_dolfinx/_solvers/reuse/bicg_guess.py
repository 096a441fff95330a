"""An initial guess that keeps the methods of the BiCG family from breaking down.

These methods take the inner product of every residual with the initial one. If only boundary values
drive a problem, the initial residual is nonzero only in the constrained rows. Those rows need no
other unknown, so they are solved at once. Later residuals vanish there, and the method divides by
zero. DOLFINx avoids this by lifting the boundary values into the other rows. A guess that contains
the boundary values has the same effect on the initial residual.
"""

from collections.abc import Collection

from petsc4py import PETSc

from ..._assembly.algebra.layout import entries
from ..._assembly.system import System
from ..petsc_utils import diagonal_of, fill, matvec

_TWO_SIDED = {
    *("bicg", "bcgs", "bcgsl", "ibcgs", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs"),
    *("cgs", "tfqmr", "tcqmr"),
}
_TRANSPOSING = ("bicg", "cgne")


class BicgGuess:
    """Gives a KSP an initial guess that contains the boundary values, for one solve at a time."""

    def __init__(self) -> None:
        self._needed = False
        self._enabled_guess = False

    def choose(self, outer: str, inner: Collection[str]) -> None:
        """Decide whether the guess is needed, from the types of the outer and inner solvers."""
        if outer in _TRANSPOSING and "sor" in inner:  # PETSc would fail, and then crash
            raise ValueError(
                f'The solver "{outer}" needs the transpose of its preconditioner, and "sor" has '
                'none. Use "gmres", or leave out the option for "sor".'
            )
        self._needed = outer not in ("preonly", "none") and not _TWO_SIDED.isdisjoint(
            [outer, *inner]
        )

    def begin(
        self, ksp: PETSc.KSP, system: System, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        """Put the guess into ``x`` before a solve, if it is needed. Collective."""
        self.end(ksp)
        if not self._needed:
            return
        self._enabled_guess = not ksp.getInitialGuessNonzero()
        if self._enabled_guess:
            x.zeroEntries()
            ksp.setInitialGuessNonzero(True)
        _lift(system, A, b, x)

    def end(self, ksp: PETSc.KSP) -> None:
        """Restore the user's setting for the initial guess after a solve."""
        if self._enabled_guess:
            ksp.setInitialGuessNonzero(False)
            self._enabled_guess = False


def _lift(system: System, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Improve ``x`` by one Jacobi step in the constrained rows. Collective."""
    diagonal = diagonal_of(A)
    guess = entries(x)
    residual = entries(b) - matvec(system.layout, A, guess)
    at = system.owned([rows.Q.changed_rows for rows in system.rows]) & (diagonal != 0)
    guess[at] += residual[at] / diagonal[at]
    fill(system.layout, guess, x)
