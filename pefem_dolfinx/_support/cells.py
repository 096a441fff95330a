"""The geometry of all owned cells of a straight mesh, in batches that fit the processor's cache."""

from collections.abc import Iterator

import numpy as np
from dolfinx import mesh

from .arrays import Array, chunks

_CELLS_AT_ONCE = 2048


def owned_nodes(msh: mesh.Mesh) -> Array:
    """Return the geometry nodes of the owned cells, ``(cells, tdim + 1)``."""
    return msh.geometry.dofmaps[0][: msh.topology.index_map(msh.topology.dim).size_local]


def cell_edges(msh: mesh.Mesh) -> Iterator[tuple[slice, Array]]:
    """Yield slices of the owned cells, with the edges ``(tdim, gdim, cells)`` from vertex 0."""
    nodes = owned_nodes(msh)
    x = np.ascontiguousarray(msh.geometry.x[:, : msh.topology.dim].T)
    for part in chunks(len(nodes), _CELLS_AT_ONCE):
        by_vertex = np.ascontiguousarray(nodes[part].T, dtype=np.intp)
        corners = x.take(by_vertex, axis=1)  # (gdim, tdim + 1, cells)
        yield part, (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
