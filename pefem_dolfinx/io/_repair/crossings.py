"""Find the triangles of a surface mesh that cross or cover each other.

gmsh stops at the first such pair, and usually does not report where it is.
"""

import numpy as np

from ..._support.arrays import Array, chunks, cross, dot, edge_vectors, norm, perpendicular, unit

_TOUCHING = 1e-9  # in barycentric coordinates: an edge that passes this near a triangle hits it
_FOLDED = np.cos(np.radians(0.5))  # two neighbours that enclose a smaller angle cover each other
_TRIANGLES_AT_ONCE = 4096


def crossing_pairs(x: Array, triangles: Array) -> Array:
    """Return the pairs ``(2, n)`` of triangles that cross or cover each other.

    The pairs are row indices into ``triangles``, whose entries are column indices into ``x``.
    """
    from scipy.spatial import KDTree  # slow to import

    corners = x[:, triangles]  # (3, triangles, vertices)
    centres = corners.mean(2)
    low = corners.min(2)
    high = corners.max(2)
    radii = norm(corners - centres[..., None]).max(1)
    tree = KDTree(centres.T)
    found = [np.zeros((2, 0), dtype=np.int64)]
    for part in chunks(len(triangles), _TRIANGLES_AT_ONCE):
        # Each pair is found once, by the search around its larger triangle.
        near = tree.query_ball_point(centres.T[part], 2 * radii[part], return_sorted=True)
        i = np.repeat(np.arange(part.start, part.stop), [*map(len, near)])
        j = np.concatenate(near)
        smaller = (radii[j] < radii[i]) | ((radii[j] == radii[i]) & (j < i))
        i = i[smaller]
        j = j[smaller]
        boxes_meet = ((low[:, i] <= high[:, j]) & (low[:, j] <= high[:, i])).all(0)
        i = i[boxes_meet]
        j = j[boxes_meet]
        a = triangles[i]
        b = triangles[j]
        bad = _pierces(x, a, b) | _pierces(x, b, a) | _covers(x, a, b)
        found.append(np.array([i[bad], j[bad]]))
    return np.hstack(found)


def _shared(a: Array, b: Array) -> Array:
    """Return a mask ``(pairs, 3)`` of the vertices of each triangle ``a`` that ``b`` has too."""
    return (a[:, :, None] == b[:, None]).any(2)


def _pierces(x: Array, a: Array, b: Array) -> Array:
    """Return whether an edge of ``a`` that shares no vertex with ``b`` passes through ``b``."""
    shared = _shared(a, b)
    hit = np.zeros(len(a), dtype=bool)
    origin = x[:, b[:, 0]]
    first, second = edge_vectors(x[:, b])
    normal = cross(first, second)
    for start, end in ((0, 1), (1, 2), (2, 0)):
        p = x[:, a[:, start]] - origin
        direction = x[:, a[:, end]] - x[:, a[:, start]]
        # Cramer's rule for p + t direction = u first + v second.
        determinant = dot(direction, normal)
        parallel = np.abs(determinant) <= _TOUCHING * norm(direction) * norm(normal)
        determinant[parallel] = 1.0
        t = -dot(p, normal) / determinant
        u = dot(direction, cross(p, second)) / determinant
        v = dot(direction, cross(first, p)) / determinant
        inside = np.min([t, 1 - t, u, v, 1 - u - v], axis=0) >= -_TOUCHING
        hit |= inside & ~(parallel | shared[:, start] | shared[:, end])
    return hit


def _covers(x: Array, a: Array, b: Array) -> Array:
    """Return whether two triangles are equal, or folded onto each other about a common edge."""
    in_a = _shared(a, b)
    in_b = _shared(b, a)
    covers = in_a.all(1)
    hinged = np.flatnonzero(in_a.sum(1) == 2)
    hinge = a[hinged][in_a[hinged]].reshape(-1, 2)
    normals = []
    for triangles, shared in ((a, in_a), (b, in_b)):
        tip = triangles[hinged, shared[hinged].argmin(1)]
        normals.append(unit(perpendicular(edge_vectors(x[:, np.column_stack([hinge, tip])]))))
    covers[hinged] = dot(*normals) > _FOLDED
    return covers
