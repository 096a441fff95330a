"""Measure the gaps and the angles between the facets and the true boundary."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, adjugate, cross, dot, unit
from ..._support.parallel import accumulate, anywhere, collective, total
from ..facets import Facets
from ..mapping.maps import BoundaryMap

# A wall one cell thick is coarse if more than a twentieth of the curved facets lie on it and exceed
# this gap.
THIN_GAP = 0.4
_TOO_THIN = 0.8  # if a coarse wall exceeds this gap, the patch fit and the blend ruin the accuracy
_SMALL_GAP = 0.05  # below this gap, nothing depends on whether a wall is thin
_INSIDE = {1: [[0.25], [0.5], [0.75]], 2: [[0.5, 0], [0, 0.5], [0.5, 0.5], [1 / 3, 1 / 3]]}


class Samples(NamedTuple):
    """ξ, η and n at a few points of each owned facet, ``(gdim, facets, points)``.

    The first points are the facet's vertices.
    """

    xi: Array
    eta: Array
    n: Array


class Diagnosis(NamedTuple):
    """The worst values on each owned facet, and global summaries of them.

    Attributes:
        gap: The distance from the facet's plane to the true boundary, over the height of its cell.
        angle: The angle between n and n_h, in degrees.
        where: The point of the true boundary with the largest gap, ``(gdim, n)``.
        depth: The gap where the boundary cuts into the cell, or zero.
        slide: The distance from ξ to η along the facet, in the facet's barycentric coordinates.
        fold: How far η turns the facet over at a vertex: minus the least ratio of true to straight
            area there. It is positive where a curved edge sweeps over another edge.
        thin: Whether the facet's cell spans a wall, which is then one cell thick.
        largest: The largest gap on any rank, and its location.
        too_thin: Whether ``coarse_wall`` is true and a thin cell has so large a gap that natural
            conditions are more accurate without the patch fit and the blend.
        coarse_wall: Whether more than a twentieth of the curved facets are ``thin`` and have a gap
            above ``THIN_GAP``.
    """

    gap: Array
    angle: Array
    where: Array
    depth: Array
    slide: Array
    fold: Array
    thin: Array
    largest: tuple[float, Array]
    too_thin: bool
    coarse_wall: bool

    @property
    def reach(self) -> Array:
        """How far each cell's polynomial is extended, which decides whether it is patch-fitted.

        A gap outside the cell, or a slide, does less harm than a gap inside, and has less weight.
        """
        return np.max([self.depth, self.gap / 2.5, self.slide / 2], axis=0)


def sample(eta: BoundaryMap) -> Samples:
    """Evaluate a map at the few points of each facet that the checks use. Collective."""
    facets = eta.facets
    fdim = facets.tdim - 1
    everywhere = np.arange(len(facets))
    s = np.vstack([simplex.vertices(fdim), _INSIDE[fdim]])
    with collective(facets.mesh.comm):
        points, n = eta.at(everywhere, s)
    return Samples(facets.xi(everywhere, s), points, n)


def diagnose(eta: BoundaryMap, samples: Samples) -> Diagnosis:
    """Measure the gaps and the angles. Collective."""
    facets = eta.facets
    comm = eta.facets.mesh.comm
    n_h = facets.n_h[..., None]
    displacement = samples.eta - samples.xi
    outward = dot(displacement, n_h) / facets.height[:, None]  # (facets, points)
    gap = np.abs(outward).max(1)
    where = samples.eta[:, np.arange(len(facets)), np.abs(outward).argmax(1)]

    # In 3D the vertices are left out, since one may be the tip of a cone.
    first = 3 if facets.tdim == 3 else 0
    cosine = dot(samples.n, n_h)[:, first:].min(1)

    thin = np.zeros(len(facets), dtype=bool)
    if anywhere(comm, gap > _SMALL_GAP):
        thin = _spans_a_wall(facets)
    coarse_wall = is_common(eta, thin & (gap > THIN_GAP))
    return Diagnosis(
        gap=gap,
        angle=np.degrees(np.arccos(np.clip(cosine, -1, 1))),
        where=where,
        depth=(-outward).max(1, initial=0.0),
        slide=_slide(facets, displacement),
        fold=_fold(facets, samples.eta),
        thin=thin,
        largest=worst(comm, gap, where),
        too_thin=coarse_wall and anywhere(comm, thin & (gap > _TOO_THIN)),
        coarse_wall=coarse_wall,
    )


def worst(comm: MPI.Comm, values: Array, where: Array) -> tuple[float, Array]:
    """Return the largest of all ranks' values ``(n,)``, and its point in ``where``, ``(gdim, n)``.

    Collective.
    """
    mine = (values.max(), tuple(where[:, values.argmax()])) if len(values) else (0.0, ())
    value, point = max(comm.allgather(mine))
    return float(value), np.array(point)


def is_common(eta: BoundaryMap, marked: Array) -> bool:
    """Return whether the marked facets outnumber a twentieth of the curved facets. Collective."""
    comm = eta.facets.mesh.comm
    return total(comm, marked) > total(comm, eta.curved) / 20


def _spans_a_wall(facets: Facets) -> Array:
    """Return a mask of the facets whose cell spans a wall. Collective.

    In such a cell, the vertex opposite the facet lies on a boundary that faces the other way.
    """
    index_map = facets.mesh.geometry.index_map()
    # The sum of the normals of the facets around each node, (gdim, nodes). It is zero inside.
    normals = np.array([accumulate(index_map, facets.nodes, n[:, None]) for n in facets.n_h])
    return dot(unit(normals[:, facets.apex]), facets.n_h) < -0.3


def _slide(facets: Facets, displacement: Array) -> Array:
    """Compute :attr:`Diagnosis.slide` from η − ξ, of shape ``(gdim, facets, points)``."""
    dual = adjugate(np.array([*facets.edges, facets.n_h]))
    # The gradients of the facet's reference coordinates, (fdim, gdim, facets).
    gradients = dual[:-1] / dot(dual[-1], facets.n_h)
    change = np.einsum("rxf,xfp->rfp", gradients, displacement)
    # The remaining barycentric coordinate changes by minus the sum of the others.
    return np.maximum(np.abs(change).max(0), np.abs(change.sum(0))).max(1)


def _fold(facets: Facets, points: Array) -> Array:
    """Compute :attr:`Diagnosis.fold` from the quadratic interpolant of the samples of η."""
    if facets.tdim == 2:
        return np.zeros(len(facets))
    corners = points[..., :3]
    middles = points[..., [3, 5, 4]]  # of the edge from each vertex to the next
    ahead = 4 * middles - 3 * corners - np.roll(corners, -1, axis=2)
    behind = 4 * np.roll(middles, 1, axis=2) - 3 * corners - np.roll(corners, 1, axis=2)
    area = dot(cross(ahead, behind), facets.n_h[..., None]) * facets.sign[:, None]
    return -area.min(1) / facets.jacobian
