"""Find the cell that answers for a point of the true domain."""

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
        mine = _in_mesh(record, x), _near_boundary(record, x[:, : record.mesh.geometry.dim].T)
    found = comm.allgather(mine)
    rank, cell = np.full(len(x), -1), np.zeros(len(x), dtype=np.int64)
    for i, ((points, cells), _) in enumerate(found):
        rank[points], cell[points] = i, cells
    near = Nearest(*map(np.concatenate, zip(*(pairs for _, pairs in found), strict=True)))
    near_rank = np.repeat(np.arange(comm.size), [len(pairs.point) for _, pairs in found])
    # At an edge several facets are nearest. The one that faces the point tells the side.
    least = np.full(len(x), np.inf)
    np.minimum.at(least, near.point, near.distance)
    tied = near.distance <= least[near.point] + 1e-3 * near.tolerance
    order = np.lexsort((-np.abs(near.height), ~tied, near.point))
    best = order[np.unique(near.point[order], return_index=True)[1]]
    best = best[np.isin(near.point[best], near.point[near.in_doubt])]
    point = near.point[best]
    inside = (near.height[best] < 0) | (near.distance[best] <= near.tolerance[best])
    beyond = inside & (rank[point] < 0)
    rank[point[beyond]], cell[point[beyond]] = near_rank[best[beyond]], near.cell[best[beyond]]
    rank[point[~inside]] = -1
    return rank, cell


def _in_mesh(record: BoundaryRecord, x: Array) -> tuple[Array, Array]:
    """The points that lie in an owned cell, and that cell."""
    msh, tdim = record.mesh, record.mesh.topology.dim
    boxes = geometry.compute_collisions_points(record.cell_tree, x)
    point, cell = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
    vertices = msh.geometry.x[msh.geometry.dofmaps[0][cell], :tdim]
    J = (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    X = np.linalg.solve(J, (x[point, :tdim] - vertices[:, 0])[..., None])[..., 0]
    owned = cell < msh.topology.index_map(tdim).size_local
    inside = owned & (simplex.barycentric(X).min(1) >= -1e-9)
    return point[inside], cell[inside]


def _near_boundary(record: BoundaryRecord, x: Array) -> Nearest:
    from scipy.spatial import KDTree  # slow to import and often not needed

    slivers, facets = record.slivers, record.facets
    tolerance = _ON_BOUNDARY * facets.diameter + slivers.error
    reach = facets.diameter + 3 * slivers.gap
    lists = KDTree(x.T).query_ball_point(facets.vertices.mean(2).T, reach)
    index = np.repeat(np.arange(len(facets)), np.fromiter(map(len, lists), np.int64))
    point = np.concatenate([[], *lists]).astype(np.int64)
    r = x[:, point] - facets.vertices[:, index, 0]
    s, distance = _closest_on_simplex(facets.edges[:, :, index], r)
    in_doubt = distance <= slivers.gap[index] + tolerance[index]
    # No surface further than this can be the nearest one to a point in doubt.
    keep = distance <= 3 * slivers.gap[index] + 0.5 * facets.diameter[index]
    point, index, in_doubt = point[keep], index[keep], in_doubt[keep]
    distance, height = _closest_on_surface(slivers, index, s[:, keep], r[:, keep])
    return Nearest(point, facets.cells[index], distance, height, tolerance[index], in_doubt)


def _closest_on_surface(slivers: Slivers, index: Array, s: Array, r: Array) -> tuple[Array, Array]:
    """Gauss-Newton within each facet, for points ``r`` given from its first vertex."""
    edges = slivers.facets.edges[:, :, index]
    for _ in range(12):
        d = slivers.displacement(index, s.T[:, None])[..., 0]
        tangents = edges + d[1:]
        miss = r - d[0] - np.einsum("dxn,dn->xn", edges, s)
        s = _closest_on_simplex(tangents, miss + np.einsum("dxn,dn->xn", tangents, s))[0]
    return norm(miss), dot(miss, slivers.facets.sign[index] * unit(perpendicular(tangents)))


def _closest_on_simplex(edges: Array, r: Array) -> tuple[Array, Array]:
    """The reference coordinates of the closest point of a segment or triangle, and its distance."""
    fdim = len(edges)
    corners = np.vstack([np.zeros(fdim), np.eye(fdim)])[:, :, None]
    trials = []
    for a, b in [(0, 1)] if fdim == 1 else [(0, 1), (0, 2), (1, 2)]:
        start, along = (
            np.tensordot(c[:, 0], edges, 1) for c in (corners[a], corners[b] - corners[a])
        )
        t = np.clip(dot(r - start, along) / np.maximum(dot(along, along), 1e-300), 0, 1)
        trials.append(corners[a] + t * (corners[b] - corners[a]))
    if fdim == 2:
        s = np.einsum("ndx,xn->dn", np.linalg.pinv(edges.transpose(2, 1, 0)), r)
        trials.append(np.where((s >= 0).all(0) & (s.sum(0) <= 1), s, trials[0]))
    distances = np.array([norm(r - np.einsum("dxn,dn->xn", edges, s)) for s in trials])
    best = distances.argmin(0)
    return np.take_along_axis(np.array(trials), best[None, None], axis=0)[0], distances.min(0)
