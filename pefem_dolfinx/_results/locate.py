"""Find the cell in which to evaluate a function at a point of the true domain."""

from typing import NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

from .._boundary.record import BoundaryRecord
from .._support import simplex
from .._support.arrays import Array, dot
from .._support.parallel import collective
from .surfaces import Surfaces

# A direction that no mesh is aligned with.
_GENERIC_DIRECTION = np.array([1.0, 1 / np.pi, 1 / np.pi**2])


class InMesh(NamedTuple):
    """Pairs of a point and a straight cell that contains it."""

    point: Array
    cell: Array
    region: Array
    precedence: Array


class Nearest(NamedTuple):
    """Pairs of a point and a facet, with the point's position relative to the true surface."""

    point: Array
    cell: Array
    region: Array
    precedence: Array
    distance: Array
    height: Array  # the signed distance along the outward normal
    tolerance: Array
    interface: Array  # whether the facet is a side of an interface
    beyond: Array  # whether the point is outside the straight facet, by no more than its gap


Pairs = TypeVar("Pairs", InMesh, Nearest)


def locate(record: BoundaryRecord, x: Array) -> tuple[Array, Array]:
    """Return the rank and the cell for each of the points ``(n, 3)``. Collective.

    All ranks must pass the same points. The nearest true surface determines whether a point is
    inside, and in which region. The point gets the cell of that region that contains it, or else
    the cell of that surface's facet. The rank is -1 outside the true domain, even where the mesh
    covers part of a hole.
    """
    comm = record.mesh.comm
    surfaces = Surfaces(record)
    with collective(comm):
        mine = _in_mesh(record, surfaces.regions, x)
    contained, contained_rank = _of_all_ranks(comm, mine)
    near, near_rank = _of_all_ranks(
        comm, _near(record, surfaces, x[:, : record.mesh.geometry.dim].T)
    )
    best = _deciding_pairs(near, len(x))
    inside = (near.height[best] < 0) | (near.distance[best] <= near.tolerance[best])

    rank = np.full(len(x), -1)
    cell = np.zeros(len(x), dtype=np.int64)
    decided = near.point[best]
    chosen = best[inside]
    rank[near.point[chosen]] = near_rank[chosen]
    cell[near.point[chosen]] = near.cell[chosen]

    # Prefer the straight cell that contains the point, unless the true surface puts the point in
    # another region. For a point beyond a side of an interface, keep the side's cell even if the
    # tags agree, as they may on the two sides of a thin layer.
    region = np.zeros(len(x), dtype=np.int64)
    elsewhere = np.zeros(len(x), dtype=bool)
    region[contained.point] = contained.region
    region[decided] = near.region[best]
    elsewhere[decided] = ~inside | (near.interface & near.beyond)[best]
    eligible = (contained.region == region[contained.point]) & ~elsewhere[contained.point]
    first = _first_of_each_point(contained, eligible)
    rank[contained.point[first]] = contained_rank[first]
    cell[contained.point[first]] = contained.cell[first]
    return rank, cell


def _precedence(record: BoundaryRecord, cells: Array) -> Array:
    """Return a sort key for cells that share a point, independent of numbering and partition."""
    geometry = record.mesh.geometry
    return geometry.x[geometry.dofmaps[0][cells]].sum(1) @ _GENERIC_DIRECTION


def _first_of_each_point(pairs: Pairs, eligible: Array) -> Array:
    """Return the position of each point's eligible pair with the lowest ``precedence``, if any."""
    order = np.flatnonzero(eligible)[np.argsort(pairs.precedence[eligible])]
    return order[np.unique(pairs.point[order], return_index=True)[1]]


def _of_all_ranks(comm: MPI.Comm, pairs: Pairs) -> tuple[Pairs, Array]:
    """Gather all ranks' pairs, and return them with the rank of each. Collective."""
    by_rank = comm.allgather(pairs)
    ranks = np.repeat(np.arange(comm.size), [len(theirs.point) for theirs in by_rank])
    return type(pairs)(*map(np.concatenate, zip(*by_rank, strict=True))), ranks


def _deciding_pairs(near: Nearest, num_points: int) -> Array:
    """For each point that has pairs, return the position of the pair with the nearest surface."""
    on_surface = near.distance <= near.tolerance
    # Of the two sides of an interface, use only the one that has the point behind it.
    distance = np.where(near.interface & ~on_surface & (near.height >= 0), np.inf, near.distance)
    # A point on several surfaces belongs to the lowest of their regions.
    lowest = np.full(num_points, np.inf)
    np.minimum.at(lowest, near.point[on_surface], near.region[on_surface])
    distance[np.isfinite(lowest[near.point]) & (near.region != lowest[near.point])] = np.inf

    least = np.full(num_points, np.inf)
    np.minimum.at(least, near.point, distance)
    # At an edge several facets are nearest. The facet that faces the point most directly determines
    # whether it is inside.
    margin = 1e-3 * near.tolerance
    height = np.where(distance <= least[near.point] + margin, np.abs(near.height), -np.inf)
    highest = np.full(num_points, -np.inf)
    np.maximum.at(highest, near.point, height)
    return _first_of_each_point(near, height >= highest[near.point] - margin)


def _in_mesh(record: BoundaryRecord, regions: Array, x: Array) -> InMesh:
    """Pair the points ``(n, 3)`` with the owned straight cells that contain them."""
    msh = record.mesh
    tdim = record.mesh.topology.dim
    boxes = geometry.compute_collisions_points(record.cell_tree, x)
    point = np.repeat(np.arange(len(x)), np.diff(boxes.offsets))
    cell = boxes.array
    vertices = msh.geometry.x[msh.geometry.dofmaps[0][cell], :tdim]  # (pairs, vertices, gdim)
    J = (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    X = np.linalg.solve(J, (x[point, :tdim] - vertices[:, 0])[..., None])[..., 0]
    inside = (cell < len(regions)) & (simplex.barycentric(X).min(1) >= -1e-9)
    point = point[inside]
    cell = cell[inside]
    return InMesh(point, cell, regions[cell], _precedence(record, cell))


def _near(record: BoundaryRecord, surfaces: Surfaces, x: Array) -> Nearest:
    """Pair the points ``(gdim, n)`` with the owned facets near them. Collective.

    Only the points that may lie between a facet and its true surface are included.
    """
    facets = surfaces.facets
    comm = surfaces.facets.mesh.comm
    bound = np.full(x.shape[1], np.inf)  # bounds the distance to the nearest true surface
    with collective(comm):
        feet = surfaces.feet(x)
        np.minimum.at(bound, feet.point, feet.distance + surfaces.gap[feet.facet])
    comm.Allreduce(MPI.IN_PLACE, bound, MPI.MIN)
    in_doubt = np.flatnonzero(np.isfinite(bound))
    with collective(comm):
        feet = surfaces.feet(x[:, in_doubt], bound[in_doubt])
        distance, height = surfaces.closest(feet)
    index = feet.facet
    tolerance = surfaces.tolerance[feet.facet]
    outside = dot(feet.offset, facets.n_h[:, index]) > tolerance
    return Nearest(
        point=in_doubt[feet.point],
        cell=facets.cells[index],
        region=surfaces.regions[facets.cells[index]],
        precedence=_precedence(record, facets.cells[index]),
        distance=distance,
        height=height,
        tolerance=tolerance,
        interface=surfaces.side[index] != 0,
        beyond=outside & (feet.distance <= surfaces.gap[index] + tolerance),
    )
