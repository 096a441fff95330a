"""The quadrature of the symmetric form, which includes the walls between the slivers."""

from collections.abc import Iterable, Iterator

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.pairing import Pairing
from ..._boundary.mapping.walls import WallPoints, Walls
from ..._boundary.record import BoundaryRecord
from ..._extension.points import CellPoints
from ..._support.arrays import Array, norm
from ..._support.fetch import named
from ..._support.parallel import anywhere, collective
from ..terms.across import CellsAcross, PointsAcross
from ..terms.measures import Batch, Measures, Place, Rule

_POINTS_IN_A_BATCH = 16384


def rule_of(place: Place, k: int, degree: int = 0) -> Rule:
    """Return the quadrature for two extended functions of degree ``k``."""
    return Rule(place, k, max(degree, 2 * k + 2), patch_fitted=False, extended=True)


class SymmetricMeasures(Measures):
    """Quadrature that includes the walls. Construction is collective.

    One of the two cells at a wall integrates the terms of both. For ``Place.WALL``, the ``index``
    of :meth:`batches` counts the walls that this rank integrates.

    Attributes:
        walls: The walls of this rank's slivers, each listed from both sides.
        wall_cells: The own cell of each wall that this rank integrates.
        neighbours: The cell on the other side of each of those walls.
        paired: For the cut, and for each pair of periodic faces so far, its facets and the cells
            of their twins.
    """

    def __init__(self, boundary: BoundaryRecord) -> None:
        super().__init__(boundary)
        msh = boundary.mesh
        with collective(msh.comm):
            slivers = self.slivers
        self.walls = walls = Walls(slivers)
        cells = self.facets.cells[walls.facet]
        own = named(msh.comm.rank, cells)
        # A wall between two slivers of one cell has no jump.
        self.jumping = np.flatnonzero(walls.neighbour != own)
        self._integrated = np.flatnonzero(walls.neighbour > own)
        self.wall_cells = cells[self._integrated]
        self.neighbours = CellsAcross(msh, walls.neighbour[self._integrated])
        self.paired: list[tuple[Pairing, CellsAcross]] = []
        if boundary.interface and self.twins:
            self.paired.append((boundary.interface, self.twins))
        for others in self.others:
            others.needed = True
        # The rule must not depend on which of the two cells integrates the wall.
        order = np.zeros(len(msh.geometry.dofmaps[0]), dtype=np.int64)
        np.maximum.at(order, self.facets.cells, slivers.order)
        self._order = np.maximum(order[self.wall_cells], self.neighbours.of_cells(order))

    @property
    def others(self) -> list[CellsAcross]:
        """The cells across the walls, the cut and the periodic faces."""
        return [self.neighbours, *(cells for _, cells in self.paired)]

    def across_pairs(self) -> list[tuple[Array, CellsAcross]]:
        """Return the own cells and the twins' cells of all paired facets."""
        return [(self.facets.cells[pairing.index], cells) for pairing, cells in self.paired]

    def twins_of(self, pairing: Pairing) -> CellsAcross:
        """Return the twins' cells of two periodic faces, and load them from now on. Collective."""
        for known, cells in self.paired:
            if not anywhere(self.boundary.mesh.comm, known.signs != pairing.signs):
                return cells
        cells = CellsAcross.twins(pairing)
        cells.needed = True
        self.paired.append((pairing, cells))
        return cells

    def across_walls(self, mask: Array) -> tuple[Array, CellsAcross]:
        """Return ``wall_cells`` and ``neighbours`` for some of the walls only. Collective."""
        neighbours = CellsAcross(self.boundary.mesh, self.walls.neighbour[self._integrated[mask]])
        neighbours.needed = True
        return self.wall_cells[mask], neighbours

    def load(self, functions: Iterable[fem.Function]) -> None:
        functions = list(functions)
        for others in self.others:
            others.load(functions)

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        for others in self.others:
            others.fetch_columns(V)

    def _make(self, rule: Rule, index: Array) -> Iterator[Batch]:
        if rule.place is not Place.WALL:
            yield from super()._make(rule, index)
            return
        along = rule.k + (self._order[index] + 1) // 2
        across = np.full(len(index), rule.k + 1)
        for found in self.walls.rules(self._integrated[index], along, across, _POINTS_IN_A_BATCH):
            batch = self.wall_batch(found)
            rows = np.searchsorted(self._integrated, found.walls)
            batch.across = PointsAcross(batch.points, rows, self.neighbours)
            yield batch

    def wall_batch(self, rule: WallPoints) -> Batch:
        """Return the batch of a rule on some walls, without the other side."""
        facets = self.facets
        index = self.walls.facet[rule.walls]
        weight = norm(rule.area)
        n = rule.area / np.maximum(weight, 1e-300)
        points = CellPoints(facets.mesh, facets.cells[index], rule.x, n, facets.local[index])
        return Batch(facets, index, Place.WALL, np.zeros(0), np.zeros(0), points, weight)
