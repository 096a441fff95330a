"""What the free functions remember for each boundary.

DOLFINx's calls are independent of each other, and ours must agree on a few things: the fits, and
the scale θ of each constrained row. Every rank makes the same calls, so all remember the same.
Nothing here refers back to its owner, since a reference cycle is collected on one rank at a time.
"""

import weakref
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from dolfinx import fem

from .._assembly.checks.matrices import MatrixChecks
from .._assembly.conditions.condition import AnyCondition
from .._assembly.conditions.constraints import Constraints, is_on
from .._assembly.forms import ExtendedForm, Setting
from .._assembly.interior.prepared import PreparedForm
from .._assembly.reading.sampling import has_stored_values
from .._assembly.terms.measures import Measures
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary
from .._support.arrays import Array
from .._support.parallel import anywhere

T = TypeVar("T")

_REMEMBERED = 16  # of each kind; a script that makes new forms in each step must not fill memory
_clock = count()


class Recent(Generic[T]):
    """The items that were used last, by key. An item must keep alive what its key has ids of."""

    def __init__(self, size: int = _REMEMBERED) -> None:
        self._size = size
        self._items: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The item for a key, which is made if there is none."""
        self._items[key] = self._items.pop(key) if key in self._items else make()
        if len(self._items) > self._size:
            del self._items[next(iter(self._items))]
        return self._items[key]

    def put(self, key: Hashable, item: T) -> None:
        """Make an item the newest."""
        self._items.pop(key, None)
        self.get(key, lambda: item)

    def newest_first(self) -> list[T]:
        return list(reversed(self._items.values()))


class FreeForm:
    """A user's compiled form.

    Attributes:
        prepared: The form, unless it is zero.
        spaces: Those of its test and trial function.
        stores: Whether it has stored values.
        uses: How often it has been assembled.
    """

    def __init__(
        self, prepared: PreparedForm | None, spaces: Sequence[fem.FunctionSpace], natural: str
    ) -> None:
        self.prepared, self.spaces, self.natural = prepared, spaces, natural
        self.functions = () if prepared is None else prepared.functions
        self.stores = prepared is not None and has_stored_values(prepared.form)
        self.checks, self.uses = MatrixChecks(), 0
        self._extended: Recent[tuple[Constraints, ExtendedForm]] = Recent(4)

    def extended(self, setting: Setting, rows: Constraints) -> ExtendedForm:
        """The form with its boundary terms. It must not be zero. Collective."""
        prepared = self.prepared
        assert prepared is not None
        key = setting, id(rows)
        return self._extended.get(key, lambda: (rows, ExtendedForm(prepared, setting, rows)))[1]


class Assembled(NamedTuple):
    """A form that is not zero, and how it was assembled."""

    form: FreeForm
    setting: Setting
    rows: Constraints


class Workspace:
    """See the module. Collective to make.

    Attributes:
        measures: The quadrature and the fits.
        forms: The forms that were made last, the newest first.
        last_used: Orders the workspaces.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        self.measures = Measures(record)
        self.forms: deque[FreeForm] = deque(maxlen=2 * _REMEMBERED)
        self.last_used = next(_clock)
        self._assembled: dict[int, Recent[Assembled]] = {1: Recent(), 2: Recent()}  # by rank
        self._constraints: Recent[Constraints] = Recent()
        self._checked: weakref.WeakSet[Constraints] = weakref.WeakSet()
        self._sizes: list[tuple[weakref.ref[fem.FunctionSpace], Array]] = []

    def constraints(self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition]) -> Constraints:
        """Those of the conditions that are on a space. Collective."""
        on = list(dict.fromkeys(c for c in reversed(conditions) if is_on(V, c)))[::-1]
        key = id(V), *map(id, on)
        return self._constraints.get(key, lambda: Constraints(V, on, self.measures))

    def once(self, rows: Constraints, check: Callable[[], None]) -> None:
        """Run a check when some constraints are first used for their values."""
        if rows not in self._checked:
            self._checked.add(rows)
            check()

    def note(self, form: FreeForm, setting: Setting, rows: Constraints) -> Assembled:
        """Remember that a form is being assembled."""
        form.uses, self.last_used = form.uses + 1, next(_clock)
        self.measures.keep |= form.uses > 1
        entry = Assembled(form, setting, rows)
        self._assembled[len(form.spaces)].put((id(form), id(rows)), entry)
        return entry

    def assembled(self, rank: int, V: fem.FunctionSpace | None = None) -> list[Assembled]:
        """The vectors or matrices that were assembled last, on any test space or on one."""
        found = self._assembled[rank].newest_first()
        return [entry for entry in found if V is None or entry.form.spaces[0] == V]

    def known_forms(self) -> list[FreeForm]:
        """All forms that are remembered."""
        return [*self.forms, *(entry.form for rank in (2, 1) for entry in self.assembled(rank))]

    def theta(self, rows: Constraints, find_sizes: Callable[[], Array]) -> Array:
        """The scale of the constrained rows. Collective.

        A vector does not know its matrix. So a dof keeps the size that ``find_sizes`` gave when the
        dof was first constrained, whatever matrices follow. DOLFINx's conditions have their 1.
        """
        self._sizes = [(V, sizes) for V, sizes in self._sizes if V() is not None]
        sizes = next((sizes for V, sizes in self._sizes if V() == rows.V), None)
        if sizes is None:
            sizes = np.zeros(rows.dofs.size)
            self._sizes.append((weakref.ref(rows.V), sizes))
        missing = rows.Q.reached & ~rows.fixed.mask & (sizes == 0)
        if anywhere(rows.V.mesh.comm, missing):
            sizes[missing] = find_sizes()[missing]
        return np.where(rows.fixed.mask, 1.0, rows.scales(sizes))


_workspaces: weakref.WeakKeyDictionary[TrueBoundary, Workspace] = weakref.WeakKeyDictionary()


def workspace_of(boundary: TrueBoundary, record: BoundaryRecord) -> Workspace:
    """The workspace of a boundary, which lives as long as that does. Collective."""
    if boundary not in _workspaces:
        _workspaces[boundary] = Workspace(record)
    _workspaces[boundary].last_used = next(_clock)
    return _workspaces[boundary]


def find_space(condition: AnyCondition) -> tuple[Workspace, fem.FunctionSpace] | None:
    """The whole space that a condition is on, and the workspace that last had a form on it."""
    for workspace in sorted(_workspaces.values(), key=lambda found: -found.last_used):
        for form in workspace.known_forms():
            if V := next((V for V in form.spaces if is_on(V, condition)), None):
                return workspace, V
    return None
