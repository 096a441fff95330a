"""Tell flat interfaces from those that merely follow the cells, as tags by midpoint do."""

import numpy as np

from ..._support.arrays import Array, cross, matches, norm
from ..._support.parallel import rows_sharing_a_key
from ..facets import Facets, on_both_sides
from ..mapping.faces import FLAT, JAGGED
from ..mapping.shifts import edge_keys

_COPLANAR = 1e-4  # the sine of the angle between two facets of one plane: files round numbers


def with_jagged(facets: Facets, labels: Array) -> Array:
    """The labels, with ``JAGGED`` for the flat sides that no neighbour continues. Collective.

    The plane of such a facet means nothing, and may graze a curved face that it touches.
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
