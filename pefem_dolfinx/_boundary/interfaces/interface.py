"""The two sides of the interfaces along which a mesh was cut open."""

import numpy as np

from ..._support.arrays import Array, matches
from ..._support.fetch import named
from ..._support.parallel import rows_sharing_a_key
from ..facets import Facets
from .pairing import Pairing


class Interface(Pairing):
    """Pairs each side of a cut facet with the other side. The constructor is collective.

    Args:
        facets: The exterior facets of the cut mesh, with their ``side`` set.
        numbers: The global index of each facet in the uncut mesh.
        nodes: The global indices of its vertices in the uncut mesh, ``(facets, tdim)``.
    """

    def __init__(self, facets: Facets, numbers: Array, nodes: Array) -> None:
        self.numbers = numbers
        self.nodes = nodes
        comm = facets.mesh.comm
        numbers = numbers[facets.side != 0]
        nodes = nodes[facets.side != 0]
        names = named(comm.rank, np.arange(len(numbers)))
        rows = np.column_stack([numbers, names])
        number, name = np.vstack([rows, rows_sharing_a_key(comm, numbers[:, None], rows)]).T
        side, match = matches(number, numbers)  # each side matches itself and its twin
        super().__init__(facets, facets.side, name[match[name[match] != names[side]]])
        self.order = (nodes[:, :, None] == self.across(nodes)[:, None]).argmax(2)
