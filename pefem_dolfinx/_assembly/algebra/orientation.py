"""A common basis for the H(curl) or H(div) trace on both of two paired facets.

DOLFINx orients edges and faces by their vertex numbers, which differ between two paired facets.
The *common* basis puts the vertices into an order that both facets share.
"""

from functools import cache
from itertools import permutations
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.pairing import Pairing
from ..._extension.fields import PiolaField
from ..._support import simplex
from ..._support.arrays import Array
from ..._support.fetch import Fetch


class CommonBasis(NamedTuple):
    """The common basis on the sides of a pairing. Each side has ``n`` nodes.

    Attributes:
        nodes: The nodes of each side, edge by edge in the common order, ``(sides, n)``.
        matrices: The common basis functions as combinations of the basis functions of those nodes,
            ``(sides, n, n)``.
        entities: For each of the ``n`` nodes, the first node on the same edge or face.
    """

    nodes: Array
    matrices: Array
    entities: Array


def common_basis(
    V: fem.FunctionSpace, field: PiolaField, pairing: Pairing, ranking: Array
) -> CommonBasis:
    """Compute the common basis of a field, given each side's vertices in the shared order."""
    facets = pairing.facets
    index = pairing.index
    tdim = field.tdim
    local = facets.local[index]
    cells = facets.cells[index]
    order = np.take_along_axis(simplex.facet_vertices(tdim)[local], ranking, axis=1)
    nodes, columns, entities = _on_reference_cell(field)
    nodes = nodes[tuple(order.T)]
    orientations = V.mesh.topology.get_cell_permutation_info()[cells]
    in_cells = field.transformed(columns[tuple(order.T)], orientations, "Tt_inv")
    transposed = np.take_along_axis(in_cells, nodes[..., None], axis=1)
    return CommonBasis(nodes, transposed.transpose(0, 2, 1), entities)


def oriented_sum(
    comm: MPI.Comm, basis: CommonBasis, names: Array, primaries: Array
) -> tuple[Array, ...]:
    """Compute the factors for adding the rows of secondary dofs to primary dofs. Collective.

    A row is converted to the common basis, and from there to the basis of the primary dofs.

    Args:
        comm: The communicator.
        basis: The common basis.
        names: The names (see ``entry_names``) of the dofs on the sides, ``(sides, n)``.
        primaries: For each owned dof, the name of its primary dof.

    Returns:
        Three arrays: an owned secondary dof, the name of a primary dof that its row is added to,
        and the factor.
    """
    to_owner = Fetch(comm, names)
    primary = to_owner(primaries.__getitem__)
    # The nodes of an edge have different positions in different facets, so count them within each
    # edge or face.
    nodes = np.arange(len(basis.entities))[:, None]
    width = np.bincount(basis.entities).max()
    beyond_first = basis.entities[:, None] + np.arange(width)  # (n, width)
    places = np.minimum(beyond_first, len(nodes) - 1)
    in_entity = (places == beyond_first) & (basis.entities[places] == basis.entities[:, None])

    # The owner of each primary dof provides its row of the map back from the common basis.
    owned, rows = to_owner.send(np.linalg.inv(basis.matrices)[:, nodes, places] * in_entity)
    row_of = np.zeros(len(primaries), dtype=np.int64)
    row_of[owned] = np.arange(len(owned))
    back = Fetch(comm, primary)(lambda dofs: rows[row_of[dofs]])  # (sides, n, width)

    # The factor from each node to each primary dof of its entity, (sides, n, width).
    factors = np.einsum("fnja,fna->fnj", back[:, places], basis.matrices[:, places, nodes])
    factors *= in_entity & (primary != names)[..., None]

    # Several sides share an edge, so remove the repeated pairs.
    owned, to = to_owner.send(primary[:, places])
    factors = to_owner.send(factors)[1]
    row, column = np.nonzero(np.abs(factors) > 1e-12)
    pairs, once = np.unique([owned[row], to[row, column]], axis=1, return_index=True)
    return *pairs, factors[row, column][once]


@cache
def _on_reference_cell(field: PiolaField) -> tuple[Array, Array, Array]:
    """Tabulate the common basis on the reference cell, for every order of a facet's vertices.

    The leading indices ``…`` are the cell's vertices that come first, second and, in 3D, third.

    Returns:
        The nodes ``(…, n)``, the dofs of the common functions ``(…, dofs, n)``, and the
        ``entities`` of :class:`CommonBasis`.
    """
    element = field.element
    tdim = field.tdim
    topology = basix.topology(element.cell_type)
    dofs_of = {
        tuple(vertices): dofs
        for dim in range(1, tdim)
        for vertices, dofs in zip(topology[dim], element.entity_dofs[dim], strict=True)
    }
    on_facet = [vertices for vertices in dofs_of if tdim not in vertices]
    common = [dof for vertices in on_facet for dof in dofs_of[vertices]]
    nodes = np.zeros((*[tdim + 1] * tdim, len(common)), dtype=np.int64)
    columns = np.zeros((*[tdim + 1] * tdim, element.dim, len(common)))
    for order in permutations(range(tdim + 1)):
        images = [tuple(sorted(order[v] for v in vertices)) for vertices in on_facet]
        nodes[order[:-1]] = [dof for vertices in images for dof in dofs_of[vertices]]
        columns[order[:-1]] = _renumbered(field, order)[:, common]
    counts = np.array([len(dofs_of[vertices]) for vertices in on_facet])
    return nodes, columns, np.repeat(np.cumsum(counts) - counts, counts)


def _renumbered(field: PiolaField, order: tuple[int, ...]) -> Array:
    """Return the basis of a cell with reordered vertices, as columns of dofs of the usual basis."""
    element = field.element
    corners = simplex.vertices(field.tdim)[list(order)]
    J = (corners[1:] - corners[0]).T
    K = np.linalg.inv(J)
    values = element.tabulate(0, (element.points - corners[0]) @ K.T)[0]  # (points, dofs, axes)
    mapped = values @ (K if field.covariant else J.T / np.linalg.det(J))
    return element.interpolation_matrix @ mapped.transpose(2, 0, 1).reshape(-1, element.dim)
