"""The dofs of one space on the exterior facets, and sums over the ranks that share them."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..._boundary.facets import Facets
from ..._extension.fields import Field, PiolaField, dofs, field_of, piola_fields
from ..._support.arrays import Array
from ..._support.parallel import accumulate
from ..algebra.duplicated_dofs import DuplicatedDofs
from ..terms.measures import Rule, facet_rule


class BoundaryDofs:
    """Finds the dofs of one space on exterior facets, and sums values at dofs over the ranks.

    A dof is an index into a function's array. The owned dofs come first, then the ghosts.

    Attributes:
        owned: The number of owned dofs.
        size: The number of owned and ghost dofs.
        duplicates: On a cut mesh, the duplicated dofs of the fields that are continuous across the
            cut. Otherwise ``None``.
    """

    def __init__(
        self, V: fem.FunctionSpace, facets: Facets, duplicates: DuplicatedDofs | None
    ) -> None:
        self.V = V
        self.facets = facets
        self.duplicates = duplicates
        index_map = V.dofmap.index_map
        bs = V.dofmap.index_map_bs
        self.owned = index_map.size_local * bs
        self.size = self.owned + index_map.num_ghosts * bs

    def on(self, component: int, index: Array | slice) -> Array:
        """Return the dofs of one component on the given facets, ``(facets, nodes)``."""
        field = field_of(self.V.ufl_element(), component)
        nodes = field.facet_nodes[self.facets.local[index]]
        positions = field.cell_dofs(nodes, field.slots[component])
        return dofs(self.V, self.facets.cells[index], positions)

    def in_cells(self, component: int, index: Array) -> Array:
        """Return the dofs of one component in the given facets' cells, ``(facets, nodes)``."""
        field = field_of(self.V.ufl_element(), component)
        positions = field.cell_dofs(np.arange(field.element.dim), field.slots[component])
        return dofs(self.V, self.facets.cells[index], positions[None])

    def masses(self, field: Field, rule: Rule, index: Array) -> Array:
        """Compute ``∫ φ²`` over the given facets, ``(facets, nodes)``.

        This approximates the diagonal of the condition's term ``C``.
        """
        if isinstance(field, PiolaField):  # its rows are the element's dofs, so the diagonal is 1
            return np.ones(field.facet_nodes[self.facets.local[index]].shape)
        s, w = facet_rule(rule, self.facets.tdim - 1, rule.degree)
        values = field.traces(s, False)[1][:, :, 0]  # (local facets, points, nodes)
        return self.facets.jacobian[index, None] * (w @ values**2)[self.facets.local[index]]

    def by_entity(self, values: Array) -> Array:
        """Average values over each edge and face of the H(curl) and H(div) fields. Collective.

        DOLFINx's dof transformations mix the rows of such an entity, so they need a common scale.
        """
        for field in piola_fields(self.V.ufl_element()):
            at = self.on(min(field.slots), np.s_[:])
            means = np.einsum("fij,fj->fi", field.entity_means[self.facets.local], values[at])
            count = self.sum([(at, 1.0)])
            values = np.where(count > 0, self.sum([(at, means)]) / np.maximum(count, 1), values)
        return values

    def over_duplicates(self, values: Array) -> Array:
        """Return, for each dof, the sum of the values at all its duplicates. Collective."""
        return values if self.duplicates is None else self.duplicates.total(values)

    def sum(self, contributions: Sequence[tuple[Array, Array | float]]) -> Array:
        """Sum ``(dofs, values)`` pairs over all ranks, into one value for each dof. Collective."""
        at = [np.ravel(where) for where, _ in contributions]
        values = [np.broadcast_to(value, where.shape).ravel() for where, value in contributions]
        return accumulate(
            self.V.dofmap.index_map,
            np.concatenate([np.zeros(0, np.int64), *at]),
            np.concatenate([np.zeros(0), *values]),
            self.V.dofmap.index_map_bs,
        )
