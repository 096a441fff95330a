"""Decide which interfaces to cut."""

from mpi4py import MPI

import numpy as np

from .._boundary.diagnosis.diagnosis import sample
from .._boundary.interfaces.sides import Sides
from .._boundary.mapping.faces import JAGGED
from .._boundary.mapping.maps import BoundaryMap
from .._support.arrays import Array, norm

_IN_PLACE = 1e-7  # a facet that η moves by less than this fraction of its size is already exact

Pair = tuple[int, int]


def needs_cut(eta: BoundaryMap, sides: Sides, chosen: frozenset[Pair]) -> Array:
    """Return a mask of the ``sides`` to cut along. Collective.

    ``sides`` are the last facets of ``eta``.

    An interface needs a cut if its pair of regions is ``chosen``, or if η moves any of its facets:
    if it is curved, or flat with a curved rim. A cut must not end inside the mesh, where its last
    facets would stay joined. So the regions are collected into groups that are connected by the
    other interfaces only, and the mesh is cut between the groups.
    """
    facets = eta.facets
    comm = eta.facets.mesh.comm
    xi, points, _ = sample(eta)
    moved = norm(points - xi).max(1) > _IN_PLACE * facets.diameter
    moved &= eta.labels != JAGGED  # a staircase interface has no true shape to move to
    moved = moved[len(facets) - len(sides.indices) :]

    apart = region_pairs(comm, sides.only(moved)) | chosen
    group = _groups(sorted(region_pairs(comm, sides) - apart), apart)
    regions, position = np.unique(sides.regions.ravel(), return_inverse=True)
    groups = np.array([group.get(region, region) for region in regions.tolist()], dtype=np.int64)
    own, across = groups[position].reshape(2, -1)
    return own != across


def region_pairs(comm: MPI.Comm, sides: Sides) -> set[Pair]:
    """Return the pairs of regions that meet at the sides of any rank. Collective."""
    mine = np.unique(np.sort(sides.regions, axis=0), axis=1)
    return set().union(*comm.allgather({(a, b) for a, b in mine.T.tolist()}))


def _groups(flat: list[Pair], apart: set[Pair]) -> dict[int, int]:
    """Merge the regions of each ``flat`` pair, unless that would merge a pair in ``apart``.

    Returns:
        For each region in ``flat``, the lowest region of its group.
    """
    members = {region: {region} for pair in flat for region in pair}
    for a, b in flat:
        union = members[a] | members[b]
        if not any(c in union and d in union for c, d in apart):
            members |= dict.fromkeys(union, union)
    return {region: min(group) for region, group in members.items()}
