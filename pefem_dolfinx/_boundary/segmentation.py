"""Split a boundary mesh into faces, and find the shape of each."""

from collections.abc import Iterator

import numpy as np

from .._support.arrays import Array, dot, norm, padded
from ..geometry import Sphere
from ..geometry._recognise import distance, flatness, round_shape
from .cones import cone_face, with_its_tip
from .fitting import fitted_faces
from .surface import Face, Surface

# Within a tag, facets may turn this much and still be one exact shape. Seven segments around a
# circle turn by 51°, and a hexagon by 60°.
_TAGGED_ANGLE = np.radians(55)
_WHOLE = 2e-6  # a whole piece may be off its shape by this much of its size: files round numbers
_EXACT = 1e-10  # the same for a part of a piece, which takes stronger evidence
_SEEDS = 48


def find_faces(surface: Surface, sharp: float) -> tuple[list[Face], Array]:
    """The curved faces, and the facets that bend but have no shape. All others are flat."""
    tags = surface.tags[surface.links]
    same_tag = tags[0] == tags[1]
    smooth = same_tag & (surface.turn <= sharp)
    in_a_group = np.zeros(len(surface.nodes), dtype=bool)
    in_a_group[surface.links[:, same_tag & (tags[0] >= 0)]] = True
    loose = (surface.turn <= sharp) | (
        (surface.turn <= _TAGGED_ANGLE) & in_a_group[surface.links].all(0)
    )
    faces: list[Face] = []
    todo = np.ones(len(surface.nodes), dtype=bool)
    free = np.ones(len(surface.nodes), dtype=bool)  # those in no face, flat ones included

    def accept(face: Face, tolerance: float) -> None:
        faces.append(with_its_tip(surface, face, free, tolerance))
        todo[faces[-1].facets] = free[faces[-1].facets] = False

    # Exact shapes first, from the largest pieces that could be one to the smallest.
    for linked in (loose, loose & same_tag, smooth):
        for piece in surface.pieces(np.flatnonzero(todo), linked):
            if not len(piece := piece[todo[piece]]):
                continue
            x = surface.points(piece)
            size = np.ptp(x, axis=1).max()
            if len(piece) == 1 or flatness(x) <= _WHOLE * size:
                todo[piece] = False
            elif face := _exact_face(surface, piece, _WHOLE * size, sharp):
                accept(face, _WHOLE * size)
    if not todo.any():
        return faces, np.flatnonzero(todo)
    tolerance = _EXACT * np.ptp(surface.x, axis=1).max() + 1e-14 * np.abs(surface.x).max()
    for piece in surface.pieces(np.flatnonzero(todo), smooth & (surface.turn < 1e-8)):
        todo[piece] = not _is_flat_face(surface, piece)
    for piece in list(surface.pieces(np.flatnonzero(todo), smooth)):
        for face in _exact_parts(surface, piece, todo, smooth, tolerance, sharp):
            accept(face, 100 * tolerance)
    for piece in list(surface.pieces(np.flatnonzero(todo), smooth)):
        if flatness(surface.points(piece)) <= tolerance:
            todo[piece] = False
            continue
        for face in fitted_faces(surface, piece, smooth):
            faces.append(face)
            todo[face.facets] = False
    return faces, np.flatnonzero(todo)


def _is_flat_face(surface: Surface, piece: Array) -> bool:
    """Whether coplanar facets are a face, and not a strip of a cylinder or an inflection."""
    if len(piece) < 2 or not (inner := surface.inner_vertices(piece)):
        return False
    if inner > 1 or surface.gdim == 3:
        return True
    rim = np.isin(surface.links, piece).sum(0) == 1
    return bool((surface.turn[rim] > np.radians(3)).any())


def _exact_face(surface: Surface, piece: Array, tolerance: float, sharp: float) -> Face | None:
    """The piece as a circle, a sphere, a cylinder or a cone, if it is one beyond coincidence."""
    x = surface.points(piece)
    if x.shape[1] < (4 if surface.gdim == 2 else 7) or flatness(x) <= 100 * tolerance:
        return None
    face = _round_face(surface, piece, x, tolerance)
    if face is None and surface.gdim == 3:
        tags = surface.tags[piece]
        in_a_group = tags[0] >= 0 and (tags == tags[0]).all()
        return cone_face(surface, piece, tolerance, max(sharp, in_a_group * _TAGGED_ANGLE))
    return face


def _round_face(surface: Surface, piece: Array, x: Array, tolerance: float) -> Face | None:
    """The piece, whose vertices are ``x``, as a circle, a sphere or a cylinder."""
    shape = round_shape(x, surface.n_h[:, piece], tolerance)
    # Any two coaxial circles lie on a sphere, so a coarse cone would pass for one.
    if shape is None or (isinstance(shape, Sphere) and surface.inner_vertices(piece) < 2):
        return None
    n = shape.project(padded(surface.x[:, surface.nodes[piece]].mean(2)))[1][: surface.gdim]
    if np.abs(dot(n, surface.n_h[:, piece])).min() < 0.7:
        return None
    return Face(piece, shape, float(distance(shape, x).max()))


def _exact_parts(
    surface: Surface, piece: Array, todo: Array, smooth: Array, tolerance: float, sharp: float
) -> Iterator[Face]:
    """Exact shapes that join their neighbours without an edge, grown from seeds.

    The caller takes the facets of each out of ``todo``, and perhaps more.
    """
    if not len(piece := piece[todo[piece]]):
        return
    if face := _exact_face(surface, piece, tolerance, sharp):
        yield face
        return
    for seed in piece[:: max(len(piece) // _SEEDS, 1)]:
        if seed not in piece:
            continue
        patch = np.array([seed])
        for _ in range(2):
            patch = piece[np.isin(surface.nodes[piece], surface.nodes[patch]).any(1)]
        if len(patch) < 4 or not (start := _exact_face(surface, patch, tolerance, sharp)):
            continue
        x = surface.x[:, surface.nodes[piece]]
        on = (distance(start.shape, x.reshape(surface.gdim, -1)) <= 100 * tolerance).reshape(
            x[0].shape
        )
        grown = next(part for part in surface.pieces(piece[on.all(1)], smooth) if seed in part)
        turns = norm(surface.n_h[:, grown] - surface.n_h[:, [seed]]).max() > 0.15
        if turns and (face := _exact_face(surface, grown, 100 * tolerance, sharp)):
            yield face
            piece = piece[todo[piece]]
