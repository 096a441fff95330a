"""Refuse a condition that takes a cut for a part of the outer boundary.

DOLFINx counts both sides of the cut among the exterior facets, so the usual ways to find "the whole
boundary" now hold the interface too.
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
    """Collective."""
    comm = dofs.V.mesh.comm
    outer = dofs.facets.side == 0
    for condition in conditions:
        mask = condition.mask if isinstance(condition, Condition) else _covered(condition, dofs)
        if anywhere(comm, mask & outer) and anywhere(comm, mask & ~outer):
            raise ValueError(
                "A condition covers both outer facets and those of an interface. DOLFINx counts "
                "the interfaces that split_regions has cut as exterior, so exterior_facet_indices "
                "and locate_entities_boundary find them too. Take the facets from "
                "boundary.outer_facets; if an interface is meant to be held, give it a condition "
                "of its own."
            )


def warn_if_one_side_is_fixed(fixed: Array, constrained: Array, interface: Interface) -> None:
    """Warn where DOLFINx fixes a side, and nothing its twin. Collective.

    Both masks have the shape ``(components, facets)``. Fixing the dofs outside a region is the
    usual way to leave the rest out, and on a cut mesh those hold copies of the region's own.
    """
    alone = fixed.T[interface.index] & ~interface.across(constrained.T[interface.index])
    if anywhere(interface.facets.mesh.comm, alone):
        warn(
            "A dolfinx.fem.dirichletbc fixes one side of an interface, and so holds the other side "
            "too. If that is meant, add pefem_dolfinx.dirichletbc on the interface's facets. To "
            "leave a region out, solve on a submesh with a boundary of its own."
        )


def _covered(bc: fem.DirichletBC, dofs: BoundaryDofs) -> Array:
    """The facets that one of DOLFINx's conditions was made for. Collective."""
    fixed = dofs.sum([(bc.dof_indices()[0], 1.0)]) > 0
    outer = dofs.facets.side == 0
    covered = np.zeros_like(outer)
    beyond = np.zeros_like(outer)
    for component in (
        component for field in continuous_fields(dofs.V) for component in field.slots
    ):
        at = dofs.on(component, np.s_[:])
        on_outer, on_sides = (dofs.sum([(at[some], 1.0)]) > 0 for some in (outer, ~outer))
        # A facet whose dofs all lie where an interface meets a wall is held by accident.
        constrained = fixed[at].all(1) & ~(on_outer & on_sides)[at].all(1)
        covered |= constrained
        beyond |= constrained & ~fixed[dofs.in_cells(component, np.arange(len(outer)))].all(1)
    # A condition that holds the whole cell of each of its sides was made for a region.
    return covered & anywhere(dofs.V.mesh.comm, beyond & ~outer)
