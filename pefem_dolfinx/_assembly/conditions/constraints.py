"""The mechanism by which all conditions and continuity constraints enter the system.

Let ``R`` be the rows of the user's form. The system becomes ``(I − Q) R + θ Q C``, where

- ``C`` is the facet term ``∫ P (E u(η) − g(η))·v`` of each condition,
- ``Q`` projects on the directions that the conditions constrain at each node, and
- θ scales each new row to the magnitude of the row that it replaces.

On a cut mesh, ``I − Q`` first adds the rows of secondary dofs to the row of their primary dof. Then
each duplicated dof that no condition constrains gets a continuity constraint, ``θ ∫ [E u(η)] v``.
The continuity constraints of a dof's duplicates add up to zero, so the one in the primary dof's row
does not change the solution. It gives that row the diagonal that iterative solvers need.

Periodic conditions and sliding joints add a part to ``Q`` that spans several nodes, which
:mod:`..joints.linked_rows` describes.
"""

from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._boundary.facets import tag_values
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, fields
from ..._extension.jets import Jets
from ..._extension.points import CellPoints
from ..._kernels import bridge
from ..._pointwise import Jet, Key
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective, distinct, sum_ghosts, total
from ..algebra.duplicated_dofs import DuplicatedDofs
from ..algebra.layout import MatrixBlock, zeros
from ..interior.cells import field_dofs
from ..joints.joint import Joint, check_no_overlap
from ..joints.linked_rows import LinkedRows
from ..joints.links import links_of
from ..joints.periodic import Periodic
from ..joints.unbonded import Unbonded, bonds_of
from ..terms.contraction import contraction, in_reference_components, rows_of
from ..terms.measures import Batch, Measures, Tested
from ..terms.steps import Coefficients, KeptSteps, Spaces, Step, Target
from .condition import AnyCondition, Condition
from .continuity import ContinuityConstraints
from .cut_facets import check_outer_or_interface, warn_if_one_side_is_constrained
from .dofs import BoundaryDofs
from .dolfinx_bcs import DolfinxConditions
from .parts import ConditionPart, directional_parts, whole_parts
from .projector import projector


class Theta(NamedTuple):
    """The scale factors θ for the rows of one space.

    Attributes:
        conditions: For each dof, the factor of its boundary condition.
        continuity: For each dof, the factor of its continuity constraint. Empty if the space has no
            such constraints.
    """

    conditions: Array
    continuity: Array


def is_on(V: fem.FunctionSpace, condition: AnyCondition) -> bool:
    """Return whether a condition is on ``V`` or on one of its subspaces."""
    return bridge.contains(
        V, condition.V if isinstance(condition, Condition) else condition.function_space
    )


def for_values(batch: Batch) -> CellPoints:
    """Return the points of a batch at which boundary values are evaluated.

    Both sides of an interface get the normal of the side ``"+"``.
    """
    points = batch.points
    minus = batch.facets.side[batch.index, None] < 0
    if not minus.any():
        return points
    assert points.normal is not None
    normal = np.where(minus, -points.normal, points.normal)
    return CellPoints(points.mesh, points.cells, points.x, normal, points.local, batch.s)


class Constraints:
    """The conditions and continuity constraints on one space. Construction is collective.

    Arrays over dofs include the ghosts. Periodic conditions leave out the fields in
    ``multipliers``, such as a pressure, which jump where a flux or a material does.

    Attributes:
        conditions: All conditions, from this package and from DOLFINx.
        dolfinx_bcs: The conditions from DOLFINx.
        parts: The conditions from this package, split by field.
        directional: The parts that are slip or tangential constraints.
        constrained: Marks the facets on which a whole component is constrained,
            ``(components, facets)``.
        Q: The projector of the module's docstring. It omits the sum over duplicated dofs, which
            :meth:`join` computes.
        joints: The periodic conditions and the unbonded joints among the conditions.
        bonds: For each ``joined`` field, where it is continuous across the cut.
        duplicates: The duplicated dofs of those fields, on the facets where they are continuous in
            all components. ``None`` if there are none.
        links: The constraints of the joints.
        continuity: The continuity constraints of the duplicated dofs, or ``None``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[AnyCondition],
        measures: Measures,
        joined: Sequence[Field] = (),
        multipliers: Collection[Field] = (),
    ) -> None:
        self.V = V
        self._multipliers = multipliers
        self.conditions = tuple(conditions)
        self._measures = measures
        eta = measures.boundary.eta
        interface = measures.boundary.interface
        self.joints = [c for c in conditions if isinstance(c, Joint)]
        self._check_joints()
        self.bonds = {f: bonds_of(V, f, conditions, self.boundary) for f in joined if interface}
        self.duplicates = self._duplicates()
        self.dofs = BoundaryDofs(V, measures.facets, self.duplicates)
        if interface is not None:
            check_outer_or_interface(conditions, self.dofs)
        on_true_boundary, self.dolfinx_bcs = self._divided(conditions)
        self.constrained = np.zeros_like(self.dolfinx_bcs.constrained)
        self.links = list(links_of(V, on_true_boundary, self.bonds, multipliers, measures))
        on_one_side = [c for c in on_true_boundary if not isinstance(c, Joint)]
        self._whole = whole_parts(V, on_one_side, self.constrained)
        self.directional = directional_parts(V, on_one_side, interface)
        self.parts = self._whole + self.directional
        self.constrained |= self.dolfinx_bcs.constrained
        if interface is not None and self.dolfinx_bcs.bcs:
            warn_if_one_side_is_constrained(
                self.dolfinx_bcs.constrained, self.constrained, interface
            )
        whole_mass = np.where(self.dolfinx_bcs.mask, 1.0, self._masses(self._whole))
        self.Q = projector(self.dofs, whole_mass > 0, self.directional, eta)
        directional_mass = self.dofs.over_duplicates(self._masses(self.directional))
        if self.links:
            linked = LinkedRows(self.links, self.dofs, self.Q)
            self.Q = replace(self.Q, linked=linked)
            directional_mass = directional_mass + linked.mass
        self._mass = np.where(self.Q.replaced, whole_mass, directional_mass)
        self.continuity = (
            ContinuityConstraints(self.dofs, whole_mass > 0, measures) if self.duplicates else None
        )
        self._vector_steps = KeptSteps()
        self._matrix_steps = KeptSteps()
        self._theta = np.zeros(0)  # the θ that is built into _matrix_steps

    def _check_joints(self) -> None:
        """Refuse the joints that do not suit the boundary or the other conditions."""
        for joint in self.joints:
            if isinstance(joint, Periodic):
                joint.check_turns_whole_vectors(self.V, joint.pairing(self.boundary))
            elif isinstance(joint, Unbonded):
                joint.sides(self.boundary)
        check_no_overlap(self.V, self.conditions, self.boundary.interface)

    def check_offsets(self) -> None:
        """Refuse a periodic offset on a field that is not linked. Collective."""
        for joint in (joint for joint in self.joints if isinstance(joint, Periodic)):
            joint.check_offset(self.V, self._multipliers, self.boundary)

    def _duplicates(self) -> DuplicatedDofs | None:
        """Return the duplicated dofs on the facets where a field is welded."""
        interface = self.boundary.interface
        welded = {
            field: interface.only(bonds.held.all(0)) if bonds.condition else interface
            for field, bonds in self.bonds.items()
            if interface and anywhere(self.V.mesh.comm, bonds.held.all(0))
        }
        return DuplicatedDofs(self.V, welded) if welded else None

    def _divided(
        self, conditions: Sequence[AnyCondition]
    ) -> tuple[list[Condition], DolfinxConditions]:
        """Return the conditions that replace rows by integrals, and those that set dof values."""
        ours = [c for c in conditions if isinstance(c, Condition)]
        theirs = [c for c in conditions if c not in ours]
        return ours, DolfinxConditions(theirs, self.dofs, self.boundary.eta.curved)

    @property
    def boundary(self) -> BoundaryRecord:
        """The true boundary on which the conditions are imposed."""
        return self._measures.boundary

    @property
    def declared(self) -> Sequence[ConditionPart]:
        """This package's conditions, split by field, whether or not they replace rows."""
        return self.parts

    @property
    def welded(self) -> list[Field]:
        """The fields that are continuous across the whole cut."""
        return [field for field, bonds in self.bonds.items() if bonds.condition is None]

    @property
    def unbonded(self) -> list[Unbonded]:
        """The joints that are not periodic conditions."""
        return [joint for joint in self.joints if isinstance(joint, Unbonded)]

    @property
    def phases(self) -> list[fem.Constant]:
        """The phases of the periodic conditions, on which all matrices depend."""
        return [joint.phase for joint in self.joints if isinstance(joint, Periodic)]

    @property
    def places(self) -> list[tuple[Sequence[int], Array]]:
        """The components and the mask of facets of each part and of each link."""
        linked = [(tuple(link.field.slots), link.pairing.signs != 0) for link in self.links]
        return [*((part.components, part.mask) for part in self.parts), *linked]

    @property
    def change_rows(self) -> bool:
        """Whether there is any condition or continuity constraint."""
        return bool(self.conditions or self.duplicates)

    @property
    def changed_rows(self) -> Array:
        """A mask of the dofs whose rows the constraints change."""
        return (
            self.Q.changed_rows
            if self.duplicates is None
            else self.Q.changed_rows | self.duplicates.is_duplicated
        )

    @property
    def scaled(self) -> Array:
        """A mask of the dofs whose rows contain a boundary condition, and so need its θ."""
        return self._mass > 0

    def wall_stiffness(self, k: int) -> Array | float:
        """Return how unusually stiff the penalty on each owned cell's walls is. Collective."""
        return 0.0

    def enclosed_regions(self) -> list[Array]:
        """Return each region's cells, or ``[]`` if no interface has a condition. Collective."""
        boundary = self._measures.boundary
        comm = self.V.mesh.comm
        covered = np.any([*self.constrained, *(part.mask for part in self.directional)], axis=0)
        if boundary.interface is None or not anywhere(comm, covered[boundary.interface.index]):
            return []
        assert boundary.markings.cell_tags is not None
        tags = tag_values(boundary.markings.cell_tags, np.arange(len(self.V.dofmap.list)))
        return [np.flatnonzero(tags == tag) for tag in sorted(distinct(comm, tags))]

    def join(self, r: Array) -> Array:
        """Move the owned entries of secondary dofs into those of their primary dofs. Collective.

        Changes ``r`` in place, and returns it.
        """
        if self.duplicates is not None:
            self.duplicates.add_up(r)
        return r

    def _masses(self, parts: Sequence[ConditionPart]) -> Array:
        """Compute ``∫ φ²`` over the facets of the given parts, for each dof. Collective."""
        contributions = []
        for part in parts:
            mass = self.dofs.masses(part.field, part.condition.rule(part.field), part.mask)
            slots = {part.field.slots[c]: c for c in part.components}
            contributions += [(self.dofs.on(c, part.mask), mass) for c in slots.values()]
        return self.dofs.sum(contributions) if parts else np.zeros(self.dofs.size)

    def sizes(self, diagonal: Array) -> Array:
        """Return the magnitude of each constrained row, given the owned diagonal. Collective.

        A row whose diagonal is negligible gets the mean of its field's nonzero diagonal entries.
        """
        comm = self.V.mesh.comm
        size = self.dofs.over_duplicates(np.abs(diagonal))[: self.dofs.owned]
        typical = np.full(len(size), total(comm, size) / max(total(comm, size > 0), 1) or 1.0)
        cells = np.arange(len(self.V.dofmap.list))
        for field in fields(self.V.ufl_element()) if self.V.ufl_element().is_mixed else ():
            at = np.unique(field_dofs(self.V, field, cells))
            at = at[at < len(size)]
            if count := total(comm, size[at] > 0):  # each field has its own units
                typical[at] = total(comm, size[at]) / count
        is_duplicated = self.duplicates is not None and self.duplicates.is_duplicated
        rows = np.flatnonzero((self.scaled | is_duplicated)[: self.dofs.owned])
        sizes = self.dofs.sum([(rows, np.where(size > 1e-14 * typical, size, typical)[rows])])
        return self.dofs.by_entity(sizes)

    def theta(self, sizes: Array) -> Theta:
        """Return the θ of the conditions and of the continuity constraints, for row magnitudes."""
        return Theta(
            self.scales(sizes), self.continuity.scales(sizes) if self.continuity else sizes[:0]
        )

    def scales(self, sizes: Array) -> Array:
        """Return the θ of the conditions, for rows of the given magnitudes."""
        theta = np.divide(sizes, self._mass, out=np.ones(len(sizes)), where=self._mass > 0)
        return self.averaged_by_node(theta)

    def averaged_by_node(self, theta: Array) -> Array:
        """Return θ averaged over the rows that ``Q`` mixes, so that the two commute. Collective."""
        theta = theta.copy()
        node_dofs = self.Q.directional_dofs
        free = ~self.Q.replaced[node_dofs]  # (nodes, gdim)
        mean = (theta[node_dofs] * free).sum(1) / np.maximum(free.sum(1), 1)
        theta[node_dofs] = np.where(free, mean[:, None], theta[node_dofs])
        return theta if self.Q.linked is None else self.Q.linked.averaged(theta, self.scaled)

    def add_directional(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ Q C`` of the slip and tangential constraints to a matrix. Collective.

        On a cut mesh, the caller must then add the rows of secondary dofs to their primary dofs.
        """
        theta = theta if self.duplicates is None else self.duplicates.of_primary(theta)
        with collective(self.V.mesh.comm):
            self._add_parts(A, self.directional, theta)

    def add_whole(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ C`` of the Dirichlet conditions, including DOLFINx's, to a matrix. Collective."""
        with collective(self.V.mesh.comm):
            self._add_parts(A, self._whole, theta)
            rows = np.flatnonzero(self.dolfinx_bcs.mask[: self.dofs.owned])[:, None]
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
        """Return ``Q (c − C u)``, the residual of the conditions ``C u = c``. Collective.

        Args:
            u: A function that has been passed to ``Measures.load``, or ``None`` for zero.
            data: Whether to include the boundary values ``c``. If false, they count as zero.
            only: If given, this package's conditions count only if they are in it. DOLFINx's
                conditions always count.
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
        if self.Q.linked is not None:
            values = values + self.Q.linked.misfit(u, data, only)
        if data:
            self.dolfinx_bcs.write(values)
        if u is not None:
            values[self.dolfinx_bcs.mask] -= u.x.array[self.dolfinx_bcs.mask]
        return values

    def _misfit(self, parts: Sequence[ConditionPart], u: fem.Function | None, data: bool) -> Array:
        result = zeros(self.V)
        if not parts:
            return result.array
        with collective(self.V.mesh.comm):
            for part, batch in self._batches(parts):
                g = part.condition.target(part.condition.value, for_values(batch))
                differences: list[Coefficients] = []
                jets = Jets(batch.points)
                for c, position in zip(part.components, part.positions, strict=True):
                    extension = 0.0 if u is None else jets(u, c, ())
                    differences.append({(): data * g[position] - extension})
                self._add(result.array, [self.V], part, batch, differences, None)
        return sum_ghosts(result)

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
        """Add ``θ Q ∫ P w·v`` over one batch to a matrix or a vector.

        ``w`` has the coefficients of each component, by trial key. For a vector, ``theta`` is
        ``None`` and the factor θ is left out.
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
        """Return the assembly steps for term ``j`` of :func:`_tested`, with ``θ Q`` built in."""
        dofs = np.array([self.dofs.on(c, batch.index) for c in part.components])
        if part.directions is None:  # Q is the identity, except where DOLFINx constrains the dof
            tested = Tested.ESSENTIAL
            Q = ~self.dolfinx_bcs.mask[dofs]
        else:
            blocks = self.Q.blocks[self.Q.node_of[dofs[0]]]  # (facets, nodes, gdim, gdim)
            tested = Tested.PLAIN
            Q = np.moveaxis(blocks[..., j], 2, 0)
        scale = dict(zip(part.components, Q if theta is None else theta[dofs] * Q, strict=True))
        return contraction(spaces, batch, rows_of(self.V, batch, keys, tested, scale=scale))


def _tested(part: ConditionPart, batch: Batch, w: Sequence[Coefficients]) -> Iterator[Coefficients]:
    """Yield the coefficients of ``P w·v``.

    There is one term if ``P`` is the identity, and otherwise one term for each row of ``P``.
    """
    tests = [Jet(0, c, ()) for c in part.components]
    if part.directions is None:
        yield {(v, *key): w_i[key] for v, w_i in zip(tests, w, strict=True) for key in w_i}
        return
    assert batch.points.normal is not None
    # Each row of P contributes to all rows of a node.
    for P_j in part.directions.projector(batch.points.normal):
        projected: Coefficients = {}
        for P_jk, w_k in zip(P_j, w, strict=True):
            for key, value in w_k.items():
                projected[key] = projected.get(key, 0.0) + P_jk * value
        yield {(v, *key): value for v in tests for key, value in projected.items()}
