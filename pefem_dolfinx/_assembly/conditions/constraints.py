"""The one mechanism for all conditions.

With ``R`` the rows of the user's form, the system becomes ``(I − Q) R + θ Q C``. ``C`` is the facet
term ``∫ P (E u(η) − g(η))·v`` of each condition, ``Q`` projects on the directions that they
constrain at each node, and θ gives each row the size of the one that it replaces.

On a cut mesh, ``I − Q`` first adds the rows of a dof's copies into that of their lead. Then every
copy that no condition holds gets a tie, ``θ ∫ [E u(η)] v``. The ties of a dof add up to zero, so
the lead's changes no solution. It gives that row the diagonal that iterative solvers need.
"""

from collections.abc import Collection, Container, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._boundary.facets import tag_values
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field
from ..._extension.jets import Jets
from ..._extension.points import CellPoints
from ..._kernels import bridge
from ..._pointwise import Jet, Key
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective, distinct, gathered, total
from ..algebra.duplicated_dofs import DuplicatedDofs
from ..algebra.layout import MatrixBlock, zeros
from ..terms.contraction import contraction, in_reference_components, rows_of
from ..terms.measures import Batch, Measures, Tested
from ..terms.steps import Coefficients, KeptSteps, Spaces, Step, Target
from .condition import AnyCondition, Condition
from .continuity import ContinuityConstraints
from .cut_facets import check_outer_or_interface, warn_if_one_side_is_fixed
from .dofs import BoundaryDofs
from .dolfinx_bcs import DolfinxConditions
from .parts import ConditionPart, directional_parts, whole_parts
from .projector import projector


class Theta(NamedTuple):
    """The scales of the rows of one space."""

    conditions: Array
    continuity: Array


def is_on(V: fem.FunctionSpace, condition: AnyCondition) -> bool:
    """Whether a condition is on this space or a part of it."""
    return bridge.contains(
        V, condition.V if isinstance(condition, Condition) else condition.function_space
    )


def _for_values(batch: Batch, side: Array) -> CellPoints:
    """The points of a batch. Both sides of an interface get the normal of the side ``"+"``."""
    points = batch.points
    minus = side[batch.index, None] < 0
    if not minus.any():
        return points
    assert points.normal is not None
    normal = np.where(minus, -points.normal, points.normal)
    return CellPoints(points.mesh, points.cells, points.x, normal, points.local, batch.s)


class Constraints:
    """The conditions on one space. Arrays over dofs include the ghosts. Collective to make.

    Attributes:
        conditions: Ours and DOLFINx's.
        fixed: DOLFINx's.
        parts: Ours.
        directional: Those of the parts whose directions turn with the normal.
        constrained: Where a whole component is constrained, ``(components, facets)``.
        Q: See the module. It leaves the sum over copies to :meth:`join`.
        duplicates: The copies of the ``joined`` fields' dofs, if the mesh is cut and there are any.
        continuity: Their ties.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[AnyCondition],
        measures: Measures,
        joined: Sequence[Field] = (),
    ) -> None:
        self.V = V
        self.conditions = tuple(conditions)
        self._measures = measures
        eta = measures.boundary.eta
        interface = measures.boundary.interface
        self.duplicates = DuplicatedDofs(V, joined, interface) if interface and joined else None
        self.dofs = BoundaryDofs(V, measures.facets, self.duplicates)
        if interface is not None:
            check_outer_or_interface(conditions, self.dofs)
        ours = [c for c in conditions if isinstance(c, Condition)]
        self.fixed = DolfinxConditions(
            [c for c in conditions if c not in ours], self.dofs, eta.curved
        )
        self.constrained = np.zeros_like(self.fixed.constrained)
        self._whole = whole_parts(V, ours, self.constrained)
        self.directional = directional_parts(V, ours, interface)
        self.parts = self._whole + self.directional
        self.constrained |= self.fixed.constrained
        if interface is not None and self.fixed.bcs:
            warn_if_one_side_is_fixed(self.fixed.constrained, self.constrained, interface)
        whole_mass = np.where(self.fixed.mask, 1.0, self._masses(self._whole))
        self.Q = projector(self.dofs, whole_mass > 0, self.directional, eta)
        directional_mass = self.dofs.over_duplicates(self._masses(self.directional))
        self._mass = np.where(self.Q.replaced, whole_mass, directional_mass)
        self.continuity = (
            ContinuityConstraints(self.dofs, whole_mass > 0, measures) if self.duplicates else None
        )
        self._vector_steps = KeptSteps()
        self._matrix_steps = KeptSteps()
        self._theta = np.zeros(0)  # which the steps for a matrix were made with

    @property
    def boundary(self) -> BoundaryRecord:
        """Where the conditions hold."""
        return self._measures.boundary

    @property
    def change_rows(self) -> bool:
        """Whether there is any condition or tie."""
        return bool(self.conditions or self.duplicates)

    @property
    def reached(self) -> Array:
        """The dofs whose rows they change."""
        return (
            self.Q.reached if self.duplicates is None else self.Q.reached | self.duplicates.doubled
        )

    @cached_property
    def owned_reached(self) -> Array:
        """The numbers of the owned ones among them."""
        return np.flatnonzero(self.reached[: self.dofs.owned])

    @property
    def scaled(self) -> Array:
        """The dofs whose rows hold a condition, and so need its θ."""
        return self._mass > 0

    def enclosed_regions(self) -> list[Array]:
        """If a condition is on an interface, the cells of each region. Collective."""
        boundary = self._measures.boundary
        comm = self.V.mesh.comm
        covered = np.any([*self.constrained, *(part.mask for part in self.directional)], axis=0)
        if boundary.interface is None or not anywhere(comm, covered[boundary.interface.index]):
            return []
        assert boundary.markings.cell_tags is not None
        tags = tag_values(boundary.markings.cell_tags, np.arange(len(self.V.dofmap.list)))
        return [np.flatnonzero(tags == tag) for tag in sorted(distinct(comm, tags))]

    def join(self, r: Array) -> Array:
        """Add up the owned entries of copies in their lead's, and return ``r``. Collective."""
        if self.duplicates is not None:
            self.duplicates.add_up(r)
        return r

    def _masses(self, parts: Sequence[ConditionPart]) -> Array:
        """``∫ φ²`` over the facets of the parts."""
        contributions = []
        for part in parts:
            mass = self.dofs.masses(part.field, part.condition.rule(part.field), part.mask)
            slots = {part.field.slots[c]: c for c in part.components}
            contributions += [(self.dofs.on(c, part.mask), mass) for c in slots.values()]
        return self.dofs.sum(contributions) if parts else np.zeros(self.dofs.size)

    def sizes(self, diagonal: Array) -> Array:
        """The size of each constrained row, from a diagonal on the owned dofs. Collective."""
        comm = self.V.mesh.comm
        size = self.dofs.over_duplicates(np.abs(diagonal))[: self.dofs.owned]
        typical = total(comm, size) / max(total(comm, size > 0), 1) or 1.0
        doubled = self.duplicates is not None and self.duplicates.doubled
        rows = np.flatnonzero((self.scaled | doubled)[: self.dofs.owned])
        sizes = self.dofs.sum([(rows, np.where(size[rows] > 1e-14 * typical, size[rows], typical))])
        return self.dofs.by_entity(sizes)

    def theta(self, sizes: Array) -> Theta:
        """Both scales for rows of these sizes."""
        return Theta(
            self.scales(sizes), self.continuity.scales(sizes) if self.continuity else sizes[:0]
        )

    def scales(self, sizes: Array) -> Array:
        """θ of the conditions, for rows of these sizes."""
        theta = np.divide(sizes, self._mass, out=np.ones(len(sizes)), where=self._mass > 0)
        return self.evened(theta)

    def evened(self, theta: Array) -> Array:
        """θ with one value for the turning rows of each node, so that it commutes with ``Q``."""
        theta = theta.copy()
        turned = self.Q.turned
        free = ~self.Q.replaced[turned]  # (nodes, gdim)
        mean = (theta[turned] * free).sum(1) / np.maximum(free.sum(1), 1)
        theta[turned] = np.where(free, mean[:, None], theta[turned])
        return theta

    def add_directional(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ Q C`` of the turning conditions to a matrix, not yet joined. Collective."""
        theta = theta if self.duplicates is None else self.duplicates.of_primary(theta)
        with collective(self.V.mesh.comm):
            self._add_parts(A, self.directional, theta)

    def add_whole(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ C`` of the other conditions. Collective."""
        with collective(self.V.mesh.comm):
            self._add_parts(A, self._whole, theta)
            rows = np.flatnonzero(self.fixed.mask[: self.dofs.owned])[:, None]
            if len(rows):
                at = rows.astype(PETSc.IntType)
                A.local.setValuesLocalRCV(at, at, theta[rows], addv=True)

    def _add_parts(self, A: MatrixBlock, parts: Sequence[ConditionPart], theta: Array) -> None:
        if parts and self._measures.keep and not np.array_equal(theta, self._theta):
            self._matrix_steps = KeptSteps()
            self._theta = theta.copy()
        for part, batch in self._batches(parts):
            trial: list[Coefficients] = [{(Jet(1, c, ()),): 1.0} for c in part.components]
            self._add(A, [self.V, self.V], part, batch, trial, theta)

    def misfit(
        self,
        u: fem.Function | None,
        *,
        data: bool = True,
        only: Container[AnyCondition] | None = None,
    ) -> Array:
        """``Q (c − C u)``, where ``C u = c`` are the conditions. Collective.

        Args:
            u: A function that has been loaded, or ``None`` for zero.
            data: Whether to take ``c`` at all.
            only: If given, of our conditions these alone count.
        """
        whole, directional = (
            [part for part in parts if only is None or part.condition in only]
            for parts in (self._whole, self.directional)
        )
        if self.duplicates is None:
            values = self._misfit(whole + directional, u, data)
        else:
            joined = self.duplicates.total(self._misfit(directional, u, data)) if directional else 0
            values = self._misfit(whole, u, data) + joined * ~self.duplicates.is_secondary
        if data:
            self.fixed.set(values)
        if u is not None:
            values[self.fixed.mask] -= u.x.array[self.fixed.mask]
        return values

    def _misfit(self, parts: Sequence[ConditionPart], u: fem.Function | None, data: bool) -> Array:
        result = zeros(self.V)
        if not parts:
            return result.array
        with collective(self.V.mesh.comm):
            for part, batch in self._batches(parts):
                g = part.condition.target(_for_values(batch, self.dofs.facets.side))
                differences: list[Coefficients] = []
                jets = Jets(batch.points)
                for c, position in zip(part.components, part.positions, strict=True):
                    extension = 0.0 if u is None else jets(u, c, ())
                    differences.append({(): data * g[position] - extension})
                self._add(result.array, [self.V], part, batch, differences, None)
        return gathered(result)

    def _batches(self, parts: Sequence[ConditionPart]) -> Iterator[tuple[ConditionPart, Batch]]:
        for part in parts:
            rule = part.condition.rule(part.field)
            index = np.flatnonzero(part.mask)
            yield from ((part, batch) for batch in self._measures.batches(rule, index))

    def _add(
        self,
        target: Target,
        spaces: list[fem.FunctionSpace],
        part: ConditionPart,
        batch: Batch,
        w: Sequence[Coefficients],
        theta: Array | None,
    ) -> None:
        """Add ``θ Q ∫ P w·v``. ``w`` has, for each component, its coefficients by trial key.

        A vector has no θ.
        """
        kept = self._vector_steps if theta is None else self._matrix_steps
        for j, values in enumerate(_tested(part, batch, w)):
            values = in_reference_components(values, spaces, batch.points)
            make = partial(self._steps, spaces, part, batch, values, j, theta)
            for step in kept.of(batch, (id(part), j), make):
                step.add(target, values)

    def _steps(
        self,
        spaces: Spaces,
        part: ConditionPart,
        batch: Batch,
        keys: Collection[Key],
        j: int,
        theta: Array | None,
    ) -> Iterator[Step]:
        """Those of the term ``j`` from :func:`_tested`, which have ``θ Q`` in them."""
        dofs = np.array([self.dofs.on(c, batch.index) for c in part.components])
        if part.directions is None:  # Q is the identity, unless DOLFINx has the row
            tested = Tested.ESSENTIAL
            Q = ~self.fixed.mask[dofs]
        else:
            blocks = self.Q.blocks[self.Q.node_of[dofs[0]]]  # (facets, nodes, gdim, gdim)
            tested = Tested.PLAIN
            Q = np.moveaxis(blocks[..., j], 2, 0)
        scale = dict(zip(part.components, Q if theta is None else theta[dofs] * Q, strict=True))
        return contraction(spaces, batch, rows_of(self.V, batch, keys, tested, scale=scale))


def _tested(part: ConditionPart, batch: Batch, w: Sequence[Coefficients]) -> Iterator[Coefficients]:
    """The coefficients of ``P w·v``: all at once if ``P`` is the identity, or else row by row."""
    tests = [Jet(0, c, ()) for c in part.components]
    if part.directions is None:
        yield {(v, *key): w_i[key] for v, w_i in zip(tests, w, strict=True) for key in w_i}
        return
    assert batch.points.normal is not None
    for P_j in part.directions.projector(batch.points.normal):  # it goes into all rows of a node
        projected: Coefficients = {}
        for P_jk, w_k in zip(P_j, w, strict=True):
            for key, value in w_k.items():
                projected[key] = projected.get(key, 0.0) + P_jk * value
        yield {(v, *key): value for v in tests for key, value in projected.items()}
