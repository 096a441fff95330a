"""DOLFINx's own Dirichlet conditions. They set dof values, so their rows of ``C`` are unit rows."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..._extension.fields import fields
from ..._support.arrays import Array
from ..._support.parallel import total
from ..._support.reporting import warn
from .dofs import BoundaryDofs


class DolfinxConditions:
    """The ``dolfinx.fem.DirichletBC`` objects on one space. Construction is collective.

    Attributes:
        is_empty: Whether no dof is constrained on any rank.
        mask: Marks the dofs that they constrain, ghosts included.
        constrained: Marks the facets on which they constrain all dofs of a component,
            ``(components, facets)``.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], dofs: BoundaryDofs, curved: Array) -> None:
        self.bcs = bcs
        self.is_empty = not bcs
        self.mask = np.zeros(dofs.size, dtype=bool)
        self.constrained = np.zeros((dofs.V.value_size, len(dofs.facets)), dtype=bool)
        if not bcs:
            return
        self.mask = dofs.sum([(bc.dof_indices()[0], 1.0) for bc in bcs]) > 0
        loses_order = np.zeros(len(dofs.facets), dtype=bool)
        for field in fields(dofs.V.ufl_element()):
            for component in field.slots if field.facet_nodes.size else ():
                self.constrained[component] = self.mask[dofs.on(component, np.s_[:])].all(1)
                loses_order |= self.constrained[component] & curved & (field.degree > 1)
        if count := total(dofs.V.mesh.comm, loses_order):
            warn(
                f"A dolfinx.fem.dirichletbc covers {count} curved facets. It is imposed on the "
                "straight mesh, so the solution loses its order and converges only as h². "
                "Use pefem_dolfinx.dirichletbc(value, facets, V) there."
            )

    def set(self, x: Array) -> None:
        """Write the values of DOLFINx's conditions into an array of dofs."""
        for bc in self.bcs:
            bc.set(x)

    def write(self, x: Array) -> None:
        """Write the value of each dof in :attr:`mask` into an array of dofs. Collective."""
        self.set(x)
