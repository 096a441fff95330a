"""The moves of the boundary vertices that put every facet behind the true boundary."""

import numpy as np

from .._boundary.facets import Facets, shared_tag_values, tag_values
from .._boundary.interfaces.sides import Sides, sides_between
from .._boundary.mapping.maps import BoundaryMap
from .._boundary.mapping.slivers import Slivers
from .._boundary.record import BoundaryRecord
from .._refinement.untangle import Freedom
from .._support.arrays import Array, dot, norm, outer
from .._support.fetch import Fetch, entry_names
from .._support.parallel import accumulate
from .._support.tags import entities_of_cells, owned_cells
from .least_norm import HalfSpaces, best_moves

_NOISE = 2e-10  # a distance below this fraction of a facet's diameter is round-off
_NEGLIGIBLE = 1e-5  # a depth below this fraction of the cell's height needs no move
# In diameters of the smallest facet that pushes a vertex: the longest move that keeps it in a
# plane. Beside a tangent fillet it takes about a quarter.
_SLIDE = 0.6
_FARTHEST = 1.0  # in diameters of the largest such facet; a longer move counts as impossible
# A vertex that leaves an uncut interface changes the regions, whereas one that leaves a flat face
# only turns a strong condition into a weak one.
_WORTH_OF_AN_INTERFACE = 1000.0


def needed_depths(eta: BoundaryMap, slivers: Slivers) -> Array:
    """Return how far the true boundary lies behind each curved facet's plane, or else zero."""
    behind = slivers.depths[0]
    return behind * (eta.curved & (behind > _NEGLIGIBLE * eta.facets.height))


class Moves:
    """The quadratic programme of each boundary vertex, on the rank that owns the vertex.

    Each exterior facet at a vertex requires ``−δ·n_h ≥ depth``. The methods take that ``depth`` for
    each exterior facet, and masks and moves ``(nodes, gdim)`` for the owned and ghost nodes. They
    are collective, and so is the constructor.

    Args:
        record: The boundary, before any vertex is moved.

    Attributes:
        facets: The exterior facets, followed by the sides of the uncut interfaces.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        comm = record.mesh.comm
        self._index_map = record.mesh.geometry.index_map()
        self.facets = facets = _with_uncut_sides(record)
        self._to_owner = Fetch(comm, entry_names(comm, self._index_map)[facets.nodes.ravel()])
        # These have one entry for each pair of an owned node and a facet at it.
        self._node, n = self._to_owner.send(np.repeat(facets.n_h.T, facets.tdim, axis=0))
        self._n = n.T
        self._diameter = self._at_owners(facets.diameter, 0.0)
        self._worth = self._at_owners(1.0 * ~record.eta.curved, _WORTH_OF_AN_INTERFACE)

    def least(self, depth: Array, may_slide: Array) -> tuple[Array, Array]:
        """Find the least move of each node. One that ``may_slide`` stays in its planes if it can.

        Returns:
            The moves, and a mask of the nodes that are *stuck*, because no short move meets their
            constraints. Those do not move.
        """
        owned, vertex = np.unique(self._node, return_inverse=True)
        constraints = HalfSpaces(self._n, self._at_owners(depth, -np.inf), self._worth)
        pushing = constraints.depth > 0
        smallest = np.full(len(owned), np.inf)
        largest = np.zeros(len(owned))
        np.minimum.at(smallest, vertex[pushing], self._diameter[pushing])
        np.maximum.at(largest, vertex[pushing], self._diameter[pushing])
        moves = best_moves(vertex, constraints, np.where(may_slide[owned], _SLIDE * smallest, 0))
        stuck = ~(norm(moves) <= _FARTHEST * largest)
        moves[:, stuck] = 0
        return self._shared(owned, moves), accumulate(self._index_map, owned[stuck], 1.0) > 0

    def within_planes(self, moves: Array) -> Array:
        """Return projectors ``(nodes, gdim, gdim)`` onto the planes that the nodes have kept."""
        kept = self._in_plane(moves)
        n = self._n[:, kept]
        gdim = len(n)
        products = self._shared(self._node[kept], outer(n, n).reshape(gdim**2, len(n.T)))
        values, vectors = np.linalg.eigh(products.reshape(-1, gdim, gdim))
        return vectors * (values < 1e-13)[:, None] @ vectors.swapaxes(1, 2)

    def correction(self, depth: Array, moves: Array, chosen: Array) -> Array:
        """Return the least change of the ``chosen`` nodes' moves that meets their constraints."""
        kept = self._in_plane(moves)
        lack = self._at_owners(depth, -np.inf) + dot(self._n, moves[self._node].T)
        lack[kept | (np.abs(lack) < _NOISE * self._diameter)] = 0
        rows = np.flatnonzero(chosen[self._node])
        owned, vertex = np.unique(self._node[rows], return_inverse=True)
        constraints = HalfSpaces(self._n, lack, self._worth * kept).only(rows)
        change = best_moves(vertex, constraints, np.full(len(owned), np.inf))
        return self._shared(owned, np.nan_to_num(change))

    def _in_plane(self, moves: Array) -> Array:
        """Return a mask of the constraints that are planes which their vertex has not left."""
        off = np.abs(dot(self._n, moves[self._node].T))
        return (self._worth > 0) & (off <= _NOISE * self._diameter)

    def _at_owners(self, values: Array, rest: float) -> Array:
        """Send the first facets' values, and ``rest`` for the other facets, to their nodes."""
        padded = np.pad(values, (0, len(self.facets) - len(values)), constant_values=rest)
        return self._to_owner.send(np.repeat(padded, self.facets.tdim))[1]

    def _shared(self, nodes: Array, values: Array) -> Array:
        """Add up values ``(m, n)`` at owned nodes, and share the sums: ``(nodes, m)``."""
        return np.column_stack([accumulate(self._index_map, nodes, row) for row in values])


class WithinBounds(Freedom):
    """Lets boundary nodes give way too, within their planes and behind the true boundary.

    The constructor is collective.

    Args:
        frozen: A mask of the nodes that must not move.
        bounds: The constraints of the boundary nodes.
        depth: How far each exterior facet must move back.
        before: The node coordinates before any move, ``(nodes, gdim)``.
        moves: The moves so far, which meet the constraints.
    """

    patience = 15  # bounds often block a cell for good, and each sweep solves quadratic programmes

    def __init__(
        self, frozen: Array, bounds: Moves, depth: Array, before: Array, moves: Array
    ) -> None:
        super().__init__(frozen)
        self._bounds = bounds
        self._depth = depth
        self._before = before
        self._projectors = bounds.within_planes(moves)

    def allowed(self, vectors: Array, nodes: Array) -> Array:
        """See :class:`Freedom`."""
        free = super().allowed(vectors, nodes)
        return np.einsum("...xy,y...->x...", self._projectors[nodes], free)

    def restore(self, x: Array, moved: Array) -> None:
        """See :class:`Freedom`."""
        x += self._bounds.correction(self._depth, x - self._before, moved & ~self.frozen)


def _with_uncut_sides(record: BoundaryRecord) -> Facets:
    """Return the exterior facets, followed by the sides of the uncut interfaces. Collective.

    These are the interior facets that have a tag, or that lie between cells with different tags.
    """
    msh = record.mesh
    fdim = msh.topology.dim - 1
    markings = record.markings
    cells = owned_cells(msh)
    of_cells = entities_of_cells(msh, fdim)[cells]  # (cells, facets of a cell)
    tags = shared_tag_values(msh, markings.facet_tags, of_cells.ravel()).reshape(of_cells.shape)
    is_interior = accumulate(msh.topology.index_map(fdim), of_cells, 1.0)[of_cells] > 1
    chosen = is_interior & (tags != -1)
    if markings.cell_tags is not None:
        between = sides_between(msh, tag_values(markings.cell_tags, cells))
        chosen[between.cells, between.local] = True
    cell, local = np.array(np.nonzero(chosen), dtype=np.int32)
    return Facets(msh, Sides(of_cells[chosen], cell, local, np.zeros((2, len(cell)), np.int64)))
