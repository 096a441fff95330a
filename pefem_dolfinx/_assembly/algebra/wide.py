"""Wide entries, which couple a cell's dofs to the patch of a fit or to the cells across a cut."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._extension.fields import fields
from ..._extension.fits import FittedCells
from ..._kernels.build import INDEX, SCALAR
from ..._support.arrays import Array, groups
from .layout import MatrixLayout

Pairs = tuple[Array, Array]
"""Matrix entries as two arrays: the local indices of owned rows, and the global columns."""


class Coupling(NamedTuple):
    """Dense blocks of entries, ``rows[b] × columns[b]`` for each block ``b``.

    The rows and columns list all components of each node. The columns are global dofs.
    """

    rows: Array
    columns: Array


def patches_of(fits: FittedCells, V: fem.FunctionSpace) -> list[tuple[Array, Array]]:
    """Return the cells and the global patch dofs of each patch fit of a space. Collective."""
    fits.fetch_columns(V)
    found = [(fit, fits.columns(V, f, fit)) for f in fields(V.ufl_element()) for fit in fits.of(f)]
    return [(fit.patches.cells, at.reshape(len(at), prod(at.shape[1:]))) for fit, at in found]


def entries_of(
    couplings: Sequence[Coupling], test: fem.FunctionSpace, trial: fem.FunctionSpace
) -> Pairs:
    """Convert couplings with global rows to pairs of nodes, on the rows' owners. Collective.

    A node is one block of a space's index map, with all its components.
    """
    row_bs = test.dofmap.index_map_bs
    column_bs = trial.dofmap.index_map_bs
    found = [
        _owned_pairs(test, rows[:, ::row_bs] // row_bs, columns[:, ::column_bs] // column_bs)
        for rows, columns in couplings
    ]
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    return rows, columns


def _owned_pairs(V: fem.FunctionSpace, rows: Array, columns: Array) -> Pairs:
    """Return the owned rows' entries in the blocks ``rows[b] × columns[b]`` of all ranks."""
    comm = V.mesh.comm
    first, last = V.dofmap.index_map.local_range
    width = comm.allreduce(columns.shape[1], MPI.MAX)
    columns = np.pad(columns, ((0, 0), (0, width - columns.shape[1])), mode="edge")
    owner = np.searchsorted(comm.allgather(last), rows, side="right")
    outgoing = [(rows[:0], columns[:0])] * comm.size
    for rank, at in groups(owner.ravel()):
        blocks = np.unique(at // rows.shape[1])
        outgoing[rank] = rows[blocks], columns[blocks]
    rows, columns = map(np.concatenate, zip(*comm.alltoall(outgoing), strict=True))
    # The union of the blocks is the product of two incidence matrices.
    block, at = np.nonzero((rows >= first) & (rows < last))
    mine, row = np.unique(rows[block, at] - first, return_inverse=True)
    left = _incidence(row, block, (len(mine), len(rows)))
    numbers, compact = np.unique(columns.ravel(), return_inverse=True)
    block = np.repeat(np.arange(len(rows)), columns.shape[1])
    union = (left @ _incidence(block, compact, (len(rows), len(numbers)))).tocoo()
    return mine[union.row].astype(np.int64), numbers[union.col]


def _incidence(i: Array, j: Array, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), shape=shape)


def widen(A: PETSc.Mat, layout: MatrixLayout, entries: dict[tuple[int, int], Pairs]) -> None:
    """Add wide entries to the sparsity pattern of an assembled matrix. Collective."""
    if not layout.rows.nest:
        _add_zeros(A, *monolithic(layout, entries))
        return
    for (i, j), pairs in entries.items():
        _add_zeros(A.getNestSubMatrix(i, j), *_unrolled(layout, i, j, pairs))


def monolithic(layout: MatrixLayout, entries: dict[tuple[int, int], Pairs]) -> Pairs:
    """Convert the node pairs of each block to pairs of dofs of the monolithic matrix."""
    found = []
    for (i, j), pairs in entries.items():
        rows, columns = _unrolled(layout, i, j, pairs)
        found.append((layout.rows.offsets[i] + rows, layout.columns.numbers(j, columns)))
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    return rows, columns


def _unrolled(layout: MatrixLayout, i: int, j: int, pairs: Pairs) -> Pairs:
    """Expand the node pairs of block ``(i, j)`` to pairs of dofs."""
    row_bs = layout.rows.spaces[i].dofmap.index_map_bs
    column_bs = layout.columns.spaces[j].dofmap.index_map_bs
    rows, columns = np.broadcast_arrays(
        pairs[0][:, None, None] * row_bs + np.arange(row_bs)[:, None],
        pairs[1][:, None, None] * column_bs + np.arange(column_bs),
    )
    return rows.ravel(), columns.ravel()


def _add_zeros(A: PETSc.Mat, rows: Array, columns: Array) -> None:
    pattern = _incidence(rows, columns, (A.getLocalSize()[0], A.getSize()[1]))
    csr = pattern.indptr.astype(INDEX), pattern.indices.astype(INDEX), np.zeros(pattern.nnz, SCALAR)
    zeros = PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm)
    A.axpy(1.0, zeros, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    zeros.destroy()
