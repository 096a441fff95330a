"""Group the outer facets into faces, on one rank."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, components, dot, matches, norm
from ..mapping.faces import FLAT

_SHARP = np.cos(np.radians(20))  # between the normals of a curved mesh's facets, where they touch
_COPLANAR = 1e-4


class Skin(NamedTuple):
    """The outer facets. The last axis of each array runs over them.

    Attributes:
        tags: The facet tag, or -1.
        labels: The face of the boundary's map. All that belong to none are ``FLAT``.
        curved: Whether the facet stands for a curved face.
        areas: Its measure.
        vertices: Their coordinates, ``(gdim, tdim, facets)``.
        x: Points of the true boundary, ``(gdim, points, facets)``.
        n: The outward normals there.
    """

    tags: Array
    labels: Array
    curved: Array
    areas: Array
    vertices: Array
    x: Array
    n: Array


def neighbours(skin: Skin) -> Array:
    """The pairs ``(2, n)`` of facets that share an edge, or in 2D a vertex.

    Vertices are told by their coordinates, since a cut mesh has several copies of some.
    """
    gdim = len(skin.vertices)
    numbers = np.unique(skin.vertices.T.reshape(-1, gdim), axis=0, return_inverse=True)[1]
    ends = np.sort(numbers.reshape(-1, gdim), axis=1).astype(np.int64)  # (facets, tdim)
    keys = ends if gdim == 2 else ends[:, [0, 1, 0]] * ends.size + ends[:, [1, 2, 2]]
    pairs = np.array(matches(keys.ravel(), keys.ravel())) // gdim
    return pairs[:, pairs[0] < pairs[1]]


def face_numbers(skin: Skin, pairs: Array, *, labelled: bool, flat_strays: bool) -> Array:
    """The face of each facet: a smooth and connected piece with one tag.

    Args:
        skin: The facets.
        pairs: Their neighbours.
        labelled: Whether each label but ``FLAT`` stands for one smooth surface.
        flat_strays: Whether a ``FLAT`` facet beside a face of its tag is a part of that face. One
            with a lower label always is.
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
    """Give the loose facets, which were left straight, to the face that they continue best."""
    faces = faces.copy()
    loose = loose.copy()
    stray, host = np.hstack([pairs, pairs[::-1]])[:, np.argsort(-np.tile(cosine, 2))]
    while (beside := loose[stray] & ~loose[host]).any():
        taken, best = np.unique(stray[beside], return_index=True)
        faces[taken] = faces[host[beside][best]]
        loose[taken] = False
    return np.unique(faces, return_inverse=True)[1]
