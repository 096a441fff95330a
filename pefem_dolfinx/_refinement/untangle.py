"""Repair the cells that moving the boundary vertices has flattened or inverted."""

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, adjugate, place
from .._support.parallel import accumulate, anywhere, collective
from .._support.reporting import logger

_GOOD = 0.3  # cells should keep this fraction of the volume that they had before the move
_USABLE = 0.02  # with less than this fraction, the mesh is rejected
_SWEEPS = 300


def untangle(msh: mesh.Mesh, before: Array, frozen: Array) -> None:
    """Move the nodes that are not frozen until no cell has lost most of its volume. Collective.

    For each cell that is too small, compute the shortest displacement of its free vertices that
    restores its volume. Each vertex then moves by the mean of these displacements.

    Args:
        msh: The mesh, whose nodes are changed in place.
        before: The node coordinates of the valid mesh before the move, ``(nodes, gdim)``.
        frozen: A mask of the nodes that must not move.

    Raises:
        ValueError: If a cell stays inverted or nearly flat.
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
        # The gradient of that ratio with respect to the free vertices, and its squared length.
        gradient *= ~frozen[nodes[watched]] / volume[watched, None]
        slope = (gradient**2).sum(axis=(0, 2))
        small = (ratio[watched] < _GOOD) & (slope > 0)
        if sweep == _SWEEPS or not anywhere(comm, small):
            break

        # The shortest move for a given gain in volume is along the gradient. Aim above _GOOD.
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
    """Return each cell's Jacobian determinant, and its gradient with respect to the vertices.

    The gradient has shape ``(gdim, cells, tdim + 1)``.
    """
    edges = (x[nodes[:, 1:]] - x[nodes[:, :1]]).transpose(1, 2, 0)  # (tdim, gdim, cells)
    # The gradient with respect to each edge vector. Moving the first vertex changes all edges.
    by_edge = adjugate(edges)
    determinant = (by_edge[0] * edges[0]).sum(0)
    return determinant, np.stack([-by_edge.sum(0), *by_edge], axis=2)
