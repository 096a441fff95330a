"""Recognise cones in a boundary mesh."""

import numpy as np

from ..._support.arrays import Array, dot, norm
from ...geometry._cone import Cone, fitted_cone
from ...geometry._recognise import distance
from .surface import Face, Surface

_FEWEST_VERTICES = 10  # a cone has six parameters


def cone_face(surface: Surface, piece: Array, tolerance: float, widest: float) -> Face | None:
    """The piece as a cone, if it is one.

    Args:
        surface: The boundary mesh, in 3D.
        piece: Connected facets that are not flat.
        tolerance: How far a vertex may be from the cone.
        widest: The angle about the axis that a typical facet may span. The corners of a regular
            pyramid lie on a cone too.
    """
    x = surface.points(piece)
    if x.shape[1] < _FEWEST_VERTICES or not (cone := fitted_cone(x, surface.n_h[:, piece])):
        return None
    error = float(distance(cone, x).max())
    if not error <= tolerance:
        return None
    corners = surface.corners(piece)
    if _is_level(cone, corners, tolerance).any() or np.median(_spans(cone, corners)) > widest:
        return None
    return Face(piece, cone, error)


def with_its_tip(surface: Surface, face: Face, free: Array, tolerance: float) -> Face:
    """A cone's face, with the adjoining ``free`` facets of its tags that lie on the cone too.

    Towards the tip the facets meet at ever sharper angles, which cut them off from the piece.
    """
    cone = face.shape
    if not isinstance(cone, Cone):
        return face
    others = np.flatnonzero(free & np.isin(surface.tags, surface.tags[face.facets]))
    corners = surface.corners(others)
    off = distance(cone, corners.reshape(3, -1)).reshape(-1, 3).max(1)
    # A plane through the tip cuts the cone in straight lines, and stands steeply on it.
    _, n = cone.project(corners.mean(2))
    along = np.abs(dot(n, surface.n_h[:, others])) > 0.7
    on = (off <= tolerance) & along & ~_is_level(cone, corners, tolerance)
    parts = surface.pieces(np.union1d(face.facets, others[on]), surface.turn < np.pi)
    return face._replace(facets=next(part for part in parts if face.facets[0] in part))


def _is_level(cone: Cone, corners: Array, tolerance: float) -> Array:
    """Which triangles ``(3, n, 3)`` are square to the axis: those of a cap, within its rim."""
    return np.ptp(dot(corners, cone.axis[..., None]), axis=1) <= 2 * tolerance


def _spans(cone: Cone, corners: Array) -> Array:
    """The angle about the axis that each triangle ``(3, n, 3)`` spans."""
    points = corners.reshape(3, -1)
    outward = cone.outward(points)
    radii = dot(points - cone.point, outward).reshape(-1, 3)
    outward = outward.reshape(corners.shape)
    # For each edge, (n, 3): the chord between the directions of its ends. The tip has none.
    chords = norm(outward - np.roll(outward, 1, axis=2))
    off_the_tip = radii > 1e-3 * radii.max(1, keepdims=True)
    chords *= off_the_tip & np.roll(off_the_tip, 1, axis=1)
    return 2 * np.arcsin(np.minimum(chords.max(1) / 2, 1))
