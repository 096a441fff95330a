"""The walls between neighbouring slivers.

A *ridge* is an edge of a boundary facet in 3D, and an end point of one in 2D. Where η moves a
ridge, the sweep Φ turns it into a *wall*, which bounds the facet's sliver. The sliver of the facet
on the other side of the ridge, the *neighbour*, has the same wall with the opposite normal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import simplex
from ..._support.arrays import EPS, Array, chunks, dot, groups, matches, norm, unit
from ..._support.fetch import named
from ..._support.parallel import rows_sharing_a_key
from ..facets import Facets
from .slivers import Slivers

_RIDGES = {2: np.array([[1], [0]]), 3: np.array([[1, 2], [0, 2], [0, 1]])}
"""By the dimension of the mesh: the local vertices of the ridge opposite each vertex of a facet."""

_NO_HEIGHT = 1e-10  # a wall that is lower than this, relative to its facet, is left out
_NO_ANGLE = 1e-9  # the two sides of a cut facet differ by no more than this angle


class WallPoints(NamedTuple):
    """A quadrature rule on some walls.

    Attributes:
        walls: The positions of the walls in the arrays of :class:`Walls`.
        x: The points, ``(gdim, walls, points)``.
        area: The unit normal out of the sliver times the quadrature weight, in the shape of ``x``.
            It has the sign of the sliver's volume, so the divergence theorem holds on each sliver.
    """

    walls: Array
    x: Array
    area: Array


class Walls:
    """The walls of this rank's slivers. Construction is collective, and needs no ghost cells.

    Each wall is listed twice, once for each of its two slivers, by the rank that owns the facet.

    Attributes:
        facet: The position of each wall's facet among the exterior facets.
        ridge: The local vertex of that facet that is opposite the wall.
        neighbour: The cell of the neighbouring facet, as an integer from :func:`named`.
    """

    def __init__(self, slivers: Slivers) -> None:
        self._slivers = slivers
        facets = slivers.facets
        neighbours = _neighbours(facets)
        noise = 64 * EPS * np.abs(facets.vertices).max(axis=(0, 2), initial=0.0)
        is_wall = self._heights() > (_NO_HEIGHT * facets.diameter + noise)[:, None]
        self.facet, self.ridge = np.nonzero(is_wall)
        self.neighbour = neighbours[is_wall]

    def quadrature(self, degree: int, points_at_once: int) -> Iterator[WallPoints]:
        """Yield rules for polynomials of this degree that cover all walls. Not collective."""
        slivers = self._slivers
        # The curve of a ridge adds to the degree along it, and is smoother than the whole facet.
        along = (degree + slivers.order[self.facet] // 2) // 2 + 1
        across = slivers.points_across(self.facet, degree - 1)
        yield from self.rules(np.arange(len(self.facet)), along, across, points_at_once)

    def rules(
        self, walls: Array, along: Array, across: Array, points_at_once: int
    ) -> Iterator[WallPoints]:
        """Yield Gauss rules on some walls, with these numbers of points each. Not collective."""
        tdim = self._slivers.facets.tdim
        along = along if tdim == 3 else np.ones_like(along)
        for _, same in groups(along * 64 + across):
            t, w_t = simplex.quadrature(1, 2 * int(across[same[0]]) - 1)
            count = int(along[same[0]])
            for part in chunks(len(same), points_at_once // (count * len(t))):
                yield self._rule(walls[same[part]], count, t[:, 0], w_t)

    def _rule(self, walls: Array, along: int, t: Array, w_t: Array) -> WallPoints:
        """Return the product of a Gauss rule along the ridges and the rule ``(t, w_t)`` across."""
        tdim = self._slivers.facets.tdim
        x, area = np.empty((2, tdim, len(walls), along * len(t)))
        for ridge, same in groups(self.ridge[walls]):
            s, w_s = _ridge_rule(tdim, ridge, 2 * along - 1)
            sweep = self._slivers.sweep(self.facet[walls[same]], s, t)
            # The gradient of the barycentric coordinate that is zero on the ridge points inward.
            inward = np.vstack([-np.ones(tdim - 1), np.eye(tdim - 1)])[ridge]
            outward = -np.outer(w_t, w_s) * np.tensordot(inward, sweep.cofactors, axes=1)
            x[:, same] = sweep.x.reshape(tdim, len(same), -1)
            area[:, same] = outward.reshape(tdim, len(same), -1)
        return WallPoints(walls, x, area)

    def _heights(self) -> Array:
        """Return the largest ``|η − ξ|`` at some points of each ridge, ``(facets, ridges)``."""
        facets = self._slivers.facets
        s = np.vstack([_ridge_rule(facets.tdim, ridge, 7)[0] for ridge in range(facets.tdim)])
        distance = norm(self._slivers.displacement(np.arange(len(facets)), s)[0])
        return distance.reshape(len(facets), facets.tdim, len(s) // facets.tdim).max(2)


def _ridge_rule(tdim: int, ridge: int, degree: int) -> tuple[Array, Array]:
    """Return points ``(n, fdim)`` on a ridge of the reference facet, and weights of sum one."""
    ends = simplex.vertices(tdim - 1)[_RIDGES[tdim][ridge]]
    if tdim == 2:
        return ends, np.ones(1)
    r, weights = simplex.quadrature(1, degree)
    return simplex.barycentric(r) @ ends, weights


def _neighbours(facets: Facets) -> Array:
    """Name the cell of the facet across each ridge, ``(facets, ridges)``. Collective.

    Where more than two facets meet, the neighbour is the first one that a rotation about the ridge
    reaches through the mesh. A ridge without a neighbour gets the facet's own cell.
    """
    comm = facets.mesh.comm
    tdim = facets.tdim
    count = len(facets) * tdim
    ends = np.sort(facets.global_nodes[:, _RIDGES[tdim]], axis=2).reshape(count, tdim - 1)
    keys = ends[:, 0] * facets.mesh.geometry.index_map().size_global + ends[:, -1]
    names = np.repeat(named(comm.rank, facets.cells), tdim)
    inward = _into_facets(facets).reshape(tdim, count)
    normal = np.repeat(facets.n_h, tdim, axis=1)

    # Each ridge is sent as one row of integers, so the vectors travel as their bit patterns.
    vectors = np.ascontiguousarray(np.vstack([inward, normal]).T)
    rows = np.column_stack([keys, names, vectors.view(np.int64)])
    rows = np.vstack([rows, rows_sharing_a_key(comm, ends[:, :1], rows)])
    own, other = matches(rows[:, 0], keys)
    other_inward, other_normal = np.split(rows[other, 2:].view(np.float64).T, 2)

    cosine = dot(other_inward, inward[:, own])
    sine = -dot(other_inward, normal[:, own])
    angle = (np.arctan2(sine, cosine) - _NO_ANGLE) % (2 * np.pi)
    # The rotation must leave the mesh through the other facet. That excludes the facet itself.
    leaves = dot(other_normal, -sine * inward[:, own] - cosine * normal[:, own]) > 0
    order = np.lexsort((angle, own))
    order = order[leaves[order]]
    paired, first = np.unique(own[order], return_index=True)
    names[paired] = rows[other[order[first]], 1]
    return names.reshape(len(facets), tdim)


def _into_facets(facets: Facets) -> Array:
    """Return the unit vector from each ridge into its facet, ``(gdim, facets, ridges)``."""
    ends = facets.vertices[:, :, _RIDGES[facets.tdim]]
    tangent = unit(ends[..., -1] - ends[..., 0])  # zero in 2D
    to_vertex = facets.vertices - ends[..., 0]
    return unit(to_vertex - dot(to_vertex, tangent) * tangent)
