"""Choose a diagonal for each quadrilateral face, once for all the elements that share it.

By default it starts at the face's lowest node. Every cell can then be cut without a new vertex,
as far as its connectivity goes. Its shape can ask for the other diagonal.
"""

from itertools import combinations

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, cross, dot, norm, padded, unit
from .gmsh_elements import HEXAHEDRON, ElementBlock

# In 3D the default gives way only if it leaves a wide angle, and the other diagonal a clearly
# narrower one. Its cells may then need a vertex at their centres.
_WIDE = np.radians(120)
_GAIN = {2: 1e-6, 3: np.radians(15)}
_THIN = 0.5  # a face is warped by more than this share of its cell's thickness
# The opposite faces of a hexahedron, and the diagonal of the second that is parallel to the
# first one's diagonal 0.
_OPPOSITE = ((0, 5, 0), (1, 4, 1), (2, 3, 0))


def choose_diagonals(x: Array, blocks: list[ElementBlock]) -> list[Array]:
    """For each block, the diagonals ``(elements, quadrilaterals)`` of its four-sided faces.

    Diagonal 0 joins the corners 0 and 2 of a face, and diagonal 1 the corners 1 and 3.

    Args:
        x: The nodes, ``(gdim, n)``.
        blocks: The cells and the tagged facets.
    """
    listed = [block.corners[:, _columns(block)] for block in blocks]  # each (elements, faces, 4)
    quads, face, parity = _distinct(np.vstack([corners.reshape(-1, 4) for corners in listed]))
    ends = np.cumsum([corners[..., 0].size for corners in listed])[:-1]

    def by_block(values: Array) -> list[Array]:
        parts = zip(np.split(values, ends), listed, strict=True)
        return [part.reshape(corners.shape[:2]) for part, corners in parts]

    # The graph's nodes are the diagonals: 2 f starts at the lowest corner of face f, 2 f + 1 not.
    links = [np.zeros((2, 0), dtype=np.int64)]
    for block, first_diagonals in zip(blocks, by_block(2 * face + parity), strict=True):
        if block.topology is HEXAHEDRON:
            links.append(_parallel_in_thin_cells(x, block.corners, first_diagonals))
    angles = np.column_stack([_widest_angle(x, np.roll(quads, -i, axis=1)) for i in (0, 1)])
    other = _prefers_other(angles, np.hstack(links), len(x))
    present = _among_edges(quads, blocks, x.shape[1])
    other = np.where(present.sum(1) == 1, present[:, 1], other)
    return by_block(parity ^ other[face])


def _columns(block: ElementBlock) -> Array:
    return np.array(block.topology.quadrilaterals, dtype=np.intp).reshape(-1, 4)


def _distinct(quads: Array) -> tuple[Array, Array, Array]:
    """The distinct quadrilaterals among some, ``(n, 4)``.

    Returns:
        Their corners, in order around the rim from the lowest; for each given one, its row among
        them; and which of its diagonals has the lowest corner.
    """
    lowest = quads.argmin(1)
    turned = np.take_along_axis(quads, (lowest[:, None] + np.arange(4)) % 4, axis=1)
    turned[:, 1::2] = np.sort(turned[:, 1::2], axis=1)
    distinct, row = np.unique(turned, axis=0, return_inverse=True)
    return distinct, row.ravel(), lowest % 2


def _widest_angle(x: Array, quads: Array) -> Array:
    """The widest angle in the two triangles at diagonal 0, or that between their normals.

    The latter is π if the diagonal lies outside a plane quadrilateral.
    """
    a, b, c, d = padded(x)[:, quads].transpose(2, 0, 1)  # each (3, quads)
    cosines = [dot(unit(cross(b - a, c - a)), unit(cross(c - a, d - a)))]
    for p, q, r in ((a, b, c), (a, c, d)):
        sides = unit(q - p), unit(r - q), unit(p - r)
        cosines += [-dot(one, another) for one, another in combinations(sides, 2)]
    return np.arccos(np.clip(np.min(cosines, axis=0), -1, 1))


def _parallel_in_thin_cells(x: Array, corners: Array, first_diagonals: Array) -> Array:
    """Pairs of diagonals ``(2, n)`` that must be chosen together.

    Where a hexahedron is thinner than its faces are warped, as in a boundary layer, opposite faces
    with crossed diagonals would pass through each other.

    Args:
        x: The nodes, ``(3, n)``.
        corners: Those of the hexahedra, ``(cells, 8)``.
        first_diagonals: The number of diagonal 0 of their faces, ``(cells, 6)``.
    """
    a, b, c, d = np.moveaxis(x[:, corners[:, HEXAHEDRON.faces]], 3, 0)  # each (3, cells, 6)
    centres = (a + b + c + d) / 4
    areas = cross(c - a, d - b) / 2
    warp = np.abs(dot(a - b + c - d, areas))  # times the face's area, as is the thickness
    pairs = []
    for one, another, parallel in _OPPOSITE:
        thickness = np.abs(dot(centres[..., one] - centres[..., another], areas[..., one]))
        has_area = norm(areas[..., [one, another]]).all(1)
        thin = has_area & (warp[:, [one, another]].max(1) > _THIN * thickness)
        pair = np.array([first_diagonals[thin, one], first_diagonals[thin, another] ^ parallel])
        pairs += [pair, pair ^ 1]
    return np.hstack(pairs)


def _prefers_other(angles: Array, links: Array, tdim: int) -> Array:
    """Whether each face takes the diagonal that lacks its lowest corner.

    Args:
        angles: The widest angle with either diagonal, ``(faces, 2)``.
        links: Diagonals that go together, as positions in the flattened ``angles``.
        tdim: The dimension of the cells.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (angles.size,) * 2)
    count, stack = connected_components(graph, directed=False)
    stack = stack.reshape(-1, 2)  # a stack of faces has two of these, and takes one
    widest = np.zeros(count)
    np.maximum.at(widest, stack, angles)
    default = stack.argmin(1)
    usual = widest[stack.min(1)]
    alternative = widest[stack.max(1)]
    better = (usual > alternative + _GAIN[tdim]) & ((usual > _WIDE) | (tdim == 2))
    return default ^ better


def _among_edges(quads: Array, blocks: list[ElementBlock], nodes: int) -> Array:
    """Which diagonals ``(faces, 2)`` are edges, as where a hexahedron meets two tetrahedra."""

    def key(first: Array, second: Array) -> Array:
        return np.minimum(first, second) * nodes + np.maximum(first, second)

    edges = [np.zeros(0, dtype=np.int64)]
    for block in blocks:
        if any(len(face) == 3 for face in block.topology.faces):
            edges += [key(*block.corners[:, edge].T) for edge in block.topology.edges]
    return np.isin(key(quads[:, :2], quads[:, 2:]), np.concatenate(edges))
