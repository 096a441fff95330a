"""PETSc's plain and nested vectors and matrices, handled alike."""

from petsc4py import PETSc

import numpy as np

from .._assembly.algebra.layout import Layout, entries
from .._support.arrays import Array


def fill(layout: Layout, values: Array, x: PETSc.Vec) -> None:
    """Set the owned entries of a plain or nested vector."""
    layout.write(np.split(values, layout.offsets[1:-1]), x)


def matvec(layout: Layout, A: PETSc.Mat, values: Array) -> Array:
    """``A x`` on the owned dofs, for the ``x`` with these owned entries. Collective."""
    x, y = A.createVecs()
    fill(layout, values, x)
    A.mult(x, y)
    result = entries(y)
    x.destroy()
    y.destroy()
    return result


def plain_copy(A: PETSc.Mat) -> PETSc.Mat:
    """A copy that is not nested."""
    if A.getType() != "nest":
        return A.copy()
    blocks = [A.getNestSubMatrix(*at) for at in np.ndindex(A.getNestSize())]
    states = [(part, part.stateGet()) for part in (*blocks, A) if part]
    copy = A.convert("aij", PETSc.Mat())
    for part, state in states:  # PETSc counts its reading as a change
        part.stateSet(state)
    return copy


def scaled_copy(A: PETSc.Mat, rows: Array | float, columns: Array | float) -> PETSc.Mat:
    """``R A C``, from the owned entries of the two diagonals. Collective."""
    copy = plain_copy(A)
    right, left = copy.createVecs()
    left.array[:] = rows
    right.array[:] = columns
    copy.diagonalScale(left, right)
    return copy


def refreshed(held: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """Move new values into the matrix that a solver holds, which then keeps its analysis."""
    if held is None:
        return new
    new.copy(held, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return held


def diagonal_of(A: PETSc.Mat) -> Array:
    """Its owned entries."""
    vector = A.getDiagonal()
    values = entries(vector)
    vector.destroy()
    return values


def refine_once(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> Array:
    """Correct ``x`` by the preconditioned residual. Returns the owned entries of the correction."""
    residual = b.duplicate()
    step = x.duplicate()
    ksp.getOperators()[0].mult(x, residual)
    residual.aypx(-1.0, b)
    ksp.getPC().apply(residual, step)
    x.axpy(1.0, step)
    values = entries(step)
    residual.destroy()
    step.destroy()
    return values
