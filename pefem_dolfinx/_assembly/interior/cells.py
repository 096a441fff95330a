"""Insertion of cell matrices into one block of a PETSc matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field
from ..._kernels.build import INDEX
from ..._kernels.rows import RowArrays
from ..._support.arrays import Array
from ..algebra.layout import MatrixBlock, owned_size


@dataclass(frozen=True)
class Cells:
    """The matrix block that cell matrices are added to. No method is collective.

    Attributes:
        spaces: The test and the trial space.
        local: The block, in the local numbering of those spaces.
        arrays: The CSR arrays of the whole matrix, if this package allocated them. Otherwise
            ``None``, and all entries are added through PETSc.
        offsets: The block's first row and column among the owned rows and columns.
    """

    spaces: Sequence[fem.FunctionSpace]
    local: PETSc.Mat
    arrays: RowArrays | None
    offsets: tuple[int, int]

    def add(self, cells: Array, test: Field, trial: Field, matrices: Array) -> None:
        """Add the cell matrices that couple a test field and a trial field.

        ``matrices`` has the shape ``(cells, test slots, trial slots, test nodes, trial nodes)``. If
        it has only one axis of slots, each test slot couples only to the same trial slot.
        """
        rows = field_dofs(self.spaces[0], test, cells)
        columns = field_dofs(self.spaces[1], trial, cells)
        if matrices.ndim == 4 and self.arrays is None:  # PETSc would drop the unused entries
            matrices = matrices[:, :, None] * np.eye(test.width)[:, :, None, None]
        elif matrices.ndim == 4:  # each slot counts as a cell
            rows, columns = (at.reshape(-1, 1, at.shape[2]) for at in (rows, columns))
            matrices = matrices.reshape(-1, 1, 1, *matrices.shape[2:])
        if self.arrays is None:
            self._through_petsc(rows, columns, matrices)
            return
        ghosted = _has_ghosts(self.spaces[0], rows) | _has_ghosts(self.spaces[1], columns)
        if ghosted.any():
            self._through_petsc(rows[ghosted], columns[ghosted], matrices[ghosted])
            rows = rows[~ghosted]
            columns = columns[~ghosted]
            matrices = matrices[~ghosted]
        self.arrays.add(rows + int(self.offsets[0]), columns + int(self.offsets[1]), matrices)

    def add_at(self, block: MatrixBlock, rows: Array, columns: Array, matrices: Array) -> None:
        """Add matrices in the layout of :meth:`add` at global dofs ``(n, slots, nodes)``.

        The dofs may belong to any rank. ``block`` must be the block that this object refers to.
        """
        if self.arrays is not None:
            i = rows - _first_owned(self.spaces[0])
            j = columns - _first_owned(self.spaces[1])
            owned = _all_owned(self.spaces[0], i) & _all_owned(self.spaces[1], j)
            some = np.s_[:] if owned.all() else owned
            self.arrays.add(i[some] + self.offsets[0], j[some] + self.offsets[1], matrices[some])
            rows = rows[~owned]
            columns = columns[~owned]
            matrices = matrices[~owned]
        if count := len(rows):
            i, j = (at.transpose(0, 2, 1).reshape(count, -1) for at in (rows, columns))
            block.add(i, j, matrices.transpose(0, 3, 1, 4, 2))

    def _through_petsc(self, rows: Array, columns: Array, matrices: Array) -> None:
        """Add cell matrices through PETSc, ordered by node, which is PETSc's fastest order."""
        i, j = (at.transpose(0, 2, 1).astype(INDEX, order="C") for at in (rows, columns))
        values = np.ascontiguousarray(matrices.transpose(0, 3, 1, 4, 2))
        i, j, values = (array.reshape(len(matrices), -1) for array in (i, j, values))
        self.local.setValuesLocalRCV(i, j, values, addv=True)


def field_dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    """Return the local dofs of one field in the given cells, ``(cells, slots, nodes)``."""
    node, slot = _positions(field, V.dofmap.bs)
    nodes = V.dofmap.list.take(cells, 0).take(node, 1)
    return nodes if V.dofmap.bs == 1 else nodes * V.dofmap.bs + slot


@cache
def _positions(field: Field, bs: int) -> tuple[Array, Array]:
    slots, nodes = np.ogrid[: field.width, : field.element.dim]
    return np.divmod((field.offset + nodes * field.width + slots).astype(np.int32), bs)


def _first_owned(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs


def _all_owned(V: fem.FunctionSpace, dofs: Array) -> Array:
    return ((dofs >= 0) & (dofs < owned_size(V))).all((1, 2))


def _has_ghosts(V: fem.FunctionSpace, dofs: Array) -> Array:
    if not V.dofmap.index_map.num_ghosts:
        return np.zeros(len(dofs), dtype=bool)
    return dofs.reshape(len(dofs), -1).max(1) >= owned_size(V)
