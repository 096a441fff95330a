"""The true surfaces that bound the domain and its regions, and the distances of points to them."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._boundary.facets import Facets, tag_values
from .._boundary.interfaces.sides import sides_between
from .._boundary.record import BoundaryRecord
from .._support.arrays import Array, dot, edge_vectors, flattened, norm, perpendicular, unit
from .._support.closest import along, closest_on_simplex
from .._support.simplex import barycentric
from .._support.tags import owned_cells

_ON_SURFACE = 1e-6  # a point this far away, relative to the facet, still counts as on it

_with_uncut_sides: WeakKeyDictionary[BoundaryRecord, tuple[Facets, Array]] = WeakKeyDictionary()


class Feet(NamedTuple):
    """Pairs of a facet and a point, with the point's *foot*: its closest point on the facet."""

    facet: Array
    point: Array
    offset: Array  # the vector from the facet's first vertex to the point, (gdim, pairs)
    s: Array  # the reference coordinates of the foot, (fdim, pairs)
    distance: Array

    def only(self, chosen: Array) -> "Feet":
        """Return the pairs selected by a mask or by positions."""
        return Feet(*(values[..., chosen] for values in self))


class Surfaces:
    """The owned exterior facets, followed by the sides of the interfaces that needed no cut.

    Only a boundary from ``split_regions`` has regions. The constructor is collective.

    Attributes:
        regions: The region of each owned cell.
        facets: The straight facets.
        side: As ``Facets.side``: ±1 on the sides of both cut and uncut interfaces, otherwise 0.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        if record not in _with_uncut_sides:
            _with_uncut_sides[record] = _facets_and_regions(record)
        self.facets, self.regions = _with_uncut_sides[record]
        self._record = record
        self._exterior = len(record.facets)
        self.side = np.concatenate([record.facets.side, self.facets.side[self._exterior :]])
        # The true surface of an uncut side is its facet, as it was before the mesh was inscribed.
        nodes = self.facets.nodes[self._exterior :]
        self._back = np.zeros((self.facets.tdim, *nodes.shape))  # (gdim, uncut sides, tdim)
        if record.inscription is not None:
            self._back -= record.inscription.moves.T[:, nodes]

    @cached_property
    def gap(self) -> Array:
        """An upper bound for each facet's distance from its true surface."""
        return np.concatenate([self._record.slivers.gap, norm(self._back).max(1)])

    @cached_property
    def tolerance(self) -> Array:
        """For each facet, the distance within which a point counts as on its true surface."""
        error = np.pad(self._record.slivers.error, (0, len(self.facets) - self._exterior))
        return _ON_SURFACE * self.facets.diameter + error

    def points(self, index: Array, s: Array) -> Array:
        """Map reference points ``s`` to the true surfaces: ``(gdim, facets, points)``."""
        x = self.facets.xi(index, s)
        exterior = index < self._exterior
        x[:, exterior] = self._record.eta.at(index[exterior], s)[0]
        x[:, ~exterior] += self._back[:, index[~exterior] - self._exterior] @ barycentric(s).T
        return x

    def feet(self, x: Array, within: Array | None = None) -> Feet:
        """Find the pairs of a point and a facet whose true surface may be ``within`` a distance.

        Args:
            x: The points, ``(gdim, n)``.
            within: That distance for each point. By default, a point is paired with a facet only if
                it may lie between the facet and its true surface.
        """
        from scipy.spatial import KDTree  # slow to import and often not needed

        facets = self.facets
        margin = self.gap + self.tolerance
        centres = facets.vertices.mean(2).T
        radius = facets.diameter + margin
        if within is None:
            facet, point = flattened(KDTree(x.T).query_ball_point(centres, radius))
        else:  # a sum of two distances is at most twice the larger one
            by_facet = flattened(KDTree(x.T).query_ball_point(centres, 2 * radius))
            by_point = flattened(KDTree(centres).query_ball_point(x.T, 2 * within))
            facet, point = np.hstack([by_facet, by_point[::-1]])
            facet, point = np.divmod(np.unique(facet * x.shape[1] + point), max(x.shape[1], 1))
        offset = x[:, point] - facets.vertices[:, facet, 0]
        limit = margin[facet] + (0 if within is None else within[point])
        near_plane = np.abs(dot(offset, facets.n_h[:, facet])) <= limit
        facet, point, offset, limit = (a[..., near_plane] for a in (facet, point, offset, limit))
        feet = Feet(facet, point, offset, *closest_on_simplex(facets.edges[:, :, facet], offset))
        return feet.only(feet.distance <= limit)

    def closest(self, feet: Feet) -> tuple[Array, Array]:
        """Find the closest point on the true surface of each pair's facet, by Gauss-Newton.

        Returns:
            The distance to the closest point, and its component along the outward normal. Both are
            only approximate for a facet if another facet is clearly nearer to the point.
        """
        s = feet.s.copy()
        active = np.arange(len(feet.facet))
        distance, height = np.zeros((2, len(active)))
        least = np.full(feet.point.max(initial=-1) + 1, np.inf)
        for _ in range(12):
            index = feet.facet[active]
            point = feet.point[active]
            start = s[:, active]
            foot, tangents = self._at(index, start)
            miss = feet.offset[:, active] - foot
            n = self.facets.sign[index] * unit(perpendicular(tangents))
            distance[active] = norm(miss)
            height[active] = dot(miss, n)
            np.minimum.at(least, point, distance[active])

            s[:, active] = closest_on_simplex(tangents, miss + along(tangents, start))[0]
            step = norm(along(tangents, s[:, active] - start))
            tolerance = self.tolerance[index]
            may_win = distance[active] - 4 * step <= least[point] + tolerance
            if not (active := active[may_win & (step > 1e-6 * tolerance)]).size:
                break
        return distance, height

    def _at(self, index: Array, s: Array) -> tuple[Array, Array]:
        """Return surface points, relative to each facet's first vertex, and the tangents there."""
        edges = self.facets.edges[:, :, index]
        exterior = index < self._exterior
        d = np.zeros((1 + len(edges), *edges.shape[1:]))  # (1 + fdim, gdim, n)
        jets = self._record.slivers.displacement(index[exterior], s.T[exterior, None])
        d[..., exterior] = jets[..., 0]
        back = self._back[:, index[~exterior] - self._exterior]
        d[1:, :, ~exterior] = slopes = edge_vectors(back)
        d[0][:, ~exterior] = back[..., 0] + along(slopes, s[:, ~exterior])
        return d[0] + along(edges, s), edges + d[1:]


def _facets_and_regions(record: BoundaryRecord) -> tuple[Facets, Array]:
    """Compute the ``facets`` and ``regions`` of :class:`Surfaces`. Collective."""
    msh = record.mesh
    cells = owned_cells(record.mesh)
    if record.split is None:
        return record.facets, np.zeros_like(cells)
    regions = tag_values(record.markings.cell_tags, cells)
    return Facets(msh, sides_between(msh, regions)), regions
