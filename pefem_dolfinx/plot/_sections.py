"""Cut a solid with a plane. The results are flat triangles, as cells, points, normals and faces."""

from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from .._results.curved import geometry_element
from .._support import simplex
from .._support.arrays import Array, norm, unit
from .._support.tags import owned_cells

Triangles = tuple[Array, Array, Array, Array]

_CUT_FACE = -100  # a label that no face has
# The triangles that remain of a simplex, by the number of its vertices behind the plane. With the
# vertices sorted by height, each corner is the point where an edge meets the plane, or a vertex.
_OF_A_TRIANGLE = {
    1: [[(0, 0), (0, 1), (0, 2)]],
    2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    3: [[(0, 0), (1, 1), (2, 2)]],
}
_OF_A_TETRAHEDRON = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class CuttingPlane(NamedTuple):
    """A point and a unit normal, each ``(3,)``. The side that the normal points to is removed."""

    point: Array
    normal: Array

    def heights(self, x: Array) -> Array:
        """Return the signed distances of points ``(..., 3)``."""
        return (x - self.point) @ self.normal


def checked_plane(section: object, size: float) -> CuttingPlane:
    """Check a user's ``section``, for a part of this size."""
    try:
        point, normal = np.asarray(section, dtype=np.float64).reshape(2, 3)
    except (TypeError, ValueError):
        point = normal = np.zeros(3)
    if not (np.isfinite(point + normal).all() and norm(normal) > 0):
        raise ValueError(
            "section must be a point and a normal, such as ((0, 0, 0), (0, -1, 0)), not "
            f"{section!r}."
        )
    # Faces and facets often lie in the plane, and round-off would decide which of them remain.
    return CuttingPlane(point - 1e-7 * size * unit(normal), unit(normal))


def clipped(
    cells: Array, x: Array, n: Array, faces: Array, parts: int, plane: CuttingPlane
) -> Triangles:
    """Return what is behind the plane of patches, which are given as in ``Patches``."""
    pieces = simplex.subdivision(2, parts)[1]
    corners = np.concatenate([x, n], axis=2)[:, pieces].reshape(-1, 3, 6)
    source, kept = _cut(corners, plane.heights(corners[..., :3]), _OF_A_TRIANGLE)
    patch = source // len(pieces)
    return cells[patch], kept[..., :3], kept[..., 3:], faces[patch]


def cut_face(curved: Mesh, degree: int, plane: CuttingPlane) -> Triangles:
    """Return the section through the owned cells of a curved mesh of this degree."""
    cells = owned_cells(curved)
    nodes = curved.geometry.dofmaps[0][cells]
    is_behind = (plane.heights(curved.geometry.x) < 0)[nodes]
    cells = cells[is_behind.any(1) & ~is_behind.all(1)]
    pieces = _small_tetrahedra(degree)
    corners = curved.geometry.x[nodes[cells][:, pieces]].reshape(-1, 4, 3)
    source, x = _cut(corners, plane.heights(corners), _OF_A_TETRAHEDRON)
    n = np.broadcast_to(plane.normal, x.shape)
    return cells[source // len(pieces)], x, n, np.full(len(x), _CUT_FACE)


def _cut(
    corners: Array, heights: Array, table: dict[int, list[list[tuple[int, int]]]]
) -> tuple[Array, Array]:
    """Cut simplices, whose ``corners`` are ``(simplices, vertices, attributes)``.

    Returns:
        The simplex of each triangle, and the triangles' corners ``(triangles, 3, attributes)``.
    """
    order = np.argsort(heights, axis=1)
    heights = np.take_along_axis(heights, order, axis=1)
    corners = np.take_along_axis(corners, order[..., None], axis=1)
    behind = (heights < 0).sum(1)
    sources = []
    triangles = []
    for count, patterns in table.items():
        rows = np.flatnonzero(behind == count)
        for low, high in np.transpose(patterns, (0, 2, 1)):
            start, end = heights[rows][:, low], heights[rows][:, high]
            share = np.divide(start, start - end, out=np.zeros_like(start), where=low != high)
            first, last = corners[rows][:, low], corners[rows][:, high]
            triangles.append(first + share[..., None] * (last - first))
            sources.append(rows)
    return np.concatenate(sources), np.concatenate(triangles)


@cache
def _small_tetrahedra(degree: int) -> Array:
    """Split a tetrahedron between its equispaced nodes, after Freudenthal: ``(degree³, 4)``."""
    points = geometry_element(3, degree).points
    # In the cumulative sums of its coordinates, the tetrahedron is a sixth of a cube.
    sums = np.rint(degree * points.cumsum(1)).astype(int)
    number = {tuple(node): i for i, node in enumerate(sums.tolist())}
    found = []
    for corner, axes in product(product(range(degree), repeat=3), permutations(range(3))):
        path = np.cumsum([corner, *np.eye(3, dtype=int)[list(axes)]], axis=0).tolist()
        if all(tuple(node) in number for node in path):
            found.append([number[tuple(node)] for node in path])
    return np.array(found)
