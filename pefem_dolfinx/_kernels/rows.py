"""PETSc AIJ matrices that are backed by NumPy arrays, so that ``rows.c`` can fill them directly.

As in PETSc, the owned rows are stored in two parts: the diagonal block (``own``), whose columns
this rank owns, and the off-diagonal block (``far``).
"""

import copy
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from .._support.arrays import Array, chunks, groups
from .._support.parallel import anywhere, collective
from .build import INDEX, SCALAR, call

_ARRAYS = "pefem_arrays"
_PANEL = 8  # as in rows.c
_MAX_FILL = 0.6  # stored zeros are dropped only if at most this fraction of the entries is nonzero

DOES_NOT_FIT = (
    "The matrix does not fit these forms: it was made for other spaces, or has been transposed or "
    "restructured in place. Make it with create_matrix(a), and transpose a copy."
)

Csr = tuple[Array, Array, Array]
"""A CSR matrix: the row offsets, the column indices and the values."""


class Nodes(NamedTuple):
    """The nodes that the rows of a matrix belong to. Owned nodes come first in local numbering.

    Attributes:
        comm: The communicator.
        bs: The number of rows for each node.
        cells: The nodes of each owned cell, ``(cells, width)``.
        numbers: The global index of each node. The nodes that a rank owns are consecutive.
        owners: The owning rank of each ghost node.
        local: The same global indices, in the local order that DOLFINx's assembler uses.
    """

    comm: MPI.Intracomm
    bs: int
    cells: Array
    numbers: Array
    owners: Array
    local: Array


def create_row_matrix(nodes: Nodes, extra: tuple[Array, Array] | None) -> PETSc.Mat:
    """Create an AIJ matrix with an entry for each pair of nodes that share a cell. Collective.

    Args:
        nodes: The nodes of the rows and columns.
        extra: Additional entries, as the local indices of their (owned) row nodes and the global
            indices of their column nodes.
    """
    arrays = RowArrays(nodes, extra)
    bs = nodes.bs
    comm = nodes.comm
    owned = len(arrays.own[0]) - 1
    size = owned, comm.allreduce(owned)
    csr = (arrays.own, _with_copied_columns(arrays.far)) if comm.size > 1 else arrays.own
    A = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    A.setBlockSize(bs)
    A.setAttr(_ARRAYS, arrays)
    A.setOption(PETSc.Mat.Option.USE_INODES, bs > 1)
    A.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    local = PETSc.LGMap().create(nodes.local.astype(INDEX), bs, comm)
    A.setLGMap(local, local)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)
    return A


def row_arrays(A: PETSc.Mat) -> "RowArrays | None":
    """Return the arrays of a matrix from :func:`create_row_matrix`, or ``None``. Collective.

    The result is also ``None`` if the matrix no longer uses those arrays. PETSc reallocates a
    matrix when its sparsity pattern changes, as it may in ``axpy``.
    """
    if (arrays := A.getAttr(_ARRAYS)) is None:
        return None
    return None if anywhere(A.comm.tompi4py(), not arrays.are_used_by(A)) else arrays


def diagonal_block(A: PETSc.Mat) -> Csr:
    """Return this rank's diagonal block. Arrays from :func:`create_row_matrix` are not copied."""
    arrays = A.getAttr(_ARRAYS)
    return arrays.own if arrays and arrays.are_used_by(A) else A.getDiagonalBlock().getValuesCSR()


def off_diagonal_block(A: PETSc.Mat) -> PETSc.Mat | None:
    """Return the matrix without each rank's diagonal block, or ``None`` on one rank. Collective."""
    if A.comm.size == 1:
        return None
    arrays = A.getAttr(_ARRAYS)
    if arrays and arrays.are_used_by(A):
        far = _with_copied_columns(arrays.far)
    else:
        far = _split_columns(A.getValuesCSR(), *A.getOwnershipRangeColumn())[1]
    nothing = np.zeros_like(far[0]), far[1][:0], far[2][:0]
    return PETSc.Mat().createAIJWithArrays(A.getSizes(), (nothing, far), comm=A.comm)


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """Return a copy without the stored zeros if there are many, or else ``A`` itself. Collective.

    A vector Laplacian or a mass matrix has preallocated entries between different components, which
    stay zero.
    """
    if (arrays := row_arrays(A)) is None:
        return A
    comm = A.comm.tompi4py()
    blocks = (arrays.own, arrays.far)
    counts = [int(np.count_nonzero(values)) for _, _, values in blocks]
    if comm.allreduce(sum(counts)) > _MAX_FILL * comm.allreduce(sum(len(h[2]) for h in blocks)):
        return A
    return _with_rows(A, arrays, *map(_dropped_zeros, blocks, counts))


def sum_on_one_pattern(A: PETSc.Mat, factor: complex, B: PETSc.Mat) -> PETSc.Mat | None:
    """Create ``A + factor B``, which shares the index arrays of ``A``. Collective.

    The result is ``None`` unless both come from :func:`create_row_matrix`, with the same pattern.
    """
    first = row_arrays(A)
    second = row_arrays(B)
    if first is None or second is None:
        return None
    pairs = (first.own, second.own), (first.far, second.far)
    are_alike = all(np.array_equal(a[i], b[i]) for a, b in pairs for i in (0, 1))
    if anywhere(A.comm.tompi4py(), not are_alike):
        return None
    blocks = []
    for (rows, columns, a), (_, _, b) in pairs:
        values = SCALAR.type(factor) * b
        values += a
        blocks.append((rows, columns, values))
    result = _with_rows(A, first, *blocks)
    result.setBlockSize(A.getBlockSize())
    return result


def _with_rows(A: PETSc.Mat, arrays: "RowArrays", own: Csr, far: Csr) -> PETSc.Mat:
    """Create a matrix of the sizes of ``A`` on the given blocks, in place of its ``arrays``."""
    csr = (own, _with_copied_columns(far)) if A.comm.size > 1 else own
    B = PETSc.Mat().createAIJWithArrays(A.getSizes(), csr, comm=A.comm)
    B.setAttr(_ARRAYS, arrays.with_rows(own, far))
    return B


def _dropped_zeros(csr: Csr, count: int) -> Csr:
    """Copy the ``count`` nonzero entries of a CSR matrix."""
    rows = np.empty_like(csr[0])
    columns = np.empty(count + 1, INDEX)
    values = np.empty(count + 1, SCALAR)
    call("pefem_drop_zeros", len(rows) - 1, *csr, rows, columns, values)
    return rows, columns[:-1], values[:-1]


def _with_copied_columns(far: Csr) -> Csr:
    """Copy the column indices of an off-diagonal block, because PETSc renumbers them in place."""
    return far[0], far[1].copy(), far[2]


def from_rows(comm: MPI.Intracomm, csr: Csr, columns: int, bs: tuple[int, int]) -> PETSc.Mat:
    """Create a matrix from its owned rows. Collective.

    Args:
        comm: The communicator.
        csr: The owned rows, with global and sorted column indices.
        columns: The number of columns that this rank owns.
        bs: The block sizes of the rows and of the columns.
    """
    first = comm.exscan(columns) or 0
    rows = len(csr[0]) - 1
    sizes = (rows, comm.allreduce(rows)), (columns, comm.allreduce(columns))
    csr = csr[0].astype(INDEX), csr[1].astype(INDEX), csr[2].astype(SCALAR)
    arrays = _split_columns(csr, first, first + columns) if comm.size > 1 else csr
    A = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    A.setBlockSizes(*bs)
    return A


def _split_columns(csr: Csr, first: int, last: int) -> tuple[Csr, Csr]:
    """Split a CSR matrix into the columns ``[first, last)``, renumbered from 0, and the rest."""
    rows, columns, values = csr
    inside = (columns >= first) & (columns < last)
    starts = np.concatenate([[0], np.cumsum(inside, dtype=INDEX)])[rows].astype(INDEX)
    own = starts, columns[inside] - INDEX.type(first), values[inside]
    return own, (rows - starts, columns[~inside], values[~inside])


def _merged(
    starts: Array, columns: Array, extra: tuple[Array, Array], width: int
) -> tuple[Array, Array]:
    """Insert ``extra`` entries, given as rows and columns, into a CSR pattern of this width."""
    shape = len(starts) - 1, width
    present = csr_array((np.ones(len(columns), dtype=bool), columns, starts), shape)
    union = present + csr_array((np.ones(len(extra[0]), dtype=bool), extra), shape)
    return union.indptr.astype(INDEX, copy=False), union.indices.astype(INDEX, copy=False)


class _Pattern:
    """Builds the sparsity pattern of the owned rows. Construction is collective.

    Each rank receives the cells that touch its rows, and then builds those rows without further
    communication.
    """

    def __init__(self, nodes: Nodes, extra: tuple[Array, Array] | None) -> None:
        self._comm = nodes.comm
        self._bs = nodes.bs
        self._rows = len(nodes.numbers) - len(nodes.owners)
        self._first = self._comm.exscan(self._rows) or 0
        cells = nodes.cells
        self._others = np.zeros(0, dtype=np.int64)
        extra_rows, extra_columns = extra or (self._others, self._others)
        if self._comm.size > 1:
            cells, self._others = self._with_neighbours(nodes, extra_columns)
        self._extra = extra_rows, self._renumbered(extra_columns, self._others)
        self._cells = np.ascontiguousarray(cells, dtype=np.int32)
        self._nodes = self._rows + len(self._others)
        self._starts = np.zeros(self._nodes + 2, dtype=np.int64)
        self._places = np.empty(cells.size, dtype=np.uint64)
        call("pefem_incidence", *cells.shape, self._cells, self._nodes, self._starts, self._places)

    def own(self) -> Csr:
        """Return the diagonal block, filled with zeros."""
        return self._zeros(*self._column_range(0, self._rows))

    def far(self) -> Csr:
        """Return the off-diagonal block, filled with zeros. Its column indices are global."""
        rows, columns = self._column_range(self._rows, self._nodes)
        return self._zeros(rows, self._others[columns].astype(INDEX))

    def _with_neighbours(self, nodes: Nodes, extra: Array) -> tuple[Array, Array]:
        """Return all cells that touch an owned node, and the global indices of unowned columns."""
        cells = nodes.cells
        numbers = nodes.numbers
        is_shared = cells.max(1, initial=0) >= self._rows
        shared = cells[is_shared]
        cell, at = np.nonzero(shared >= self._rows)
        sent = [numbers[shared[:0]]] * self._comm.size
        for rank, part in groups(nodes.owners[shared[cell, at] - self._rows]):
            sent[rank] = numbers[shared[np.unique(cell[part])]]
        kept = shared[shared.min(1, initial=self._rows) < self._rows]
        border_cells = np.vstack([numbers[kept], *self._comm.alltoall(sent)])
        others = np.union1d(border_cells[self._is_far(border_cells)], extra[self._is_far(extra)])
        border_cells = self._renumbered(border_cells, others).astype(np.int32)
        return np.vstack([cells[~is_shared], border_cells]), others

    def _is_far(self, numbers: Array) -> Array:
        return (numbers < self._first) | (numbers >= self._first + self._rows)

    def _renumbered(self, numbers: Array, others: Array) -> Array:
        """Convert global node indices to local ones: the owned nodes, and then the ``others``."""
        far = self._rows + np.searchsorted(others, numbers)
        return np.where(self._is_far(numbers), far, numbers - self._first)

    def _column_range(self, first: int, last: int) -> tuple[Array, Array]:
        """Return the row offsets and column indices for the column nodes ``[first, last)``."""
        width = self._cells.shape[1]
        work = np.empty(width * np.diff(self._starts).max() + 1, dtype=np.int32)
        mesh = width, self._cells, self._starts, self._places, self._rows, first, last

        def visit(fill: bool, position: Array, columns: Array) -> None:
            seen = np.full(self._nodes, -1, dtype=np.int32)
            call("pefem_pattern", *mesh, fill, seen, position, columns, work)

        counts = np.zeros(self._rows + 1, dtype=INDEX)
        visit(False, counts[1:], counts[:0])
        wanted = (self._extra[1] >= first) & (self._extra[1] < last)
        entries = int(counts.sum(dtype=np.int64) + wanted.sum())  # an upper bound
        if entries * self._bs**2 > np.iinfo(INDEX).max:
            raise ValueError(
                f"One rank would store {entries * self._bs**2:.2g} matrix entries, more than the "
                f"{INDEX.name} indices of this PETSc build allow. Use more MPI ranks."
            )
        rows = np.cumsum(counts, dtype=INDEX)
        columns = np.empty(counts.sum(), dtype=INDEX)
        visit(True, rows.copy(), columns)
        if wanted.any():
            extra = self._extra[0][wanted], self._extra[1][wanted] - first
            rows, columns = _merged(rows, columns, extra, last - first)
        return rows, columns

    def _zeros(self, rows: Array, columns: Array) -> Csr:
        """Expand a pattern of nodes into a zero matrix with ``bs`` rows and columns per node."""
        values = np.zeros(len(columns) * self._bs**2, dtype=SCALAR)
        if self._bs == 1:
            return rows, columns, values
        expanded = np.empty(len(values), dtype=INDEX)
        call("pefem_expand", self._rows, self._bs, rows, columns, expanded)
        lengths = np.repeat(np.diff(rows) * self._bs, self._bs)
        return np.concatenate([[0], np.cumsum(lengths)]).astype(INDEX), expanded, values


class RowArrays:
    """The CSR arrays of the owned rows of a matrix. Construction is collective.

    Attributes:
        own: The diagonal block, with local column indices.
        far: The off-diagonal block, with global column indices.
        bs: The size of the dense blocks that the entries come in.
    """

    def __init__(self, nodes: Nodes, extra: tuple[Array, Array] | None = None) -> None:
        pattern = _Pattern(nodes, extra)
        self.bs = nodes.bs
        with collective(nodes.comm):
            self.own = pattern.own()
            self.far = pattern.far()

    def with_rows(self, own: Csr, far: Csr) -> "RowArrays":
        """Return a copy of this object that refers to the given blocks."""
        other = copy.copy(self)
        other.own = own
        other.far = far
        other.bs = 1
        return other

    def are_used_by(self, A: PETSc.Mat) -> bool:
        """Return whether an assembled matrix still reads its entries from these arrays."""
        _, columns, values = self.own
        if not len(values):
            return True
        block = A.getDiagonalBlock()
        before = values[0]
        entries = int(A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
        seen = []
        for probe in (1, 2):
            values[0] = probe
            seen.append(block.getValue(0, columns[0]))
        values[0] = before
        return seen == [1, 2] and entries == len(values) + len(self.far[2])

    def add(self, rows: Array, columns: Array, matrices: Array) -> None:
        """Add the element matrices of cells whose dofs are all owned. Not collective.

        Args:
            rows: The local row indices, ``(cells, components, nodes)``.
            columns: The local column indices, in the same layout.
            matrices: The element matrices,
                ``(cells, test components, trial components, test nodes, trial nodes)``, with any
                order of these axes in memory.
        """
        count, nc, na = rows.shape
        _, nd, nb = columns.shape
        if matrices.shape != (count, nc, nd, na, nb) or len(columns) != count:
            raise ValueError(f"Cell matrices of shape {matrices.shape} do not fit their dofs.")
        owned = len(self.own[0]) - 1
        missing = np.zeros(1, dtype=np.int32)
        if count and not all(at.min() >= 0 and at.max() < owned for at in (rows, columns)):
            raise ValueError(DOES_NOT_FIT)
        order = np.argsort(matrices.strides, kind="stable")[::-1]
        stored = np.ascontiguousarray(matrices.transpose(order), dtype=SCALAR)
        strides = np.array(stored.strides, dtype=np.int64)[np.argsort(order)] // SCALAR.itemsize
        call(
            "pefem_add_cells",
            *matrices.shape,
            self.bs if self._are_nodes(rows) and self._are_nodes(columns) else 1,
            strides,
            np.ascontiguousarray(rows, dtype=np.int32),
            np.ascontiguousarray(columns, dtype=np.int32),
            stored,
            *self.own,
            np.empty(owned, dtype=np.int32),
            np.empty(count * na, dtype=np.int32),
            np.zeros(owned, dtype=np.uint32),
            missing,
        )
        if missing[0]:
            raise ValueError(DOES_NOT_FIT)

    def add_dense(self, rows: Array, columns: Array, matrices: Array) -> None:
        """Add matrices ``(n, a, b)`` at owned rows ``(n, a)`` and columns ``(n, b)``."""
        n, a = rows.shape
        b = columns.shape[1]
        bs = 1 if a % self.bs or b % self.bs else self.bs
        i = rows.reshape(n, a // bs, bs).swapaxes(1, 2)
        j = columns.reshape(n, b // bs, bs).swapaxes(1, 2)
        self.add(i, j, matrices.reshape(n, a // bs, bs, b // bs, bs).transpose(0, 2, 4, 1, 3))

    def _are_nodes(self, dofs: Array) -> bool:
        """Return whether dofs ``(cells, components, nodes)`` are whole nodes of the matrix."""
        if self.bs == 1 or dofs.shape[1] != self.bs:
            return False
        return bool((dofs == dofs[:, :1] // self.bs * self.bs + np.arange(self.bs)[:, None]).all())


def products(A: PETSc.Mat, vectors: Array) -> Array:
    """Multiply each of some vectors, ``(vectors, owned dofs)``, by a square matrix. Collective."""
    if A.comm.size == 1 and (arrays := row_arrays(A)) is not None:
        return _products_on_one_rank(arrays.own, vectors)
    X = PETSc.Mat().createDense((A.getSizes()[1], (None, len(vectors))), comm=A.comm)
    X.getDenseArray()[:] = vectors.T
    X.assemble()
    Y = A.matMult(X)
    result = Y.getDenseArray().T.copy()
    X.destroy()
    Y.destroy()
    return result


def _products_on_one_rank(csr: Csr, vectors: Array) -> Array:
    """Do the same in panels of interleaved vectors, which is twice as fast as PETSc's product."""
    rows = len(csr[0]) - 1
    result = np.empty((len(vectors), rows), dtype=SCALAR)
    x = np.zeros((vectors.shape[1], _PANEL), dtype=SCALAR)
    y = np.empty((rows, _PANEL), dtype=SCALAR)
    for some in chunks(len(vectors), _PANEL):
        width = len(result[some])
        x[:, :width] = vectors[some].T
        call("pefem_multiply_panel", rows, *csr, x, y)
        result[some] = y[:, :width].T
    return result
