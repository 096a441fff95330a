"""Find the cell that answers for a point of the true domain."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from dolfinx import geometry

from .._boundary.record import BoundaryRecord
from .._boundary.slivers import Slivers
from .._support import simplex
from .._support.arrays import Array, dot, norm, perpendicular, unit
from .._support.parallel import collective

_ON_BOUNDARY = 1e-6  # a point this far outside, relative to the facet, still counts as on it


class Nearest(NamedTuple):
    """Pairs of a point and a facet, with the point's place against the facet's true surface."""

    point: Array
    cell: Array
    distance: Array
    height: Array  # along the outward normal
    tolerance: Array
    in_doubt: Array  # whether the point may lie between the facet and its surface


def locate(record: BoundaryRecord, x: Array) -> tuple[Array, Array]:
    """The rank and the cell for points ``(n, 3)`` that all ranks share. Collective.

    A point of the mesh gets its cell, and a point between mesh and boundary that of the nearest
    facet. The rank is -1 outside the true domain, which includes what the mesh covers of a hole.
    """
    comm = record.mesh.comm
    with collective(comm):
        in_mesh = _in_mesh(record, x)
        near_boundary = _near_boundary(record, x[:, : record.mesh.geometry.dim].T)
    in_mesh_by_rank, near_by_rank = zip(*comm.allgather((in_mesh, near_boundary)), strict=True)
    rank, cell = np.full(len(x), -1), np.zeros(len(x), dtype=np.int64)
    for owner, (points, cells) in enumerate(in_mesh_by_rank):
        rank[points], cell[points] = owner, cells

    # Near the boundary, the true surface decides what is inside.
    near = Nearest(*map(np.concatenate, zip(*near_by_rank, strict=True)))
    near_rank = np.repeat(np.arange(comm.size), [len(pairs.point) for pairs in near_by_rank])
    best = _deciding_pairs(near, len(x))
    point = near.point[best]
    inside = (near.height[best] < 0) | (near.distance[best] <= near.tolerance[best])
    in_sliver = inside & (rank[point] < 0)
    rank[point[in_sliver]] = near_rank[best[in_sliver]]
    cell[point[in_sliver]] = near.cell[best[in_sliver]]
    rank[point[~inside]] = -1
    return rank, cell


def _deciding_pairs(near: Nearest, num_points: int) -> Array:
    """For each point that is in doubt, the position of its pair with the nearest surface."""
    least = np.full(num_points, np.inf)
    np.minimum.at(least, near.point, near.distance)
    # At an edge several facets are nearest. The one that faces the point tells the side.
    tied = near.distance <= least[near.point] + 1e-3 * near.tolerance
    order = np.lexsort((-np.abs(near.height), ~tied, near.point))  # the last key counts most
    _, first_of_point = np.unique(near.point[order], return_index=True)
    best = order[first_of_point]
    return best[np.isin(near.point[best], near.point[near.in_doubt])]


def _in_mesh(record: BoundaryRecord, x: Array) -> tuple[Array, Array]:
    """The points that lie in an owned cell, and that cell."""
    msh, tdim = record.mesh, record.mesh.topology.dim
    boxes = geometry.compute_collisions_points(record.cell_tree, x)
    point, cell = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
    vertices = msh.geometry.x[msh.geometry.dofmaps[0][cell], :tdim]  # (pairs, vertices, gdim)
    J = (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    X = np.linalg.solve(J, (x[point, :tdim] - vertices[:, 0])[..., None])[..., 0]
    owned = cell < msh.topology.index_map(tdim).size_local
    inside = owned & (simplex.barycentric(X).min(1) >= -1e-9)
    return point[inside], cell[inside]


def _near_boundary(record: BoundaryRecord, x: Array) -> Nearest:
    """The points ``(gdim, n)`` against the owned facets that are near them."""
    from scipy.spatial import KDTree  # slow to import and often not needed

    slivers, facets = record.slivers, record.facets
    tolerance = _ON_BOUNDARY * facets.diameter + slivers.error
    reach = facets.diameter + 3 * slivers.gap
    by_facet = KDTree(x.T).query_ball_point(facets.vertices.mean(2).T, reach)
    # From here on there is one entry for each pair of a facet and a point within its reach.
    index = np.repeat(np.arange(len(facets)), np.fromiter(map(len, by_facet), np.int64))
    point = np.concatenate([[], *by_facet]).astype(np.int64)
    r = x[:, point] - facets.vertices[:, index, 0]
    s, distance = _closest_on_simplex(facets.edges[:, :, index], r)
    in_doubt = distance <= slivers.gap[index] + tolerance[index]
    # No surface further than this can be the nearest one to a point in doubt.
    keep = distance <= 3 * slivers.gap[index] + 0.5 * facets.diameter[index]
    point, index, in_doubt = point[keep], index[keep], in_doubt[keep]
    distance, height = _closest_on_surface(slivers, index, s[:, keep], r[:, keep])
    return Nearest(point, facets.cells[index], distance, height, tolerance[index], in_doubt)


def _closest_on_surface(slivers: Slivers, index: Array, s: Array, r: Array) -> tuple[Array, Array]:
    """Gauss-Newton within each facet, on its true surface.

    Args:
        slivers: The surfaces.
        index: The facet of each point.
        s: The reference coordinates to start from, ``(fdim, n)``.
        r: The points, from the facet's first vertex: ``(gdim, n)``.

    Returns:
        The distance to the closest point, and the part of it along the outward normal.
    """
    edges = slivers.facets.edges[:, :, index]
    for _ in range(12):
        d = slivers.displacement(index, s.T[:, None])[..., 0]  # (1 + fdim, gdim, n)
        tangents = edges + d[1:]
        miss = r - d[0] - _along(edges, s)
        s = _closest_on_simplex(tangents, miss + _along(tangents, s))[0]
    n = slivers.facets.sign[index] * unit(perpendicular(tangents))
    return norm(miss), dot(miss, n)


def _closest_on_simplex(edges: Array, r: Array) -> tuple[Array, Array]:
    """The closest point of segments or triangles, which have a vertex at the origin.

    Args:
        edges: Their other vertices, ``(fdim, gdim, n)``.
        r: A point for each, ``(gdim, n)``.

    Returns:
        The reference coordinates ``(fdim, n)``, and the distances.
    """
    fdim = len(edges)
    # It is the closest point of one of the sides, or the foot in a triangle's plane.
    candidates = []
    for a, b in combinations(simplex.vertices(fdim), 2):
        start, side = np.tensordot(a, edges, 1), np.tensordot(b - a, edges, 1)
        t = np.clip(dot(r - start, side) / np.maximum(dot(side, side), 1e-300), 0, 1)
        candidates.append(a[:, None] + t * (b - a)[:, None])
    if fdim == 2:
        foot = np.einsum("ndx,xn->dn", np.linalg.pinv(edges.transpose(2, 1, 0)), r)
        within = (foot >= 0).all(0) & (foot.sum(0) <= 1)
        candidates.append(np.where(within, foot, candidates[0]))
    distances = np.array([norm(r - _along(edges, s)) for s in candidates])  # (candidates, n)
    best = distances.argmin(0)
    return np.take_along_axis(np.array(candidates), best[None, None], axis=0)[0], distances.min(0)


def _along(edges: Array, s: Array) -> Array:
    """The combination ``(gdim, n)`` of vectors ``(fdim, gdim, n)`` by weights ``(fdim, n)``."""
    return np.einsum("dxn,dn->xn", edges, s)
