"""Compute, on one rank, the properties by which faces are selected: kind, radius and position."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, components, dot, groups, norm, unit
from .grouping import Skin
from .kinds import KINDS, recognise

# The mean normal of a hole is shorter than this. Its length is 0.64 for half a turn, and 0.9 for a
# quarter turn.
_HOLE_NORMAL = 0.72
_FLAT_NORMAL = 0.99  # a face with no curved facets is flat if its mean normal is longer than this
_POINTS = 600  # the number of points from which a surface is recognised; more do not help


class Traits(NamedTuple):
    """The properties of all faces. The last axis of each array runs over the faces.

    Attributes:
        tags: The facet tag, or -1.
        kinds: One of ``KINDS``.
        radii: The radius, or NaN.
        wholes: The number of the whole surface that the face is part of. Adjoining parts of one
            round surface, such as the halves of a bore, have the same number.
        holes: Whether that whole surface is concave and spans about half a turn or more.
        normals: The outward normal of a flat face, or NaN: ``(gdim, faces)``.
        low: The lower corner of the face's bounding box, ``(gdim, faces)``.
        high: The upper corner of that box.
    """

    tags: Array
    kinds: Array
    radii: Array
    wholes: Array
    holes: Array
    normals: Array
    low: Array
    high: Array

    @property
    def centres(self) -> Array:
        """The centre of each face's bounding box, ``(gdim, faces)``."""
        return (self.low + self.high) / 2

    @property
    def size(self) -> float:
        """The diagonal of the part's bounding box."""
        return float(norm(self.high.max(1) - self.low.min(1)))


def describe(skin: Skin, faces: Array, pairs: Array, inner: Array, *, rough: bool) -> Traits:
    """Compute the properties of all faces.

    Args:
        skin: The outer facets.
        faces: The face of each facet.
        pairs: The pairs of neighbouring facets.
        inner: A mask of the sample points of a facet to use in the fits. It leaves out the
            vertices, since a vertex may be the tip of a cone.
        rough: Whether the true boundary only approximates the part.
    """
    gdim = len(skin.x)
    count = faces.max() + 1
    x = skin.x[:, inner]
    n = skin.n[:, inner]
    curved = np.flatnonzero(skin.curved)
    members = {face: curved[part] for face, part in groups(faces[curved])}

    def kind_of(*some: int) -> tuple[str, float]:
        """Recognise the kind and the radius of the union of some faces."""
        # Take equally many points from each face, or a small face would be discarded as outliers.
        each = _POINTS // len(some)
        points, normals = (
            np.hstack([_evenly(a[..., members[face]], each) for face in some]) for a in (x, n)
        )
        return recognise(points, normals, rough=rough)

    normals = _means(n.mean(1), skin.areas, faces)
    kinds = np.where(norm(normals) > _FLAT_NORMAL, KINDS[gdim][0], "other").astype(object)
    radii = np.full(count, np.nan)
    for face in members:
        kinds[face], radii[face] = kind_of(face)

    touching = _alike(np.unique(np.sort(faces[pairs], axis=0), axis=1), kinds, radii, gdim)
    joined = np.array([kind_of(a, b)[0] == kinds[a] for a, b in touching.T.tolist()], dtype=bool)
    wholes = components(touching[:, joined], count)

    flat = kinds == KINDS[gdim][0]
    low = np.full((gdim, count), np.inf)
    high = np.full((gdim, count), -np.inf)
    np.minimum.at(low.T, faces, skin.x.min(1).T)
    np.maximum.at(high.T, faces, skin.x.max(1).T)
    return Traits(
        tags=skin.tags[np.unique(faces, return_index=True)[1]],
        kinds=kinds,
        radii=radii,
        wholes=wholes,
        holes=_encloses(x, n, skin.areas, wholes[faces])[wholes] & ~flat,
        normals=np.where(flat, unit(normals), np.nan),
        low=low,
        high=high,
    )


def _evenly(values: Array, count: int) -> Array:
    """Pick ``count`` evenly spread values from ``(gdim, points, facets)``, as ``(gdim, count)``."""
    listed = values.reshape(len(values), -1, order="F")
    return listed[:, np.arange(count) * listed.shape[1] // count]


def _alike(pairs: Array, kinds: Array, radii: Array, gdim: int) -> Array:
    """Return those pairs ``(2, n)`` of faces that may be parts of one round surface."""
    a, b = pairs
    is_round = np.isin(kinds[a], KINDS[gdim][1:-1])
    same_radius = np.isclose(radii[a], radii[b], rtol=0.01, atol=0, equal_nan=True)
    return pairs[:, (a != b) & is_round & (kinds[a] == kinds[b]) & same_radius]


def _encloses(x: Array, n: Array, areas: Array, surfaces: Array) -> Array:
    """Return whether each surface is a hole: its normals point to its centre and largely cancel."""
    centres = _means(x.mean(1), areas, surfaces)
    outward = dot(x - centres[:, None, surfaces], n).mean(0, keepdims=True)  # (1, facets)
    is_concave = _means(outward, areas, surfaces)[0] < 0
    return is_concave & (norm(_means(n.mean(1), areas, surfaces)) < _HOLE_NORMAL)


def _means(values: Array, areas: Array, sets: Array) -> Array:
    """Average each row of ``(m, facets)`` by area over each set of facets, giving ``(m, sets)``."""
    return np.array([np.bincount(sets, areas * row) for row in values]) / np.bincount(sets, areas)
