"""The record (*ledger*) of the calls on each block of a user's vector."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.pieces import Piece, bequeath, inherited
from ..._assembly.conditions.condition import AnyCondition
from ..._assembly.conditions.constraints import is_on
from ..._assembly.joints.unbonded import Unbonded
from ..._support.arrays import Array
from .memory import FreeForm, SpaceMemory

_NAME = "pefem_ledgers"
_FORMS = 4  # the number of linear forms that a ledger remembers
_LOADS = 16  # the number of records that it keeps of the forms in one right-hand side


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


class LoadRecord(NamedTuple):
    """What is remembered of a linear form that was assembled into a block.

    Attributes:
        declared: The ``id`` of each condition that it was compiled with.
        joints: The ``id`` of those that are unbonded joints on its space.
        loaded: For each test component, the exterior facets on which it has a flux or a load.
        degree: If a flux has the gradient of a function, the degree that its penalties are for.
    """

    declared: frozenset[int]
    joints: frozenset[int]
    loaded: dict[int, Array]
    degree: int | None

    @classmethod
    def of(cls, form: FreeForm) -> "LoadRecord":
        """Return the record of a form."""
        declared = frozenset(map(id, form.conditions or ()))
        unbonded = [c for c in form.conditions or () if isinstance(c, Unbonded)]
        joints = frozenset(id(c) for c in unbonded if is_on(form.spaces[0], c))
        if (prepared := form.prepared) is None:
            return cls(declared, joints, {}, None)
        degree = form.degree if prepared.has_gradient_in_flux else None
        return cls(declared, joints, prepared.loaded_facets, degree)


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
        norm: The 1-norm of all owned entries after the last call.
    """

    calls: tuple[Call, ...]
    lifted: Lifted | None
    rows: Array
    before: Array
    after: Array
    norm: float

    @classmethod
    def without_calls(cls, piece: Piece, lifted: Lifted | None) -> "Applied":
        """Return the record of a block that ``set_bc`` has not written to."""
        return cls((), lifted, np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0), piece.norm())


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
        loads: This package's linear forms in the present right-hand side.
    """

    memory: SpaceMemory | None = None
    forms: tuple[weakref.ref[FreeForm], ...] = ()
    natural: str = ""
    assembled: Literal["ours", "DOLFINx's", None] = None
    lifted: Lifted | None = None
    applied: Applied | None = None
    loads: tuple[LoadRecord, ...] = ()

    def note_form(self, form: FreeForm, memory: SpaceMemory) -> None:
        """Record that one of this package's forms is assembled into the block."""
        others = [earlier for earlier in self.forms if earlier() is not form]
        self.memory = memory
        self.forms = (weakref.ref(form), *others[: _FORMS - 1])
        self.natural = form.natural
        self.loads = (*(self.loads if self.assembled else ())[-_LOADS:], LoadRecord.of(form))
        self.assembled = "ours"
        self.lifted = None
        self.applied = None

    def note_lifting(
        self,
        conditions: Sequence[AnyCondition],
        diagonal: FreeForm | None,
        whole_values: bool,
        added: list[Array],
    ) -> None:
        """Record a lifting, together with any others since the last ``set_bc``."""
        earlier = self.lifted or Lifted()
        added = added + ([] if earlier.added is None else [earlier.added])
        self.applied = None
        self.lifted = Lifted(
            tuple(dict.fromkeys((*earlier.conditions, *conditions))),
            earlier.form if diagonal is None else weakref.ref(diagonal),
            whole_values,
            np.sum(added, axis=0) if added else None,
        )

    def note_plain_form(self) -> None:
        """Record that a DOLFINx form is assembled into the block."""
        self.assembled = self.assembled or "DOLFINx's"
        self.lifted = None
        self.applied = None


def ledger_of(piece: Piece) -> Ledger:
    """Return a block's history. A copy of a vector starts with the space of the original."""
    if (ledgers := piece.vector.getAttr(_NAME)) is None:
        of_original = inherited(piece.vector, _NAME) or {}
        ledgers = {number: Ledger(ledger.memory) for number, ledger in of_original.items()}
        piece.vector.setAttr(_NAME, ledgers)
        bequeath(piece.vector, _NAME, ledgers)
    return ledgers.setdefault(piece.number, Ledger())
