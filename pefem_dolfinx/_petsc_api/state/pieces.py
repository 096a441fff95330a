"""The blocks (*pieces*) of a user's vector, and the record (*ledger*) of the calls on each."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.layout import owned_size
from ..._assembly.conditions.condition import AnyCondition
from ..._kernels import bridge
from ..._support.arrays import Array
from ..._support.parallel import collective
from .memory import FreeForm, SpaceMemory

_NAME = "pefem_ledgers"
_FORMS = 4  # the number of linear forms that a ledger remembers


class Lifted(NamedTuple):
    """What ``apply_lifting`` has done to a block.

    Attributes:
        conditions: The conditions on the block's space that it was given.
        form: The diagonal block's form, with this test and trial space, if it was given one.
        whole_values: Whether it lifted the full boundary values: no ``x0``, and nonzero ``alpha``.
        added: What it added to the owned entries, if anything.
    """

    conditions: tuple[AnyCondition, ...] = ()
    form: weakref.ref[FreeForm] | None = None
    whole_values: bool = False
    added: Array | None = None


class Call(NamedTuple):
    """The arguments of one call of ``set_bc``, with a copy of its ``x0``."""

    conditions: tuple[AnyCondition, ...]
    alpha: float
    x0: fem.Function | None


class Applied(NamedTuple):
    """What ``set_bc`` has done to a block, so that a further call can add more conditions.

    Attributes:
        calls: The calls so far.
        lifted: The lifting that preceded them.
        rows: The indices of the owned entries that they wrote.
        before: The values of those entries before the first call.
        after: The values of those entries after the last call.
    """

    calls: tuple[Call, ...]
    lifted: Lifted | None
    rows: Array
    before: Array
    after: Array


@dataclass
class Ledger:
    """The history of one block. The user may have scaled or overwritten the block since.

    It refers to forms weakly, since a form may refer to the function that owns the vector.

    Attributes:
        memory: The memory of the space that the block was last used with.
        forms: The last few of this package's linear forms that were assembled into the block, the
            newest first.
        natural: The ``natural`` setting of the newest form.
        assembled: Whose forms were assembled into the block since the last ``set_bc``. It is
            ``"ours"`` if at least one came from this package.
        lifted: The lifting since the last ``assemble_vector`` or ``set_bc``.
        applied: The calls of ``set_bc`` since the last ``assemble_vector`` or ``apply_lifting``.
    """

    memory: SpaceMemory | None = None
    forms: tuple[weakref.ref[FreeForm], ...] = ()
    natural: str = ""
    assembled: Literal["ours", "DOLFINx's", None] = None
    lifted: Lifted | None = None
    applied: Applied | None = None

    def note_form(self, form: FreeForm, memory: SpaceMemory) -> None:
        """Record that one of this package's forms is assembled into the block."""
        others = [earlier for earlier in self.forms if earlier() is not form]
        self.memory = memory
        self.forms = (weakref.ref(form), *others[: _FORMS - 1])
        self.natural = form.natural
        self.assembled = "ours"
        self.lifted = None
        self.applied = None

    def note_plain_form(self) -> None:
        """Record that a DOLFINx form is assembled into the block."""
        self.assembled = self.assembled or "DOLFINx's"
        self.lifted = None
        self.applied = None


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

    @property
    def ledger(self) -> Ledger:
        """The block's history, which is stored as an attribute of the PETSc vector."""
        if (ledgers := self.vector.getAttr(_NAME)) is None:
            self.vector.setAttr(_NAME, ledgers := {})
        return ledgers.setdefault(self.number, Ledger())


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
