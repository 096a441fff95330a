"""Split a boundary mesh into faces, and find the shape of each."""

from collections.abc import Iterator

import numpy as np

from ..._support.arrays import Array, dot, norm, padded
from ...geometry import Sphere
from ...geometry._recognise import Plane, distance, flatness, round_shape
from .cones import cone_face, with_its_tip
from .fitting import fitted_faces
from .network import Network
from .surface import Face, Surface

# Within a tag, facets may turn this much and still be one exact shape. Seven segments around a
# circle turn by 51°, and a hexagon by 60°.
_TAGGED_ANGLE = np.radians(55)
# A whole piece may be off its shape by this fraction of its size, even if no rounding is seen.
_PIECE_TOLERANCE = 2e-6
_PART_TOLERANCE = 1e-10  # the tolerance for a part of a piece, which needs stronger evidence
_SEEDS = 48
_GROWTHS = 6  # how often a shape is fitted again, as it grows over rounded vertices
_FEWEST_ROUNDED = {2: 8, 3: 20}  # by dimension, the vertices that such a shape must reach
_CLEARLY = 6  # and how many times the rounding the next vertices must be off it
_COPLANAR = 4e-5  # the normals of a flat face may be this far from its plane's, or it gets a shape
_JAGGED = 1 / 3  # an interface is a staircase if more than this fraction of its links are sharp
# By dimension, a number of facets of a staircase that will not lie on one exact shape by chance.
_FEWEST_FACETS = {2: 6, 3: 16}


def find_faces(surface: Surface, sharp: float) -> tuple[list[Face], Array]:
    """Return the curved faces, and the facets that bend but for which no shape was found.

    All other facets are flat. Facets that turn by more than the angle ``sharp``, in radians, meet
    at a sharp edge.
    """
    search = _Search(surface, sharp)
    search.whole_pieces()
    if isinstance(surface, Network):
        search.leave_staircases()
    if search.todo.any():
        tolerance = (
            _PART_TOLERANCE * np.ptp(surface.x, axis=1).max() + 1e-14 * np.abs(surface.x).max()
        )
        search.flat_parts()
        search.exact_parts(tolerance)
        search.fit_the_rest(tolerance)
    return search.faces, np.flatnonzero(search.todo)


class _Search:
    """The steps of :func:`find_faces`, from the most certain to the least.

    Attributes:
        faces: The curved faces found so far.
        todo: A mask of the facets that are neither in one of those faces nor known to be flat.
    """

    def __init__(self, surface: Surface, sharp: float) -> None:
        self._surface = surface
        self._sharp = sharp
        self.faces: list[Face] = []
        self.todo = np.ones(len(surface.nodes), dtype=bool)
        self._free = self.todo.copy()  # the facets in no exact face, including flat facets

        # Three masks over the links.
        tags = surface.tags[surface.links]  # (2, links)
        self._same_tag = tags[0] == tags[1]
        # Normals can be opposite across a junction of interfaces.
        alike = dot(*surface.n_h[:, surface.links].swapaxes(0, 1)) > 0
        self._smooth = self._same_tag & alike & (surface.turn <= sharp)
        in_a_group = np.zeros(len(surface.nodes), dtype=bool)
        in_a_group[surface.links[:, self._same_tag & (tags[0] >= 0)]] = True
        tagged_bend = (surface.turn <= _TAGGED_ANGLE) & in_a_group[surface.links].all(0)
        self._loose = (surface.turn <= sharp) | tagged_bend

    def whole_pieces(self) -> None:
        """Find the pieces that are a plane or an exact shape, trying the largest pieces first."""
        # Skip the many small pieces of obvious staircases, which would cost time.
        on_staircase = np.zeros_like(self.todo)
        if isinstance(self._surface, Network):
            on_staircase = self._jagged(~self._loose)
        for linked in (self._loose, self._loose & self._same_tag, self._smooth):
            for piece in self._pieces(linked):
                if len(piece) < _FEWEST_FACETS[self._surface.gdim] and on_staircase[piece].all():
                    continue
                x = self._surface.points(piece)
                tolerance = _PIECE_TOLERANCE * np.ptp(x, axis=1).max()
                if len(piece) == 1 or flatness(x) <= max(tolerance, self._surface.rounding):
                    self._accept_flat(piece)
                elif face := _exact_face(self._surface, piece, tolerance, self._sharp):
                    self._accept(face, tolerance)

    def _jagged(self, sharp: Array) -> Array:
        """Return a mask of the facets on interfaces that have too many ``sharp`` links."""
        tags = self._surface.tags
        first = self._surface.links[0, self._same_tag]
        excess = np.bincount(tags[first], sharp[self._same_tag] - _JAGGED, tags.max(initial=0) + 1)
        return excess[tags] > 0

    def leave_staircases(self) -> None:
        """Keep staircase interfaces flat, such as those from tagging cells by their midpoints."""
        surface = self._surface
        face_of = np.full(len(self.todo), -1)
        for i, face in enumerate(self.faces):
            face_of[face.facets] = i
        a, b = surface.links
        in_one_face = (face_of[a] == face_of[b]) & (face_of[a] >= 0)
        jagged = self._jagged((surface.turn > self._sharp) & ~in_one_face)
        self.todo[jagged] = False
        self.faces = [
            face
            for face in self.faces
            if len(face.facets) >= _FEWEST_FACETS[surface.gdim] or not jagged[face.facets].all()
        ]

    def flat_parts(self) -> None:
        """Find the flat faces that join their neighbours without a sharp edge."""
        surface = self._surface
        if surface.rounding:
            level = surface.turn < surface.tilt[surface.links].sum(0)
            for piece in self._pieces(self._smooth & level):
                if _is_flat_face(surface, piece) and _is_plane_when_rounded(surface, piece):
                    self._accept_flat(piece)
        for piece in self._pieces(self._smooth & (surface.turn < 1e-8)):
            self.todo[piece] = not _is_flat_face(surface, piece)

    def exact_parts(self, tolerance: float) -> None:
        """Find exact shapes that join their neighbours smoothly, by growing them from seeds."""
        for piece in self._pieces(self._smooth):
            if face := _exact_face(self._surface, piece, tolerance, self._sharp):
                self._accept(face, 100 * tolerance)
                continue
            for seed in piece[:: max(len(piece) // _SEEDS, 1)]:
                if seed in piece and (face := self._grown(seed, piece, tolerance)):
                    self._accept(face, 100 * tolerance)
                    piece = piece[self.todo[piece]]

    def fit_the_rest(self, tolerance: float) -> None:
        """Fit the remaining smooth pieces at high order."""
        for piece in self._pieces(self._smooth):
            if flatness(self._surface.points(piece)) <= max(tolerance, self._surface.rounding):
                self._accept_flat(piece)
                continue
            for face in fitted_faces(self._surface, piece, self._smooth):
                self.faces.append(face)
                self.todo[face.facets] = False

    def _pieces(self, linked: Array) -> Iterator[Array]:
        """Yield the pieces that are still unclassified.

        Accepting a cone can take the facets at its tip from a later piece, so each piece is
        filtered just before it is yielded.
        """
        for piece in self._surface.pieces(np.flatnonzero(self.todo), linked):
            if len(left := piece[self.todo[piece]]):
                yield left

    def _grown(self, seed: int, piece: Array, tolerance: float) -> Face | None:
        """Find an exact shape around a seed facet, and extend it over the piece where it fits."""
        surface = self._surface
        patch = np.array([seed])
        for _ in range(2):  # rings of facets that share a vertex
            patch = piece[np.isin(surface.nodes[piece], surface.nodes[patch]).any(1)]
        if len(patch) < 4 or not (start := _exact_face(surface, patch, tolerance, self._sharp)):
            return None
        corners = surface.corners(piece).reshape(surface.gdim, -1)
        face: Face | None = start
        grown = patch
        for _ in range(_GROWTHS if surface.rounding else 1):
            assert face is not None
            off = distance(face.shape, corners).reshape(len(piece), -1)  # (facets, vertices)
            on_shape = piece[(off <= max(100 * tolerance, surface.rounding)).all(1)]
            before = len(grown)
            grown = next(part for part in surface.pieces(on_shape, self._smooth) if seed in part)
            face = _exact_face(surface, grown, 100 * tolerance, self._sharp)
            if face is None or len(grown) <= before:
                break
        turns = norm(surface.n_h[:, grown] - surface.n_h[:, [seed]]).max() > 0.15
        if face is None or not turns:
            return None
        return face if not surface.rounding or _ends_clearly(surface, face, piece) else None

    def _accept_flat(self, piece: Array) -> None:
        """Mark a piece as flat. If rounding has roughened it, its plane becomes its shape."""
        surface = self._surface
        self.todo[piece] = False
        if surface.rounding and len(piece) > 1:
            x = surface.points(piece)
            plane = Plane(x)
            n = plane.project(padded(x[:, :1]))[1][: surface.gdim]
            n_h = surface.n_h[:, piece]
            if norm(n_h - dot(n_h, n) * n).max() > _COPLANAR:
                self.faces.append(Face(piece, plane, flatness(x)))

    def _accept(self, face: Face, tolerance: float) -> None:
        face = with_its_tip(self._surface, face, self._free, max(tolerance, self._surface.rounding))
        self.faces.append(face)
        self.todo[face.facets] = self._free[face.facets] = False


def _is_flat_face(surface: Surface, piece: Array) -> bool:
    """Return whether coplanar facets are a face, and not a strip of a cylinder or an inflection."""
    if len(piece) < 2 or not (inner := surface.inner_vertices(piece)):
        return False
    if inner > 1 or surface.gdim == 3:
        return True
    # Two segments in a line are an inflection, unless the curve turns clearly at an end.
    rim = np.isin(surface.links, piece).sum(0) == 1
    return bool((surface.turn[rim] > np.radians(3)).any())


def _is_plane_when_rounded(surface: Surface, piece: Array) -> bool:
    """Return whether a piece is flat to within the rounding, and too wide to be so by chance."""
    x = surface.points(piece)
    return flatness(x) <= surface.rounding and surface.inner_vertices(piece) > 1


def _ends_clearly(surface: Surface, face: Face, piece: Array) -> bool:
    """Return whether the rest of a piece leaves a face's shape at once, by more than the rounding.

    Any smooth surface follows some circle or sphere for a while, but leaves it gradually.
    """
    if surface.points(face.facets).shape[1] < _FEWEST_ROUNDED[surface.gdim]:
        return False
    inside = np.isin(surface.links, face.facets)
    beside = surface.links[~inside & inside[::-1]]
    beside = beside[np.isin(beside, piece)]
    if not len(beside):
        return True
    corners = surface.corners(beside).reshape(surface.gdim, -1)
    off = distance(face.shape, corners).reshape(len(beside), -1).max(1)
    return bool(np.quantile(off, 0.25, method="lower") > _CLEARLY * surface.rounding)


def _exact_face(surface: Surface, piece: Array, tolerance: float, sharp: float) -> Face | None:
    """Recognise a piece as a circle, sphere, cylinder or cone, unless that could be chance."""
    x = surface.points(piece)
    least_bulge = max(100 * tolerance, 5 * surface.rounding)
    if x.shape[1] < (4 if surface.gdim == 2 else 7) or flatness(x) <= least_bulge:
        return None
    tolerance = max(tolerance, surface.rounding)
    face = _round_face(surface, piece, x, tolerance)
    if face is None and surface.gdim == 3:
        tags = surface.tags[piece]
        in_a_group = tags[0] >= 0 and (tags == tags[0]).all()
        widest = max(sharp, _TAGGED_ANGLE) if in_a_group else sharp
        return cone_face(surface, piece, tolerance, widest)
    return face


def _round_face(surface: Surface, piece: Array, x: Array, tolerance: float) -> Face | None:
    """Recognise a piece, whose vertices are ``x``, as a circle, a sphere or a cylinder."""
    shape = round_shape(x, surface.n_h[:, piece], tolerance)
    # Any two coaxial circles lie on a sphere, so a coarse cone would pass for one.
    if shape is None or (isinstance(shape, Sphere) and surface.inner_vertices(piece) < 2):
        return None
    centres = surface.corners(piece).mean(2)
    n = shape.project(padded(centres))[1][: surface.gdim]
    if np.abs(dot(n, surface.n_h[:, piece])).min() < 0.7:
        return None
    return Face(piece, shape, float(distance(shape, x).max()))
