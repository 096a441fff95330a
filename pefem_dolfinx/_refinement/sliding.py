"""Let the vertices within a face slide along it, where no other move keeps the cells valid.

A curved edge can sweep over the opposite vertex of a narrow facet. That vertex must then give way.
"""

import numpy as np

from .._boundary.alike.twins import Twins
from .._boundary.facets import Facets
from .._boundary.mapping.maps import BoundaryMap, ProjectedMap
from .._support.arrays import Array, dot, norm, unit
from .._support.parallel import accumulate, averages, collective, differing
from .untangle import Freedom

# The mean of the normals around a vertex is shorter than these at an edge or at the tip of a cone.
_PLANE = 1 - 1e-12
_SMOOTH = 0.9


class AlongFaces(Freedom):
    """Inner nodes move freely, and boundary nodes within their face. Creation is collective.

    Args:
        coarse: The map of the coarse mesh, which has the faces.
        facets: The fine facets, before any vertex is moved.
        parent: The position of each fine facet's parent in ``coarse``.
        pinned: A mask of the nodes that must not move.
        twins: The nodes on periodic faces, which move together.
    """

    def __init__(
        self, coarse: BoundaryMap, facets: Facets, parent: Array, pinned: Array, twins: Twins
    ) -> None:
        self._twins = twins
        self._coarse = coarse
        self._facets = facets
        self._parent = parent
        index_map = facets.mesh.geometry.index_map()
        nodes = facets.nodes
        mean = averages(index_map, nodes, facets.n_h[..., None])
        self._normals = unit(mean)
        self._is_curved = accumulate(index_map, nodes[coarse.curved[parent]], 1.0) > 0
        at_an_edge = differing(index_map, nodes, coarse.labels[parent])
        at_an_edge |= norm(mean) < np.where(self._is_curved, _SMOOTH, _PLANE)
        on_boundary = accumulate(index_map, nodes, 1.0) > 0
        # The surface of a curved mesh is tied to the reference coordinates of the vertices.
        may_slide = ~at_an_edge & isinstance(coarse, ProjectedMap)
        super().__init__(twins.closed(pinned | (on_boundary & ~may_slide) | twins.on_an_axis))

    def allowed(self, vectors: Array, nodes: Array) -> Array:
        n = self._normals[:, nodes]
        return super().allowed(vectors - dot(vectors, n) * n, nodes)

    def joined(self, moves: Array, count: Array) -> tuple[Array, Array]:
        return self._twins.summed_vectors(moves), self._twins.summed(count)

    def restore(self, x: Array, moved: Array) -> None:
        if not isinstance(self._coarse, ProjectedMap):
            return
        msh = self._facets.mesh
        has_left = moved & self._is_curved & ~self.frozen
        facet, corner = np.nonzero(has_left[self._facets.nodes])
        nodes = self._facets.nodes[facet, corner]
        with collective(msh.comm):
            points = self._coarse.sheets.project(self._parent[facet], x[nodes].T[..., None])[0]
        x[has_left] = averages(msh.geometry.index_map(), nodes, points[..., 0]).T[has_left]
