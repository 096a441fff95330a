"""``sweep.c`` as a PETSc preconditioner."""

from petsc4py import PETSc

import numpy as np

from .build import INDEX, SCALAR, call
from .rows import own_columns


class GaussSeidel:
    """One symmetric sweep over a rank's rows. PETSc calls the methods by these names."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Copy the triangles of the matrix."""
        A = pc.getOperators()[1]
        rows, columns, values = own_columns(A)
        n, diagonal = len(rows) - 1, A.getDiagonal()
        diagonal.reciprocal()
        inverse = diagonal.array_r.copy()
        diagonal.destroy()
        lower, upper = np.zeros((2, n), dtype=INDEX)
        call("pefem_triangle_sizes", n, rows, columns, lower, upper)
        single = np.complex64 if SCALAR.kind == "c" else np.float32
        triangles = np.empty(len(columns), dtype=np.int32), np.empty(len(columns), dtype=single)
        call("pefem_triangles", n, rows, columns, values, lower, upper, inverse, *triangles)
        self._data = n, lower, upper, inverse, *triangles

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            call("pefem_sweep", *self._data, source, target)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The exact transpose of :meth:`apply`."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            call("pefem_sweep_transposed", *self._data, source, target)
