"""Closest-point projection onto straight segments and triangles."""

from itertools import combinations

import numpy as np

from . import simplex
from .arrays import Array, cross, dot, norm, perpendicular


def closest_on_simplex(edges: Array, r: Array) -> tuple[Array, Array]:
    """Find the closest points on segments or triangles whose first vertex is at the origin.

    Args:
        edges: The other vertices of each simplex, ``(fdim, gdim, n)``.
        r: The point to project onto each simplex, ``(gdim, n)``.

    Returns:
        The reference coordinates ``(fdim, n)`` of the closest points, and their distances from
        ``r``.
    """
    fdim = len(edges)
    # The closest point is on an edge, or is the orthogonal projection onto the triangle's plane.
    candidates = []
    for a, b in combinations(simplex.vertices(fdim), 2):
        start = np.tensordot(a, edges, 1)
        side = np.tensordot(b - a, edges, 1)
        t = np.clip(dot(r - start, side) / np.maximum(dot(side, side), 1e-300), 0, 1)
        candidates.append(a[:, None] + t * (b - a)[:, None])
    if fdim == 2:
        normal = perpendicular(edges)
        area = dot(normal, normal)  # squared
        foot = np.array([dot(cross(r, edges[1]), normal), dot(cross(edges[0], r), normal)])
        foot /= np.where(area > 0, area, 1.0)
        within = (foot >= 0).all(0) & (foot.sum(0) <= 1)
        candidates.append(np.where(within, foot, candidates[0]))
    distances = np.array([norm(r - along(edges, s)) for s in candidates])  # (candidates, n)
    best = distances.argmin(0)
    return np.take_along_axis(np.array(candidates), best[None, None], axis=0)[0], distances.min(0)


def along(edges: Array, s: Array) -> Array:
    """Combine vectors ``(fdim, gdim, n)`` with weights ``(fdim, n)`` into vectors ``(gdim, n)``."""
    return np.einsum("dxn,dn->xn", edges, s)
