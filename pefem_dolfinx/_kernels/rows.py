"""A PETSc matrix whose arrays are ours, so that ``rows.c`` can fill them directly."""

import copy
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._support.arrays import Array, groups
from .._support.parallel import anywhere, collective
from .build import INDEX, SCALAR, call

_ARRAYS = "pefem_arrays"
_MOSTLY = 0.6

Csr = tuple[Array, Array, Array]
"""The starts of the rows, the columns and the values."""


class Nodes(NamedTuple):
    """What the rows of a matrix stand for. Local numbers have the owned nodes first.

    Attributes:
        comm: The communicator.
        bs: The number of rows for each node.
        cells: The nodes of each owned cell, ``(cells, width)``.
        numbers: The global number of each node. Those of a rank are consecutive.
        owners: The rank of each node that is not owned.
        local: ``numbers``, in the order in which DOLFINx's assembler counts the nodes.
    """

    comm: MPI.Intracomm
    bs: int
    cells: Array
    numbers: Array
    owners: Array
    local: Array


def create_row_matrix(nodes: Nodes, extra: tuple[Array, Array] | None) -> PETSc.Mat:
    """An AIJ matrix with an entry for each pair of nodes that share a cell. Collective.

    Args:
        nodes: The nodes.
        extra: Further entries: their owned nodes, and the global numbers of their column nodes.
    """
    arrays = RowArrays(nodes, extra)
    bs = nodes.bs
    comm = nodes.comm
    owned = len(arrays.own[0]) - 1
    size = owned, comm.allreduce(owned)
    csr = (arrays.own, _to_give_away(arrays.far)) if comm.size > 1 else arrays.own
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
    """The arrays of a matrix from :func:`create_row_matrix`, if it still has them. Collective.

    PETSc moves a matrix to other arrays when it changes the pattern, as ``axpy`` may.
    """
    if (arrays := A.getAttr(_ARRAYS)) is None:
        return None
    return None if anywhere(A.comm.tompi4py(), not arrays.are_used_by(A)) else arrays


def own_columns(A: PETSc.Mat) -> Csr:
    """This rank's diagonal block. The arrays of :func:`create_row_matrix` are not copied."""
    arrays = A.getAttr(_ARRAYS)
    return arrays.own if arrays and arrays.are_used_by(A) else A.getDiagonalBlock().getValuesCSR()


def far_columns(A: PETSc.Mat) -> PETSc.Mat | None:
    """A matrix without its diagonal blocks, or nothing on one rank. Collective."""
    if A.comm.size == 1:
        return None
    arrays = A.getAttr(_ARRAYS)
    if arrays and arrays.are_used_by(A):
        far = _to_give_away(arrays.far)
    else:
        far = _halves(A.getValuesCSR(), *A.getOwnershipRangeColumn())[1]
    nothing = np.zeros_like(far[0]), far[1][:0], far[2][:0]
    return PETSc.Mat().createAIJWithArrays(A.getSizes(), (nothing, far), comm=A.comm)


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """A copy without the stored zeros if they are many, or else the matrix itself. Collective.

    A vector Laplacian or a mass has room for a coupling of components that it lacks.
    """
    if (arrays := row_arrays(A)) is None:
        return A
    comm = A.comm.tompi4py()
    halves = (arrays.own, arrays.far)
    counts = [int(np.count_nonzero(values)) for _, _, values in halves]
    if comm.allreduce(sum(counts)) > _MOSTLY * comm.allreduce(sum(len(h[2]) for h in halves)):
        return A
    own, far = map(_dropped_zeros, halves, counts)
    csr = (own, _to_give_away(far)) if comm.size > 1 else own
    B = PETSc.Mat().createAIJWithArrays(A.getSizes(), csr, comm=comm)
    B.setAttr(_ARRAYS, arrays.with_rows(own, far))
    return B


def _dropped_zeros(csr: Csr, count: int) -> Csr:
    rows = np.empty_like(csr[0])
    columns = np.empty(count + 1, INDEX)
    values = np.empty(count + 1, SCALAR)
    call("pefem_drop_zeros", len(rows) - 1, *csr, rows, columns, values)
    return rows, columns[:-1], values[:-1]


def _to_give_away(far: Csr) -> Csr:
    """PETSc renumbers the columns of other ranks in the array that it is given."""
    return far[0], far[1].copy(), far[2]


def from_rows(comm: MPI.Intracomm, csr: Csr, columns: int, bs: tuple[int, int]) -> PETSc.Mat:
    """A matrix from its owned rows, whose columns are global and sorted. Collective.

    Args:
        comm: The communicator.
        csr: The rows.
        columns: How many columns this rank owns.
        bs: The block sizes of the rows and of the columns.
    """
    first = comm.exscan(columns) or 0
    rows = len(csr[0]) - 1
    sizes = (rows, comm.allreduce(rows)), (columns, comm.allreduce(columns))
    csr = csr[0].astype(INDEX), csr[1].astype(INDEX), csr[2].astype(SCALAR)
    arrays = _halves(csr, first, first + columns) if comm.size > 1 else csr
    A = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    A.setBlockSizes(*bs)
    return A


def _halves(csr: Csr, first: int, last: int) -> tuple[Csr, Csr]:
    """The entries in a range of columns, which then start at zero, and the others."""
    rows, columns, values = csr
    inside = (columns >= first) & (columns < last)
    starts = np.concatenate([[0], np.cumsum(inside, dtype=INDEX)])[rows].astype(INDEX)
    own = starts, columns[inside] - INDEX.type(first), values[inside]
    return own, (rows - starts, columns[~inside], values[~inside])


def _merged(
    starts: Array, columns: Array, extra: tuple[Array, Array], width: int
) -> tuple[Array, Array]:
    """A CSR pattern with further entries, given by row and column."""
    wanted = np.sort(extra[0].astype(np.int64) * width + extra[1])
    wanted = wanted[np.diff(wanted, prepend=-1) != 0]  # np.unique would hash, which is far slower
    # The present entries of those rows, as such keys too, and where they are.
    rows = np.flatnonzero(np.bincount(extra[0]))
    counts = starts[rows + 1] - starts[rows]
    places = np.arange(counts.sum()) + np.repeat(starts[rows + 1] - np.cumsum(counts), counts)
    present = np.repeat(rows, counts) * width + columns[places]
    after = np.searchsorted(present, wanted)
    is_new = np.append(present, -1)[after] != wanted
    row, column = np.divmod(wanted[is_new], width)
    at = starts[row] + after[is_new] - np.searchsorted(present, row * width)
    added = np.cumsum(np.bincount(row + 1, minlength=len(starts)))
    return (starts + added).astype(INDEX), np.insert(columns, at, column.astype(INDEX))


class _Pattern:
    """Finds the entries of the owned rows. Collective to make.

    Each rank is sent the cells that touch its rows, and then builds those rows on its own.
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
        """Zeros in the owned columns."""
        return self._zeros(*self._half(0, self._rows))

    def far(self) -> Csr:
        """Zeros in the others, which are global."""
        rows, columns = self._half(self._rows, self._nodes)
        return self._zeros(rows, self._others[columns].astype(INDEX))

    def _with_neighbours(self, nodes: Nodes, extra: Array) -> tuple[Array, Array]:
        """All cells that touch an owned node, and the global numbers of the other columns."""
        cells = nodes.cells
        numbers = nodes.numbers
        is_shared = cells.max(1, initial=0) >= self._rows
        shared = cells[is_shared]
        cell, at = np.nonzero(shared >= self._rows)
        sent = [numbers[shared[:0]]] * self._comm.size
        for rank, part in groups(nodes.owners[shared[cell, at] - self._rows]):
            sent[rank] = numbers[shared[np.unique(cell[part])]]
        kept = shared[shared.min(1, initial=self._rows) < self._rows]
        rim = np.vstack([numbers[kept], *self._comm.alltoall(sent)])
        others = np.union1d(rim[self._is_far(rim)], extra[self._is_far(extra)])
        rim = self._renumbered(rim, others).astype(np.int32)
        return np.vstack([cells[~is_shared], rim]), others

    def _is_far(self, numbers: Array) -> Array:
        return (numbers < self._first) | (numbers >= self._first + self._rows)

    def _renumbered(self, numbers: Array, others: Array) -> Array:
        """From global numbers to ours: the owned nodes, and then the ``others``."""
        far = self._rows + np.searchsorted(others, numbers)
        return np.where(self._is_far(numbers), far, numbers - self._first)

    def _half(self, first: int, last: int) -> tuple[Array, Array]:
        """The rows' starts and their columns, for a range of nodes."""
        width = self._cells.shape[1]
        work = np.empty(width * np.diff(self._starts).max() + 1, dtype=np.int32)
        mesh = width, self._cells, self._starts, self._places, self._rows, first, last

        def visit(fill: bool, position: Array, columns: Array) -> None:
            seen = np.full(self._nodes, -1, dtype=np.int32)
            call("pefem_pattern", *mesh, fill, seen, position, columns, work)

        counts = np.zeros(self._rows + 1, dtype=INDEX)
        visit(False, counts[1:], counts[:0])
        wanted = (self._extra[1] >= first) & (self._extra[1] < last)
        entries = int(counts.sum(dtype=np.int64) + wanted.sum())  # at most
        if entries * self._bs**2 > np.iinfo(INDEX).max:
            raise ValueError(
                f"One rank would hold {entries * self._bs**2:.2g} matrix entries, more than this "
                "PETSc can index. Use more ranks."
            )
        rows = np.cumsum(counts, dtype=INDEX)
        columns = np.empty(counts.sum(), dtype=INDEX)
        visit(True, rows.copy(), columns)
        if wanted.any():
            extra = self._extra[0][wanted], self._extra[1][wanted] - first
            rows, columns = _merged(rows, columns, extra, last - first)
        return rows, columns

    def _zeros(self, rows: Array, columns: Array) -> Csr:
        """From the pattern of the nodes to a matrix for their components."""
        values = np.zeros(len(columns) * self._bs**2, dtype=SCALAR)
        if self._bs == 1:
            return rows, columns, values
        expanded = np.empty(len(values), dtype=INDEX)
        call("pefem_expand", self._rows, self._bs, rows, columns, expanded)
        lengths = np.repeat(np.diff(rows) * self._bs, self._bs)
        return np.concatenate([[0], np.cumsum(lengths)]).astype(INDEX), expanded, values


class RowArrays:
    """The owned rows of a matrix. Collective to make.

    Attributes:
        own: The entries in owned columns.
        far: The others, with global columns.
    """

    def __init__(self, nodes: Nodes, extra: tuple[Array, Array] | None = None) -> None:
        pattern = _Pattern(nodes, extra)
        with collective(nodes.comm):
            self.own = pattern.own()
            self.far = pattern.far()

    def with_rows(self, own: Csr, far: Csr) -> "RowArrays":
        """The arrays of another matrix with these rows."""
        other = copy.copy(self)
        other.own = own
        other.far = far
        return other

    def are_used_by(self, A: PETSc.Mat) -> bool:
        """Whether an assembled matrix reads its entries from these arrays."""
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
        """Add the matrices of cells whose dofs are all owned. Not collective.

        Args:
            rows: Among the owned ones, ``(cells, components, nodes)``.
            columns: Likewise.
            matrices: ``(cells, test components, trial components, test nodes, trial nodes)``.
        """
        count, nc, na = rows.shape
        _, nd, nb = columns.shape
        if matrices.shape != (count, nc, nd, na, nb) or len(columns) != count:
            raise ValueError(f"Cell matrices of shape {matrices.shape} do not fit their dofs.")
        owned = len(self.own[0])
        call(
            "pefem_add_cells",
            *matrices.shape,
            np.ascontiguousarray(rows, dtype=np.int32),
            np.ascontiguousarray(columns, dtype=np.int32),
            np.ascontiguousarray(matrices, dtype=SCALAR),
            *self.own,
            *(np.empty(size, dtype=np.int32) for size in (owned, count * na, owned)),
        )


def products(A: PETSc.Mat, vectors: Array) -> Array:
    """A square matrix times each of some vectors, ``(vectors, owned dofs)``. Collective."""
    X = PETSc.Mat().createDense((A.getSizes()[1], (None, len(vectors))), comm=A.comm)
    X.getDenseArray()[:] = vectors.T
    X.assemble()
    Y = A.matMult(X)
    result = Y.getDenseArray().T.copy()
    X.destroy()
    Y.destroy()
    return result
