"""Single, block and nest matrices and vectors behind one interface."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from ..._extension.fields import dofs
from ..._kernels import bridge
from ..._support.arrays import Array


def cell_dofs(V: fem.FunctionSpace) -> Array:
    """The entries of a function's array in each cell, ghosts included: ``(cells, dofs)``."""
    return dofs(V, np.arange(len(V.dofmap.list)), np.arange(V.element.space_dimension)[None])


@dataclass(frozen=True)
class Block:
    """One block of a matrix, to add to.

    Attributes:
        local: The block, in the local numbering of its spaces.
        whole: The matrix that holds its entries.
        rows: Turns global dofs of the test space into rows of ``whole``.
        columns: The same for the trial space.
    """

    local: PETSc.Mat
    whole: PETSc.Mat
    rows: Callable[[Array], Array] = np.asarray
    columns: Callable[[Array], Array] = np.asarray

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """Add dense matrices ``(n, a, b)`` at global dofs ``(n, a)`` and ``(n, b)``."""
        i, j = self.rows(rows).astype(PETSc.IntType), self.columns(columns).astype(PETSc.IntType)
        self.whole.setValuesRCV(i, j, values.reshape(len(values), -1), addv=True)


class Layout:
    """How the spaces of a problem are laid out in PETSc's objects. Collective to make.

    Args:
        spaces: The space of each block.
        blocked: Whether the forms came as lists.
        kind: As for ``dolfinx.fem.petsc.create_matrix``.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], blocked: bool, kind: Any) -> None:
        self.spaces, self.blocked = spaces, blocked
        self.nest = blocked and (kind == "nest" or not isinstance(kind, str | None))
        # "mpi" names a vector type. Any matrix type then does.
        self.kind = None if kind == "mpi" or (kind == "nest" and not blocked) else kind
        sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        self.offsets = np.cumsum([0, *sizes])
        self._sizes = np.array(spaces[0].mesh.comm.allgather(sizes) if blocked else [sizes])

    def numbers(self, i: int, entries: Array) -> Array:
        """Where global dofs of one space are in a monolithic matrix, which goes rank by rank."""
        if not self.blocked:
            return entries
        ends = np.cumsum(self._sizes[:, i])
        ends_in_matrix = np.cumsum(self._sizes).reshape(self._sizes.shape)[:, i]
        return entries + (ends_in_matrix - ends)[np.searchsorted(ends, entries, side="right")]

    def create_matrix(self, patterns: list[list[fem.Form | None]]) -> PETSc.Mat:
        """A matrix with room for these forms."""
        return petsc.create_matrix(patterns if self.blocked else patterns[0][0], self.kind)

    def create_vector(self) -> PETSc.Vec:
        """A vector with ghosts."""
        if not self.blocked:
            return petsc.create_vector(self.spaces[0])
        if self.nest and len(self.spaces) == 1:
            return PETSc.Vec().createNest([petsc.create_vector(self.spaces[0])])
        return petsc.create_vector(self.spaces, "nest" if self.nest else "mpi")

    @contextmanager
    def block(self, A: PETSc.Mat, i: int, j: int) -> Iterator[Block]:
        """One block. Collective."""
        if not self.blocked:
            yield Block(A, A)
        elif self.nest:
            part = A.getNestSubMatrix(i, j)
            yield Block(part, part)
        else:
            sets = bridge.local_index_sets(self.spaces)
            part = A.getLocalSubMatrix(sets[i], sets[j])
            try:
                yield Block(part, A, partial(self.numbers, i), partial(self.numbers, j))
            finally:
                A.restoreLocalSubMatrix(sets[i], sets[j], part)

    def stored(self, A: PETSc.Mat) -> Iterator[tuple[PETSc.Mat, slice]]:
        """Each matrix that holds entries, and which of the owned rows it holds."""
        if not self.nest:
            yield A, np.s_[:]
            return
        for i, j in np.ndindex(len(self.spaces), len(self.spaces)):
            if part := A.getNestSubMatrix(i, j):
                yield part, np.s_[self.offsets[i] : self.offsets[i + 1]]

    def read(self, x: PETSc.Vec) -> list[Array]:
        """A copy of the owned entries, block by block."""
        parts = x.getNestSubVecs() if x.getType() == "nest" else [x]
        return np.split(np.concatenate([part.array_r for part in parts]), self.offsets[1:-1])

    def write(self, arrays: Sequence[Array], x: PETSc.Vec) -> None:
        """Set the owned entries from one array for each block."""
        owned = [array[:size] for array, size in zip(arrays, np.diff(self.offsets), strict=True)]
        if x.getType() == "nest":
            for part, values in zip(x.getNestSubVecs(), owned, strict=True):
                part.array_w[:] = values
        else:
            x.array_w[:] = np.concatenate(owned)
        x.stateIncrease()  # PETSc keeps norms until it hears of a change

    def assign(self, x: PETSc.Vec, functions: Sequence[fem.Function]) -> None:
        """Copy a vector into functions, ghosts included. Collective."""
        for values, u in zip(self.read(x), functions, strict=True):
            u.x.array[: len(values)] = values
            u.x.scatter_forward()
