"""Choose a diagonal for each quadrilateral face, once for all the elements that share it.

By default the diagonal starts at the face's lowest-numbered node. With that rule, the connectivity
of every cell allows a cut without a new vertex. The other diagonal is chosen where the geometry of
the face calls for it.
"""

from itertools import combinations

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, cross, dot, norm, padded, unit
from .gmsh_elements import HEXAHEDRON, ElementBlock

# In 3D the default diagonal is replaced only if it leaves a wide angle and the other diagonal a
# clearly narrower one, because the adjacent cells may then need a vertex at their centres.
_WIDE = np.radians(120)
_GAIN = {2: 1e-6, 3: np.radians(15)}
_THIN = 0.5  # a cell is thin if a face is warped by more than this fraction of its thickness
# The opposite faces of a hexahedron, and the diagonal of the second that is parallel to the
# first one's diagonal 0.
_OPPOSITE = ((0, 5, 0), (1, 4, 1), (2, 3, 0))


def choose_diagonals(x: Array, blocks: list[ElementBlock]) -> list[Array]:
    """Return, for each block, the diagonals ``(elements, quadrilaterals)`` of its faces.

    Diagonal 0 joins the corners 0 and 2 of a face, and diagonal 1 the corners 1 and 3.

    Args:
        x: The node coordinates, ``(gdim, n)``.
        blocks: The element blocks of the cells and of the tagged facets.
    """
    listed = [block.corners[:, _columns(block)] for block in blocks]  # each (elements, faces, 4)
    quads, face, parity = _distinct(np.vstack([corners.reshape(-1, 4) for corners in listed]))
    ends = np.cumsum([corners[..., 0].size for corners in listed])[:-1]

    def by_block(values: Array) -> list[Array]:
        parts = zip(np.split(values, ends), listed, strict=True)
        return [part.reshape(corners.shape[:2]) for part, corners in parts]

    # Link the diagonals that must be chosen together. Number 2 f is the diagonal through the
    # lowest-numbered corner of face f, and 2 f + 1 is the other diagonal.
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
    """Return the local corner indices ``(faces, 4)`` of an element's quadrilateral faces."""
    return np.array(block.topology.quadrilaterals, dtype=np.intp).reshape(-1, 4)


def _distinct(quads: Array) -> tuple[Array, Array, Array]:
    """Find the distinct quadrilaterals among ``quads``, ``(n, 4)``.

    Returns:
        The corners of the distinct quadrilaterals, in cyclic order from the lowest-numbered one;
        the row among them of each given quadrilateral; and which diagonal of each given
        quadrilateral contains its lowest-numbered corner.
    """
    lowest = quads.argmin(1)
    rotated = np.take_along_axis(quads, (lowest[:, None] + np.arange(4)) % 4, axis=1)
    rotated[:, 1::2] = np.sort(rotated[:, 1::2], axis=1)
    distinct, row = np.unique(rotated, axis=0, return_inverse=True)
    return distinct, row.ravel(), lowest % 2


def _widest_angle(x: Array, quads: Array) -> Array:
    """Return the widest angle that results from splitting each quadrilateral along diagonal 0.

    The angles within the two triangles count, and so does the angle between their normals. The
    latter is π if the diagonal lies outside a planar quadrilateral.
    """
    a, b, c, d = padded(x)[:, quads].transpose(2, 0, 1)  # each (3, quads)
    cosines = [dot(unit(cross(b - a, c - a)), unit(cross(c - a, d - a)))]
    for p, q, r in ((a, b, c), (a, c, d)):
        sides = unit(q - p), unit(r - q), unit(p - r)
        cosines += [-dot(one, another) for one, another in combinations(sides, 2)]
    return np.arccos(np.clip(np.min(cosines, axis=0), -1, 1))


def _parallel_in_thin_cells(x: Array, corners: Array, first_diagonals: Array) -> Array:
    """Return the pairs of diagonals ``(2, n)`` that must be chosen together.

    Where a hexahedron is thinner than its faces are warped, as in a boundary layer, opposite faces
    with crossed diagonals would pass through each other.

    Args:
        x: The node coordinates, ``(3, n)``.
        corners: The corner nodes of the hexahedra, ``(cells, 8)``.
        first_diagonals: The number of diagonal 0 of each of their faces, ``(cells, 6)``.
    """
    a, b, c, d = np.moveaxis(x[:, corners[:, HEXAHEDRON.faces]], 3, 0)  # each (3, cells, 6)
    centres = (a + b + c + d) / 4
    areas = cross(c - a, d - b) / 2
    warp = np.abs(dot(a - b + c - d, areas))  # scaled by the face's area, like `thickness`
    pairs = []
    for one, another, parallel in _OPPOSITE:
        thickness = np.abs(dot(centres[..., one] - centres[..., another], areas[..., one]))
        has_area = norm(areas[..., [one, another]]).all(1)
        thin = has_area & (warp[:, [one, another]].max(1) > _THIN * thickness)
        pair = np.array([first_diagonals[thin, one], first_diagonals[thin, another] ^ parallel])
        pairs += [pair, pair ^ 1]
    return np.hstack(pairs)


def _prefers_other(angles: Array, links: Array, tdim: int) -> Array:
    """Return whether each face takes the diagonal that avoids its lowest-numbered corner.

    Args:
        angles: The widest angle with either diagonal, ``(faces, 2)``.
        links: Pairs of diagonals that must be chosen together, as positions in the flattened
            ``angles``.
        tdim: The dimension of the cells.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (angles.size,) * 2)
    count, stack = connected_components(graph, directed=False)
    # The diagonals of a stack of linked faces form two components, of which one is chosen.
    stack = stack.reshape(-1, 2)
    widest = np.zeros(count)
    np.maximum.at(widest, stack, angles)
    default = stack.argmin(1)
    usual = widest[stack.min(1)]
    alternative = widest[stack.max(1)]
    better = (usual > alternative + _GAIN[tdim]) & ((usual > _WIDE) | (tdim == 2))
    return default ^ better


def _among_edges(quads: Array, blocks: list[ElementBlock], nodes: int) -> Array:
    """Return a mask ``(faces, 2)`` of the diagonals that are already edges of other elements.

    This happens where a hexahedron meets two tetrahedra, for example.
    """

    def key(first: Array, second: Array) -> Array:
        return np.minimum(first, second) * nodes + np.maximum(first, second)

    edges = [np.zeros(0, dtype=np.int64)]
    for block in blocks:
        if any(len(face) == 3 for face in block.topology.faces):
            edges += [key(*block.corners[:, edge].T) for edge in block.topology.edges]
    return np.isin(key(quads[:, :2], quads[:, 2:]), np.concatenate(edges))
