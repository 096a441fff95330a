"""The pieces that a search covers: straight cells, true faces, and the slivers between them.

A point of a piece has barycentric coordinates. They are the last axis of an array ``z``, of shape
``(points, coordinates)`` for the same points in all pieces, or ``(pieces, points, coordinates)``.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._boundary.record import BoundaryRecord
from ..._extension.points import CellPoints
from ..._support import simplex
from ..._support.arrays import Array, perpendicular, unit
from ..._support.cells import owned_nodes
from ..._support.parallel import accumulate


class Pieces(ABC):
    """Pieces of one kind, on this rank.

    Attributes:
        cells: The cell whose polynomials hold in each piece.
        is_inside: Marks the pieces that lie wholly in the true domain.
        simplices: The coordinates of each simplex, of which a piece is the product.
    """

    cells: Array
    is_inside: Array
    simplices: list[range]

    @abstractmethod
    def at(self, index: Array, z: Array) -> CellPoints:
        """Return points of the pieces ``index``."""

    def lattice(self, degree: int) -> Array:
        """Return points that are spread over a piece, ``(points, coordinates)``."""
        return simplex.barycentric(simplex.lattice(len(self.simplices[0]) - 1, degree)).clip(0)


class StraightCells(Pieces):
    """Some straight cells. The constructor is collective."""

    def __init__(self, record: BoundaryRecord, cells: Array) -> None:
        self._mesh = record.mesh
        self.cells = cells
        self.simplices = [range(record.facets.tdim + 1)]
        # A cell at a concave face covers a part of the hole, even if only its edge is on that face.
        nodes = record.facets.nodes[record.eta.moved]
        is_near = accumulate(record.mesh.geometry.index_map(), nodes, 1.0) > 0
        self.is_inside = ~is_near[owned_nodes(record.mesh)[cells]].any(1)

    def at(self, index: Array, z: Array) -> CellPoints:
        geometry = self._mesh.geometry
        cells = self.cells[index]
        x = z @ geometry.x[geometry.dofmaps[0][cells], : geometry.dim]
        return CellPoints(self._mesh, cells, x.transpose(2, 0, 1))


class TrueFacets(Pieces):
    """The true surfaces of some facets, which are given by their positions in the boundary."""

    def __init__(self, record: BoundaryRecord, facets: Array) -> None:
        self._record = record
        self._facets = facets
        self.cells = record.facets.cells[facets]
        self.is_inside = np.ones(len(facets), dtype=bool)
        self.simplices = [range(record.facets.tdim)]

    def at(self, index: Array, z: Array) -> CellPoints:
        facets = self._record.facets
        chosen = self._facets[index]
        xi, jets = self._on_facets(chosen, z)
        tangents = facets.edges[:, :, chosen, None] + jets[1:]
        n = facets.sign[chosen, None] * unit(perpendicular(tangents))
        return CellPoints(facets.mesh, self.cells[index], xi + jets[0], n, facets.local[chosen])

    def _on_facets(self, chosen: Array, z: Array) -> tuple[Array, Array]:
        """Return ξ, ``(gdim, facets, points)``, and η − ξ followed by its derivatives."""
        slivers = self._record.slivers
        xi = (z @ slivers.facets.vertices[:, chosen].transpose(1, 2, 0)).transpose(2, 0, 1)
        if z.ndim == 2:
            return xi, slivers.displacement(chosen, z[:, 1:])
        s = z[..., 1:].reshape(-1, 1, z.shape[2] - 1)
        return xi, slivers.displacement(chosen.repeat(z.shape[1]), s).reshape(-1, *xi.shape)


class AddedSlivers(TrueFacets):
    """The slivers in front of some facets. The last two coordinates are ``t`` and ``1 − t``."""

    def __init__(self, record: BoundaryRecord, facets: Array) -> None:
        super().__init__(record, facets[record.slivers.depths[1, facets] > 0])
        tdim = record.facets.tdim
        self.is_inside[:] = False
        self.simplices = [range(tdim), range(tdim, tdim + 2)]

    def at(self, index: Array, z: Array) -> CellPoints:
        xi, jets = self._on_facets(self._facets[index], z[..., :-2])
        return CellPoints(self._record.mesh, self.cells[index], xi + z[..., -2] * jets[0])

    def lattice(self, degree: int) -> Array:
        on_facet = super().lattice(degree)
        return np.hstack([on_facet, np.full((len(on_facet), 2), 0.5)])
