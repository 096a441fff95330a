"""Move the vertices that a file has rounded back onto their CAD faces."""

import numpy as np

from ..._boundary.facets import Facets
from ..._boundary.mapping.faces import Faces, Sheets
from ..._support.arrays import Array, dot
from ..._support.parallel import accumulate, collective
from .cad import Cad

_STEPS = 3
_TANGENT = 1e-3  # faces whose normals nearly agree count as one


def snap(facets: Facets, cad: Cad, labels: Array, rounding: float) -> None:
    """Move the boundary vertices that lie within ``rounding`` of their faces onto them. Collective.

    This changes the mesh, so ``facets`` is out of date afterwards.
    """
    geometry = facets.mesh.geometry
    gdim = facets.tdim
    index = np.arange(len(facets))
    facing = np.ones_like(index)
    sheets = Sheets(Faces(cad.shapes), labels, facets.vertices[..., 0], facets.n_h, facing)
    x = geometry.x[:, :gdim].copy()

    def at_nodes(values: Array) -> Array:
        """Add up values ``(facets, vertices)`` at the nodes."""
        return accumulate(geometry.index_map(), facets.nodes.ravel(), values.ravel())

    for _ in range(_STEPS):
        vertices = x.T[:, facets.nodes]
        with collective(facets.mesh.comm):
            feet, n = sheets.project(index, vertices)
        off = dot(feet - vertices, n)
        # The least-squares step onto the tangent planes of all faces around each node.
        matrix = np.array([[at_nodes(a * b) for a in n] for b in n]).T  # (nodes, gdim, gdim)
        right = np.array([at_nodes(off * a) for a in n]).T  # (nodes, gdim)
        moving = np.flatnonzero(right.any(1))
        inverse = np.linalg.pinv(matrix[moving], _TANGENT, hermitian=True)
        x[moving] += np.einsum("nij,nj->ni", inverse, right[moving])
    near = np.linalg.norm(x - geometry.x[:, :gdim], axis=1) <= 2 * rounding
    geometry.x[near, :gdim] = x[near]
