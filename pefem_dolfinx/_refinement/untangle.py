"""Repair the cells that moving the boundary vertices has flattened or inverted."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._boundary.alike.twins import Twins
from .._support.arrays import Array, adjugate, place
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, anywhere, collective, total
from .._support.reporting import logger

_GOOD = 0.3  # cells should keep this fraction of the volume that they had before the move
_POOR = 0.15  # with less, boundary vertices give way too
_USABLE = 0.02  # with less than this fraction, a cell is faulty
_FEW = 1e-5  # the share of the volume that may be in faulty cells
_MARGIN = 0.06  # a step aims this far above what is good
_SWEEPS = 300

Measure = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Rates cells, given the present coordinates, those before the move, and the cells' nodes.

It returns a value for each cell, which is larger for a better cell, and the gradient of that value
with respect to the vertices, ``(gdim, cells, tdim + 1)``.
"""


class Freedom:
    """How nodes may give way: in any direction, unless they are in the mask ``frozen``.

    Attributes:
        patience: The sweeps within which the cells must improve by a twentieth, or the nodes stop.
    """

    patience = _SWEEPS

    def __init__(self, frozen: Array) -> None:
        self.frozen = frozen

    def allowed(self, vectors: Array, nodes: Array) -> Array:
        """Project vectors ``(gdim, *nodes.shape)`` onto the directions in which nodes may move."""
        return vectors * ~self.frozen[nodes]

    def joined(self, moves: Array, count: Array) -> tuple[Array, Array]:
        """Add up the moves ``(gdim, nodes)``, and their counts, of nodes that move together."""
        return moves, count

    def restore(self, x: Array, moved: Array) -> None:
        """Bring the nodes in the mask ``moved`` back within their bounds, if any. Collective."""


def untangle(
    msh: mesh.Mesh, before: Array, frozen: Array, freer: Callable[[], Freedom], twins: Twins
) -> None:
    """Move the nodes that are not frozen until no cell has lost most of its volume. Collective.

    Args:
        msh: The mesh, whose nodes are changed in place.
        before: The node coordinates of the valid mesh before the move, ``(nodes, gdim)``.
        frozen: A mask of the nodes that should not move.
        freer: Says how those may move after all, if the other nodes do not suffice.
        twins: The nodes on periodic faces, which move together.

    Raises:
        ValueError: If a cell stays inverted or nearly flat.
    """
    x = msh.geometry.x[:, : msh.topology.dim]
    snapped = x.copy()
    has_moved = give_way(msh, before, Freedom(frozen), volume_kept, _GOOD)
    if (worst := _worst(msh, before)) < _POOR:
        earlier = x.copy()
        x[:] = snapped
        has_moved |= give_way(msh, before, freer(), volume_kept, _GOOD)
        if not _worst(msh, before) > worst:
            x[:] = earlier
        _hold_back(msh, before, twins)
    if has_moved and msh.comm.rank == 0:
        logger.info("refine moved further vertices to keep cells from flattening.")


def _worst(msh: mesh.Mesh, before: Array) -> float:
    """Return the least share of its volume that a cell has kept. Collective."""
    kept = volume_kept(msh.geometry.x[:, : msh.topology.dim], before, owned_nodes(msh))[0]
    return msh.comm.allreduce(kept.min(initial=1.0), MPI.MIN)


def _hold_back(msh: mesh.Mesh, before: Array, twins: Twins) -> None:
    """Move the vertices of inverted cells back towards their old places. Collective.

    A flat cell with all its vertices on one face may have no valid place on it. The method allows
    for a few vertices beside the true boundary, but a larger fault raises ``ValueError``.
    """
    x = msh.geometry.x[:, : msh.topology.dim]
    nodes = owned_nodes(msh)
    sizes = np.abs(volumes(before, nodes)[0])
    negligible = _FEW * total(msh.comm, sizes)
    least = np.full(len(nodes), _USABLE)
    while anywhere(msh.comm, faulty := ~(volume_kept(x, before, nodes)[0] >= least)):
        least[faulty] = _GOOD
        is_large = total(msh.comm, sizes[faulty]) > negligible
        with collective(msh.comm):
            if is_large and faulty.any():
                raise ValueError(
                    "Moving the new vertices onto the true boundary would invert cells near "
                    f"{place(before[nodes[faulty.argmax()]].mean(0))}, and the mesh could not be "
                    "repaired. Start from a mesh that is finer there; boundary.report() shows the "
                    "gaps."
                )
        back = twins.closed(accumulate(msh.geometry.index_map(), nodes[faulty], 1.0) > 0)
        x[back] = before[back] + 0.7 * np.nan_to_num(x - before)[back]


def give_way(
    msh: mesh.Mesh,
    before: Array,
    freedom: Freedom,
    measure: Measure,
    good: Array | float,
    cells: Array | None = None,
    *,
    nodes: Array | None = None,
) -> bool:
    """Move nodes until all cells are good, or give up. Return whether any moved. Collective.

    For each cell that is not good, compute the shortest displacement of its vertices that makes it
    so. Each vertex then moves by the mean of these displacements.

    Args:
        msh: The mesh, whose nodes are changed in place.
        before: The node coordinates of the valid mesh before the move, ``(nodes, gdim)``.
        freedom: How the nodes may move.
        measure: How well a cell has kept its shape.
        good: The least acceptable measure, for all owned cells or for each.
        cells: The cells to start from, by default all. Others join in when their vertices move.
        nodes: The nodes of other simplices, such as facets, to rate in place of the owned cells.
    """
    index_map = msh.geometry.index_map()
    x = msh.geometry.x[:, : msh.topology.dim]
    nodes = owned_nodes(msh) if nodes is None else nodes
    least = np.broadcast_to(good, len(nodes))
    watched = np.arange(len(nodes)) if cells is None else cells  # their measure may have changed
    earlier = np.inf
    for sweep in range(_SWEEPS):
        value, gradient = measure(x, before, nodes[watched])
        gradient = freedom.allowed(gradient, nodes[watched])
        slope = (gradient**2).sum(axis=(0, 2))
        poor = (value < least[watched]) & (slope > 0)
        if not anywhere(msh.comm, poor):
            return sweep > 0
        if sweep % freedom.patience == 0:
            lack = total(msh.comm, (least[watched] - value)[poor])
            if lack > 0.95 * earlier:
                break
            earlier = lack

        # The shortest move for a given gain is along the gradient.
        watched = watched[poor]
        wanted = np.minimum(least[watched] + _MARGIN - value[poor], 0.5) / slope[poor]
        count = accumulate(index_map, nodes[watched], 1.0)
        steps = wanted[:, None] * gradient[:, poor]
        moves = np.array([accumulate(index_map, nodes[watched], along) for along in steps])
        moves, count = freedom.joined(moves, count)
        x += (moves / np.maximum(count, 1)).T
        freedom.restore(x, count > 0)
        watched = np.flatnonzero((count > 0)[nodes].any(1))
    return True


def volume_kept(x: Array, before: Array, nodes: Array) -> tuple[Array, Array]:
    """A :data:`Measure`: each cell's signed volume over its volume before."""
    now, gradient = volumes(x, nodes)
    volume = volumes(before, nodes)[0]
    return now / volume, gradient / volume[:, None]


def shape_kept(x: Array, before: Array, nodes: Array) -> tuple[Array, Array]:
    """A :data:`Measure`: one minus the norm of the displacement's gradient in each cell."""
    volume, hats = volumes(before, nodes)
    hats /= volume[:, None]  # the gradients of the hat functions
    G = np.einsum("cix,yci->xyc", x[nodes] - before[nodes], hats)
    size = np.sqrt((G**2).sum(axis=(0, 1)))
    return 1 - size, -np.einsum("xyc,yci->xci", G / np.maximum(size, 1e-300), hats)


def volumes(x: Array, nodes: Array) -> tuple[Array, Array]:
    """Return each cell's Jacobian determinant, and its gradient with respect to the vertices.

    The gradient has shape ``(gdim, cells, tdim + 1)``.
    """
    edges = (x[nodes[:, 1:]] - x[nodes[:, :1]]).transpose(1, 2, 0)  # (tdim, gdim, cells)
    # The gradient with respect to each edge vector. Moving the first vertex changes all edges.
    by_edge = adjugate(edges)
    determinant = (by_edge[0] * edges[0]).sum(0)
    return determinant, np.stack([-by_edge.sum(0), *by_edge], axis=2)
