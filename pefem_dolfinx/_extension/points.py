"""Evaluate UFL terminals at points that are assigned to cells, but may lie outside them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
from dolfinx import fem, mesh
from ufl import classes as c

from .._support import simplex
from .._support.arrays import Array, adjugate, dot, norm, perpendicular
from . import submeshes
from .fields import Field, PiolaField, QuadratureField, field_of, piola_fields


class CellPoints:
    """Points that are assigned to cells, with the same number of points for each cell.

    Calling the object evaluates a UFL terminal at the points, with each cell's polynomials extended
    outside the cell.

    Args:
        msh: The mesh.
        cells: The cells.
        x: The coordinates of the points, ``(gdim, cells, points)``.
        normal: The value of ``FacetNormal`` at the points, broadcastable to ``x``.
        local: The local facet of each cell that the points are associated with.
        s: The corresponding points on the reference facet, ``(points, tdim − 1)``.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        cells: Array,
        x: Array,
        normal: Array | None = None,
        local: Array | None = None,
        s: Array | None = None,
    ) -> None:
        self.mesh = msh
        self.cells = cells
        self.x = x
        self.normal = normal
        self.local = local
        self.tdim = msh.topology.dim
        self.s = s
        self._table = np.zeros((0, 0, 0))

    @cached_property
    def vertices(self) -> Array:
        """The vertices of each cell, ``(cells, tdim + 1, gdim)``."""
        return self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.cells], : self.tdim]

    @property
    def facet_vertices(self) -> Array:
        """The vertices of each cell's facet, ``(cells, tdim, gdim)``."""
        corners = simplex.facet_vertices(self.tdim)[self.local]
        return np.take_along_axis(self.vertices, corners[:, :, None], axis=1)

    @cached_property
    def J(self) -> Array:
        """The Jacobian of each cell, ``(cells, gdim, tdim)``."""
        return (self.vertices[:, 1:] - self.vertices[:, :1]).transpose(0, 2, 1)

    @cached_property
    def K(self) -> Array:
        """The inverse Jacobian of each cell, ``(cells, tdim, gdim)``."""
        return (self._adjugate / self.det).transpose(2, 0, 1).copy()

    @cached_property
    def det(self) -> Array:
        """The Jacobian determinant of each cell."""
        return dot(self._adjugate[0], self.J[:, :, 0].T)

    @cached_property
    def _adjugate(self) -> Array:
        return adjugate(np.ascontiguousarray(self.J.T))

    def piola(self, field: PiolaField) -> Array:
        """Return the matrix of a field's Piola map in each cell, ``(cells, gdim, tdim)``."""
        return self.K.transpose(0, 2, 1) if field.covariant else self.J / self.det[:, None, None]

    def orientations(self) -> Array:
        """Return DOLFINx's permutation info of each cell: the orientations of edges and faces."""
        return self.mesh.topology.get_cell_permutation_info()[self.cells]

    def orient(self, V: fem.FunctionSpace, rows: Array, at: Array | slice = slice(None)) -> None:
        """Transform ``rows``, ``(cells, dofs, n)``, from the reference basis to each cell's basis.

        ``rows`` is changed in place. ``at`` selects the cells that it belongs to.
        """
        for field in piola_fields(V.ufl_element()):
            nodes = slice(field.offset, field.offset + field.element.dim)
            field.orient(rows[:, nodes], self.orientations()[at])

    def table(self, degree: int) -> Array:
        """Tabulate the modes at the pulled-back points, ``(modes, cells, points)``."""
        count = simplex.dimension(self.tdim, degree)
        if len(self._table) < count:
            X = (self.x.transpose(1, 2, 0) - self.vertices[:, :1]) @ self.K.transpose(0, 2, 1)
            values = simplex.modes(X.reshape(-1, self.tdim), degree)
            self._table = values.reshape(count, *self.x.shape[1:])
        return self._table[:count]

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """Evaluate a derivative of one component of ``E u``, ``(cells, points)``."""
        if submeshes.on_facets(u, self.mesh):
            return self._at_xi(u, component)
        degree = field_of(u.ufl_element(), component).degree
        if len(derivative) > degree:
            return np.zeros((1, 1))
        modal = self.polynomial(u, component, derivative)
        return np.einsum("fm,mfp->fp", modal, self.table(degree)[: modal.shape[1]])

    def _at_xi(self, u: fem.Function, component: int) -> Array:
        """Evaluate a function on a facet submesh. Its value at η is defined as its value at ξ."""
        if self.s is None:
            return np.full((1, 1), np.nan)
        field = field_of(u.ufl_element(), component)
        cells = submeshes.cells_of(u, self.mesh, self.cells, self.local)
        sub_vertices = submeshes.vertices_of(u.function_space.mesh, cells)[..., : self.tdim]
        # The barycentric coordinates in the submesh's vertex order, (points, cells, tdim).
        lam = simplex.barycentric(self.s)[:, submeshes.nearest(sub_vertices, self.facet_vertices)]
        modes = simplex.modes(lam[..., 1:].reshape(-1, self.tdim - 1), field.degree)
        modal = self.nodal_values(u, component) @ field.basis
        return np.einsum("fm,mpf->fp", modal, modes.reshape(-1, *lam.shape[:2]))

    def polynomial(self, u: fem.Function, component: int, derivative: tuple[int, ...]) -> Array:
        """Return a derivative of one component of ``u`` in the modes, ``(cells, modes)``."""
        field = field_of(u.ufl_element(), component)
        values = self.nodal_values(u, component)
        order = len(derivative)
        if isinstance(field, PiolaField):
            M = self.piola(field)[:, component - min(field.slots)]  # (cells, reference axes)
            tables = [field.along(c).derivatives(order).transpose(0, 2, 1) for c in field.slots]
            modal = np.sum([(M[:, r, None] * values) @ t for r, t in enumerate(tables)], axis=0)
        else:
            modal = np.ascontiguousarray(values) @ field.derivatives(order).transpose(0, 2, 1)
        if not derivative:
            return modal[0]
        # The chain rule: a factor for each tuple r of reference axes, (cells, tdim**order).
        chain = self.K[:, :, derivative[0]]
        for axis in derivative[1:]:
            chain = (chain[:, :, None] * self.K[:, None, :, axis]).reshape(len(chain), -1)
        return np.einsum("fr,rfm->fm", chain, modal)

    def nodal_values(self, u: fem.Function, component: int) -> Array:
        """Return one component of a function at the nodes of each cell, ``(cells, nodes)``.

        A function on a submesh is NaN in the cells that it does not cover.
        """
        field = field_of(u.ufl_element(), component)
        slot = field.slots[component]
        cells = self.cells
        if not submeshes.lives_on(u, self.mesh):
            cells = submeshes.cells_of(u, self.mesh, self.cells, self.local)
        if (cells >= 0).all():
            return _cell_values(u, field, slot, cells)
        values = np.full((len(cells), field.element.dim), np.nan, dtype=u.dtype)
        values[cells >= 0] = _cell_values(u, field, slot, cells[cells >= 0])
        return values

    def field_values(self, u: fem.Function, field: Field) -> Array:
        """Return one field of a function on this mesh at its nodes, ``(cells, nodes, slots)``."""
        return field_values(u, field, self.cells)

    def sources(self, u: fem.Function) -> list[Array]:
        """Return the dof values that the extension of ``u``, a function on this mesh, reads."""
        return [values_in(u, self.cells)]

    def __call__(
        self, terminal: c.Terminal, component: int, derivative: tuple[int, ...]
    ) -> Array | complex:
        """Evaluate a UFL terminal. The result is broadcastable to ``(cells, points)``."""
        match terminal:
            case fem.Function():
                return self.extension(terminal, component, derivative)
            case fem.Constant():
                return np.ravel(terminal.value)[component]
            case c.SpatialCoordinate():
                return self.x[component]
            case c.FacetNormal() if self.normal is not None:
                return self.normal[component]
        if type(terminal) in _OF_CELL:
            values = _OF_CELL[type(terminal)](self)
        elif type(terminal) in _OF_FACET and self.local is not None:
            values = _OF_FACET[type(terminal)](self.facet_vertices)
        else:
            raise NotImplementedError(
                f"The UFL quantity {type(terminal).__name__} cannot be evaluated at these points. "
                "Write the expression with Functions, Constants and SpatialCoordinate."
            )
        return values.reshape(len(self.cells), -1)[:, component, None]


class RulePoints(CellPoints):
    """The points of a cell quadrature rule in some cells, where quadrature elements have values.

    Args:
        points: Any points of those cells. Only their mesh, cells and local facets are used.
        X: The rule's points on the reference cell, ``(points, tdim)``.
    """

    def __init__(self, points: CellPoints, X: Array) -> None:
        x = simplex.barycentric(X) @ points.vertices  # (cells, points, gdim)
        super().__init__(points.mesh, points.cells, x.transpose(2, 0, 1), local=points.local)

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """Evaluate as :meth:`CellPoints.extension` does, but read quadrature elements directly.

        A quadrature element must have exactly these points.
        """
        if isinstance(field_of(u.ufl_element(), component), QuadratureField):
            return self.nodal_values(u, component)
        return super().extension(u, component, derivative)


def midpoints(msh: mesh.Mesh, cells: Array) -> CellPoints:
    """Return the midpoints of some cells."""
    x = msh.geometry.x[msh.geometry.dofmaps[0][cells], : msh.geometry.dim].mean(1)
    return CellPoints(msh, cells, x.T[:, :, None])


def values_in(u: fem.Function, cells: Array) -> Array:
    """Return a function's dof values in some cells of its own mesh, ``(cells, dofs)``."""
    dofmap = u.function_space.dofmap
    nodes = dofmap.list.take(cells, 0)
    values = u.x.array.reshape(-1, dofmap.bs).take(nodes, 0)
    return values.reshape(len(cells), nodes.shape[1] * dofmap.bs)


def field_values(u: fem.Function, field: Field, cells: Array) -> Array:
    """Return the dof values of one field of a function, ``(cells, nodes, slots)``."""
    nodes = field.element.dim
    values = values_in(u, cells)[:, field.offset : field.cell_dofs(nodes, 0)]
    return values.reshape(len(cells), nodes, field.width)


def _cell_values(u: fem.Function, field: Field, slot: int, cells: Array) -> Array:
    """Return one slot of a field in some cells, as coefficients of the reference basis."""
    V = u.function_space
    values = field_values(u, field, cells)[..., slot]
    if not isinstance(field, PiolaField):
        return values
    orientations = V.mesh.topology.get_cell_permutation_info()[cells]
    return field.transformed(values[..., None], orientations, "Tt")[..., 0]


def _edge_lengths(vertices: Array) -> Array:
    pairs = combinations(range(vertices.shape[1]), 2)
    return np.array([norm((vertices[:, i] - vertices[:, j]).T) for i, j in pairs])


def _circumradius(points: CellPoints) -> Array:
    """Compute the circumradius of each cell.

    Measured from the first vertex, the circumcentre ``y`` satisfies ``2 e·y = e·e`` for each edge
    ``e`` at that vertex.
    """
    return norm(np.einsum("frx,fr->xf", points.K, (points.J**2).sum(1))) / 2


_OF_CELL: dict[type, Callable[[CellPoints], Array]] = {
    c.CellDiameter: lambda p: _edge_lengths(p.vertices).max(0),
    c.MaxCellEdgeLength: lambda p: _edge_lengths(p.vertices).max(0),
    c.MinCellEdgeLength: lambda p: _edge_lengths(p.vertices).min(0),
    c.CellVolume: lambda p: np.abs(p.det) / factorial(p.tdim),
    c.Circumradius: _circumradius,
    c.Jacobian: lambda p: p.J,
    c.JacobianInverse: lambda p: p.K,
    c.JacobianDeterminant: lambda p: p.det,
}
_OF_FACET: dict[type, Callable[[Array], Array]] = {
    c.MaxFacetEdgeLength: lambda v: _edge_lengths(v).max(0),
    c.MinFacetEdgeLength: lambda v: _edge_lengths(v).min(0),
    c.FacetArea: lambda v: (
        norm(perpendicular((v[:, 1:] - v[:, :1]).transpose(1, 2, 0))) / (v.shape[1] - 1)
    ),
}
