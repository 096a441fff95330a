"""A PETSc matrix whose arrays are ours, so that ``rows.c`` can fill them directly."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._support.arrays import Array, groups
from .._support.parallel import anywhere, collective
from .build import INDEX, SCALAR, call

_ARRAYS = "pefem_arrays"

Csr = tuple[Array, Array, Array]
"""The starts of the rows, the columns and the values."""


def create_row_matrix(V: fem.FunctionSpace, extra: tuple[Array, Array] | None) -> PETSc.Mat:
    """An AIJ matrix with an entry for each pair of dofs that share a cell. Collective.

    Args:
        V: The space.
        extra: Further entries: their owned nodes, and the global numbers of their column nodes.
    """
    arrays = RowArrays(V, extra)
    index_map, bs, comm = V.dofmap.index_map, V.dofmap.index_map_bs, V.mesh.comm
    size = index_map.size_local * bs, index_map.size_global * bs
    csr = (arrays.own, arrays.far) if comm.size > 1 else arrays.own
    A = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    A.setBlockSize(bs)
    A.setAttr(_ARRAYS, arrays)
    A.setOption(PETSc.Mat.Option.USE_INODES, bs > 1)
    A.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    local = PETSc.LGMap().create(_global_nodes(V).astype(INDEX), bs, comm)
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


def _global_nodes(V: fem.FunctionSpace) -> Array:
    return np.concatenate([np.arange(*V.dofmap.index_map.local_range), V.dofmap.index_map.ghosts])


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


class RowArrays:
    """The owned rows of a matrix. Collective to make.

    Each rank is sent the cells that touch its rows, and then builds those rows on its own.

    Attributes:
        own: The entries in owned columns.
        far: The others, with global columns.
    """

    def __init__(self, V: fem.FunctionSpace, extra: tuple[Array, Array] | None = None) -> None:
        self._comm, index_map = V.mesh.comm, V.dofmap.index_map
        self._bs, self._rows = V.dofmap.index_map_bs, index_map.size_local
        self._first = index_map.local_range[0]
        numbers = _global_nodes(V)
        cells = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
        self._sent = [np.zeros(0, dtype=np.int64)] * self._comm.size
        others = np.zeros(0, dtype=np.int64)
        extra_rows, extra_columns = extra or (others, others)
        if self._comm.size > 1:
            cells, others = self._with_neighbours(cells, numbers, index_map.owners, extra_columns)
        self._extra = extra_rows, self._renumbered(extra_columns, others)
        self._cells = np.ascontiguousarray(cells, dtype=np.int32)
        self._nodes = self._rows + len(others)
        self._starts = np.zeros(self._nodes + 2, dtype=np.int64)
        self._places = np.empty(cells.size, dtype=np.uint64)
        call("pefem_incidence", *cells.shape, self._cells, self._nodes, self._starts, self._places)
        with collective(self._comm):
            self._halves = [self._half(0, self._rows), self._half(self._rows, self._nodes)]
        (rows, columns, values), (far_rows, far_columns, far_values) = self._halves
        self.own = (*self._scalar(rows, columns), values)
        self.far = (*self._scalar(far_rows, others[far_columns].astype(INDEX)), far_values)

    def _with_neighbours(
        self, cells: Array, numbers: Array, owners: Array, extra: Array
    ) -> tuple[Array, Array]:
        """All cells that touch an owned node, and the global numbers of the other columns."""
        shared = np.flatnonzero(cells.max(1, initial=0) >= self._rows)
        cell, at = np.nonzero(cells[shared] >= self._rows)
        for rank, part in groups(owners[cells[shared[cell], at] - self._rows]):
            self._sent[rank] = shared[np.unique(cell[part])]
        theirs = np.vstack(self._comm.alltoall([numbers[cells[sent]] for sent in self._sent]))
        inner = np.ones(len(cells), dtype=bool)
        inner[shared] = False
        shared = shared[cells[shared].min(1, initial=self._rows) < self._rows]
        self._kept = np.concatenate([np.flatnonzero(inner), shared])
        rim = np.vstack([numbers[cells[shared]], theirs])
        others = np.union1d(rim[self._is_far(rim)], extra[self._is_far(extra)])
        return np.vstack([cells[inner], self._renumbered(rim, others).astype(np.int32)]), others

    def _is_far(self, numbers: Array) -> Array:
        return (numbers < self._first) | (numbers >= self._first + self._rows)

    def _renumbered(self, numbers: Array, others: Array) -> Array:
        """From global numbers to ours: the owned nodes, and then the ``others``."""
        far = self._rows + np.searchsorted(others, numbers)
        return np.where(self._is_far(numbers), far, numbers - self._first)

    def _half(self, first: int, last: int) -> tuple[Array, Array, Array]:
        """The rows' starts, their columns and their zero values, for a range of nodes."""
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
        rows, columns = np.cumsum(counts, dtype=INDEX), np.empty(counts.sum(), dtype=INDEX)
        visit(True, rows.copy(), columns)
        if wanted.any():
            extra = self._extra[0][wanted], self._extra[1][wanted] - first
            rows, columns = _merged(rows, columns, extra, last - first)
        return rows, columns, np.zeros(len(columns) * self._bs**2, dtype=SCALAR)

    def _scalar(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """From the pattern of the nodes to that of their components."""
        if self._bs == 1:
            return rows, columns
        expanded = np.empty(len(columns) * self._bs**2, dtype=INDEX)
        call("pefem_expand", self._rows, self._bs, rows, columns, expanded)
        lengths = np.repeat(np.diff(rows) * self._bs, self._bs)
        return np.concatenate([[0], np.cumsum(lengths)]).astype(INDEX), expanded

    def are_used_by(self, A: PETSc.Mat) -> bool:
        """Whether an assembled matrix reads its entries from these arrays."""
        _, columns, values = self.own
        if not len(values):
            return True
        block, before = A.getDiagonalBlock(), values[0]
        entries = int(A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
        seen = []
        for probe in (1, 2):
            values[0] = probe
            seen.append(block.getValue(0, columns[0]))
        values[0] = before
        return seen == [1, 2] and entries == len(values) + len(self.far[2])

    def add(self, G: Array, R: Array) -> None:
        """Add the cell matrices ``Σ_t G[cell, c, d, t] R[a, t, b]`` of the owned cells."""
        width, count = self._cells.shape[1], R.shape[1]
        if self._comm.size > 1:
            G = np.concatenate([G[self._kept], *self._comm.alltoall([G[s] for s in self._sent])])
        if G.shape != (len(self._cells), self._bs, self._bs, count) or R.shape[::2] != (width,) * 2:
            raise ValueError(f"Tensors of shapes {G.shape} and {R.shape} do not fit this matrix.")
        call(
            "pefem_rows",
            *(width, self._cells, self._starts, self._places, self._rows, self._bs, count),
            np.ascontiguousarray(G, dtype=SCALAR),
            np.ascontiguousarray(R, dtype=np.float64),
            *self._halves[0],
            *self._halves[1],
            np.empty(self._nodes, dtype=np.int32),
            np.empty(width, dtype=SCALAR),
        )
