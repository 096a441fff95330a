"""The *reach*: how far outside a cell its true surface lies, in barycentric coordinates.

A cell's polynomials are evaluated there. If a vertex of a narrow cell moves by several widths of
that cell, they grow so large that round-off ruins the matrix.
"""

import numpy as np

from .._boundary.mapping.slivers import Slivers
from .._refinement.untangle import volumes
from .._support import simplex
from .._support.arrays import Array
from .positivity import pulled_back


def reaches(slivers: Slivers, index: Array) -> Array:
    """Return the reach of some facets, which includes a slide along the facet."""
    s = simplex.lattice(slivers.facets.tdim - 1, 2)
    x = slivers.facets.xi(index, s) + slivers.displacement(index, s)[0]
    return -simplex.barycentric(pulled_back(slivers, index, x)).min(axis=(1, 2))


def nearness(on_boundary: Array, x: Array, before: Array, nodes: Array) -> tuple[Array, Array]:
    """Return minus each cell's reach to where its boundary vertices were, and the gradient.

    With the mask ``on_boundary`` of the nodes given, this is a ``Measure`` for ``give_way``.
    """
    volume, hats = volumes(x, nodes)
    hats /= np.where(volume == 0, np.inf, volume)[:, None]  # (gdim, cells, vertices)
    back = (before[nodes] - x[nodes]) * on_boundary[nodes, None]  # (cells, places, gdim)
    lam = np.eye(nodes.shape[1]) + np.einsum("cpx,xcv->cpv", back, hats)
    cells = np.arange(len(nodes))
    tied = lam + 1e-9 * np.arange(nodes.shape[1] ** 2).reshape(lam.shape[1:])  # no round-off ties
    place, vertex = np.divmod(
        tied.reshape(len(nodes), nodes.shape[1] ** 2).argmin(1), nodes.shape[1]
    )
    return lam[cells, place, vertex], -hats[:, cells, vertex, None] * lam[cells, place]
