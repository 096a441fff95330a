"""Conditions, split into parts that each constrain one field of a space."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.interface import Interface
from ..._extension.fields import Field, PiolaField, field_of, fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..terms.term import Directions
from .condition import Condition, DirectionalCondition


class ConditionPart(NamedTuple):
    """A condition on some components of one field, on the facets where no later one overrides it.

    Attributes:
        condition: The condition that this is a part of.
        field: The constrained field.
        components: The constrained flat components of the space.
        positions: The index of each of those components in the result of ``condition.target``.
        mask: Marks the exterior facets that the part covers.
        directions: The condition's projector ``P``, or ``None`` if that is the identity.
    """

    condition: Condition
    field: Field
    components: tuple[int, ...]
    positions: tuple[int, ...]
    mask: Array
    directions: Directions | None = None


def whole_parts(
    V: fem.FunctionSpace, conditions: Sequence[Condition], constrained: Array
) -> list[ConditionPart]:
    """Split the Dirichlet conditions, which constrain whole components, into parts. Collective.

    Where two conditions cover the same facet and component, the later one applies. The facets of
    the parts are marked in place in ``constrained``, ``(components, facets)``.
    """
    parts: list[ConditionPart] = []
    for condition in reversed([c for c in conditions if not isinstance(c, DirectionalCondition)]):
        for position, component in enumerate(components_of(V, condition.V)):
            field = field_of(V.ufl_element(), component)
            mask = condition.mask & ~constrained[component]
            if isinstance(field, PiolaField):  # its trace involves all components at once
                if component == min(field.slots):
                    positions = tuple(range(position, position + field.tdim))
                    parts.append(
                        ConditionPart(condition, field, tuple(field.slots), positions, mask)
                    )
                    constrained[list(field.slots)] |= mask
                continue
            mirrored = [c for c, slot in field.slots.items() if slot == field.slots[component]]
            constrained[mirrored] |= mask
            last = parts[-1] if parts else None
            # Every rank must produce the same parts, so the comparison is collective.
            if (
                last is not None
                and (last.condition, last.field) == (condition, field)
                and not anywhere(V.mesh.comm, mask != last.mask)
            ):
                parts[-1] = last._replace(
                    components=(*last.components, component),
                    positions=(*last.positions, position),
                )
            else:
                parts.append(ConditionPart(condition, field, (component,), (position,), mask))
    return parts


def directional_parts(
    V: fem.FunctionSpace, conditions: Sequence[Condition], interface: Interface | None
) -> list[ConditionPart]:
    """Return a part for each slip or tangential constraint. Collective.

    Where two constraints of the same kind cover a facet, the later one applies. The two sides of an
    interface share their rows, so a constraint on one side is applied to both.
    """
    parts = []
    taken: dict[tuple[type, Field], Array] = defaultdict(lambda: np.array(False))
    for condition in reversed([c for c in conditions if isinstance(c, DirectionalCondition)]):
        components = components_of(V, condition.V)
        field = field_of(V.ufl_element(), components[0])
        positions = tuple(range(len(components)))
        mask = interface.with_twins(condition.mask) if interface else condition.mask
        mask = mask & ~taken[type(condition), field]
        taken[type(condition), field] = taken[type(condition), field] | mask
        directions = Directions(components, condition.projector)
        parts.append(ConditionPart(condition, field, components, positions, mask, directions))
    return parts


def components_of(V: fem.FunctionSpace, subspace: fem.FunctionSpace) -> tuple[int, ...]:
    """Return the flat components of ``V`` that make up one of its subspaces."""
    element = V.ufl_element()
    first = 0
    for i in subspace.component()[len(V.component()) :]:
        if element.is_mixed:
            first += sum(sub.reference_value_size for sub in element.sub_elements[:i])
        else:
            first += next(c for c, slot in fields(element)[0].slots.items() if slot == i)
        element = element.sub_elements[i]
    return tuple(range(first, first + subspace.value_size))
