"""Split a boundary mesh into faces, and find the shape of each."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._support.arrays import Array, dot, groups, matches, norm, padded, perpendicular, unit
from ..geometry import Shape, Sphere
from ..geometry._fitted import FittedSurface, fitted_curve
from ..geometry._recognise import distance, flatness, round_shape

# Within a tag, facets may turn this much and still be one exact shape. Seven segments around a
# circle turn by 51°, and a hexagon by 60°.
_TAGGED_ANGLE = np.radians(55)
_WHOLE = 2e-6  # a whole piece may be off its shape by this much of its size: files round numbers
_EXACT = 1e-10  # the same for a part of a piece, which takes stronger evidence
_CERTAIN = {2: 0.05, 3: 0.5}  # the largest estimated error of a fit, over the gap that it closes
_SEEDS = 48


class Face(NamedTuple):
    """Facets, their curved shape, and its estimated distance from the real surface."""

    facets: Array
    shape: Shape
    error: float


class Surface:
    """A boundary mesh: points ``(gdim, n)``, the vertices of each facet, normals and tags."""

    def __init__(self, x: Array, nodes: Array, n_h: Array, tags: Array) -> None:
        self.x, self.nodes, self.n_h, self.tags = x, nodes, n_h, tags
        self.gdim = len(x)

    @cached_property
    def links(self) -> Array:
        """The pairs of facets that share an edge (in 2D, a vertex), shape ``(2, n)``."""
        nodes = np.sort(self.nodes, axis=1)
        keys = nodes if self.gdim == 2 else nodes[:, [0, 0, 1]] * nodes.size + nodes[:, [1, 2, 2]]
        i, j = matches(keys.ravel(), keys.ravel())
        manifold = np.bincount(i)[i] == 2
        return np.array([i, j])[:, manifold & (i < j)] // self.gdim

    @cached_property
    def turn(self) -> Array:
        """The angle between the normals of each link."""
        a, b = self.n_h[:, self.links[0]], self.n_h[:, self.links[1]]
        return 2 * np.arcsin(np.minimum(norm(a - b) / 2, 1))

    def pieces(self, facets: Array, linked: Array) -> Iterator[Array]:
        """The connected sets of some facets, through the links that are marked."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        position = np.full(len(self.nodes), -1)
        position[facets] = np.arange(len(facets))
        ends = position[self.links[:, linked]]
        ends = ends[:, (ends >= 0).all(0)]
        graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(facets),) * 2)
        labels = connected_components(graph, directed=False)[1]
        return (facets[part] for _, part in groups(labels))

    def points(self, facets: Array) -> Array:
        """The distinct vertices of some facets."""
        return self.x[:, np.unique(self.nodes[facets])]

    def inner_vertices(self, facets: Array) -> int:
        """How many vertices have all their facets among these."""
        vertices, count = np.unique(self.nodes[facets], return_counts=True)
        return int((count == self._valence[vertices]).sum())

    @cached_property
    def _valence(self) -> Array:
        return np.bincount(self.nodes.ravel())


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
    # Exact shapes first, from the largest pieces that could be one to the smallest.
    for linked in (loose, loose & same_tag, smooth):
        for piece in surface.pieces(np.flatnonzero(todo), linked):
            x = surface.points(piece)
            size = np.ptp(x, axis=1).max()
            if len(piece) == 1 or flatness(x) <= _WHOLE * size:
                todo[piece] = False
            elif face := _round_face(surface, piece, _WHOLE * size):
                faces.append(face)
                todo[piece] = False
    if not todo.any():
        return faces, np.flatnonzero(todo)
    tolerance = _EXACT * np.ptp(surface.x, axis=1).max() + 1e-14 * np.abs(surface.x).max()
    for piece in surface.pieces(np.flatnonzero(todo), smooth & (surface.turn < 1e-8)):
        todo[piece] = not _is_flat_face(surface, piece)
    for piece in list(surface.pieces(np.flatnonzero(todo), smooth)):
        for face in _round_parts(surface, piece, smooth, tolerance):
            faces.append(face)
            todo[face.facets] = False
    for piece in list(surface.pieces(np.flatnonzero(todo), smooth)):
        if flatness(surface.points(piece)) <= tolerance:
            todo[piece] = False
        elif face := _fitted_face(surface, piece):
            faces.append(face)
            todo[piece] = False
    return faces, np.flatnonzero(todo)


def _is_flat_face(surface: Surface, piece: Array) -> bool:
    """Whether coplanar facets are a face, and not a strip of a cylinder or an inflection."""
    if len(piece) < 2 or not (inner := surface.inner_vertices(piece)):
        return False
    if inner > 1 or surface.gdim == 3:
        return True
    rim = np.isin(surface.links, piece).sum(0) == 1
    return bool((surface.turn[rim] > np.radians(3)).any())


def _round_face(surface: Surface, piece: Array, tolerance: float) -> Face | None:
    """The piece as a circle, a sphere or a cylinder, if it is one beyond coincidence."""
    x = surface.points(piece)
    if x.shape[1] < (4 if surface.gdim == 2 else 7) or flatness(x) <= 100 * tolerance:
        return None
    shape = round_shape(x, surface.n_h[:, piece], tolerance)
    # Any two coaxial circles lie on a sphere, so a coarse cone would pass for one.
    if shape is None or (isinstance(shape, Sphere) and surface.inner_vertices(piece) < 2):
        return None
    n = shape.project(padded(surface.x[:, surface.nodes[piece]].mean(2)))[1][: surface.gdim]
    if np.abs(dot(n, surface.n_h[:, piece])).min() < 0.7:
        return None
    return Face(piece, shape, float(distance(shape, x).max()))


def _round_parts(surface: Surface, piece: Array, smooth: Array, tolerance: float) -> Iterator[Face]:
    """Exact shapes that join their neighbours without an edge, grown from seeds."""
    if face := _round_face(surface, piece, tolerance):
        yield face
        return
    for seed in piece[:: max(len(piece) // _SEEDS, 1)]:
        if seed not in piece:
            continue
        patch = np.array([seed])
        for _ in range(2):
            patch = piece[np.isin(surface.nodes[piece], surface.nodes[patch]).any(1)]
        if len(patch) < 4 or not (start := _round_face(surface, patch, tolerance)):
            continue
        x = surface.x[:, surface.nodes[piece]]
        on = (distance(start.shape, x.reshape(surface.gdim, -1)) <= 100 * tolerance).reshape(
            x[0].shape
        )
        grown = next(part for part in surface.pieces(piece[on.all(1)], smooth) if seed in part)
        turns = norm(surface.n_h[:, grown] - surface.n_h[:, [seed]]).max() > 0.15
        if turns and (face := _round_face(surface, grown, 100 * tolerance)):
            yield face
            piece = np.setdiff1d(piece, grown)


def _fitted_face(surface: Surface, piece: Array) -> Face | None:
    """A high-order fit, unless it is no more certain than the facets themselves."""
    vertices, nodes = np.unique(surface.nodes[piece], return_inverse=True)
    x, nodes = surface.x[:, vertices], nodes.reshape(len(piece), -1)
    if len(vertices) < (4 if surface.gdim == 2 else 10):
        return None
    shape: Shape
    if surface.gdim == 2:
        shape, error = fitted_curve(x[:, _along_the_chain(nodes)], len(vertices) == len(piece))
    else:
        area = norm(perpendicular(np.moveaxis(x[:, nodes[:, 1:]] - x[:, nodes[:, :1]], 2, 0)))
        normals = [
            np.bincount(nodes.ravel(), np.repeat(area * n, 3)) for n in surface.n_h[:, piece]
        ]
        shape = FittedSurface(x, unit(np.array(normals)))
        error = shape.error(nodes)
    gap = distance(shape, x[:, nodes].mean(2)).max()
    return Face(piece, shape, error) if error < _CERTAIN[surface.gdim] * gap else None


def _along_the_chain(segments: Array) -> Array:
    """The vertices of connected segments in order, from an end if there is one."""
    from scipy.sparse.csgraph import depth_first_order  # slow to import

    valence = np.bincount(segments.ravel())
    graph = scipy.sparse.coo_array((np.ones(len(segments)), tuple(segments.T)), (len(valence),) * 2)
    return depth_first_order(graph.tocsr(), valence.argmin(), directed=False)[0]
