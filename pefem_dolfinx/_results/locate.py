"""Find the cell that answers for a point of the true domain."""

from typing import NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

from .._boundary.record import BoundaryRecord
from .._support import simplex
from .._support.arrays import Array, dot
from .._support.parallel import collective
from .surfaces import Surfaces

_ASKEW = np.array([1.0, 1 / np.pi, 1 / np.pi**2])  # a direction that no mesh is aligned with


class InMesh(NamedTuple):
    """Pairs of a point and a straight cell that holds it."""

    point: Array
    cell: Array
    region: Array
    precedence: Array


class Nearest(NamedTuple):
    """Pairs of a point and a facet, with the point's place against the facet's true surface."""

    point: Array
    cell: Array
    region: Array
    precedence: Array
    distance: Array
    height: Array  # along the outward normal
    tolerance: Array
    interface: Array  # whether the facet is a side of one
    beyond: Array  # whether the point is outside the straight facet, by no more than its gap


Pairs = TypeVar("Pairs", InMesh, Nearest)


def locate(record: BoundaryRecord, x: Array) -> tuple[Array, Array]:
    """The rank and the cell for points ``(n, 3)`` that all ranks share. Collective.

    The nearest true surface tells whether a point is inside, and in which region. The point gets
    the cell of that region that holds it, or else the cell of that surface's facet. The rank is -1
    outside the true domain, which includes what the mesh covers of a hole.
    """
    comm = record.mesh.comm
    surfaces = Surfaces(record)
    with collective(comm):
        mine = _in_mesh(record, surfaces.regions, x)
    held, held_rank = _of_all_ranks(comm, mine)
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

    # A straight cell takes precedence, unless the surface puts the point elsewhere. Beyond a side
    # of an interface it does even if the tags agree, as they may on the two sides of a thin layer.
    region = np.zeros(len(x), dtype=np.int64)
    elsewhere = np.zeros(len(x), dtype=bool)
    region[held.point] = held.region
    region[decided] = near.region[best]
    elsewhere[decided] = ~inside | (near.interface & near.beyond)[best]
    right = (held.region == region[held.point]) & ~elsewhere[held.point]
    first = _first_of_each_point(held, right)
    rank[held.point[first]] = held_rank[first]
    cell[held.point[first]] = held.cell[first]
    return rank, cell


def _precedence(record: BoundaryRecord, cells: Array) -> Array:
    """An order for cells that share a point. It depends on no numbering and no partition."""
    geometry = record.mesh.geometry
    return geometry.x[geometry.dofmaps[0][cells]].sum(1) @ _ASKEW


def _first_of_each_point(pairs: Pairs, eligible: Array) -> Array:
    """For each point that has eligible pairs, the position of the one that takes precedence."""
    order = np.flatnonzero(eligible)[np.argsort(pairs.precedence[eligible])]
    return order[np.unique(pairs.point[order], return_index=True)[1]]


def _of_all_ranks(comm: MPI.Comm, pairs: Pairs) -> tuple[Pairs, Array]:
    """All ranks' pairs, and the rank of each. Collective."""
    by_rank = comm.allgather(pairs)
    ranks = np.repeat(np.arange(comm.size), [len(theirs.point) for theirs in by_rank])
    return type(pairs)(*map(np.concatenate, zip(*by_rank, strict=True))), ranks


def _deciding_pairs(near: Nearest, num_points: int) -> Array:
    """For each point that has pairs, the position of the one whose surface decides."""
    on_surface = near.distance <= near.tolerance
    # Of the two sides of an interface, only the one that has the point behind it has a say.
    distance = np.where(near.interface & ~on_surface & (near.height >= 0), np.inf, near.distance)
    # A point on several surfaces belongs to the lowest of their regions.
    lowest = np.full(num_points, np.inf)
    np.minimum.at(lowest, near.point[on_surface], near.region[on_surface])
    distance[np.isfinite(lowest[near.point]) & (near.region != lowest[near.point])] = np.inf

    least = np.full(num_points, np.inf)
    np.minimum.at(least, near.point, distance)
    # At an edge several facets are nearest. The one that faces the point tells the side.
    margin = 1e-3 * near.tolerance
    height = np.where(distance <= least[near.point] + margin, np.abs(near.height), -np.inf)
    highest = np.full(num_points, -np.inf)
    np.maximum.at(highest, near.point, height)
    return _first_of_each_point(near, height >= highest[near.point] - margin)


def _in_mesh(record: BoundaryRecord, regions: Array, x: Array) -> InMesh:
    """The points ``(n, 3)`` that lie in owned cells."""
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
    """The points ``(gdim, n)`` that are in doubt, against the owned facets near them. Collective.

    A point is in doubt if it may lie between a facet and its true surface.
    """
    facets = surfaces.facets
    comm = surfaces.facets.mesh.comm
    bound = np.full(x.shape[1], np.inf)  # for the distance to the nearest true surface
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
