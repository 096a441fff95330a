"""Which rows of one space are replaced, and by what.

With ``R`` the rows of the user's form and ``C`` those of the conditions, a node's rows become
``(I − Q) R + θ Q C``. ``Q`` projects on the constrained directions: Cartesian ones for Dirichlet
conditions, the normals for slip. θ gives each row the size of the one that it replaces.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs, field_of, fields
from ..._pointwise import Jet
from ..._support.arrays import Array, groups
from ..._support.parallel import accumulate, collective, total
from ..._support.reporting import warn
from ..algebra.layout import Block
from ..terms.blend import Blend, blend
from ..terms.contraction import Target, contract
from ..terms.measures import Batch, Measures, facet_rule
from .parts import Part, node_points, resolve
from .public import BoundaryCondition

_DISTINCT = 4e-3  # normals at a node count as different from about ten degrees


class Constraints:
    """The conditions on one space. Arrays over dofs include the ghosts. Construction is collective.

    Attributes:
        fixed: The dofs of DOLFINx's own conditions, whose rows become ``θ (u − g)``.
        replaced: Those, and the dofs of our Dirichlet conditions.
        held: For each component, the facets on which a Dirichlet condition holds it.
        slips: The slip conditions.
        slip_dofs: The dofs of each slip node, ``(nodes, gdim)``.
        Q: The projector of each slip node.
        theta: The scale of each constrained row.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        ours: Sequence[BoundaryCondition],
        theirs: Sequence[fem.DirichletBC],
        measures: Measures,
    ) -> None:
        self._blends: dict[Field, Blend] = {}
        self.V, self._theirs, self._measures, self._facets = V, theirs, measures, measures.facets
        index_map, gdim = V.dofmap.index_map, self._facets.tdim
        self.owned = index_map.size_local * V.dofmap.index_map_bs
        self.size = self.owned + index_map.num_ghosts * V.dofmap.index_map_bs
        self.active = bool(ours or theirs)
        self.held = np.zeros((V.value_size, len(self._facets)), dtype=bool)
        self._parts = resolve(V, ours, self.held)
        self.slips = [part for part in self._parts if part.condition._kind == "slip"]
        self.fixed = np.zeros(self.size, dtype=bool)
        if theirs:
            self.fixed = self.sum([(bc.dof_indices()[0], 1.0) for bc in theirs]) > 0
            self._note_fixed_facets()
        self._mass = self._masses([p for p in self._parts if p.condition._kind != "slip"])
        self.replaced = self.fixed | (self._mass > 0)
        self._mass[self.fixed] = 1.0
        self.slip_dofs, self.Q = np.zeros((0, gdim), dtype=np.int64), np.zeros((0, gdim, gdim))
        if self.slips:
            self._find_normals()
        self.theta = np.ones(self.size)

    def sum(self, contributions: Sequence[tuple[Array, Any]]) -> Array:
        """Add up values at dofs over all ranks. Collective."""
        at = [np.ravel(where) for where, _ in contributions]
        values = [np.broadcast_to(value, where.shape).ravel() for where, value in contributions]
        dofmap = self.V.dofmap
        return accumulate(
            dofmap.index_map,
            np.concatenate([np.zeros(0, np.int64), *at]),
            np.concatenate([np.zeros(0), *values]),
            dofmap.index_map_bs,
        )

    def facet_dofs(self, component: int, index: Any) -> Array:
        """The dofs of one component on some facets, ``(facets, nodes)``."""
        field = field_of(self.V.ufl_element(), component)
        nodes = field.facet_nodes[self._facets.local[index]]
        return dofs(
            self.V, self._facets.cells[index], field.cell_dofs(nodes, field.slots[component])
        )

    def blend(self, field: Field) -> Blend:
        """The blend of a field, on the facets where some of it is free. Not collective."""
        if field not in self._blends:
            free = self._measures.moved & ~self.held[list(field.slots)].all(0)
            self._blends[field] = blend(self._measures, field, free)
        return self._blends[field]

    def _note_fixed_facets(self) -> None:
        lost = np.zeros(len(self._facets), dtype=bool)
        for field in fields(self.V.ufl_element()):
            for component in field.slots if field.facet_nodes.size else ():
                covered = self.fixed[self.facet_dofs(component, np.s_[:])].all(1)
                self.held[component] |= covered
                lost |= covered & self._measures.boundary.eta.curved & (field.degree > 1)
        if count := total(self.V.mesh.comm, lost):
            warn(
                f"A dolfinx.fem.dirichletbc covers {count} curved facets. It holds on the straight "
                "mesh, so the solution loses its order and converges as h². "
                "Use pefem_dolfinx.dirichletbc(value, facets, V) there."
            )

    def check_values(self) -> None:
        """Warn of a habit that is right in DOLFINx and wrong here. Collective."""
        curved = self._measures.boundary.eta.curved
        if any(part.condition._is_trace_only(self._facets, curved) for part in self._parts):
            warn(
                "A boundary value is a Function that is zero except at the boundary dofs. Its "
                "polynomials are extended to the true boundary, which then gives wrong values. "
                "Interpolate a smooth function, or pass a number, an expression or a callable."
            )

    def _masses(self, parts: Sequence[Part]) -> Array:
        """``∫ φ²`` over the facets of the parts: the diagonal of ``C``, near enough."""
        contributions = []
        for part in parts:
            s, w = facet_rule(part.rule, self._facets.tdim - 1, part.rule.degree)
            squares = w @ part.field.traces(s, False)[1][:, :, 0] ** 2
            mass = self._facets.jacobian[part.mask, None] * squares[self._facets.local[part.mask]]
            contributions += [(self.facet_dofs(c, part.mask), mass) for c in part.components]
        return self.sum(contributions) if parts else np.zeros(self.size)

    def _find_normals(self) -> None:
        """Collect the normals that meet at each slip node, and project on their span."""
        gdim, found = self._facets.tdim, []
        with collective(self.V.mesh.comm):
            for part in self.slips:
                index = np.flatnonzero(part.mask)
                for local, same in groups(self._facets.local[index]):
                    n = self._measures.boundary.eta.at(index[same], node_points(part.field)[local])[
                        1
                    ]
                    found.append((self.facet_dofs(part.components[0], index[same]), n))
        # A node's dofs are consecutive unless the space is mixed, so look them up in the cells.
        partner = np.zeros((self.size, gdim), dtype=np.int64)
        for part in self.slips:
            cells = np.arange(len(self.V.dofmap.list))
            nodes = np.arange(part.field.element.dim)[None]
            node_dofs = [dofs(self.V, cells, part.field.cell_dofs(nodes, c)) for c in range(gdim)]
            partner[node_dofs[0]] = np.stack(node_dofs, axis=-1)
        count = self.sum([(first, 1.0) for first, _ in found])
        self.slip_dofs = partner[count > 0]
        outer = np.zeros((len(self.slip_dofs), gdim, gdim))
        for i, j in np.ndindex(gdim, gdim):
            outer[:, i, j] = self.sum([(first, n[i] * n[j]) for first, n in found])[count > 0]
        free = ~self.replaced[self.slip_dofs]
        outer *= free[:, :, None] * free[:, None, :] / count[count > 0, None, None]
        weights, directions = np.linalg.eigh(outer)
        directions = directions * (weights > _DISTINCT)[:, None] * free[:, :, None]
        self.Q = directions @ directions.transpose(0, 2, 1)
        slip_mass = self._masses(self.slips)
        self._mass = np.where(self.replaced, self._mass, slip_mass)
        self._slip_node = np.zeros(self.size, dtype=np.int64)
        self._slip_node[self.slip_dofs[:, 0]] = np.arange(len(self.slip_dofs))

    def scales(self, diagonal: Array) -> Array:
        """θ for a matrix with this diagonal on the owned dofs. Collective."""
        if not self.active:
            return self.theta
        comm, size = self.V.mesh.comm, np.abs(diagonal)
        typical = total(comm, size) / max(total(comm, size > 0), 1) or 1.0
        rows = np.flatnonzero(self._mass[: self.owned])
        size = self.sum([(rows, np.where(size[rows] > 1e-14 * typical, size[rows], typical))])
        free = ~self.replaced[self.slip_dofs]
        mean = (size[self.slip_dofs] * free).sum(1) / np.maximum(free.sum(1), 1)
        size[self.slip_dofs[free]] = np.broadcast_to(mean[:, None], free.shape)[free]
        return np.divide(size, self._mass, out=np.ones(self.size), where=self._mass > 0)

    def drop(self, r: Array) -> None:
        """Turn ``R`` into ``(I − Q) R`` for a vector."""
        r[self.replaced] = 0
        r[self.slip_dofs] -= np.einsum("nij,nj->ni", self.Q, r[self.slip_dofs])

    def add_matrix(self, A: Block) -> None:
        """Add ``θ Q C`` to a matrix. Not collective."""
        self._add(A, [self.V, self.V], None)
        rows = np.flatnonzero(self.fixed[: self.owned])[:, None]
        if len(rows):
            at = rows.astype(PETSc.IntType)
            A.local.setValuesLocalRCV(at, at, self.theta[rows], addv=True)

    def add_vector(self, c: Array, u: fem.Function | None) -> None:
        """Add the right-hand side of these rows, or with ``u`` their residual. Not collective."""
        self._add(c, [self.V], u)
        if self._theirs:
            g, rows = np.zeros_like(c), np.flatnonzero(self.fixed[: self.owned])
            self.set_fixed(g)
            c[rows] += self.theta[rows] * (g[rows] if u is None else u.x.array[rows] - g[rows])

    def set_fixed(self, x: Array) -> None:
        """Put the values of DOLFINx's conditions into an array."""
        for bc in self._theirs:
            bc.set(x)

    def _add(self, target: Target, spaces: list[fem.FunctionSpace], u: fem.Function | None) -> None:
        for part in self._parts:
            add = self._add_slip if part.condition._kind == "slip" else self._add_dirichlet
            for batch in self._measures.batches(part.rule, np.flatnonzero(part.mask)):
                add(target, spaces, u, part, batch)

    def _add_dirichlet(
        self, target: Target, spaces: list, u: fem.Function | None, part: Part, batch: Batch
    ) -> None:
        """``θ ∫ (E u(η) − g(η)) v``."""
        values: dict[Any, Any] = {}
        scale, g = {}, part.condition._at(batch.points) if len(spaces) == 1 else []
        for c, position in zip(part.components, part.positions, strict=True):
            rows = self.facet_dofs(c, batch.index)
            scale[c] = self.theta[rows] * ~self.fixed[rows]
            if len(spaces) == 2:
                values[Jet(0, c, ()), Jet(1, c, ())] = 1.0
            else:
                misfit = g[position] if u is None else batch.points.extension(u, c) - g[position]
                values[(Jet(0, c, ()),)] = misfit
        contract(target, spaces, batch, values, scale=scale)

    def _add_slip(
        self, target: Target, spaces: list, u: fem.Function | None, part: Part, batch: Batch
    ) -> None:
        """``θ Q ∫ (E u(η)·n − g(η)) n v``."""
        assert batch.points.normal is not None
        n = dict(zip(part.components, batch.points.normal, strict=True))
        if len(spaces) == 2:
            misfit: dict[Any, Any] = {(Jet(1, c, ()),): n_c for c, n_c in n.items()}
        else:
            g = part.condition._at(batch.points)[0]
            misfit = {
                (): g if u is None else sum(n[c] * batch.points.extension(u, c) for c in n) - g
            }
        node = self._slip_node[self.facet_dofs(part.components[0], batch.index)]
        theta_Q = self.theta[self.slip_dofs[node]][..., None] * self.Q[node]
        for j, n_j in enumerate(n.values()):
            values = {(Jet(0, c, ()), *key): n_j * m for c in n for key, m in misfit.items()}
            scale = {c: theta_Q[..., i, j] for i, c in enumerate(n)}
            contract(target, spaces, batch, values, scale=scale)
