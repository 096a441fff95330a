"""Group the outer facets into faces, on one rank."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, components, dot, matches, norm
from ..mapping.faces import FLAT
from ..mapping.shifts import edge_keys

# Facets of a curved mesh meet at a sharp edge if the cosine between their normals at a shared point
# is smaller.
_SHARP = np.cos(np.radians(20))
_COPLANAR = 1e-4


class Skin(NamedTuple):
    """The data of the outer facets. The last axis of each array runs over the facets.

    Attributes:
        tags: The facet tag, or -1.
        labels: The facet's label in the boundary's map, which is ``FLAT`` if it is on no face.
        curved: Whether the facet approximates a curved face.
        areas: The measure of the facet, up to a constant factor.
        vertices: The coordinates of its vertices, ``(gdim, tdim, facets)``.
        x: Sample points on the true boundary, ``(gdim, points, facets)``.
        n: The outward normals at those points.
    """

    tags: Array
    labels: Array
    curved: Array
    areas: Array
    vertices: Array
    x: Array
    n: Array


def neighbours(skin: Skin) -> Array:
    """Return the pairs ``(2, n)`` of facets that share an edge, or in 2D a vertex.

    Vertices are identified by their coordinates, since a cut mesh has duplicated vertices.
    """
    gdim = len(skin.vertices)
    numbers = np.unique(skin.vertices.T.reshape(-1, gdim), axis=0, return_inverse=True)[1]
    nodes = np.sort(numbers.reshape(-1, gdim), axis=1)  # (facets, tdim)
    keys = nodes if gdim == 2 else edge_keys(nodes)[:, [2, 0, 1]]
    pairs = np.array(matches(keys.ravel(), keys.ravel())) // gdim
    return pairs[:, pairs[0] < pairs[1]]


def face_numbers(skin: Skin, pairs: Array, *, labelled: bool, flat_strays: bool) -> Array:
    """Return the face number of each facet. A face is a smooth, connected piece with one tag.

    Args:
        skin: The outer facets.
        pairs: The pairs of neighbouring facets.
        labelled: Whether each label other than ``FLAT`` identifies one smooth surface.
        flat_strays: Whether a ``FLAT`` facet beside a face with the same tag belongs to that face.
            A facet whose label is below ``FLAT``, such as ``STRAIGHT``, always does.
    """
    pairs = pairs[:, skin.tags[pairs[0]] == skin.tags[pairs[1]]]
    a, b = pairs
    # The normals agree best at a point that both facets have.
    cosine = np.max([dot(n[:, None, a], skin.n[..., b]).max(0) for n in skin.n.swapaxes(0, 1)], 0)
    coplanar = norm(skin.n[:, 0, a] - skin.n[:, 0, b]) < _COPLANAR
    smooth = np.where(skin.curved[a], cosine > _SHARP, coplanar)
    smooth &= skin.curved[a] == skin.curved[b]
    if labelled:
        smooth |= (skin.labels[a] != FLAT) & (cosine > 0)  # but not the two sides of a crack
    linked = smooth & (skin.labels[a] == skin.labels[b])
    faces = components(pairs[:, linked], len(skin.tags))
    loose = (skin.labels < FLAT) | ((skin.labels == FLAT) & flat_strays)
    return _with_strays(faces, loose, pairs, cosine)


def _with_strays(faces: Array, loose: Array, pairs: Array, cosine: Array) -> Array:
    """Add each ``loose`` facet, which was left straight, to the face it joins most smoothly."""
    faces = faces.copy()
    loose = loose.copy()
    stray, host = np.hstack([pairs, pairs[::-1]])[:, np.argsort(-np.tile(cosine, 2))]
    while (beside := loose[stray] & ~loose[host]).any():
        taken, best = np.unique(stray[beside], return_index=True)
        faces[taken] = faces[host[beside][best]]
        loose[taken] = False
    return np.unique(faces, return_inverse=True)[1]
