"""A vector field on facets that takes given values on their vertices and edges."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..._support import simplex
from ..._support.arrays import Array, groups, matches

EDGE_DEGREE = 12
"""The polynomial degree of a shift along an edge.

Gaps between faces are closed exactly at the nodes of this degree. So it is also the highest degree
of the slivers' interpolant in 3D.
"""

EDGE_POINTS = np.sort(simplex.lattice(1, EDGE_DEGREE)[:, 0])
"""The parameters at which an edge is sampled, from 0 to 1."""

EDGE_ENDS = np.array([[1, 2], [0, 2], [0, 1]])
"""The two local vertices of each edge of a triangle."""

# Maps the values of t (1 − t) r(2t − 1) at the inner points to the Legendre coefficients of r.
_INNER = EDGE_POINTS[1:-1]
_BUBBLE_FIT = np.linalg.inv(
    (_INNER * (1 - _INNER))[:, None] * legendre.legvander(2 * _INNER - 1, EDGE_DEGREE - 2)
)


@dataclass(frozen=True)
class Shift:
    """A polynomial vector field on each facet, given on its vertices and on some of its edges.

    Attributes:
        vertices: The values at the vertices, ``(gdim, facets, tdim)``.
        facet: The facet of each given edge.
        edge: The edge's local index in that facet.
        samples: The values along each edge, ``(gdim, edges, points)``. Only their *bulge* is used,
            which is their deviation from the linear interpolant of the two end values.
    """

    vertices: Array
    facet: Array
    edge: Array
    samples: Array

    def __call__(self, index: Array, s: Array) -> Array:
        """Evaluate the field at reference points ``s`` of facets: ``(gdim, facets, points)``."""
        lam = simplex.barycentric(s)  # (points, tdim)
        values = self.vertices[:, index] @ lam.T
        row, given = matches(self.facet, index)  # pairs of a position in index and a given edge
        for edge, part in groups(self.edge[given]):
            samples = self.samples[:, given[part]]
            bulge = samples - between(samples[..., 0], samples[..., -1])
            # λa λb r(λb − λa) vanishes on the other two edges, and is as smooth as the bulge.
            a, b = lam.T[EDGE_ENDS[edge]]
            fade = (a * b)[:, None] * legendre.legvander(b - a, EDGE_DEGREE - 2)
            values[:, row[part]] += bulge[..., 1:-1] @ (fade @ _BUBBLE_FIT).T
        return values

    def taken(self, index: Array) -> "Shift":
        """Restrict the field to the facets ``index``."""
        facet, given = matches(self.facet, index)
        return Shift(self.vertices[:, index], facet, self.edge[given], self.samples[:, given])

    def support(self) -> Array:
        """Return a mask of the facets on which the field may be nonzero."""
        moved = self.vertices.any(axis=(0, 2))
        moved[self.facet] = True
        return moved


def edge_keys(nodes: Array) -> Array:
    """Return an integer for each edge of triangles ``(n, 3)``. A shared edge has one integer."""
    compact = np.unique(nodes.ravel(), return_inverse=True)[1].reshape(nodes.shape)
    ends = np.sort(compact[:, EDGE_ENDS], axis=2)  # (n, edges, 2)
    return ends[..., 0] * nodes.size + ends[..., 1]


def between(a: Array, b: Array) -> Array:
    """Sample the straight line from ``a`` to ``b`` at :data:`EDGE_POINTS`, on a new last axis."""
    return a[..., None] + (b - a)[..., None] * EDGE_POINTS
