"""Checks for conditions that cover a cut interface by mistake.

DOLFINx counts both sides of a cut among the exterior facets. So on a cut mesh, the usual ways to
find "the whole boundary" return the interface too.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.interface import Interface
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.reporting import warn
from ..algebra.duplicated_dofs import continuous_fields
from .condition import AnyCondition, Condition
from .dofs import BoundaryDofs


def check_outer_or_interface(conditions: Sequence[AnyCondition], dofs: BoundaryDofs) -> None:
    """Raise an error if one condition covers both outer and interface facets. Collective."""
    comm = dofs.V.mesh.comm
    outer = dofs.facets.side == 0
    for condition in conditions:
        mask = condition.mask if isinstance(condition, Condition) else _covered(condition, dofs)
        if anywhere(comm, mask & outer) and anywhere(comm, mask & ~outer):
            raise ValueError(
                "A condition covers both outer facets and those of an interface. DOLFINx counts "
                "the interfaces that split_regions has cut as exterior, so exterior_facet_indices "
                "and locate_entities_boundary find them too. Take the facets from "
                "boundary.outer_facets. To constrain an interface too, give it a separate "
                "condition."
            )


def warn_if_one_side_is_constrained(
    by_dolfinx: Array, constrained: Array, interface: Interface
) -> None:
    """Warn if DOLFINx constrains one side of an interface and nothing constrains the other.

    Collective. Constraining all dofs outside a region is the usual way to solve on that region
    alone. But on a cut mesh, those dofs include duplicates of the region's own dofs.

    Args:
        by_dolfinx: Marks where DOLFINx's conditions apply, ``(components, facets)``.
        constrained: Marks where any Dirichlet condition applies, in the same shape.
        interface: The sides of the cut.
    """
    alone = by_dolfinx.T[interface.index] & ~interface.across(constrained.T[interface.index])
    if anywhere(interface.facets.mesh.comm, alone):
        warn(
            "A dolfinx.fem.dirichletbc fixes one side of an interface, and continuity then "
            "constrains the other side too. If you intend that, add a pefem_dolfinx.dirichletbc on "
            "the interface's facets. To leave a region out, solve on a submesh with its own "
            "TrueBoundary."
        )


def _covered(bc: fem.DirichletBC, dofs: BoundaryDofs) -> Array:
    """Return a mask of the facets that a DOLFINx condition was meant for. Collective."""
    by_dolfinx = dofs.sum([(bc.dof_indices()[0], 1.0)]) > 0
    outer = dofs.facets.side == 0
    covered = np.zeros_like(outer)
    facet_only = np.zeros_like(outer)
    for component in (
        component for field in continuous_fields(dofs.V) for component in field.slots
    ):
        at = dofs.on(component, np.s_[:])
        on_outer, on_sides = (dofs.sum([(at[some], 1.0)]) > 0 for some in (outer, ~outer))
        # Skip facets whose dofs all lie where an interface meets the outer boundary: they are
        # constrained only by accident.
        constrained = by_dolfinx[at].all(1) & ~(on_outer & on_sides)[at].all(1)
        covered |= constrained
        facet_only |= constrained & ~by_dolfinx[
            dofs.in_cells(component, np.arange(len(outer)))
        ].all(1)
    # If the condition constrains the whole cell at each of its interface facets, then it was meant
    # for a region and not for facets.
    return covered & anywhere(dofs.V.mesh.comm, facet_only & ~outer)
