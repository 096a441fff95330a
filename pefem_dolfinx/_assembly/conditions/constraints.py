"""The one mechanism for all conditions.

With ``R`` the rows of the user's form, the system becomes ``(I − Q) R + θ Q C``. ``C`` is the facet
term ``∫ P (E u(η) − g(η))·v`` of each condition, ``Q`` projects on the directions that they
constrain at each node, and θ gives each row the size of the one that it replaces.
"""

from collections.abc import Container, Iterator, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._kernels import bridge
from ..._pointwise import Jet
from ..._support.arrays import Array
from ..._support.parallel import collective, gathered, total
from ..algebra.layout import Block, zeros
from ..terms.contraction import Target, contract
from ..terms.measures import Batch, Measures, facet_rule
from ..terms.term import Coefficients
from .condition import AnyCondition, Condition
from .dofs import BoundaryDofs
from .fixed import Fixed
from .parts import Part, turning_parts, whole_parts
from .projector import projector


def is_on(V: fem.FunctionSpace, condition: AnyCondition) -> bool:
    """Whether a condition is on this space or a part of it."""
    return bridge.contains(
        V, condition.V if isinstance(condition, Condition) else condition.function_space
    )


class Constraints:
    """The conditions on one space. Arrays over dofs include the ghosts. Collective to make.

    Attributes:
        conditions: Ours and DOLFINx's.
        fixed: DOLFINx's.
        parts: Ours.
        turning: Those of the parts whose directions turn with the normal.
        held: On which exterior facets a whole component is constrained, ``(components, facets)``.
        Q: See the module.
    """

    def __init__(
        self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition], measures: Measures
    ) -> None:
        self.V, self.conditions, self._measures = V, tuple(conditions), measures
        self.dofs, eta = BoundaryDofs(V, measures.facets), measures.boundary.eta
        ours = [c for c in conditions if isinstance(c, Condition)]
        self.fixed = Fixed([c for c in conditions if c not in ours], self.dofs, eta.curved)
        self.held = np.zeros_like(self.fixed.held)
        whole, self.turning = whole_parts(V, ours, self.held), turning_parts(V, ours)
        self.parts = whole + self.turning
        self.held |= self.fixed.held
        whole_mass = np.where(self.fixed.mask, 1.0, self._masses(whole))
        self.Q = projector(self.dofs, whole_mass > 0, self.turning, eta)
        self._mass = np.where(self.Q.replaced, whole_mass, self._masses(self.turning))

    def _masses(self, parts: Sequence[Part]) -> Array:
        """``∫ φ²`` over the facets of the parts: the diagonal of ``C``, near enough."""
        facets, contributions = self.dofs.facets, []
        for part in parts:
            rule = part.condition.rule(part.field)
            s, w = facet_rule(rule, facets.tdim - 1, rule.degree)
            values = part.field.traces(s, False)[1][:, :, 0]  # (local facets, points, nodes)
            mass = facets.jacobian[part.mask, None] * (w @ values**2)[facets.local[part.mask]]
            contributions += [(self.dofs.on(c, part.mask), mass) for c in part.components]
        return self.dofs.sum(contributions) if parts else np.zeros(self.dofs.size)

    def sizes(self, diagonal: Array) -> Array:
        """The size of each constrained row, from a diagonal on the owned dofs. Collective."""
        comm, size = self.V.mesh.comm, np.abs(diagonal)
        typical = total(comm, size) / max(total(comm, size > 0), 1) or 1.0
        rows = np.flatnonzero(self._mass[: self.dofs.owned])
        return self.dofs.sum([(rows, np.where(size[rows] > 1e-14 * typical, size[rows], typical))])

    def scales(self, sizes: Array) -> Array:
        """θ for rows of these sizes."""
        theta = np.divide(sizes, self._mass, out=np.ones(len(sizes)), where=self._mass > 0)
        return self.evened(theta)

    def evened(self, theta: Array) -> Array:
        """θ with one value for the turning rows of each node, so that it commutes with ``Q``."""
        theta, turned = theta.copy(), self.Q.turned
        free = ~self.Q.replaced[turned]  # (nodes, gdim)
        mean = (theta[turned] * free).sum(1) / np.maximum(free.sum(1), 1)
        theta[turned] = np.where(free, mean[:, None], theta[turned])
        return theta

    def add_matrix(self, A: Block, theta: Array) -> None:
        """Add ``θ Q C`` to a matrix. Not collective."""
        for part, batch in self._batches():
            trial: list[Coefficients] = [{(Jet(1, c, ()),): 1.0} for c in part.components]
            self._add(A, [self.V, self.V], part, batch, trial, theta)
        rows = np.flatnonzero(self.fixed.mask[: self.dofs.owned])[:, None]
        if len(rows):
            at = rows.astype(PETSc.IntType)
            A.local.setValuesLocalRCV(at, at, theta[rows], addv=True)

    def misfit(
        self,
        u: fem.Function | None,
        *,
        data: bool = True,
        only: Container[AnyCondition] | None = None,
    ) -> Array:
        """``Q (c − C u)``, where ``C u = c`` are the conditions. Collective.

        Args:
            u: A function that has been loaded into the fits, or ``None`` for zero.
            data: Whether to take ``c`` at all.
            only: If given, of our conditions these alone count.
        """
        result, ones = zeros(self.V), np.ones(self.dofs.size)
        if not self.conditions:
            return result.array
        with collective(self.V.mesh.comm):
            for part, batch in self._batches(only):
                g = part.condition.target(batch.points)
                differences: list[Coefficients] = []
                for c, position in zip(part.components, part.positions, strict=True):
                    extension = 0.0 if u is None else batch.points.extension(u, c)
                    differences.append({(): data * g[position] - extension})
                self._add(result.array, [self.V], part, batch, differences, ones)
        values = gathered(result)
        if data:
            self.fixed.set(values)
        if u is not None:
            values[self.fixed.mask] -= u.x.array[self.fixed.mask]
        return values

    def _batches(self, only: Container[AnyCondition] | None = None) -> Iterator[tuple[Part, Batch]]:
        for part in (part for part in self.parts if only is None or part.condition in only):
            rule, index = part.condition.rule(part.field), np.flatnonzero(part.mask)
            yield from ((part, batch) for batch in self._measures.batches(rule, index))

    def _add(
        self,
        target: Target,
        spaces: list[fem.FunctionSpace],
        part: Part,
        batch: Batch,
        w: Sequence[Coefficients],
        theta: Array,
    ) -> None:
        """Add ``θ Q ∫ P w·v``. ``w`` has, for each component, its coefficients by trial key."""
        tests = [Jet(0, c, ()) for c in part.components]
        rows = np.array([self.dofs.on(c, batch.index) for c in part.components])
        if part.directions is None:  # P and Q are the identity, unless DOLFINx has the row
            values = {(v, *key): w_i[key] for v, w_i in zip(tests, w, strict=True) for key in w_i}
            scale = dict(zip(part.components, theta[rows] * ~self.fixed.mask[rows], strict=True))
            contract(target, spaces, batch, values, scale=scale)
            return
        assert batch.points.normal is not None
        P = part.directions.projector(batch.points.normal)
        Q = self.Q.blocks[self.Q.node_of[rows[0]]]  # (facets, nodes, gdim, gdim)
        for j, P_j in enumerate(P):  # component j of P w goes into all rows of a node
            projected: Coefficients = {}
            for P_jk, w_k in zip(P_j, w, strict=True):
                for key, value in w_k.items():
                    projected[key] = projected.get(key, 0.0) + P_jk * value
            values = {(v, *key): value for v in tests for key, value in projected.items()}
            scale = {c: theta[rows[i]] * Q[..., i, j] for i, c in enumerate(part.components)}
            contract(target, spaces, batch, values, scale=scale)
