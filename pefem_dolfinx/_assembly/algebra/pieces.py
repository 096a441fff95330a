"""The blocks (*pieces*) of a plain, monolithic or nest vector."""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._kernels import bridge
from ..._support.arrays import Array
from ..._support.parallel import collective
from .layout import owned_size


class Piece(NamedTuple):
    """One block of a vector: a range of the owned entries of a vector that is not nested."""

    vector: PETSc.Vec
    span: slice
    number: int

    def read(self) -> Array:
        """Return a copy of the block's entries."""
        return self.vector.array_r[self.span].copy()

    def write(self, values: Array) -> None:
        """Set the block's entries. Any ghost entries at the end of ``values`` are ignored."""
        self.vector.array_w[self.span] = values[: self.span.stop - self.span.start]
        self.vector.stateIncrease()  # otherwise PETSc would keep its cached norms

    def add(self, values: Array) -> None:
        """Add to the block's entries. Any ghost entries at the end of ``values`` are ignored."""
        entries = self.read()
        self.write(entries + values[: len(entries)])

    def as_function(self, V: fem.FunctionSpace) -> fem.Function:
        """Copy the block into a new function in ``V``, and update its ghosts. Collective."""
        check_size(self, V)
        u = fem.Function(V)
        entries = self.read()
        u.x.array[: len(entries)] = entries
        u.x.scatter_forward()
        return u


def pieces(
    b: PETSc.Vec, count: int, spaces: Sequence[fem.FunctionSpace | None] = (None,)
) -> list[Piece]:
    """Split a vector into ``count`` blocks, or raise ``ValueError`` if it has another number.

    If the vector does not record its block offsets, they come from ``spaces``, if all are given.
    """
    if not isinstance(b, PETSc.Vec):
        raise TypeError(
            f"Expected a PETSc vector, such as u.x.petsc_vec, not a {type(b).__name__}."
        )
    if b.getType() == "nest":
        found = [Piece(part, slice(0, part.getLocalSize()), 0) for part in b.getNestSubVecs()]
    else:
        offsets = [0, b.getLocalSize()] if count == 1 else bridge.block_offsets(b)
        if offsets is None and all(V is not None for V in spaces):
            offsets = np.cumsum([0, *map(owned_size, spaces)]).tolist()
        offsets = offsets or []
        spans = [slice(*offsets[i : i + 2]) for i in range(len(offsets) - 1)]
        found = [Piece(b, span, number) for number, span in enumerate(spans)]
    if len(found) != count:
        raise ValueError(
            f"The vector does not have the {count} blocks that the other arguments have. Make it "
            "with create_vector(spaces)."
        )
    return found


def count_blocks(b: PETSc.Vec) -> int:
    """Return the number of blocks that a vector is known to have, which is 1 by default."""
    if not isinstance(b, PETSc.Vec):
        return 1
    if b.getType() == "nest":
        return len(b.getNestSubVecs())
    return len(bridge.block_offsets(b) or [0, 0]) - 1


def check_size(piece: Piece, V: fem.FunctionSpace) -> None:
    """Raise ``ValueError`` unless the block has the size of the space ``V``. Collective."""
    with collective(V.mesh.comm):
        if len(piece.vector.array_r[piece.span]) != owned_size(V):
            raise ValueError(
                "A vector does not have the size of its space. Make it with create_vector, and for "
                "block forms give the conditions as a list of lists, one for each block."
            )
