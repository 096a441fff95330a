"""What a form of the symmetric kind must know about its system: where each function has jumps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, fields
from ..._kernels import bridge
from ..._support.arrays import Array
from ..conditions.condition import AnyCondition, Condition
from ..conditions.parts import components_of
from ..conditions.symmetric import strong_facets
from ..conditions.value_log import ValueLog
from ..conditions.values import Value
from ..joints.unbonded import Bonds, Unbonded, bonds_of


@dataclass(eq=False)
class Shares:
    """For the fields of one space, the part of an interface's jump that each side takes.

    Attributes:
        of: The share of each exterior facet, by field. It is one half for a field that is missing.
    """

    of: dict[Field, Array] = field(default_factory=dict)


class JoinedField(NamedTuple):
    """A field of a space that is continuous across the cut."""

    V: fem.FunctionSpace
    field: Field
    shares: Shares


@dataclass(frozen=True, eq=False)
class Essentials:
    """The conditions and the continuity requirements of a system.

    Attributes:
        conditions: This package's conditions, each with the space or subspace that it constrains.
        unknowns: The functions that the system is solved for, each with the system's space that it
            stands for. They obey all conditions on that space.
        joined: The fields that are continuous across the cut.
        unknowns_rest: Whether the unknowns' present boundary values replace the conditions' values.
        log: The boundary values that were last used.
    """

    conditions: tuple[tuple[Condition, fem.FunctionSpace], ...] = ()
    unknowns: tuple[tuple[fem.Function, fem.FunctionSpace], ...] = ()
    joined: tuple[JoinedField, ...] = ()
    unknowns_rest: bool = False
    log: ValueLog = field(default_factory=ValueLog)


def essentials_of(
    spaces: Sequence[fem.FunctionSpace],
    conditions: Sequence[Sequence[AnyCondition]],
    joined: Sequence[Sequence[Field]],
    unknowns: Sequence[fem.Function],
) -> Essentials:
    """Collect the conditions, the joined fields and the unknown of each space."""
    placed = [
        # A condition on the test space constrains the same part of the trial space.
        (c, c.V if V.contains(c.V) else reduce(fem.FunctionSpace.sub, c.V.component(), V))
        for V, on in zip(spaces, conditions, strict=True)
        for c in on
        if isinstance(c, Condition)
    ]
    entries = [
        JoinedField(V, f, Shares()) for V, on in zip(spaces, joined, strict=True) for f in on
    ]
    return Essentials(tuple(placed), tuple(zip(unknowns, spaces, strict=False)), tuple(entries))


class Imposed(NamedTuple):
    """A condition, as it applies to one function or argument.

    Attributes:
        condition: The condition.
        positions: For each constrained component, its index in ``condition.target``.
        mask: Marks the exterior facets that it covers, on both sides of a cut.
        value: The boundary value, or ``None`` for the function's own present value.
    """

    condition: Condition
    positions: dict[int, int]
    mask: Array
    value: Value | None


class JoinedComponent(NamedTuple):
    """A component of a field that is continuous across the cut, except where it is unbonded."""

    whole: JoinedField
    slot: int
    bonds: Bonds


class Subject(NamedTuple):
    """The jumps of one function, or of a test or trial function.

    Attributes:
        continuous: The components that are continuous in the mesh, and so jump on walls.
        imposed: The conditions that it obeys, in the order of their precedence, the weakest first.
        joined: The components that are continuous across the cut.
        undeclared: The conditions on its space that it is not known to obey.
    """

    continuous: frozenset[int]
    imposed: list[Imposed]
    joined: dict[int, JoinedComponent]
    undeclared: list[Imposed]


class Subjects:
    """Finds the jumps of functions and arguments. Construction is collective; no method is.

    Attributes:
        essentials: The conditions and the continuity requirements.
        masks: For each condition, its facets on both sides of a cut.
        weak: For each condition, the part of those facets on which it is weak.
        with_jumps: Marks the exterior facets that have a weak condition or are sides of the cut.
    """

    def __init__(self, essentials: Essentials, boundary: BoundaryRecord) -> None:
        self.essentials = essentials
        self._mesh = boundary.mesh
        interface = boundary.interface
        conditions = [condition for condition, _ in essentials.conditions]
        self.masks = {c: interface.with_twins(c.mask) if interface else c.mask for c in conditions}
        self.weak = {c: mask & ~strong_facets(c, boundary) for c, mask in self.masks.items()}
        self._imposed = [(c, V) for c, V in essentials.conditions if not isinstance(c, Unbonded)]
        self._bonds = [
            bonds_of(V, f, [c for c, on in essentials.conditions if V.contains(on)], boundary)
            for V, f, _ in essentials.joined
        ]
        self._is_side = boundary.facets.side != 0
        self.with_jumps = np.any([self._is_side, *self.weak.values()], axis=0)

    def alike(self, mask: Array) -> Iterator[Array]:
        """Split the facets in ``mask`` into groups that have the same kinds of jump."""
        index = np.flatnonzero(mask)
        kinds = np.array([self.with_jumps, self._is_side, *self.masks.values()])[:, index]
        kinds &= kinds[0]
        if len(index):
            labels = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
            yield from (index[labels == label] for label in range(labels.max() + 1))

    def of_argument(self, V: fem.FunctionSpace) -> Subject:
        """Return the jumps of a test or trial function, which obeys all conditions on its space."""
        imposed = [
            Imposed(condition, positions, self.masks[condition], condition.value)
            for condition, space in self._imposed
            if (positions := _positions(V, space))
        ]
        joined = {
            own: JoinedComponent(entry, entry.field.slots[c], bonds)
            for entry, bonds in zip(self.essentials.joined, self._bonds, strict=True)
            if entry.V.contains(V)
            for own, c in enumerate(components_of(entry.V, V))
            if c in entry.field.slots
        }
        continuous = [f for f in fields(V.ufl_element()) if type(f) is Field and f.facet_nodes.size]
        return Subject(frozenset(c for f in continuous for c in f.slots), imposed, joined, [])

    def of_function(self, u: fem.Function) -> Subject:
        """Return the jumps of a known function."""
        if u.function_space.mesh is not self._mesh:
            return Subject(frozenset(), [], {}, [])
        for unknown, V in self.essentials.unknowns:
            if is_part_of(u, unknown):
                subject = self.of_argument(V if u is unknown else u.function_space)
                if not self.essentials.unknowns_rest:
                    return subject
                return subject._replace(imposed=[i._replace(value=None) for i in subject.imposed])
        imposed: list[Imposed] = []
        undeclared: list[Imposed] = []
        for condition, space in self._imposed:
            positions = _positions(u.function_space, space)
            values = [value for state, value in condition.states if is_part_of(u, state)]
            if values and not positions and not u.function_space.component():
                positions = {c: c for c in range(space.value_size)}  # a state in another space
            entry = Imposed(condition, positions, self.masks[condition], next(iter(values), None))
            if positions:
                (imposed if values else undeclared).append(entry)
        subject = self.of_argument(u.function_space)
        return subject._replace(imposed=imposed, undeclared=undeclared)


def is_part_of(u: fem.Function, whole: fem.Function) -> bool:
    """Return whether ``u`` is that function, or shares its dofs as ``whole.sub(i)`` does."""
    return u is whole or bridge.share_their_dofs(u, whole)


def _positions(V: fem.FunctionSpace, constrained: fem.FunctionSpace) -> dict[int, int]:
    """Map the components of ``V`` that belong to a constrained space to their index in it."""
    if constrained.contains(V):
        return dict(enumerate(components_of(constrained, V)))
    if not V.contains(constrained):
        return {}
    found = {c: i for i, c in enumerate(components_of(V, constrained))}
    # The entries of a symmetric tensor that share their dofs are constrained together.
    for slots in (f.slots for f in fields(V.ufl_element()) if type(f) is Field):
        mirrored = {a: found[b] for a in slots for b in found if slots.get(b) == slots[a]}
        found = mirrored | found
    return found
