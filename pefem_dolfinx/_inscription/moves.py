"""The least move of each boundary vertex that puts its facets behind the true boundary."""

import numpy as np

from .._boundary.record import BoundaryRecord
from .._support.arrays import Array
from .._support.fetch import Fetch, entry_names
from .._support.parallel import accumulate, collective

_SWEEPS = 200


def least_moves(record: BoundaryRecord) -> Array:
    """Return the least δ with ``−δ·n ≥ depth`` for all facets at each node. Collective.

    The result has the shape ``(nodes, gdim)``.
    """
    facets = record.facets
    comm = record.mesh.comm
    index_map = record.mesh.geometry.index_map()
    with collective(comm):
        depth = record.slivers.depths[0]
    depth = np.where(depth > 1e-10 * facets.diameter, depth, 0.0)
    rows = np.repeat(np.column_stack([facets.n_h.T, depth]), facets.tdim, axis=0)
    node, rows = Fetch(comm, entry_names(comm, index_map)[facets.nodes.ravel()]).send(rows)
    order = np.argsort(node, kind="stable")
    owned, first, row = np.unique(node[order], return_index=True, return_inverse=True)
    place = np.arange(len(node)) - first[row]
    padded = np.zeros((place.max(initial=0) + 1, len(owned), facets.tdim + 1))
    padded[place, row] = rows[order]

    # Hildreth's method raises one multiplier of each node at a time.
    moves = np.zeros((len(owned), facets.tdim))
    multipliers = np.zeros(padded.shape[:2])
    for _ in range(_SWEEPS):
        for constraint, multiplier in zip(padded, multipliers, strict=True):
            n = constraint[:, :-1]
            step = np.maximum(constraint[:, -1] + (moves * n).sum(1), -multiplier)
            multiplier += step
            moves -= step[:, None] * n
    return np.column_stack([accumulate(index_map, owned, axis) for axis in moves.T])
