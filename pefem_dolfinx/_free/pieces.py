"""The blocks of a user's vector, and what has been done to each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.conditions.condition import AnyCondition
from .._kernels import bridge
from .._support.arrays import Array
from .._support.parallel import collective
from .workspace import Assembled, FreeForm, Recent, Workspace

_NAME = "pefem_ledgers"


class Lifted(NamedTuple):
    """What ``apply_lifting`` has done to a block.

    Attributes:
        conditions: Those that it was given on the block's space.
        form: The form that has this space twice, if it was given one.
        whole_values: Whether it lifted the values themselves, with no ``x0`` and some ``alpha``.
        added: What it added to the owned entries, if anything.
    """

    conditions: tuple[AnyCondition, ...] = ()
    form: FreeForm | None = None
    whole_values: bool = False
    added: Array | None = None


@dataclass
class Ledger:
    """The history of one block. The user may have scaled or overwritten the block since.

    Attributes:
        place: The workspace and the space of the last form of ours.
        forms: Our linear forms that went into it.
        only_plain: Whether all forms since the last ``set_bc``, if any, were DOLFINx's.
        lifted: Since the last form.
        partly_set: The ``alpha`` of a ``set_bc`` since then that had only some of the conditions,
            and whether it had an ``x0``.
    """

    place: tuple[Workspace, fem.FunctionSpace] | None = None
    forms: Recent[Assembled] = field(default_factory=lambda: Recent(4))
    only_plain: bool | None = None
    lifted: Lifted = field(default_factory=Lifted)
    partly_set: tuple[complex, bool] | None = None


class Piece(NamedTuple):
    """One block of a vector: a range of the owned entries of a vector that is not nested."""

    vector: PETSc.Vec
    span: slice
    number: int

    def read(self) -> Array:
        """A copy of the entries."""
        return self.vector.array_r[self.span].copy()

    def write(self, values: Array) -> None:
        """Set the entries. ``values`` may go on with ghosts."""
        self.vector.array_w[self.span] = values[: self.span.stop - self.span.start]
        self.vector.stateIncrease()  # PETSc keeps norms until it hears of a change

    def add(self, values: Array) -> None:
        """Add to the entries, likewise."""
        entries = self.read()
        self.write(entries + values[: len(entries)])

    def as_function(self, V: fem.FunctionSpace) -> fem.Function:
        """A copy with ghosts. Collective."""
        check_size(self, V)
        u, entries = fem.Function(V), self.read()
        u.x.array[: len(entries)] = entries
        u.x.scatter_forward()
        return u

    @property
    def ledger(self) -> Ledger:
        """The history, which lives with the vector."""
        if (ledgers := self.vector.getAttr(_NAME)) is None:
            self.vector.setAttr(_NAME, ledgers := {})
        return ledgers.setdefault(self.number, Ledger())


def pieces(
    b: PETSc.Vec, count: int, spaces: Sequence[fem.FunctionSpace | None] = (None,)
) -> list[Piece]:
    """The blocks of a vector that should have ``count``, on these spaces if all are known."""
    if not isinstance(b, PETSc.Vec):
        raise TypeError(
            f"Expected a PETSc vector, such as u.x.petsc_vec, not a {type(b).__name__}."
        )
    if b.getType() == "nest":
        found = [Piece(part, slice(0, part.getLocalSize()), 0) for part in b.getNestSubVecs()]
    else:
        offsets = [0, b.getLocalSize()] if count == 1 else bridge.block_offsets(b)
        if offsets is None and all(V is not None for V in spaces):
            offsets = np.cumsum([0, *map(_owned, spaces)]).tolist()
        offsets = offsets or []
        spans = [slice(*offsets[i : i + 2]) for i in range(len(offsets) - 1)]
        found = [Piece(b, span, number) for number, span in enumerate(spans)]
    if len(found) != count:
        raise ValueError(
            f"The vector does not have the {count} blocks that the other arguments have. Make it "
            "with create_vector(spaces)."
        )
    return found


def check_size(piece: Piece, V: fem.FunctionSpace) -> None:
    """Refuse a block that is not one of this space. Collective."""
    with collective(V.mesh.comm):
        if len(piece.vector.array_r[piece.span]) != _owned(V):
            raise ValueError(
                "A vector does not have the size of its space. Make it with create_vector, and for "
                "block forms give the conditions as a list of lists, one for each block."
            )


def _owned(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs
