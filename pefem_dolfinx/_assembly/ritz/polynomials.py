"""The polynomials of several functions in some cells, for evaluating all of them at once.

The components of all spaces of a system are numbered in one sequence, space after space. The last
axis of an array, of length ``n``, runs over the functions.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, mesh

from ..._extension.fields import Field, PiolaField, dofs_in, fields
from ..._extension.points import CellPoints
from ..._pointwise import Jet
from ..._support import simplex
from ..._support.arrays import Array, adjugate, dot
from ..._support.fetch import Fetch, named

_ENTRIES_AT_ONCE = 2**18  # the size of the values of all components in one batch
_KEPT_ENTRIES = 2**22


def first_components(spaces: Sequence[fem.FunctionSpace]) -> list[int]:
    """Return the number of each space's first component, followed by the number of components."""
    return np.cumsum([0, *(V.value_size for V in spaces)]).tolist()


class Polynomials:
    """The polynomials of ``n`` functions in some cells, which may belong to other ranks.

    Attributes:
        vertices: The vertices of the cells, ``(cells, tdim + 1, gdim)``.
        coefficients: The coefficients in the orthonormal basis, ``(cells, components, basis, n)``.
        degree: The degree of that basis.
    """

    def __init__(self, vertices: Array, coefficients: Array, degree: int) -> None:
        self.vertices = vertices
        self.coefficients = coefficients
        self.degree = degree
        self._tdim = vertices.shape[2]
        self._derivatives: dict[tuple[int, tuple[int, ...]], Array] = {}

    def of(self, jet: Jet) -> Array:
        """Return the coefficients of a derivative of a component, ``(cells, basis, n)``.

        A derivative has a lower degree, and so uses only the first functions of the basis.
        """
        if not jet.derivative:
            return self.coefficients[:, jet.component]
        if (key := jet[1:]) not in self._derivatives:
            lower = self.of(jet._replace(derivative=jet.derivative[:-1]))
            D = self._differentiation[jet.derivative[-1]]
            self._derivatives[key] = D[:, :, : lower.shape[1]] @ lower
        return self._derivatives[key]

    def table(self, x: Array) -> Array:
        """Tabulate the basis at points ``(gdim, cells, points)``: ``(cells, points, basis)``."""
        X = (x.transpose(1, 2, 0) - self.vertices[:, :1]) @ self._inverse_jacobian.swapaxes(1, 2)
        values = simplex.modes(X.reshape(-1, self._tdim), self.degree)
        return values.reshape(len(values), *x.shape[1:]).transpose(1, 2, 0)

    @cached_property
    def _inverse_jacobian(self) -> Array:
        """The derivatives of the reference coordinates, ``(cells, tdim, gdim)``."""
        edges = (self.vertices[:, 1:] - self.vertices[:, :1]).transpose(1, 2, 0)
        scaled = adjugate(edges)
        return np.ascontiguousarray((scaled / dot(scaled[0], edges[0])).transpose(2, 0, 1))

    @cached_property
    def _differentiation(self) -> Array:
        """The derivative matrices of each axis, ``(gdim, cells, lower basis, basis)``."""
        lower = simplex.dimension(self._tdim, self.degree - 1)
        D = simplex.differentiation(self._tdim, self.degree).swapaxes(1, 2)[:, :lower]
        return np.tensordot(self._inverse_jacobian.transpose(2, 0, 1), D, axes=1)


class PointValues:
    """The values of :class:`Polynomials` at points ``x``, ``(gdim, cells, points)``."""

    def __init__(self, polynomials: Polynomials, x: Array) -> None:
        self._polynomials = polynomials
        self._table = polynomials.table(x)
        self._found: dict[tuple[int, tuple[int, ...]], Array] = {}

    def of(self, jet: Jet) -> Array:
        """Evaluate a derivative of a component, ``(cells, points, n)``."""
        if (key := jet[1:]) not in self._found:
            coefficients = self._polynomials.of(jet)
            self._found[key] = self._table[..., : coefficients.shape[1]] @ coefficients
        return self._found[key]


class Span:
    """The ``n`` functions that a form is evaluated on. No method is collective.

    Args:
        spaces: The spaces of the system.
        dofs: For each space, the dof values of all functions, ``(owned and ghost dofs, n)``.

    Attributes:
        degree: The highest degree of the elements.
        points_at_once: How many points, or basis functions of cells, a batch should have.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], dofs: Sequence[Array]) -> None:
        self.spaces = spaces
        self.dofs = dofs
        self.mesh: mesh.Mesh = spaces[0].mesh
        self.n = dofs[0].shape[1]
        self.degree = max(field.degree for V in spaces for field in fields(V.ufl_element()))
        self._first = first_components(spaces)
        self.points_at_once = _ENTRIES_AT_ONCE // (self.n * self._first[-1])

    def zeros(self) -> Array:
        """Return an ``(n, n)`` matrix of zeros."""
        return np.zeros((self.n, self.n), dtype=self.dofs[0].dtype)

    def in_cells(self, cells: Array) -> Polynomials:
        """Return the polynomials in some cells of this rank."""
        if (kept := self._in_all_cells) is None:
            return self._expand(cells)
        return Polynomials(kept.vertices[cells], kept.coefficients[cells], self.degree)

    @cached_property
    def _in_all_cells(self) -> Polynomials | None:
        """Those of a small mesh, most of whose cells are needed for several slivers and walls."""
        count = len(self.mesh.geometry.dofmaps[0])
        size = self._first[-1] * simplex.dimension(self.mesh.topology.dim, self.degree) * self.n
        return self._expand(np.arange(count)) if count * size <= _KEPT_ENTRIES else None

    def _expand(self, cells: Array) -> Polynomials:
        tdim = self.mesh.topology.dim
        geometry = CellPoints(self.mesh, cells, np.zeros((tdim, len(cells), 0)))
        shape = len(cells), self._first[-1], simplex.dimension(tdim, self.degree), self.n
        coefficients = np.zeros(shape, dtype=self.dofs[0].dtype)
        for V, dofs, first in zip(self.spaces, self.dofs, self._first, strict=False):
            at = dofs_in(V, cells)
            for field in fields(V.ufl_element()):
                values = dofs[at[:, field.offset : field.cell_dofs(field.element.dim, 0)]]
                for component, found in _expanded(field, values, geometry).items():
                    coefficients[:, first + component, : found.shape[1]] = found
        return Polynomials(geometry.vertices, coefficients, self.degree)


def _expanded(field: Field, values: Array, geometry: CellPoints) -> dict[int, Array]:
    """Expand each component in the basis, given the field's dof values ``(cells, dofs, n)``."""
    if not isinstance(field, PiolaField):
        return {c: field.basis.T @ values[:, at :: field.width] for c, at in field.slots.items()}
    values = field.transformed(values, geometry.orientations(), "Tt")
    reference = np.array([field.along(c).basis.T for c in field.slots])  # (tdim, basis, nodes)
    tdim, size, nodes = reference.shape
    count, _, n = values.shape
    expanded = (reference.reshape(-1, nodes) @ values).reshape(count, tdim, size * n)
    physical = (geometry.piola(field) @ expanded).reshape(count, tdim, size, n)
    return {c: physical[:, axis] for axis, c in enumerate(field.slots)}


class NamedCells:
    """The polynomials in a list of cells of any rank. Construction is collective.

    Args:
        span: The functions.
        names: The cells, as integers from :func:`named`.
    """

    def __init__(self, span: Span, names: Array) -> None:
        comm = span.mesh.comm
        self._span = span
        self._cells = names - named(comm.rank, np.zeros_like(names))
        self._is_remote = (self._cells < 0) | (self._cells >= len(span.mesh.geometry.dofmaps[0]))
        self._row = np.cumsum(self._is_remote) - 1
        fetch = Fetch(comm, names[self._is_remote])
        self._vertices = fetch(lambda cells: span.in_cells(cells).vertices)
        self._coefficients = fetch(lambda cells: span.in_cells(cells).coefficients)

    def take(self, index: Array) -> Polynomials:
        """Return the polynomials at some positions of the list. Not collective."""
        remote = self._is_remote[index]
        found = self._span.in_cells(np.where(remote, 0, self._cells[index]))
        found.vertices[remote] = self._vertices[self._row[index[remote]]]
        found.coefficients[remote] = self._coefficients[self._row[index[remote]]]
        return found
