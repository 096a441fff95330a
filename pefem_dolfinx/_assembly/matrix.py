"""The steps from bilinear forms to ``(I − Q) R + θ Q C``. All functions are collective."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np

from .._kernels import bridge
from .._kernels.rows import row_arrays
from .._support.arrays import Array
from .._support.parallel import collective
from .algebra.layout import MatrixLayout
from .forms import ExtendedForm
from .interior.tensors import cell_tensors
from .system import System
from .terms.measures import Measures

Forms: TypeAlias = Mapping[tuple[int, int], ExtendedForm]
"""The blocks that are not zero, by row and column."""


def add_forms(A: PETSc.Mat, layout: MatrixLayout, forms: Forms, measures: Measures) -> None:
    """Add ``R`` to a matrix. Leaves it assembled."""
    comm, fits = layout.rows.spaces[0].mesh.comm, measures.fits
    for V in layout.columns.spaces:
        fits.fetch_columns(V)
    fits.load(f for form in forms.values() for f in form.prepared.functions)
    arrays = None if layout.rows.blocked else row_arrays(A)
    for (i, j), form in forms.items():
        prepared = form.prepared
        if arrays is not None and prepared.constant:
            with collective(comm):
                tensors = cell_tensors(prepared.constant, form.spaces[0])
            arrays.add(*tensors)
        interior = prepared.interior if arrays is None else prepared.varying
        with layout.block(A, i, j) as block, collective(comm):
            if interior is not None:
                bridge.add_form(block.local, interior)
            form.add_terms(block)
    A.assemble()


def row_sizes(A: PETSc.Mat, system: System) -> list[Array]:
    """For each space, the size of the constrained rows of a square ``R``."""
    diagonal = A.getDiagonal()
    pairs = zip(system.rows, system.layout.read(diagonal), strict=True)
    diagonal.destroy()
    return [rows.sizes(d) if rows.conditions else np.zeros(rows.dofs.size) for rows, d in pairs]


def drop_rows(A: PETSc.Mat, layout: MatrixLayout, system: System) -> None:
    """Turn ``R`` into ``(I − Q) R``."""
    replaced = system.replaced()
    for part, held, _ in layout.stored(A):
        rows = part.getOwnershipRange()[0] + np.flatnonzero(replaced[held])
        part.zeroRows(rows.astype(PETSc.IntType), diag=0.0)
        if system.turns:
            Q = system.turning_projector(held)
            turned_rows = Q.matMult(part)
            part.axpy(-1.0, turned_rows, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            Q.destroy()
            turned_rows.destroy()


def add_conditions(
    A: PETSc.Mat, layout: MatrixLayout, system: System, theta: Sequence[Array]
) -> None:
    """Add ``θ Q C`` to the blocks that have one space twice. Leaves the matrix assembled."""
    for i, rows in enumerate(system.rows):
        if rows.conditions and (j := layout.diagonal_column(i)) is not None:
            with layout.block(A, i, j) as block, collective(system.comm):
                rows.add_matrix(block, theta[i])
    A.assemble()
