"""Distinguish flat interfaces from staircases, which come from tagging cells by their midpoints."""

import numpy as np

from ..._support.arrays import Array, cross, matches, norm
from ..._support.parallel import rows_sharing_a_key
from ..facets import Facets, on_both_sides
from ..mapping.faces import FLAT, JAGGED
from ..mapping.shifts import edge_keys

# The largest sine of the angle between coplanar facets, which allows for rounded coordinates in
# files.
_COPLANAR = 1e-4


def with_jagged(facets: Facets, labels: Array) -> Array:
    """Return the labels, with ``JAGGED`` for flat sides without a coplanar neighbour. Collective.

    The plane of such a facet has no geometric meaning, and may be nearly tangent to a curved face
    that the facet touches.
    """
    if facets.tdim == 2:  # a segment meets a curved face only at a vertex
        return labels
    flat = np.flatnonzero((facets.side > 0) & (labels == FLAT))
    nodes = facets.global_nodes[flat]
    rows = np.column_stack([nodes, facets.n_h[:, flat].T])
    rows = np.vstack([rows, rows_sharing_a_key(facets.mesh.comm, nodes, rows)])
    keys = edge_keys(rows[:, :3].astype(np.int64)).ravel()
    n_h = rows[:, 3:].T
    own, other = (position // 3 for position in matches(keys, keys[: nodes.size]))
    continued = (own != other) & (norm(cross(n_h[:, own], n_h[:, other])) < _COPLANAR)
    labels = labels.copy()
    labels[np.delete(flat, own[continued])] = JAGGED
    return on_both_sides(facets, labels)
