"""What faces are chosen by: their kind, radius and place. It is found on one rank."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, components, dot, groups, norm, unit
from .grouping import Skin
from .kinds import KINDS, recognise

_OPEN = 0.72  # the length of a hole's mean normal is less: 0.64 for half a turn, 0.9 for a quarter
_LEVEL = 0.99  # that of a face of straight facets is more, unless they stand for a curved one
_POINTS = 600  # to recognise a surface by; more add nothing


class Traits(NamedTuple):
    """The last axis of each array runs over the faces.

    Attributes:
        tags: The facet tag, or -1.
        kinds: One of ``KINDS``.
        radii: The radius, or NaN.
        wholes: A number that adjoining parts of one round surface share.
        holes: Whether that whole is concave, and goes about half way around or further.
        normals: The outward normal of a flat face, or NaN: ``(gdim, faces)``.
        low: The lower corner of the box around it, ``(gdim, faces)``.
        high: The upper corner.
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
        """The middle of the box around each face, ``(gdim, faces)``."""
        return (self.low + self.high) / 2

    @property
    def size(self) -> float:
        """The diagonal of the box around the part."""
        return float(norm(self.high.max(1) - self.low.min(1)))


def describe(skin: Skin, faces: Array, pairs: Array, inner: Array, *, rough: bool) -> Traits:
    """The traits of all faces.

    Args:
        skin: The facets.
        faces: The face of each.
        pairs: Their neighbours.
        inner: Which of a facet's points to fit. Not its vertices, as one may be a cone's tip.
        rough: Whether the true boundary only approximates the part.
    """
    gdim = len(skin.x)
    count = faces.max() + 1
    x = skin.x[:, inner]
    n = skin.n[:, inner]
    curved = np.flatnonzero(skin.curved)
    members = {face: curved[part] for face, part in groups(faces[curved])}

    def kind_of(*some: int) -> tuple[str, float]:
        """Each face gives as many points, or a small one would pass for stray facets."""
        each = _POINTS // len(some)
        points, normals = (
            np.hstack([_evenly(a[..., members[face]], each) for face in some]) for a in (x, n)
        )
        return recognise(points, normals, rough=rough)

    normals = _means(n.mean(1), skin.areas, faces)
    kinds = np.where(norm(normals) > _LEVEL, KINDS[gdim][0], "other").astype(object)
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
    """So many of the values ``(gdim, points, facets)``, from all over: ``(gdim, count)``."""
    listed = values.reshape(len(values), -1, order="F")
    return listed[:, np.arange(count) * listed.shape[1] // count]


def _alike(pairs: Array, kinds: Array, radii: Array, gdim: int) -> Array:
    """Of some pairs ``(2, n)`` of faces, those that may be parts of one round surface."""
    a, b = pairs
    is_round = np.isin(kinds[a], KINDS[gdim][1:-1])
    same_radius = np.isclose(radii[a], radii[b], rtol=0.01, atol=0, equal_nan=True)
    return pairs[:, (a != b) & is_round & (kinds[a] == kinds[b]) & same_radius]


def _encloses(x: Array, n: Array, areas: Array, surfaces: Array) -> Array:
    """Whether each surface's normals point at its middle, from so many sides that they cancel."""
    centres = _means(x.mean(1), areas, surfaces)
    outward = dot(x - centres[:, None, surfaces], n).mean(0, keepdims=True)  # (1, facets)
    is_concave = _means(outward, areas, surfaces)[0] < 0
    return is_concave & (norm(_means(n.mean(1), areas, surfaces)) < _OPEN)


def _means(values: Array, areas: Array, sets: Array) -> Array:
    """The mean of each row of ``(m, facets)`` over each set of facets: ``(m, sets)``."""
    return np.array([np.bincount(sets, areas * row) for row in values]) / np.bincount(sets, areas)
