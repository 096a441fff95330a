"""The columns of constrained dofs, kept aside after their elimination from a matrix."""

from petsc4py import PETSc

import numpy as np

from ..._kernels.build import INDEX, SCALAR
from ..._support.arrays import Array
from .layout import MatrixLayout


class EliminatedColumns:
    """A copy of some columns of a matrix. All methods are collective."""

    def __init__(self) -> None:
        # For each stored submatrix: the copy, its range of the owned rows, and its owned columns.
        self._parts: list[tuple[PETSc.Mat, slice, Array]] = []

    def take(self, A: PETSc.Mat, layout: MatrixLayout, owned: Array) -> None:
        """Copy the columns that ``owned``, a mask of this rank's columns, marks."""
        for part, _, _ in self._parts:
            part.destroy()
        self._parts = []
        for part, rows, columns in layout.stored(A):
            plain = part.convert("aij", PETSc.Mat()) if "baij" in part.getType() else part
            chosen = np.flatnonzero(owned[columns])
            first, last = part.getOwnershipRange()
            all_rows = PETSc.IS().createStride(last - first, first, 1, part.comm)
            numbers = (part.getOwnershipRangeColumn()[0] + chosen).astype(INDEX)
            copied = plain.createSubMatrix(all_rows, PETSc.IS().createGeneral(numbers, part.comm))
            self._parts.append((copied, rows, chosen + (columns.start or 0)))

    def times(self, x: Array) -> Array:
        """Multiply the columns by their entries of a vector. Both arrays have the owned entries."""
        result = np.zeros(len(x), dtype=SCALAR)
        for part, rows, columns in self._parts:
            right, left = part.createVecs()
            right.array[:] = x[columns]
            part.mult(right, left)
            result[rows] += left.array_r
            right.destroy()
            left.destroy()
        return result
