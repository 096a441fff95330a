"""The cells on the other side of an interface, for ``dS`` terms that couple its two sides.

Each side of a cut facet is an exterior facet, and the opposite side is its *twin*. The twin's cell
may be on another rank. So its vertices, its dofs and the values of functions are fetched first, and
the terms then run without communication. That cell is extended by its own polynomial, without a
patch fit.
"""

import weakref
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.interface import Interface
from ..._extension import submeshes
from ..._extension.fields import dofs_in, fields, global_dofs, piola_fields
from ..._extension.points import CellPoints
from ..._support.arrays import Array


class TwinCells:
    """The cell of the twin of each side of the cut. Construction is collective.

    Attributes:
        needed: Whether any term reads these cells. Until one does, no values or dofs are fetched.
        vertices: The vertices of the cells, ``(sides, tdim + 1, gdim)``.
        local: The local index of each twin within its cell.
        orientations: DOLFINx's permutation info of the cells, once an H(curl) or H(div) space has
            needed it.
    """

    def __init__(self, interface: Interface) -> None:
        facets = interface.facets
        index = interface.index
        self.interface = interface
        self.needed = False
        corners = facets.vertices[:, index]
        self._own = CellPoints(facets.mesh, facets.cells[index], corners, local=facets.local[index])
        self.vertices = interface.across(self._own.vertices)
        self.local = interface.across(facets.local[index])
        self.orientations = np.zeros(0, dtype=np.uint32)
        self._values: dict[tuple[int, int], Array] = {}
        self._columns: list[tuple[weakref.ref[fem.FunctionSpace], Array]] = []

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the current values of functions in the twins' cells. Collective."""
        self._values = {}
        msh = self._own.mesh
        for u in {id(u): u for u in functions if self.needed}.values():
            if submeshes.lives_on(u, msh) or submeshes.is_linked(u, msh):
                components = [c for field in fields(u.ufl_element()) for c in field.slots]
                for c in () if submeshes.on_facets(u, msh) else components:
                    self._values[id(u), c] = self.interface.across(self._own.nodal_values(u, c))

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """Fetch the global dofs of a space in the twins' cells, for :meth:`columns`. Collective."""
        self._columns = [entry for entry in self._columns if entry[0]() is not None]
        if self.needed and not any(space() is V for space, _ in self._columns):
            numbers = global_dofs(V, dofs_in(V, self._own.cells))
            self._columns.append((weakref.ref(V), self.interface.across(numbers)))
            if piola_fields(V.ufl_element()):
                self.orientations = self.interface.across(self._own.orientations())

    def values(self, u: fem.Function, component: int) -> Array:
        """Return the values of one component that :meth:`load` fetched, ``(sides, nodes)``."""
        return self._values[id(u), component]

    def columns(self, V: fem.FunctionSpace) -> Array:
        """Return the global dofs of the twins' cells, ``(sides, dofs)``."""
        return next(found for space, found in self._columns if space() == V)


class PointsAcross(CellPoints):
    """Points on one side of an interface, assigned to the cells on the other side.

    Args:
        points: The points, assigned to the cells on their own side.
        index: The positions of their facets among all exterior facets.
        twins: The cells on the other side.
    """

    def __init__(self, points: CellPoints, index: Array, twins: TwinCells) -> None:
        assert points.normal is not None
        self._near = points
        self._twins = twins
        self._rows = twins.interface.row[index]
        super().__init__(
            points.mesh, points.cells, points.x, -points.normal, twins.local[self._rows]
        )

    @cached_property
    def vertices(self) -> Array:
        return self._twins.vertices[self._rows]

    def orientations(self) -> Array:
        return self._twins.orientations[self._rows]

    def nodal_values(self, u: fem.Function, component: int) -> Array:
        return self._twins.values(u, component)[self._rows]

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        if submeshes.on_facets(u, self.mesh):  # a function on facets is single-valued
            return self._near.extension(u, component, derivative)
        return super().extension(u, component, derivative)

    def columns(self, V: fem.FunctionSpace) -> Array:
        """Return the global dofs of the cells on the other side, ``(facets, dofs)``."""
        return self._twins.columns(V)[self._rows]
