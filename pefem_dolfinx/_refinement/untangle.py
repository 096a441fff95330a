"""Repair the cells that moving the boundary vertices has flattened or inverted."""

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, adjugate, place
from .._support.parallel import accumulate, anywhere, collective
from .._support.reporting import logger

_GOOD = 0.3  # cells should keep this fraction of the volume that they had before the move
_USABLE = 0.02  # and must keep this one
_SWEEPS = 300


def untangle(msh: mesh.Mesh, before: Array, frozen: Array) -> None:
    """Move the nodes that are not frozen until no cell has lost most of its volume. Collective.

    Each cell that is too small asks for the shortest move of its free vertices that restores it,
    and a vertex follows the mean of the requests.

    Args:
        msh: The mesh, whose nodes are changed in place.
        before: The nodes of the valid mesh that it was moved from, ``(nodes, gdim)``.
        frozen: Which nodes must stay.
    """
    comm = msh.comm
    tdim = msh.topology.dim
    index_map = msh.geometry.index_map()
    x = msh.geometry.x[:, :tdim]
    nodes = msh.geometry.dofmaps[0][: msh.topology.index_map(tdim).size_local]
    volume = volumes(before, nodes)[0]
    watched = np.arange(len(nodes))  # the cells whose volume may have changed
    ratio = np.ones(len(nodes))
    for sweep in range(_SWEEPS + 1):
        now, gradient = volumes(x, nodes[watched])
        ratio[watched] = now / volume[watched]
        # The gradient of that ratio in the free vertices, and its squared length.
        gradient *= ~frozen[nodes[watched]] / volume[watched, None]
        slope = (gradient**2).sum(axis=(0, 2))
        small = (ratio[watched] < _GOOD) & (slope > 0)
        if sweep == _SWEEPS or not anywhere(comm, small):
            break

        # The shortest move that gains some volume is along the gradient. Aim a little too high.
        watched = watched[small]
        gradient = gradient[:, small]
        wanted = np.minimum(1.2 * _GOOD - ratio[watched], 0.5) / slope[small]
        count = accumulate(index_map, nodes[watched], 1.0)
        for axis in range(tdim):
            moves = accumulate(index_map, nodes[watched], wanted[:, None] * gradient[axis])
            x[:, axis] += moves / np.maximum(count, 1)
        watched = np.flatnonzero((count > 0)[nodes].any(1))
    if sweep and comm.rank == 0:
        logger.info("refine moved interior vertices to keep cells from flattening.")
    with collective(comm):
        if ratio.min(initial=1.0) < _USABLE:
            raise ValueError(
                "Moving the new vertices onto the true boundary would invert cells near "
                f"{place(x[nodes[ratio.argmin()]].mean(0))}, and the mesh could not be repaired. "
                "Start from a mesh that is finer there; boundary.report() shows the gaps."
            )


def volumes(x: Array, nodes: Array) -> tuple[Array, Array]:
    """Each cell's determinant, and its gradient in the vertices: ``(gdim, cells, tdim + 1)``."""
    edges = (x[nodes[:, 1:]] - x[nodes[:, :1]]).transpose(1, 2, 0)  # (tdim, gdim, cells)
    by_edge = adjugate(edges)  # the gradient in each edge. The first vertex moves them all.
    determinant = (by_edge[0] * edges[0]).sum(0)
    return determinant, np.stack([-by_edge.sum(0), *by_edge], axis=2)
