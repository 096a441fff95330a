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


def is_needed(outer: str, inner: Collection[str]) -> bool:
    """Return whether the guess is needed, given the types of the outer and the inner solvers."""
    return outer not in ("preonly", "none") and not _TWO_SIDED.isdisjoint([outer, *inner])


def lift(system: System, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Improve ``x`` by one Jacobi step in the constrained rows. Collective."""
    diagonal = diagonal_of(A)
    guess = entries(x)
    residual = entries(b) - matvec(system.layout, A, guess)
    at = system.owned([rows.Q.changed_rows for rows in system.rows]) & (diagonal != 0)
    guess[at] += residual[at] / diagonal[at]
    fill(system.layout, guess, x)
