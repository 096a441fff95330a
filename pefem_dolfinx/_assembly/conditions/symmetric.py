"""How conditions enter the symmetric form. This is the twin of :mod:`.constraints`.

A condition is *strong* on the facets that lie in their flat face, if it constrains whole components
there. It then sets dof values, as a condition of DOLFINx does. On all other facets it is *weak*: it
changes no row, and acts through the jump ``P (E u − g)`` in the terms of each form. A joint
is always weak.
"""

from collections.abc import Collection, Sequence

import numpy as np
from dolfinx import fem

from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, field_of
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._support import simplex
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective
from ..joints.joint import Joint
from ..joints.periodic import Periodic
from ..symmetric.lengths import lengths_of
from ..symmetric.measures import SymmetricMeasures
from ..terms.measures import Measures
from .condition import AnyCondition, Condition, DirectionalCondition
from .constraints import Constraints
from .dofs import BoundaryDofs
from .dolfinx_bcs import DolfinxConditions
from .parts import ConditionPart, directional_parts, whole_parts

_ALIGNED = 1e-10  # a normal is along an axis if its other components are below this
# The penalty across a period slows a smoother as one that is just too stiff does on a wall.
_ACROSS_A_PERIOD = 1.01


def strong_facets(condition: Condition, boundary: BoundaryRecord) -> Array:
    """Return a mask of the exterior facets on which the condition would be strong."""
    flat = ~boundary.eta.curved & (not isinstance(condition, Joint))
    if not isinstance(condition, DirectionalCondition):
        return flat
    return flat & ((np.abs(boundary.facets.n_h) > _ALIGNED).sum(0) == 1)


def is_weak(condition: AnyCondition, boundary: BoundaryRecord) -> bool:
    """Return whether a condition is weak on any facet. Collective."""
    if not isinstance(condition, Condition):
        return False
    return anywhere(boundary.mesh.comm, condition.mask & ~strong_facets(condition, boundary))


class SymmetricConstraints(Constraints):
    """The conditions on one space of the symmetric form. Construction is collective.

    ``Q`` selects the dofs of the strong conditions. There are no directional rows and no
    continuity constraints.

    Attributes:
        constrained: Marks the facets on which a whole component is constrained, strongly or weakly,
            ``(components, facets)``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[AnyCondition],
        measures: Measures,
        multipliers: Collection[Field],
    ) -> None:
        ours = [c for c in conditions if isinstance(c, Condition) and not isinstance(c, Joint)]
        whole = np.zeros((V.value_size, len(measures.facets)), dtype=bool)
        interface = measures.boundary.interface
        self._declared = directional_parts(V, ours, interface) + whole_parts(V, ours, whole)
        super().__init__(V, conditions, measures, (), multipliers)
        self.constrained |= whole

    @property
    def declared(self) -> Sequence[ConditionPart]:
        return self._declared

    def wall_stiffness(self, k: int) -> Array:
        assert isinstance(self._measures, SymmetricMeasures)
        topology = self.boundary.mesh.topology
        owned = topology.index_map(topology.dim).size_local
        stiffness = lengths_of(self._measures, k).stiffness[:owned].copy()
        for periodic in (joint for joint in self.joints if isinstance(joint, Periodic)):
            np.maximum.at(stiffness, self.dofs.facets.cells[periodic.covered], _ACROSS_A_PERIOD)
        return stiffness

    def _divided(
        self, conditions: Sequence[AnyCondition]
    ) -> tuple[list[Condition], DolfinxConditions]:
        theirs = [c for c in conditions if not isinstance(c, Condition)]
        return [], StrongConditions(theirs, self.declared, self.dofs, self.boundary)


class EnforcedConstraints(SymmetricConstraints):
    """The same conditions with rows for the weak ones too, for making a function obey them."""

    def _divided(
        self, conditions: Sequence[AnyCondition]
    ) -> tuple[list[Condition], DolfinxConditions]:
        ours = [c for c in conditions if isinstance(c, Condition)]
        return ours, super()._divided(conditions)[1]


class StrongConditions(DolfinxConditions):
    """DOLFINx's conditions, with the strong parts of this package's. Construction is collective.

    The boundary value is interpolated on each facet, and averaged where facets share a dof.
    """

    def __init__(
        self,
        bcs: Sequence[fem.DirichletBC],
        parts: Sequence[ConditionPart],
        dofs: BoundaryDofs,
        boundary: BoundaryRecord,
    ) -> None:
        super().__init__(bcs, dofs, boundary.eta.curved)
        self._dofs = dofs
        # For each part: the facets of each of its components, among the facets of its points.
        self._parts: list[tuple[ConditionPart, Array, CellPoints, Array]] = []
        taken = np.zeros_like(self.constrained)
        for part in reversed(parts):  # a Dirichlet condition overrides a directional one
            mask = boundary.interface.with_twins(part.mask) if boundary.interface else part.mask
            index = np.flatnonzero(mask & strong_facets(part.condition, boundary))
            applies = ~taken[np.ix_(part.components, index)]
            if part.directions is not None:
                P = part.directions.projector(dofs.facets.n_h[:, index, None])
                applies &= np.einsum("iifp->if", P) > 0.5
            taken[np.ix_(part.components, index)] |= applies
            if len(index):
                self._parts.append((part, index, self._lattice(part, index), applies))
        self.constrained |= taken
        self._count = dofs.sum([(dofs.on(c, on), 1.0) for c, on in enumerate(taken) if on.any()])
        self._has_values = anywhere(dofs.V.mesh.comm, taken)
        self.mask = self.mask | (self._count > 0)
        self.is_empty = self.is_empty and not self._has_values

    def _lattice(self, part: ConditionPart, index: Array) -> CellPoints:
        """Return the interpolation points on some facets, with the normal of the side ``"+"``."""
        facets = self._dofs.facets
        s = simplex.lattice(facets.tdim - 1, part.field.degree)
        n = facets.n_h[:, index, None] * np.where(facets.side[index, None] < 0, -1, 1)
        x = facets.xi(index, s)
        return CellPoints(facets.mesh, facets.cells[index], x, n, facets.local[index], s)

    def write(self, x: Array) -> None:
        if self._has_values:
            with collective(self._dofs.V.mesh.comm):
                found = [pair for strong in self._parts for pair in self._interpolated(*strong)]
            sums = self._dofs.sum([(np.zeros(0, np.int64), SCALAR.type(0)), *found])
            np.divide(sums, self._count, out=x, where=self._count > 0)
        self.set(x)

    def _interpolated(
        self, part: ConditionPart, index: Array, points: CellPoints, applies: Array
    ) -> list[tuple[Array, Array]]:
        """Return pairs of dofs and their values, both ``(facets, nodes)``, for one part."""
        assert points.s is not None
        g = part.condition.target(part.condition.value, points)
        found = []
        for component, position, some in zip(part.components, part.positions, applies, strict=True):
            field = field_of(self._dofs.V.ufl_element(), component)
            to_nodes = field.interpolators(points.s)[points.local]  # (facets, nodes, points)
            values = np.einsum(
                "fnp,fp->fn", to_nodes, np.broadcast_to(g[position], points.x.shape[1:])
            )
            found.append((self._dofs.on(component, index[some]), values[some]))
        return found
