"""The cells on the other side of an interface or of a wall, for terms that couple two cells.

Such a cell may be on another rank. So its vertices, its dofs and the values of functions are
fetched first, and the terms then run without communication. The cell is extended by its own
polynomial, without a patch fit.
"""

import weakref
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem, mesh

from ..._boundary.interfaces.pairing import Pairing
from ..._extension import submeshes
from ..._extension.fields import Field, dofs_in, fields, global_dofs, piola_fields
from ..._extension.points import CellPoints
from ..._support.arrays import Array
from ..._support.fetch import Fetch


class CellsAcross:
    """A list of cells of any rank, with one *row* for each. Construction is collective.

    Args:
        msh: The mesh.
        names: The cells, as integers from :func:`named`.
        local: For each row, the local index of the cell's facet that faces this side, if any.

    Attributes:
        needed: Whether any term reads these cells. Until one does, no values or dofs are fetched.
        vertices: The vertices of the cells, ``(rows, tdim + 1, gdim)``.
        orientations: DOLFINx's permutation info of the cells, once an H(curl) or H(div) space has
            needed it.
    """

    def __init__(self, msh: mesh.Mesh, names: Array, local: Array | None = None) -> None:
        self.local = local
        self.needed = False
        self._fetch = Fetch(msh.comm, names)
        wanted = np.unique(np.concatenate(self._fetch.wanted))
        self._own = CellPoints(msh, wanted, np.zeros((msh.geometry.dim, len(wanted), 0)))
        self.vertices = self._fetched(self._own.vertices)
        self.orientations = np.zeros(0, dtype=np.uint32)
        self._values: dict[tuple[int, int], Array] = {}
        self._columns: list[tuple[weakref.ref[fem.FunctionSpace], Array]] = []

    @classmethod
    def twins(cls, pairing: Pairing) -> "CellsAcross":
        """Return the cell of the twin of each side of a cut or a period. Collective."""
        facets = pairing.facets
        return cls(facets.mesh, pairing.twin_cells(), pairing.across(facets.local[pairing.index]))

    def _fetched(self, data: Array) -> Array:
        """Return a row for each named cell, given one for each cell that this rank is asked for."""
        return self._fetch(lambda cells: data[np.searchsorted(self._own.cells, cells)])

    def of_cells(self, values: Array) -> Array:
        """Return the value of each row's cell, given one for each owned cell. Collective."""
        return self._fetch(values.__getitem__)

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the current values of functions in the cells. Collective."""
        self._values = {}
        msh = self._own.mesh
        for u in {id(u): u for u in functions if self.needed}.values():
            if submeshes.lives_on(u, msh) or submeshes.is_linked(u, msh):
                components = [c for field in fields(u.ufl_element()) for c in field.slots]
                for c in () if submeshes.on_facets(u, msh) else components:
                    self._values[id(u), c] = self._fetched(self._own.nodal_values(u, c))

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """Fetch the global dofs of a space in the cells, for :meth:`columns`. Collective."""
        self._columns = [entry for entry in self._columns if entry[0]() is not None]
        if self.needed and not any(space() is V for space, _ in self._columns):
            numbers = global_dofs(V, dofs_in(V, self._own.cells))
            self._columns.append((weakref.ref(V), self._fetched(numbers)))
            if piola_fields(V.ufl_element()):
                self.orientations = self._fetched(self._own.orientations())

    def values(self, u: fem.Function, component: int) -> Array:
        """Return the values of one component that :meth:`load` fetched, ``(rows, nodes)``."""
        return self._values[id(u), component]

    def columns(self, V: fem.FunctionSpace) -> Array:
        """Return the global dofs of the cells, ``(rows, dofs)``."""
        return next(found for space, found in self._columns if space() == V)

    def add_vectors(self, target: Array, V: fem.FunctionSpace, vectors: Array) -> None:
        """Add cell vectors ``(rows, dofs)`` to the array of each cell's owner. Collective."""
        cells, received = self._fetch.send(vectors)
        np.add.at(target, dofs_in(V, cells).ravel(), received.ravel())


class PointsAcross(CellPoints):
    """Points on one side of an interface or a wall, assigned to the cells on the other side.

    Args:
        points: The points, assigned to the cells on their own side.
        rows: The rows of their cells in ``others``.
        others: The cells on the other side.
    """

    def __init__(self, points: CellPoints, rows: Array, others: CellsAcross) -> None:
        assert points.normal is not None
        self._near = points
        self.others = others
        self.rows = rows
        local = None if others.local is None else others.local[rows]
        super().__init__(points.mesh, points.cells, points.x, -points.normal, local)

    @cached_property
    def vertices(self) -> Array:
        return self.others.vertices[self.rows]

    def orientations(self) -> Array:
        return self.others.orientations[self.rows]

    def nodal_values(self, u: fem.Function, component: int) -> Array:
        return self.others.values(u, component)[self.rows]

    def field_values(self, u: fem.Function, field: Field) -> Array:
        by_slot = {slot: component for component, slot in field.slots.items()}
        return np.stack([self.nodal_values(u, by_slot[s]) for s in range(field.width)], axis=2)

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        if submeshes.on_facets(u, self.mesh):  # a function on facets is single-valued
            return self._near.extension(u, component, derivative)
        return super().extension(u, component, derivative)

    def columns(self, V: fem.FunctionSpace) -> Array:
        """Return the global dofs of the cells on the other side, ``(facets, dofs)``."""
        return self.others.columns(V)[self.rows]
