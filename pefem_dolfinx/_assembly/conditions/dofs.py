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
    """A dof is an entry of a function's array. The owned ones come first, then the ghosts.

    Attributes:
        owned: The number of owned dofs.
        size: The number with the ghosts.
        duplicates: On a cut mesh, the copies of the dofs of the fields that are joined.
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
        """The dofs of one component on some facets, ``(facets, nodes)``."""
        field = field_of(self.V.ufl_element(), component)
        nodes = field.facet_nodes[self.facets.local[index]]
        positions = field.cell_dofs(nodes, field.slots[component])
        return dofs(self.V, self.facets.cells[index], positions)

    def in_cells(self, component: int, index: Array) -> Array:
        """Those in the cells of the facets, ``(facets, nodes)``."""
        field = field_of(self.V.ufl_element(), component)
        positions = field.cell_dofs(np.arange(field.element.dim), field.slots[component])
        return dofs(self.V, self.facets.cells[index], positions[None])

    def masses(self, field: Field, rule: Rule, index: Array) -> Array:
        """``∫ φ²`` over some facets, ``(facets, nodes)``: the diagonal of ``C``, near enough."""
        if isinstance(field, PiolaField):  # whose rows are its own dofs
            return np.ones(field.facet_nodes[self.facets.local[index]].shape)
        s, w = facet_rule(rule, self.facets.tdim - 1, rule.degree)
        values = field.traces(s, False)[1][:, :, 0]  # (local facets, points, nodes)
        return self.facets.jacobian[index, None] * (w @ values**2)[self.facets.local[index]]

    def by_entity(self, values: Array) -> Array:
        """Values with one mean for each edge and face of a Piola-mapped field. Collective.

        DOLFINx mixes the rows of such an entity, so they must have one scale.
        """
        for field in piola_fields(self.V.ufl_element()):
            at = self.on(min(field.slots), np.s_[:])
            means = np.einsum("fij,fj->fi", field.entity_means[self.facets.local], values[at])
            count = self.sum([(at, 1.0)])
            values = np.where(count > 0, self.sum([(at, means)]) / np.maximum(count, 1), values)
        return values

    def over_duplicates(self, values: Array) -> Array:
        """For each dof, the sum of the values at all its copies. Collective."""
        return values if self.duplicates is None else self.duplicates.total(values)

    def sum(self, contributions: Sequence[tuple[Array, Array | float]]) -> Array:
        """Add up pairs of dofs and values over all ranks, to a value for each dof. Collective."""
        at = [np.ravel(where) for where, _ in contributions]
        values = [np.broadcast_to(value, where.shape).ravel() for where, value in contributions]
        return accumulate(
            self.V.dofmap.index_map,
            np.concatenate([np.zeros(0, np.int64), *at]),
            np.concatenate([np.zeros(0), *values]),
            self.V.dofmap.index_map_bs,
        )
