"""The two sides of the interfaces along which a mesh was cut open."""

import numpy as np

from ..._support.arrays import Array, matches
from ..._support.fetch import Fetch, named
from ..._support.parallel import rows_sharing_a_key
from ..facets import Facets


class Interface:
    """Pairs each side of a cut facet with the other side, its *twin*, which may be on another rank.

    The constructor is collective.

    Args:
        facets: The exterior facets of the cut mesh, with their ``side`` set.
        numbers: The global index of each facet in the uncut mesh.
        nodes: The global indices of its vertices in the uncut mesh, ``(facets, tdim)``.

    Attributes:
        index: The positions of the sides among the exterior facets.
        row: For each exterior facet that is a side, its position in ``index``.
        order: For each vertex of a side, the local index of the same vertex in the twin,
            ``(sides, tdim)``.
    """

    def __init__(self, facets: Facets, numbers: Array, nodes: Array) -> None:
        self.facets = facets
        self.numbers = numbers
        self.nodes = nodes
        comm = facets.mesh.comm
        self.index = np.flatnonzero(facets.side)
        self.row = np.cumsum(facets.side != 0) - 1
        numbers = numbers[self.index]
        nodes = nodes[self.index]
        names = named(comm.rank, np.arange(len(self.index)))
        rows = np.column_stack([numbers, names])
        number, name = np.vstack([rows, rows_sharing_a_key(comm, numbers[:, None], rows)]).T
        side, match = matches(number, numbers)  # each side matches itself and its twin
        self._fetch = Fetch(comm, name[match[name[match] != names[side]]])
        self.order = (nodes[:, :, None] == self.across(nodes)[:, None]).argmax(2)

    def with_twins(self, mask: Array) -> Array:
        """Add the twin of each marked side to a mask of the exterior facets. Collective."""
        both = mask.copy()
        both[self.index] |= self.across(mask[self.index])
        return both

    def across(self, rows: Array) -> Array:
        """Given a row of data for each side, return the row of each side's twin. Collective."""
        return self._fetch(rows.__getitem__)
