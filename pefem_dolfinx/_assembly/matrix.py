"""The steps that assemble bilinear forms and conditions into the matrix ``(I − Q) R + θ Q C``.

:mod:`.conditions.constraints` defines the symbols. All functions here are collective.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np

from .._extension.fields import piola_fields
from .._kernels import bridge
from .._kernels.rows import row_arrays
from .._support.arrays import Array
from .._support.parallel import collective
from .algebra.joining import add_product, add_to_primaries
from .algebra.layout import MatrixLayout
from .algebra.sparsity import set_options
from .conditions.constraints import Theta
from .forms import ExtendedForm
from .interior.cells import Cells
from .interior.piola_tensors import add_piola_cells
from .interior.tensors import add_cells
from .joints.pivots import raise_to_pivots
from .system import System
from .terms.measures import Measures

Forms: TypeAlias = Mapping[tuple[int, int], ExtendedForm]
"""The nonzero forms of a block matrix, by block row and block column."""

_JOINTS = "pefem_joints"


def add_forms(A: PETSc.Mat, layout: MatrixLayout, forms: Forms, measures: Measures) -> None:
    """Add ``R``, the forms with their boundary terms, to a matrix, and assemble it."""
    comm = layout.rows.spaces[0].mesh.comm
    for V in layout.columns.spaces:
        measures.fetch_columns(V)
    measures.load(f for form in forms.values() for f in form.prepared.functions)
    arrays = row_arrays(A)
    for (i, j), form in forms.items():
        prepared = form.prepared
        offsets = (layout.rows.offsets[i], layout.columns.offsets[j])
        interior = prepared.rest
        with layout.block(A, i, j) as block, collective(comm):
            cells = Cells(form.spaces, block.local, arrays, offsets)
            if prepared.tensor_integrals and piola_fields(form.spaces[0].ufl_element()):
                add_piola_cells(cells, prepared.tensor_integrals)
            elif prepared.tensor_integrals:
                add_cells(cells, prepared.tensor_integrals)
            if interior is not None:
                bridge.add_form(block.local, interior)
            form.add_to_matrix(replace(block, arrays=arrays), cells)
    A.assemble()


def row_sizes(A: PETSc.Mat, system: System) -> list[Array]:
    """Return the magnitudes of the constrained rows of a square ``R``, one array for each space."""
    diagonal = A.getDiagonal()
    if system.has_links:
        raise_to_pivots(diagonal, A, system.layout)
    pairs = zip(system.rows, system.layout.read(diagonal), strict=True)
    diagonal.destroy()
    return [rows.sizes(d) if rows.change_rows else np.zeros(rows.dofs.size) for rows, d in pairs]


def drop_rows(A: PETSc.Mat, layout: MatrixLayout, system: System) -> None:
    """Turn ``R`` into ``(I − Q) R``, which removes the equations that the constraints replace."""
    # A matrix is created without regard to the joints, and grows when it first meets them.
    joints = [rows.joints for rows in system.rows]
    grows = any(joints) and A.getAttr(_JOINTS) != joints
    if system.has_continuity:
        add_to_primaries(A, layout, [rows.duplicates for rows in system.rows], grows)
    if system.has_directional and not layout.rows.nest:
        add_product(A, -1.0, system.directional_projector(), grows)
    for i, j in layout.positions() if system.has_directional and layout.rows.nest else ():
        if part := A.getNestSubMatrix(i, j):
            add_product(part, -1.0, system.directional_projector(i), grows)
    if grows:
        set_options(A, layout, system.is_symmetric_form)
        A.setAttr(_JOINTS, joints)
    _zero_rows(A, layout, system.replaced())


def add_conditions(
    A: PETSc.Mat, layout: MatrixLayout, system: System, theta: Sequence[Theta]
) -> None:
    """Add ``θ Q C`` and the continuity constraints to a matrix, and assemble it.

    They go into the blocks whose test and trial spaces are the same.
    """
    columns = [layout.diagonal_column(i) for i in range(len(system.rows))]
    blocks = [(i, j) for i, j in enumerate(columns) if j is not None and system.rows[i].change_rows]
    for i, j in blocks if system.has_directional else ():
        with layout.block(A, i, j) as block:
            system.rows[i].add_directional(block, theta[i].conditions)
    if system.has_directional and system.has_continuity:
        # The row of a primary dof collects the directional constraints of all its duplicates.
        A.assemble()
        add_to_primaries(A, layout, [rows.duplicates for rows in system.rows])
        _zero_rows(A, layout, system.secondaries())
    for i, j in blocks:
        with layout.block(A, i, j) as block:
            system.rows[i].add_whole(block, theta[i].conditions)
            if (continuity := system.rows[i].continuity) is not None:
                continuity.add_matrix(block, theta[i].continuity)
            if (linked := system.rows[i].Q.linked) is not None:
                linked.add_matrix(block, theta[i].conditions)
    A.assemble()


def _zero_rows(A: PETSc.Mat, layout: MatrixLayout, owned: Array) -> None:
    """Zero the rows that ``owned``, a mask of this rank's rows, marks."""
    for part, block_rows, _ in layout.stored(A):
        rows = part.getOwnershipRange()[0] + np.flatnonzero(owned[block_rows])
        part.zeroRows(rows.astype(PETSc.IntType), diag=0.0)


def drop_fixed_columns(A: PETSc.Mat, layout: MatrixLayout, columns: System) -> None:
    """Zero the columns that DOLFINx's conditions constrain, as DOLFINx does.

    ``apply_lifting`` moves their contribution to the right-hand side.
    """
    if all(on.dolfinx_bcs.is_empty for on in columns.rows):
        return
    fixed = columns.owned([on.dolfinx_bcs.mask for on in columns.rows])
    for part, _, constrained in layout.stored(A):
        factors = part.createVecRight()
        factors.array[:] = ~fixed[constrained]
        part.diagonalScale(None, factors)
        factors.destroy()
