"""Cut quadrilaterals, hexahedra, prisms and pyramids into simplices.

The diagonals of the faces are chosen first, so that neighbouring cells agree. A *cut* is a
subdivision of one cell into simplices, and its *evenness* is the volume of its smallest simplex
over the mean volume. Each cell takes the most even cut that has the chosen diagonals. If there is
no such cut, or it has a nearly flat simplex, the cell gets a new vertex at its centre.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._support.arrays import Array, dot, groups, perpendicular, place
from .diagonals import choose_diagonals
from .gmsh_elements import Corners, ElementBlock, Topology

# A centre vertex is added if the evenness without it is below this fraction of that with it.
_POOR = 0.2
_FLAT = 1e-10
_ROUND_OFF = 1e-6  # between cuts that are equally even, the first is taken
_MOST_TETRAHEDRA = 6


@dataclass(frozen=True)
class Simplices:
    """The simplices that some element blocks were cut into.

    Attributes:
        nodes: The vertices of each simplex, as node indices, ``(n, dim + 1)``.
        parent: The element that each simplex was cut from, numbered through all blocks in sequence.
    """

    nodes: Array
    parent: Array


def split(x: Array, blocks: list[list[ElementBlock]]) -> tuple[Array, list[Simplices]]:
    """Cut a mesh into simplices.

    Args:
        x: The node coordinates, ``(n, tdim)``.
        blocks: The element blocks of each dimension, from 0 to ``tdim``.

    Returns:
        The node coordinates with any new nodes appended, and the simplices of each dimension.
    """
    every_block = [block for of_dim in blocks for block in of_dim]
    diagonals: Iterator[Array] = iter(())
    if not all(block.topology.is_simplex for block in every_block):
        chosen = zip(every_block, choose_diagonals(x.T, every_block), strict=True)
        diagonals = (of_block for block, of_block in chosen if not block.topology.is_simplex)
    result = []
    for dim, of_dim in enumerate(blocks):
        parts = [Simplices(np.zeros((0, dim + 1), np.int64), np.zeros(0, np.int64))]
        start = 0
        for block in of_dim:
            if block.topology.is_simplex:
                part = Simplices(block.corners, np.arange(len(block.nodes)))
            else:
                x, part = _split_block(x, block, next(diagonals))
            parts.append(Simplices(part.nodes, start + part.parent))
            start += len(block.nodes)
        result.append(_joined(parts))
    return x, result


def _joined(parts: list[Simplices]) -> Simplices:
    nodes = [part.nodes for part in parts]
    parents = [part.parent for part in parts]
    return Simplices(np.vstack(nodes), np.concatenate(parents))


def _split_block(x: Array, block: ElementBlock, diagonals: Array) -> tuple[Array, Simplices]:
    """Cut the elements of one block along the given diagonals.

    Returns:
        The node coordinates with any new nodes appended, and the simplices, sorted by parent.
    """
    shape = block.topology
    parts = []
    all_nodes = [x]
    for _, rows in groups(diagonals @ 2 ** np.arange(diagonals.shape[1])):
        corners = block.corners[rows]
        triangles = _triangles(shape, tuple(diagonals[rows[0]].tolist()))
        cuts = _fillings(shape, triangles) if shape.dim == 3 else [np.array(triangles)]
        if shape.dim < x.shape[1]:  # a tagged facet is cut by its diagonal alone
            parts.append(_applied(cuts[0], corners, rows))
            continue
        points = x[corners].transpose(2, 0, 1)  # (tdim, cells, corners)
        best, evenness = _most_even([_evenness(points, corners, cut) for cut in cuts], len(rows))
        if shape.dim == 3 and len(poor := np.flatnonzero(evenness < _POOR)):
            star = np.array([(len(shape.corners), *triangle) for triangle in triangles])
            centres, with_centre = _best_centres(shape, star, points[:, poor], corners[poor])
            gains = evenness[poor] < _POOR * with_centre
            poor = poor[gains]
            new = sum(map(len, all_nodes)) + np.arange(len(poor))
            all_nodes.append(centres[:, gains].T)
            parts.append(_applied(star, np.column_stack([corners[poor], new]), rows[poor]))
            best[poor] = -1
            evenness[poor] = with_centre[gains]
        _check_evenness(shape, evenness, points)
        parts += [_applied(cut, corners[best == i], rows[best == i]) for i, cut in enumerate(cuts)]
    simplices = _joined(parts)
    order = np.argsort(simplices.parent, kind="stable")
    return np.vstack(all_nodes), Simplices(simplices.nodes[order], simplices.parent[order])


def _applied(cut: Array, corners: Array, rows: Array) -> Simplices:
    """Apply a cut to the elements ``rows``. ``cut`` contains column indices into ``corners``."""
    nodes = corners[:, cut].reshape(-1, cut.shape[1])
    keep = ~_collapsed(nodes)
    return Simplices(nodes[keep], np.repeat(rows, len(cut))[keep])


def _collapsed(nodes: Array) -> Array:
    """Return a mask of the simplices ``(..., dim + 1)`` that have a repeated node.

    They come from elements such as a wedge that was saved as a hexahedron.
    """
    return (np.diff(np.sort(nodes, axis=-1), axis=-1) == 0).any(-1)


def _evenness(points: Array, corners: Array, cut: Array) -> Array:
    """Return, for each cell, the signed volume of its smallest simplex over the mean volume.

    Args:
        points: The coordinates of the cells' corners, ``(tdim, cells, corners)``.
        corners: The node indices of the corners, ``(cells, corners)``.
        cut: The corners of each simplex, ``(simplices, tdim + 1)``, all in one orientation.
    """
    edges = np.moveaxis(points[..., cut[:, 1:]] - points[..., cut[:, :1]], 3, 0)
    volumes = dot(edges[0], perpendicular(edges[1:]))  # (cells, simplices)
    volumes *= np.sign(volumes.sum(1, keepdims=True))
    kept = ~_collapsed(corners[:, cut])
    smallest = volumes.min(1, where=kept, initial=np.abs(volumes).max())
    mean = np.abs(volumes).sum(1) / np.maximum(kept.sum(1), 1)
    return np.divide(smallest, mean, out=np.zeros_like(mean), where=mean > 0)


def _most_even(candidates: list[Array], cells: int) -> tuple[Array, Array]:
    """Return, for each cell, the index of the most even candidate and its evenness."""
    best = np.zeros(cells, dtype=np.intp)
    evenness = np.full(cells, -np.inf)
    for i, candidate in enumerate(candidates):
        better = candidate > evenness + _ROUND_OFF
        best[better] = i
        evenness[better] = candidate[better]
    return best, evenness


def _best_centres(
    shape: Topology, star: Array, points: Array, corners: Array
) -> tuple[Array, Array]:
    """Return the centre ``(3, cells)`` that gives each cell's most even cut, and that evenness.

    Args:
        shape: The element type of the cells.
        star: The tetrahedra that join the centre, numbered after the corners, to the surface.
        points: The coordinates of the cells' corners, ``(3, cells, corners)``.
        corners: The node indices of the corners, ``(cells, corners)``.
    """
    # A thin or dented cell may not be star-shaped about the mean of its corners. It often is about
    # the point halfway between the midpoints of two face diagonals.
    triangles = [set(tetrahedron[1:]) for tetrahedron in star.tolist()]
    diagonals = [
        sorted(set.intersection(*(triangle for triangle in triangles if triangle < set(face))))
        for face in shape.quadrilaterals
    ]
    means = [list(range(len(shape.corners)))]
    means += [one + other for i, one in enumerate(diagonals) for other in diagonals[:i]]
    centres = np.array([points[..., columns].mean(2) for columns in means])  # (means, 3, cells)
    nodes = np.column_stack([corners, np.full(len(corners), -1)])
    candidates = [_evenness(np.dstack([points, centre]), nodes, star) for centre in centres]
    best, evenness = _most_even(candidates, len(corners))
    return centres[best, :, np.arange(len(best))].T, evenness


def _check_evenness(shape: Topology, evenness: Array, points: Array) -> None:
    if evenness.min() < _FLAT:
        raise ValueError(
            f"The {shape.plural} near {place(points[:, evenness.argmin()].mean(1))} cannot be cut "
            "into simplices: with straight edges they are flat, or twisted into inverted cells. "
            "Use smaller cells there, or mesh with triangles or tetrahedra."
        )


def _triangles(shape: Topology, diagonals: tuple[int, ...]) -> tuple[Corners, ...]:
    """Split the faces of an element into triangles, which keep the faces' orientation."""
    triangles = [face for face in shape.faces if len(face) == 3]
    for face, diagonal in zip(shape.quadrilaterals, diagonals, strict=True):
        a, b, c, d = face[diagonal:] + face[:diagonal]
        triangles += [(a, b, c), (a, c, d)]
    return tuple(triangles)


@cache
def _fillings(shape: Topology, surface: tuple[Corners, ...]) -> list[Array]:
    """Return all cuts of the reference cell into tetrahedra ``(n, 4)`` with the given surface."""
    x = np.array(shape.corners)
    edges = x[None] - x[:, None]
    # behind[a, b, c, d]: whether d is on the inner side of the triangle a, b, c.
    behind = np.einsum("abcx,adx->abcd", np.cross(edges[:, :, None], edges[:, None]), edges) < 0

    def canonical(a: int, b: int, c: int) -> Corners:
        return min((a, b, c), (b, c, a), (c, a, b))

    def fill(front: set[Corners], used: list[Corners]) -> Iterator[list[Corners]]:
        """Yield every way to fill the volume inside ``front``, one tetrahedron at a time."""
        if not front:
            yield used
        elif len(front) <= 4 * (_MOST_TETRAHEDRA - len(used)):
            a, b, c = min(front)
            for d in np.flatnonzero(behind[a, b, c]).tolist():
                outward = {
                    canonical(*face) for face in ((a, b, c), (b, a, d), (c, b, d), (a, c, d))
                }
                uncovered = {canonical(*face[::-1]) for face in outward - front}
                if not uncovered & front:
                    yield from fill((front - outward) | uncovered, [*used, (d, a, b, c)])

    return [np.array(cut) for cut in fill({canonical(*triangle) for triangle in surface}, [])]
