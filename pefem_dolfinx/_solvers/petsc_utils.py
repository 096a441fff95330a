"""Helpers that work on both plain and nested PETSc vectors and matrices."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from .._assembly.algebra.layout import Layout, entries, plain_parts
from .._support.arrays import Array

Map = Callable[[PETSc.Vec, PETSc.Vec], None]
Stamp = list[tuple[int, int]]  # the identity and the state of a matrix, and then of its blocks


def fill(layout: Layout, values: Array, x: PETSc.Vec) -> None:
    """Set the owned entries of a plain or nested vector."""
    layout.write(np.split(values, layout.offsets[1:-1]), x)


def update_ghosts(x: PETSc.Vec) -> None:
    """Give the ghost entries of a plain or nested vector the values of their owners. Collective."""
    for part in plain_parts(x):
        part.ghostUpdate()


def matvec(layout: Layout, A: PETSc.Mat, values: Array, *, transposed: bool = False) -> Array:
    """Return the owned entries of ``A x`` or ``Aᵀ x``, given those of ``x``. Collective."""
    x, y = A.createVecs()
    fill(layout, values, x)
    (A.multTranspose if transposed else A.mult)(x, y)
    result = entries(y)
    x.destroy()
    y.destroy()
    return result


def richardson_step(A: Map, inverse: Map, b: PETSc.Vec, x: PETSc.Vec) -> Array:
    """Add ``inverse(b − A x)`` to ``x``, and return the owned entries of that step. Collective."""
    residual = b.duplicate()
    step = x.duplicate()
    A(x, residual)
    residual.aypx(-1.0, b)
    inverse(residual, step)
    x.axpy(1.0, step)
    values = entries(step)
    residual.destroy()
    step.destroy()
    return values


def plain_copy(A: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of ``A``, converted to AIJ if ``A`` is nested."""
    if A.getType() != "nest":
        return A.copy()
    blocks = [A.getNestSubMatrix(*at) for at in np.ndindex(A.getNestSize())]
    states = [(part, part.stateGet()) for part in (*blocks, A) if part]
    copy = A.convert("aij", PETSc.Mat())
    for part, state in states:  # the conversion marks them as modified, although they are not
        part.stateSet(state)
    return copy


def aij_form(A: PETSc.Mat) -> PETSc.Mat:
    """Return ``A``, or a copy in the usual AIJ type, which has all products. Collective."""
    if A.comm.size == 1 and A.getType().startswith("mpi"):
        A = A.getDiagonalBlock()
    return A if A.getType() in ("seqaij", "mpiaij") else A.convert("aij", PETSc.Mat())


def galerkin(A: PETSc.Mat, P: PETSc.Mat) -> PETSc.Mat:
    """Create ``Pᵀ A P``. Collective."""
    product = A.ptap(P)
    copy = product.copy()  # the product also stores A P, which is far larger
    product.destroy()
    return copy


def scaled_copy(A: PETSc.Mat, rows: Array | float, columns: Array | float) -> PETSc.Mat:
    """Return ``R A C``, given the owned diagonal entries of ``R`` and ``C``. Collective."""
    copy = plain_copy(A)
    right, left = copy.createVecs()
    left.array[:] = rows
    right.array[:] = columns
    copy.diagonalScale(left, right)
    return copy


def refreshed(existing: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """Copy ``new`` into ``existing`` and destroy it, or return ``new`` if ``existing`` is None.

    A solver that uses ``existing`` then sees the new values and keeps its symbolic factorisation.
    """
    if existing is None:
        return new
    new.copy(existing, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return existing


def diagonal_of(A: PETSc.Mat) -> Array:
    """Return the owned entries of the diagonal of ``A``."""
    vector = A.getDiagonal()
    values = entries(vector)
    vector.destroy()
    return values


def stamp(A: PETSc.Mat | None) -> Stamp:
    """Return a value that changes whenever this rank's part of a matrix does."""
    if A is None:
        return []
    blocks = []
    if A.getType() == "nest":
        blocks = [A.getNestSubMatrix(*at) for at in np.ndindex(A.getNestSize())]
    return [(part.id, part.stateGet()) for part in (A, *blocks) if part]
