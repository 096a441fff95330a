"""Warn about regions that touch but share no facet."""

import numpy as np

from .._boundary.facets import Facets
from .._boundary.interfaces.sides import sides_between
from .._support.arrays import Array, hash_rows, matches, place
from .._support.parallel import distinct, extent, rows_sharing_a_key
from .._support.reporting import warn

# Facet midpoints are compared on a grid with this spacing, relative to the size of the mesh.
# Rounding may separate a few coincident midpoints, but one matching pair is enough.
_GRID = 1e-8


def warn_of_cracks(facets: Facets, regions: Array) -> None:
    """Warn if exterior facets of two different regions coincide. Collective.

    A crack between regions that share facets elsewhere is assumed to be intended.

    Args:
        facets: The exterior facets of an uncut mesh.
        regions: The region of each owned cell.
    """
    comm = facets.mesh.comm
    midpoints = facets.vertices.mean(2)
    cell = _GRID * extent(comm, facets.mesh.geometry.x)
    keys = hash_rows(*np.round(midpoints / cell).astype(np.int64)).astype(np.int64)
    own = regions[facets.cells]
    rows = np.column_stack([keys, own])
    their_keys, theirs = np.vstack([rows, rows_sharing_a_key(comm, keys[:, None], rows)]).T
    i, j = matches(their_keys, keys)
    joined = list(distinct(comm, hash_rows(*sides_between(facets.mesh, regions).regions)))
    apart = np.flatnonzero((own[i] < theirs[j]) & ~np.isin(hash_rows(own[i], theirs[j]), joined))
    mine = [(own[i[k]], theirs[j[k]], place(midpoints[:, i[k]])) for k in apart[:1]]
    if found := [crack for some in comm.allgather(mine) for crack in some]:
        first, second, where = found[0]
        warn(
            f"The regions {first} and {second} touch near {where}, but share no facet, so they "
            "are not coupled and the interface acts as an open crack. In gmsh, join them with "
            "occ.fragment or Coherence. If the mesh was saved after split_regions, save the mesh "
            "from before the cut instead."
        )
