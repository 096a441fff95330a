"""Adding the matrix rows of secondary dofs to those of their primary dofs.

This module also finds the entries to preallocate for that sum and for the continuity constraints.
"""

import itertools
from collections.abc import Iterator, Sequence
from math import prod

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._extension.fields import dofs_in, global_dofs
from ..._kernels.build import INDEX, SCALAR
from ..._support.arrays import Array, matches
from .duplicated_dofs import DuplicatedDofs
from .layout import MatrixLayout
from .wide import Coupling


def moved_to_primaries(
    duplicates: DuplicatedDofs, couplings: Sequence[Coupling]
) -> Iterator[Coupling]:
    """Yield the couplings that arise when rows of secondary dofs are added to their primary dofs.

    The rows of the given couplings are local dofs, and the rows of the results are global dofs.
    """
    for rows, columns in couplings:
        is_secondary = duplicates.is_secondary[rows]
        some = is_secondary.any(1)
        primaries = duplicates.primary[rows[some]]
        # Rows that are not secondary are padded with the block's first primary dof.
        first = np.take_along_axis(primaries, is_secondary[some].argmax(1)[:, None], axis=1)
        yield Coupling(np.where(is_secondary[some], primaries, first), columns[some])


def cells_with_secondaries(
    duplicates: DuplicatedDofs, test: fem.FunctionSpace, trial: fem.FunctionSpace, neighbours: Array
) -> Iterator[Coupling]:
    """Yield the couplings of the cells that have secondary dofs.

    They couple the dofs within each such cell, and between the pairs of cells in ``neighbours``,
    ``(n, 2)``, that include such a cell.
    """
    owned = test.mesh.topology.index_map(test.mesh.topology.dim).size_local
    touches = duplicates.is_secondary[:: test.dofmap.bs][test.dofmap.list].any(1)
    cells = np.flatnonzero(touches[:owned])
    first, second = neighbours[touches[neighbours].any(1)].T
    rows, columns = np.hstack([[cells, cells], *itertools.product((first, second), repeat=2)])
    yield Coupling(dofs_in(test, rows), global_dofs(trial, dofs_in(trial, columns)))


def continuity_couplings(
    duplicates: DuplicatedDofs, V: fem.FunctionSpace, patches: Sequence[tuple[Array, Array]]
) -> Iterator[Coupling]:
    """Yield the couplings that the continuity constraints need. Collective.

    The rows are the global dofs of each side's twin. The columns are the dofs of the side's cell,
    and of that cell's patch if it has one.

    Args:
        duplicates: The duplicated dofs of the space.
        V: The space.
        patches: Pairs of patch-fitted cells and the global dofs of their patches.
    """
    for sides in duplicates.sides:
        cells = sides.pairing.facets.cells[sides.pairing.index]
        rows = sides.opposite(global_dofs(V, sides.at)).reshape(
            len(cells), prod(sides.at.shape[1:])
        )
        yield Coupling(rows, global_dofs(V, dofs_in(V, cells)))
        for fitted, columns in patches:
            side, patch = matches(fitted, cells)
            yield Coupling(rows[side], columns[patch])


def add_to_primaries(
    A: PETSc.Mat,
    layout: MatrixLayout,
    duplicates: Sequence[DuplicatedDofs | None],
    grows: bool = False,
) -> None:
    """Add the matrix rows of secondary dofs to the rows of their primary dofs. Collective.

    ``grows`` is as for :func:`add_product`.
    """
    offsets = layout.rows.offsets
    members = {i: c.members for i, c in enumerate(duplicates) if c}
    if not layout.rows.nest:
        primaries = np.concatenate([offsets[i] + sums[0] for i, sums in members.items()])
        others = np.concatenate([layout.rows.numbers(i, sums[1]) for i, sums in members.items()])
        factors = np.concatenate([sums[2] for sums in members.values()])
        _add_rows(A, primaries, others, factors, grows)
        return
    for i, j in layout.positions():
        if i in members and (part := A.getNestSubMatrix(i, j)):
            _add_rows(part, *members[i], grows)


def selection(
    comm: MPI.Comm,
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    factors: Array | float = 1.0,
) -> PETSc.Mat:
    """Create a sparse matrix with ``factors`` at owned ``rows`` and global ``columns``.

    Collective. ``shape`` is the local shape of the matrix.
    """
    order = np.lexsort((columns, rows))
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
    values = np.broadcast_to(factors, len(rows))[order].astype(SCALAR)
    csr = starts.astype(INDEX), columns[order].astype(INDEX), values
    return PETSc.Mat().createAIJ([(size, None) for size in shape], csr=csr, comm=comm)


def add_product(A: PETSc.Mat, factor: float, left: PETSc.Mat, grows: bool = False) -> None:
    """Compute ``A += factor · left · A``, and destroy ``left``. Collective.

    The sparsity pattern of ``A`` must already contain that of the product, unless it ``grows``. The
    matrix then loses its PETSc options.
    """
    is_blocked = "baij" in A.getType()  # PETSc has no matrix product for BAIJ
    plain = A.convert("aij", PETSc.Mat()) if is_blocked else A
    product = left.matMult(plain)
    kinds = PETSc.Mat.Structure
    null_spaces = A.getNullSpace(), A.getTransposeNullSpace(), A.getNearNullSpace()
    A.axpy(
        factor, product, kinds.DIFFERENT_NONZERO_PATTERN if grows else kinds.SUBSET_NONZERO_PATTERN
    )
    if grows:  # PETSc has made the matrix anew
        setters = A.setNullSpace, A.setTransposeNullSpace, A.setNearNullSpace
        for attach, null_space in zip(setters, null_spaces, strict=True):
            attach(null_space)
    for matrix in (left, product, *[plain] * is_blocked):
        matrix.destroy()


def _add_rows(A: PETSc.Mat, owned_rows: Array, others: Array, factors: Array, grows: bool) -> None:
    choice = selection(A.comm.tompi4py(), (A.getLocalSize()[0],) * 2, owned_rows, others, factors)
    add_product(A, 1.0, choice, grows)
