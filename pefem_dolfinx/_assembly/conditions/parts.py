"""Conditions, split into parts that each constrain one field of a space."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, field_of, fields
from ..._support import simplex
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..terms.measures import Place, Rule
from .public import BoundaryCondition


class Part(NamedTuple):
    """A condition on components of one field, over the facets where no later one overrides it."""

    condition: BoundaryCondition
    field: Field
    components: tuple[int, ...]
    positions: tuple[int, ...]  # of those components within the condition's value
    mask: Array
    rule: Rule


def resolve(
    V: fem.FunctionSpace, conditions: Sequence[BoundaryCondition], held: Array
) -> list[Part]:
    """Split the conditions by field. Of two on one facet and component, the last holds.

    Collective. Marks in ``held`` the facets on which a Dirichlet condition holds each component.
    """
    element, parts = V.ufl_element(), []
    slipping = np.zeros_like(held)
    for condition in reversed(conditions):
        components = components_of(V, condition.function_space)
        if condition._kind == "slip":
            field, mask = field_of(element, components[0]), condition._mask
            mask = mask & ~slipping[components[0]]
            slipping[components[0]] |= mask
            parts.append(Part(condition, field, components, (0,), mask, _rule(field, "weak")))
            continue
        for position, component in enumerate(components):
            field = field_of(element, component)
            mask = condition._mask & ~held[component]
            held[[c for c, s in field.slots.items() if s == field.slots[component]]] |= mask
            last = parts[-1] if parts else None
            # Every rank must reach the same parts, so the comparison is collective.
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
                rule = _rule(field, condition._kind)
                parts.append(Part(condition, field, (component,), (position,), mask, rule))
    return parts


def components_of(V: fem.FunctionSpace, subspace: fem.FunctionSpace) -> tuple[int, ...]:
    """The flat components of ``V`` that make up one of its subspaces."""
    element, first = V.ufl_element(), 0
    for i in subspace.component()[len(V.component()) :]:
        if element.is_mixed:
            first += sum(sub.reference_value_size for sub in element.sub_elements[:i])
        else:
            first += next(c for c, slot in fields(element)[0].slots.items() if slot == i)
        element = element.sub_elements[i]
    return tuple(range(first, first + subspace.value_size))


def node_points(field: Field) -> Array:
    """The reference points of each facet's nodes: the coefficients of the coordinate functions."""
    s = simplex.lattice(field.tdim - 1, field.degree)
    return np.linalg.pinv(field.traces(s, False)[1][:, :, 0]) @ s


def _rule(field: Field, enforce: str) -> Rule:
    nodes = tuple(np.round(node_points(field)[0, :, 0], 15).tolist()) if enforce == "nodal" else ()
    return Rule(Place.ETA, field.degree, 2 * field.degree + 2, nodes)
