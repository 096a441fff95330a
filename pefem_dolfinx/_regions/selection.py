"""Which interfaces to cut."""

import numpy as np

from .._boundary.diagnosis.diagnosis import sample
from .._boundary.interfaces.sides import Sides
from .._boundary.mapping.faces import JAGGED
from .._boundary.mapping.maps import BoundaryMap
from .._support.arrays import Array, norm

_IN_PLACE = 1e-7  # a facet that η moves by less than this fraction of its size is true as it is

Pair = tuple[int, int]


def needs_cut(eta: BoundaryMap, sides: Sides) -> Array:
    """Which sides to cut along. They are the last facets of ``eta``. Collective.

    An interface needs a cut if η moves any of its facets: if it is curved, or flat with a curved
    rim. A cut must not end inside the mesh, where its last facets would stay joined. So regions
    are put into groups that only flat interfaces hold together, and the cut is between those.
    """
    facets = eta.facets
    comm = eta.facets.mesh.comm
    xi, points, _ = sample(eta)
    moved = norm(points - xi).max(1) > _IN_PLACE * facets.diameter
    moved &= eta.labels != JAGGED  # a staircase has no true place to be moved to
    moved = moved[len(facets) - len(sides.indices) :]

    def pairs(chosen: Array) -> set[Pair]:
        mine = np.unique(np.sort(sides.regions[:, chosen], axis=0), axis=1)
        return set().union(*comm.allgather({(a, b) for a, b in mine.T.tolist()}))

    apart = pairs(moved)
    group = _groups(sorted(pairs(~moved) - apart), apart)
    regions, position = np.unique(sides.regions.ravel(), return_inverse=True)
    groups = np.array([group.get(region, region) for region in regions.tolist()], dtype=np.int64)
    own, across = groups[position].reshape(2, -1)
    return own != across


def _groups(flat: list[Pair], apart: set[Pair]) -> dict[int, int]:
    """Join the regions of each flat pair, unless that joins a pair that must be apart.

    Returns:
        For each of those regions, one that stands for its group.
    """
    members = {region: {region} for pair in flat for region in pair}
    for a, b in flat:
        union = members[a] | members[b]
        if not any(c in union and d in union for c, d in apart):
            members |= dict.fromkeys(union, union)
    return {region: min(group) for region, group in members.items()}
