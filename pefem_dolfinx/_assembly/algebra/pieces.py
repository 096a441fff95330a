"""The blocks (*pieces*) of a plain, monolithic or nest vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._kernels import bridge
from ..._support.arrays import Array
from ..._support.parallel import collective
from .layout import owned_size

_OFFSETS = "pefem_offsets"


class Piece(NamedTuple):
    """One block of a vector: a range of the owned entries of a vector that is not nested."""

    vector: PETSc.Vec
    span: slice
    number: int

    def read(self) -> Array:
        """Return a copy of the block's entries."""
        return self.vector.array_r[self.span].copy()

    def norm(self) -> float:
        """Return the 1-norm of the block's entries on this rank."""
        return float(np.abs(self.vector.array_r[self.span]).sum())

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
        offsets = [0, b.getLocalSize()] if count == 1 else _offsets(b)
        if bridge.block_offsets(b) is None and count > 1 and all(V is not None for V in spaces):
            offsets = np.cumsum([0, *map(owned_size, spaces)]).tolist()
        offsets = offsets or []
        if len(offsets) == count + 1 > 2 and inherited(b, _OFFSETS) != offsets:
            bequeath(b, _OFFSETS, offsets)
        spans = [slice(*offsets[i : i + 2]) for i in range(len(offsets) - 1)]
        found = [Piece(b, span, number) for number, span in enumerate(spans)]
    if len(found) != count:
        raise ValueError(
            f"The vector does not have the {count} blocks that the other arguments have. Make it "
            "with create_vector(spaces)."
        )
    return found


def pieces_like(x: PETSc.Vec, blocks: Sequence[Piece]) -> list[Piece]:
    """Split a vector as another one is split. Collective."""
    if not isinstance(x, PETSc.Vec) or x.getType() == "nest" or len(blocks) == 1:
        return pieces(x, len(blocks))
    ends = np.cumsum([0, *(block.span.stop - block.span.start for block in blocks)]).tolist()
    with collective(x.comm.tompi4py()):
        if x.getLocalSize() != ends[-1]:
            raise ValueError("x0 does not have the size of b. Make it with b.duplicate().")
    return [Piece(x, slice(*ends[i : i + 2]), i) for i in range(len(blocks))]


def _offsets(b: PETSc.Vec) -> list[int] | None:
    """Return the offsets of the blocks, if they are known for a vector or for its original."""
    return bridge.block_offsets(b) or inherited(b, _OFFSETS)


def bequeath(b: PETSc.Vec, name: str, value: object) -> None:
    """Attach a value to a vector and to its later copies and duplicates.

    PETSc passes composed objects on to those, but petsc4py does not pass on attributes.
    """
    holder = PETSc.IS().create(PETSc.COMM_SELF)
    holder.setAttr(name, value)
    b.compose(name, holder)


def inherited(b: PETSc.Vec, name: str) -> Any:
    """Return the value from :func:`bequeath`, or ``None``."""
    holder = b.query(name)
    return None if holder is None else holder.getAttr(name)


def count_blocks(b: PETSc.Vec) -> int:
    """Return the number of blocks that a vector is known to have, which is 1 by default."""
    if not isinstance(b, PETSc.Vec):
        return 1
    if b.getType() == "nest":
        return len(b.getNestSubVecs())
    return len(_offsets(b) or [0, 0]) - 1


def check_size(piece: Piece, V: fem.FunctionSpace) -> None:
    """Raise ``ValueError`` unless the block has the size of the space ``V``. Collective."""
    with collective(V.mesh.comm):
        if len(piece.vector.array_r[piece.span]) != owned_size(V):
            raise ValueError(
                "A vector does not have the size of its space. Make it with create_vector, and for "
                "block forms give the conditions as a list of lists, one for each block."
            )
