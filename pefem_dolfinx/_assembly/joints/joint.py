"""The base class of the conditions that couple a facet to its twin."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.interface import Interface
from ..._extension.fields import Field, field_of, fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..conditions.condition import AnyCondition, Condition
from ..conditions.parts import components_of


class Joint(Condition):
    """A condition between paired facets. In a mixed space, it acts on the continuous fields.

    Attributes:
        name: The public function that creates the condition, for error messages.
        may_overlap: Whether several conditions of this kind may cover one facet and component.
    """

    name: str
    may_overlap = False

    def check_elements(self) -> None:
        if not any(field.facet_nodes.size for field in fields(self.V.ufl_element())):
            raise NotImplementedError(
                f"{self.name} needs a continuous field, but V has only discontinuous or Real "
                "elements, which have no dofs on facets. Leave such a space out."
            )

    def check_space(self) -> None:
        """Accept any space that has boundary dofs."""

    @property
    def covered(self) -> Array:
        """A mask of the exterior facets that the condition refers to."""
        return self.mask

    def by_field(self, V: fem.FunctionSpace) -> dict[Field, dict[int, int]]:
        """Return the continuous fields of a whole space that the condition acts on.

        Each comes with a dict from its flat components to their positions in the condition's value.
        """
        found: dict[Field, dict[int, int]] = {}
        for position, component in enumerate(components_of(V, self.V)):
            if (field := field_of(V.ufl_element(), component)).facet_nodes.size:
                found.setdefault(field, {})[component] = position
        return found


def check_no_overlap(
    V: fem.FunctionSpace, conditions: Sequence[AnyCondition], interface: Interface | None
) -> None:
    """Refuse a joint on a facet where another kind of condition has the same component.

    Collective. All conditions must be on the space ``V``.
    """
    ours = [(c, {*components_of(V, c.V)}) for c in conditions if isinstance(c, Condition)]
    for joint, components in ours:
        if not isinstance(joint, Joint):
            continue
        sharing = [c for c, on in ours if on & components and c is not joint]
        alike = [c.covered for c in sharing if isinstance(c, Joint) and c.name == joint.name]
        if not joint.may_overlap and anywhere(V.mesh.comm, joint.covered & np.any(alike, axis=0)):
            raise ValueError(
                f"Two conditions from {joint.name} cover the same facets and the same field. Give "
                "each pair of sides once, in either order. To change an offset, set bc.g.value."
            )
        others = [c.mask for c in sharing if not isinstance(c, Joint)]
        covered = interface.with_twins(joint.covered) if interface else joint.covered
        if anywhere(V.mesh.comm, covered & np.any(others, axis=0)):
            raise ValueError(
                f"Some facets of {joint.name} also have a Dirichlet, slip or tangential condition "
                "on the same field. Give each facet only one of them. data.faces() and "
                "boundary.outer_facets include the periodic faces, so subtract those."
            )
