"""The quadrature of the symmetric form, and the lengths ρ of its jump rule."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._boundary.mapping.walls import Walls
from ..._boundary.record import BoundaryRecord
from ..._extension.points import CellPoints, midpoints
from ..._support import simplex
from ..._support.arrays import Array, norm, place
from ..._support.fetch import named
from ..._support.parallel import collective
from ..terms.across import CellsAcross, PointsAcross
from ..terms.measures import Batch, Measures, Place, Rule

_FACTOR = 0.4  # the walls of a cell take this part of its energy, and so do its faces
_LEAST_MASS = 0.01  # a polynomial must keep this part of its mass when the slivers are included
_POINTS_IN_A_BATCH = 16384


class Lengths(NamedTuple):
    """ρ on the walls and on the true face of each exterior facet."""

    walls: Array
    faces: Array


def rule_of(place: Place, k: int, degree: int = 0) -> Rule:
    """Return the quadrature for two extended functions of degree ``k``."""
    return Rule(place, k, max(degree, 2 * k + 2), patch_fitted=False, extended=True)


class SymmetricMeasures(Measures):
    """Quadrature that includes the walls. Construction is collective.

    Attributes:
        walls: The walls of this rank's slivers.
        neighbours: The cell on the other side of each wall.
    """

    def __init__(self, boundary: BoundaryRecord) -> None:
        super().__init__(boundary)
        msh = boundary.mesh
        with collective(msh.comm):
            slivers = self.slivers
        self.walls = Walls(slivers)
        # A wall between two slivers of one cell has no jump.
        own = named(msh.comm.rank, self.facets.cells[self.walls.facet])
        self.jumping = np.flatnonzero(self.walls.neighbour != own)
        self.neighbours = CellsAcross(msh, self.walls.neighbour[self.jumping])
        self._others = [self.neighbours, *([self.twins] if self.twins else [])]
        for others in self._others:
            others.needed = True
        self._grams: dict[int, Array] = {}
        self._lengths: dict[int, Lengths] = {}

    @property
    def others(self) -> list[CellsAcross]:
        """The cells across the walls and, on a cut mesh, the cells across the cut."""
        return self._others

    def load(self, functions: Iterable[fem.Function]) -> None:
        functions = list(functions)
        for others in self._others:
            others.load(functions)

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        for others in self._others:
            others.fetch_columns(V)

    def _make(self, rule: Rule, index: Array) -> Iterator[Batch]:
        if rule.place is not Place.WALL:
            yield from super()._make(rule, index)
            return
        facets = self.facets
        walls = self.jumping[np.isin(self.walls.facet[self.jumping], index)]
        along = rule.k + 1 + self.slivers.order[self.walls.facet[walls]] // 2
        across = np.full(len(walls), rule.k + 1)
        for some, x, area in self.walls.rules(walls, along, across, _POINTS_IN_A_BATCH):
            at = self.walls.facet[some]
            weight = norm(area)
            n = area / np.maximum(weight, 1e-300)
            points = CellPoints(facets.mesh, facets.cells[at], x, n, facets.local[at])
            others = PointsAcross(points, np.searchsorted(self.jumping, some), self.neighbours)
            none = np.zeros(0)
            yield Batch(facets, at, Place.WALL, none, none, points, weight, across=others)

    def sliver_grams(self, k: int) -> Array:
        """Integrate the products of two modes over each sliver, ``(facets, modes, modes)``.

        Not collective.

        Raises:
            ValueError: If a polynomial of degree ``k`` has no positive mass in some cell.
        """
        if k not in self._grams:
            curved = np.flatnonzero(self.boundary.eta.curved)
            grams = self._products(self.batches(rule_of(Place.SLIVER, k), curved, keep=False), k)
            least = np.linalg.eigvalsh(self._with_cells(grams)[curved])[:, 0] / self._volumes(
                curved
            )
            if (least < _LEAST_MASS).any():
                where = place(self.diagnosis.where[:, curved[least.argmin()]])
                raise ValueError(
                    f"The mesh is too coarse near {where} for the symmetric form of degree {k}, "
                    "whose matrices would not be positive definite. Use smaller cells there, or a "
                    "lower degree."
                )
            self._grams[k] = grams
        return self._grams[k]

    def lengths(self, k: int) -> Lengths:
        """Return ρ for elements of degree ``k``. Not collective.

        It is ``0.4 / μ``, where μ is the largest ratio of ``∫ p²`` over all walls of a cell, or
        over all its true faces, to ``∫ p²`` over the cell and its slivers. ``p`` has degree ``k −
        1``.
        """
        if k not in self._lengths:
            degree = max(k - 1, 0)
            count = simplex.dimension(self.facets.tdim, degree)
            volume = self._with_cells(self.sliver_grams(k)[:, :count, :count])
            whitening = np.linalg.inv(np.linalg.cholesky(volume))
            everywhere = np.arange(len(self.facets))
            found = []
            for where in (Place.WALL, Place.SURFACE):
                batches = self.batches(rule_of(where, degree), everywhere, keep=False)
                surface = self._by_cell(self._products(batches, degree))
                mu = np.linalg.eigvalsh(whitening @ surface @ whitening.swapaxes(1, 2))[:, -1]
                found.append(_FACTOR / np.maximum(mu, _FACTOR / self.facets.diameter))
            self._lengths[k] = Lengths(*found)
        return self._lengths[k]

    def _products(self, batches: Iterable[Batch], degree: int) -> Array:
        """Integrate the products of two modes over some batches, ``(facets, modes, modes)``."""
        count = simplex.dimension(self.facets.tdim, degree)
        result = np.zeros((len(self.facets), count, count))
        for batch in batches:
            modes = batch.points.table(degree).swapaxes(0, 1)  # (items, modes, points)
            weight = batch.weight if batch.place is Place.SLIVER else np.abs(batch.weight)
            np.add.at(result, batch.index, (modes * weight[:, None]) @ modes.swapaxes(1, 2))
        return result

    def _by_cell(self, grams: Array) -> Array:
        """Return, for each facet, the sum of the matrices of all facets of its cell."""
        cells, position = np.unique(self.facets.cells, return_inverse=True)
        sums = np.zeros((len(cells), *grams.shape[1:]))
        np.add.at(sums, position, grams)
        return sums[position]

    def _with_cells(self, grams: Array) -> Array:
        """Add to the slivers' matrices those of the straight cell and of its other slivers."""
        return self._by_cell(grams) + self._volumes(np.s_[:])[:, None, None] * np.eye(
            grams.shape[1]
        )

    def _volumes(self, index: Array | slice) -> Array:
        """Return ``∫ ψ²`` over the cells of some facets, which is the same for all modes ψ."""
        return np.abs(midpoints(self.facets.mesh, self.facets.cells[index]).det)
