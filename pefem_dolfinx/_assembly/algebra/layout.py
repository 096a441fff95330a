"""One interface to single-space, monolithic block and nest matrices and vectors."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from ..._extension.fields import dofs_in
from ..._kernels import bridge
from ..._kernels.build import SCALAR
from ..._kernels.rows import DOES_NOT_FIT, Nodes, RowArrays
from ..._support.arrays import Array
from ..._support.parallel import collective

Kind: TypeAlias = str | Sequence[Sequence[str]] | None
"""A type of matrix, as for ``dolfinx.fem.petsc.create_matrix``."""

_BY_HAND = "pefem_scaled_by_hand"


def cell_dofs(V: fem.FunctionSpace) -> Array:
    """Return the local dofs of each cell, ghost cells included, ``(cells, dofs)``."""
    return dofs_in(V, np.arange(len(V.dofmap.list)))


def zeros(V: fem.FunctionSpace) -> la.Vector:
    """Create a zero vector for a space, with ghost entries."""
    return la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, SCALAR)


def owned_size(V: fem.FunctionSpace) -> int:
    """Return the number of dofs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def _node_numbers(V: fem.FunctionSpace) -> Array:
    """Return the global index of each owned and ghost node."""
    index_map = V.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def nodes_of(V: fem.FunctionSpace) -> Nodes:
    """Describe the rows of a matrix on one space, for ``create_row_matrix``."""
    index_map = V.dofmap.index_map
    topology = V.mesh.topology
    numbers = _node_numbers(V)
    cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    return Nodes(V.mesh.comm, V.dofmap.index_map_bs, cells, numbers, index_map.owners, numbers)


def plain_parts(x: PETSc.Vec) -> list[PETSc.Vec]:
    """Return the subvectors of a nest vector, or a list with the vector itself."""
    return x.getNestSubVecs() if x.getType() == "nest" else [x]


def entries(x: PETSc.Vec) -> Array:
    """Return a copy of the owned entries of a plain or nest vector."""
    return np.concatenate([part.array_r for part in plain_parts(x)])


def mark_scaled_by_set_bc(b: PETSc.Vec, scaled: bool) -> None:
    """Record whether a vector contains boundary values that the free functions scaled by θ."""
    b.setAttr(_BY_HAND, scaled)


def is_scaled_by_set_bc(b: PETSc.Vec) -> bool:
    """Return whether :func:`mark_scaled_by_set_bc` has marked a vector or one of its subvectors."""
    return any(part.getAttr(_BY_HAND) for part in plain_parts(b))


def is_nest(kind: Kind) -> bool:
    """Return whether block forms with this ``kind`` are assembled into a nest."""
    return kind == "nest" or not isinstance(kind, str | None)


class Layout:
    """The order of the spaces' dofs in a vector, or in the rows or columns of a matrix.

    Construction is collective.

    Args:
        spaces: The space of each block.
        blocked: Whether the forms were given as lists of blocks.
        nest: Whether each block is a separate PETSc object.

    Attributes:
        offsets: Where each space starts among the owned entries, and where the last one ends.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], blocked: bool, nest: bool) -> None:
        self.spaces = spaces
        self.blocked = blocked
        self.nest = blocked and nest
        sizes = [owned_size(V) for V in spaces]
        self.offsets = np.cumsum([0, *sizes])
        by_rank = spaces[0].mesh.comm.allgather(sizes) if blocked else [sizes]
        self._sizes = np.array(by_rank)  # (ranks, spaces)

    def numbers(self, i: int, numbers: Array) -> Array:
        """Convert global dofs of space ``i`` to indices of the monolithic matrix.

        That matrix is ordered by rank first, and by space within each rank.
        """
        if not self.blocked:
            return numbers
        ends = np.cumsum(self._sizes[:, i])
        ends_in_matrix = np.cumsum(self._sizes).reshape(self._sizes.shape)[:, i]
        owner = np.searchsorted(ends, numbers, side="right")
        return numbers + (ends_in_matrix - ends)[owner]

    def is_numbered_by(self, numbering: PETSc.LGMap) -> bool:
        """Return whether a matrix's map from local to global indices is this layout's."""
        bs = 1 if self.blocked else self.spaces[0].dofmap.index_map_bs
        is_serial = self.spaces[0].mesh.comm.size == 1
        if not numbering:
            return is_serial and bs == 1 and not self.blocked  # local indices count as global ones
        if not self.blocked and numbering.getBlockSize() != bs:
            return False
        if is_serial:
            return True
        expected = []
        for i, V in enumerate(self.spaces):
            width = V.dofmap.index_map_bs
            dofs = _node_numbers(V)[:, None] * width + np.arange(width)
            expected.append(self.numbers(i, dofs.ravel()))
        local = np.concatenate(expected)
        return np.array_equal(numbering.getIndices()[: len(local)], local)  # more ghosts may follow

    def nodes(self) -> Nodes:
        """Describe the rows of a monolithic matrix. With blocks, each dof counts as a node."""
        if not self.blocked:
            return nodes_of(self.spaces[0])
        cells = []
        numbers = []
        owners = []
        ghosts_from = self.offsets[-1]
        for i, V in enumerate(self.spaces):
            one = nodes_of(V)
            owned = owned_size(V)
            at = dofs_in(V, np.arange(len(one.cells)))
            cells.append(at + np.where(at < owned, self.offsets[i], ghosts_from - owned))
            unrolled = one.numbers[:, None] * one.bs + np.arange(one.bs)
            numbers.append(self.numbers(i, unrolled.ravel()))
            owners.append(np.repeat(one.owners, one.bs))
            ghosts_from += len(owners[i])
        halves = [np.split(n, [owned_size(V)]) for n, V in zip(numbers, self.spaces, strict=True)]
        owned_first = np.concatenate([half[ghost] for ghost in (0, 1) for half in halves])
        comm = self.spaces[0].mesh.comm
        local = np.concatenate(numbers)
        return Nodes(comm, 1, np.hstack(cells), owned_first, np.concatenate(owners), local)

    def create_vector(self) -> PETSc.Vec:
        """Create a ghosted PETSc vector with this layout."""
        if not self.blocked:
            return petsc.create_vector(self.spaces[0])
        if self.nest and len(self.spaces) == 1:
            return PETSc.Vec().createNest([petsc.create_vector(self.spaces[0])])
        return petsc.create_vector(self.spaces, "nest" if self.nest else "mpi")

    def read(self, x: PETSc.Vec) -> list[Array]:
        """Return a copy of the owned entries of a vector, as one array for each block."""
        return np.split(entries(x), self.offsets[1:-1])

    def write(self, arrays: Sequence[Array], x: PETSc.Vec) -> None:
        """Set the owned entries of a vector from one array for each block."""
        owned = [array[:size] for array, size in zip(arrays, np.diff(self.offsets), strict=True)]
        if x.getType() == "nest":
            for part, values in zip(x.getNestSubVecs(), owned, strict=True):
                part.array_w[:] = values
        else:
            x.array_w[:] = np.concatenate(owned)
        x.stateIncrease()  # invalidates the norms that PETSc has cached

    def assign(self, x: PETSc.Vec, functions: Sequence[fem.Function]) -> None:
        """Copy a vector into functions, ghosts included. Collective."""
        for values, u in zip(self.read(x), functions, strict=True):
            u.x.array[: len(values)] = values
            u.x.scatter_forward()


@dataclass(frozen=True)
class MatrixBlock:
    """One block of a matrix, to which entries can be added.

    Attributes:
        local: The block, in the local numbering of its spaces.
        whole: The matrix that stores the block's entries.
        rows: Converts global dofs of the test space to rows of ``whole``.
        columns: Converts global dofs of the trial space to columns of ``whole``.
        arrays: If given, the CSR arrays of ``whole``, which :meth:`add` then fills directly.
    """

    local: PETSc.Mat
    whole: PETSc.Mat
    rows: Callable[[Array], Array] = np.asarray
    columns: Callable[[Array], Array] = np.asarray
    arrays: RowArrays | None = None

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """Add dense matrices ``(n, a, b)`` at global dofs ``(n, a)`` and ``(n, b)``."""
        i = self.rows(rows).astype(PETSc.IntType, order="C")
        j = self.columns(columns).astype(PETSc.IntType, order="C")
        if self.arrays is not None:
            first, last = self.whole.getOwnershipRange()
            dofs = np.hstack([i, j])
            owned = (dofs.min(1) >= first) & (dofs.max(1) < last)
            some = np.s_[:] if owned.all() else owned
            self.arrays.add_dense(i[some] - first, j[some] - first, values[some])
            i = i[~owned]
            j = j[~owned]
            values = values[~owned]
        if len(values):
            entries = np.ascontiguousarray(values).reshape(len(values), -1)
            self.whole.setValuesRCV(i, j, entries, addv=True)


@dataclass(frozen=True)
class MatrixLayout:
    """The layouts of a matrix's rows (the test spaces) and columns (the trial spaces)."""

    rows: Layout
    columns: Layout

    @property
    def is_square(self) -> bool:
        """Whether rows and columns have the same spaces."""
        return list(self.rows.spaces) == list(self.columns.spaces)

    def positions(self) -> Iterator[tuple[int, int]]:
        """Iterate over the block row and block column of each block."""
        return ((i, j) for i, j in np.ndindex(len(self.rows.spaces), len(self.columns.spaces)))

    def diagonal_column(self, i: int) -> int | None:
        """Return the block column with the same space as block row ``i``, or ``None``."""
        same = [j for j, V in enumerate(self.columns.spaces) if self.rows.spaces[i] == V]
        return i if i in same else next(iter(same), None)

    def check_matrix(self, A: PETSc.Mat, needed: Collection[tuple[int, int]]) -> None:
        """Raise ``ValueError`` unless ``A`` has this layout and the needed blocks. Collective."""
        with collective(self.rows.spaces[0].mesh.comm):
            fits = A.getLocalSize() == (self.rows.offsets[-1], self.columns.offsets[-1])
            if fits and A.getType() == "nest":
                shape = len(self.rows.spaces), len(self.columns.spaces)
                fits = self.rows.blocked and A.getNestSize() == shape
                fits = fits and all(A.getNestSubMatrix(*at) for at in needed)
            if not (fits and self._has_numbering(A, needed)):
                raise ValueError(DOES_NOT_FIT)

    def _has_numbering(self, A: PETSc.Mat, needed: Collection[tuple[int, int]]) -> bool:
        """Return whether ``A`` maps local dofs as this layout does. A transpose loses that map."""
        if self.rows.nest:
            sides = [
                (V, A.getNestSubMatrix(i, j).getLGMap()[side])
                for i, j in needed
                for side, V in enumerate((self.rows.spaces[i], self.columns.spaces[j]))
            ]
            return all(Layout([V], False, False).is_numbered_by(local) for V, local in sides)
        return all(map(Layout.is_numbered_by, (self.rows, self.columns), A.getLGMap()))

    @contextmanager
    def block(self, A: PETSc.Mat, i: int, j: int) -> Iterator[MatrixBlock]:
        """Give access to block ``(i, j)`` of a matrix within a ``with`` statement. Collective."""
        if not self.rows.blocked:
            yield MatrixBlock(A, A)
        elif self.rows.nest:
            part = A.getNestSubMatrix(i, j)
            yield MatrixBlock(part, part)
        else:
            rows = bridge.local_index_sets(self.rows.spaces)[i]
            columns = bridge.local_index_sets(self.columns.spaces)[j]
            part = A.getLocalSubMatrix(rows, columns)
            numbers = partial(self.rows.numbers, i), partial(self.columns.numbers, j)
            try:
                yield MatrixBlock(part, A, *numbers)
            finally:
                A.restoreLocalSubMatrix(rows, columns, part)

    def stored(self, A: PETSc.Mat) -> Iterator[tuple[PETSc.Mat, slice, slice]]:
        """Yield each matrix that stores entries, with its ranges of the owned rows and columns.

        These are the submatrices of a nest, or else the matrix itself.
        """
        if not self.rows.nest:
            yield A, np.s_[:], np.s_[:]
            return
        for i, j in self.positions():
            if part := A.getNestSubMatrix(i, j):
                rows = self.rows.offsets[i : i + 2]
                columns = self.columns.offsets[j : j + 2]
                yield part, slice(*rows), slice(*columns)
