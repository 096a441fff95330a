"""Move the vertices of a refined mesh onto the true boundary and the true interfaces."""

from functools import partial

import numpy as np
from dolfinx import mesh

from .._boundary.alike.twins import Twins
from .._boundary.facets import Facets, shared_tag_values, side_keys, tag_values
from .._boundary.mapping.maps import BoundaryMap
from .._support import simplex
from .._support.arrays import Array, norm, positions
from .._support.parallel import accumulate, anywhere, averages, collective, differing
from .coatings import through_thin_cells
from .lineage import Lineage
from .sliding import AlongFaces
from .untangle import untangle


class Children:
    """The facets of a refined mesh that subdivide the facets of a map η. Creation is collective.

    Args:
        coarse: The coarse mesh's map, on its exterior facets and possibly on interface sides.
        facets: The fine facets that subdivide those facets, before any vertex is moved.
        lineage: The parents of the fine cells.

    Attributes:
        parent: For each fine facet, the position of its parent among the facets of ``coarse``.
        corners: The vertices of each fine facet in its parent's reference coordinates,
            ``(facets, tdim, fdim)``.
    """

    def __init__(self, coarse: BoundaryMap, facets: Facets, lineage: Lineage) -> None:
        self.coarse = coarse
        self.facets = facets
        old = coarse.facets
        fdim = facets.tdim - 1
        local = lineage.entities(fdim, facets.cells)[np.arange(len(facets)), facets.local]
        self.parent = positions(old.keys, side_keys(lineage.cell[facets.cells], local))

        # New vertices are midpoints of edges, so all are points of the quadratic lattice.
        s = simplex.lattice(fdim, 2)
        everywhere = np.arange(len(old))
        xi = old.xi(everywhere, s)[:, self.parent]  # (gdim, facets, lattice)
        nearest = norm(facets.vertices[..., None] - xi[:, :, None]).argmin(2)  # (facets, tdim)
        self.corners = s[nearest]
        with collective(facets.mesh.comm):
            eta = coarse.at(everywhere, s, watertight=True)[0]
        self._moves = eta[:, self.parent[:, None], nearest] - facets.vertices

    def snap(self, straight: Array, pinned: Array, twins: Twins) -> None:
        """Move the facets' vertices to η, and other vertices as far as the cells need. Collective.

        Args:
            straight: The node coordinates of the refined mesh before any move, ``(nodes, gdim)``.
            pinned: A mask of the nodes that must not move, except to η.
            twins: The nodes on periodic faces, which move together.
        """
        msh = self.facets.mesh
        nodes = self.facets.nodes
        index_map = msh.geometry.index_map()
        frozen = pinned | (accumulate(index_map, nodes, 1.0) > 0)
        moves = averages(index_map, nodes, self._moves)
        if anywhere(msh.comm, self.coarse.curved & (self.coarse.facets.side != 0)):
            moves = through_thin_cells(msh, straight, moves, frozen)
        msh.geometry.x[:, : self.facets.tdim] = straight + moves.T
        sliding = partial(AlongFaces, self.coarse, self.facets, self.parent, pinned, twins)
        untangle(msh, straight, frozen, sliding, twins)
        twins.align(msh.geometry.x[:, : self.facets.tdim])


def on_interfaces(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags | None, others: list[mesh.MeshTags | None]
) -> Array:
    """Mark the nodes between cells with different tags, and those tagged in ``others``.

    Collective.
    """
    index_map = msh.geometry.index_map()
    nodes = msh.geometry.dofmaps[0]
    marked = [np.zeros(0, dtype=np.int32)]
    marked += [mesh.entities_to_geometry(msh, t.dim, t.indices).ravel() for t in others if t]
    found = accumulate(index_map, np.concatenate(marked), 1.0) > 0
    if cell_tags is not None:
        found |= differing(index_map, nodes, tag_values(cell_tags, np.arange(len(nodes))))
    return found


def between_tags(facets: Facets, tags: mesh.MeshTags | None) -> Array:
    """Mark the nodes between exterior facets of different tags, or on tagged interior facets.

    Collective.
    """
    msh = facets.mesh
    index_map = msh.geometry.index_map()
    found = differing(index_map, facets.nodes, shared_tag_values(msh, tags, facets.indices))
    if tags is not None:
        is_exterior = accumulate(msh.topology.index_map(tags.dim), facets.indices, 1.0) > 0
        inner = tags.indices[~is_exterior[tags.indices]]
        found |= accumulate(index_map, mesh.entities_to_geometry(msh, tags.dim, inner), 1.0) > 0
    return found
