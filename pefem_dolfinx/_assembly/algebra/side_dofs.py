"""The dofs of one field on paired facets, and how those of a side match those of its twin."""

from functools import cache
from itertools import permutations

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.pairing import Pairing
from ..._extension.fields import Field, PiolaField, dofs, node_points
from ..._support import simplex
from ..._support.arrays import Array
from .orientation import common_basis


class SideDofs:
    """The dofs of a field on the sides of a pairing. Construction and all methods are collective.

    Args:
        V: The space.
        field: One of its fields.
        pairing: The sides.
        ranking: The vertices of each side in an order that its twin shares, ``(sides, tdim)``.

    Attributes:
        at: The dofs, ``(sides, nodes, slots)``.
        basis: For an H(curl) or H(div) field, the basis that both twins have in common.
    """

    def __init__(
        self, V: fem.FunctionSpace, field: Field, pairing: Pairing, ranking: Array
    ) -> None:
        self.field = field
        self.pairing = pairing
        local = pairing.facets.local[pairing.index]
        self.basis = None
        if isinstance(field, PiolaField):
            self.basis = common_basis(V, field, pairing, ranking)
            nodes = self.basis.nodes
            self._match = np.arange(nodes.shape[1])  # that basis orders both twins' nodes alike
        else:
            nodes = field.facet_nodes[local]
            self._match = _match_table(field)[(*pairing.order.T, local, pairing.across(local))]
        cells = pairing.facets.cells[pairing.index]
        by_slot = [dofs(V, cells, field.cell_dofs(nodes, slot)) for slot in range(field.width)]
        self.at = np.stack(by_slot, axis=-1)

    def opposite(self, values: Array) -> Array:
        """Return, for values ``(sides, nodes, ...)``, those at the same nodes of each twin."""
        of_twin = self.pairing.across(values)
        return of_twin[np.arange(len(of_twin))[:, None], self._match]

    def to_twin(self) -> Array | None:
        """Return the matrices ``(sides, nodes, nodes)`` that take a side's rows to its twin's.

        They are ``None`` for a Lagrange field, whose matching nodes have the same test function.
        """
        if self.basis is None:
            return None
        return np.linalg.solve(self.pairing.across(self.basis.matrices), self.basis.matrices)


@cache
def _match_table(field: Field) -> Array:
    """Tabulate the matching nodes of two sides for every way in which they can meet.

    The indices are the twin's vertex for each vertex of the side, then the local facet numbers of
    the side and of its twin.
    """
    tdim = field.tdim
    lam = simplex.barycentric(node_points(field))  # (facets, nodes, vertices)
    table = np.zeros((*[tdim] * tdim, tdim + 1, tdim + 1, lam.shape[1]), dtype=np.int64)
    for order in permutations(range(tdim)):
        of_twin = lam[..., list(order)]
        distance = np.abs(lam[:, None, :, None] - of_twin[None, :, None]).sum(-1)
        table[order] = distance.argmin(-1)
    return table
