"""Recognise cones in a boundary mesh."""

import numpy as np

from ..._support.arrays import Array, dot, norm
from ...geometry._cone import Cone, fitted_cone
from ...geometry._recognise import distance
from .surface import Face, Surface

_FEWEST_VERTICES = 10  # a cone has six parameters


def cone_face(surface: Surface, piece: Array, tolerance: float, widest: float) -> Face | None:
    """Return the piece as a conical face, or ``None`` if it is not a cone.

    Args:
        surface: The boundary mesh, in 3D.
        piece: Connected facets that are not coplanar.
        tolerance: How far a vertex may be from the cone.
        widest: The largest angle about the axis that the median facet may span. This excludes a
            regular pyramid, whose corners also lie on a cone.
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
    """Extend a conical face by adjoining ``free`` facets that have its tags and lie on the cone.

    Towards the tip the facets meet at ever sharper angles, which separate them from the piece. A
    face of any other shape is returned unchanged.
    """
    cone = face.shape
    if not isinstance(cone, Cone):
        return face
    others = np.flatnonzero(free & np.isin(surface.tags, surface.tags[face.facets]))
    corners = surface.corners(others)
    off = distance(cone, corners.reshape(3, -1)).reshape(-1, 3).max(1)
    # A plane through the tip cuts the cone in straight lines, so its facets can have all their
    # vertices on the cone. Their normals tell them apart.
    _, n = cone.project(corners.mean(2))
    along = np.abs(dot(n, surface.n_h[:, others])) > 0.7
    on = (off <= tolerance) & along & ~_is_level(cone, corners, tolerance)
    parts = surface.pieces(np.union1d(face.facets, others[on]), surface.turn < np.pi)
    return face._replace(facets=next(part for part in parts if face.facets[0] in part))


def _is_level(cone: Cone, corners: Array, tolerance: float) -> Array:
    """Return a mask of the triangles ``(3, n, 3)`` perpendicular to the axis, as in a flat cap."""
    return np.ptp(dot(corners, cone.axis[..., None]), axis=1) <= 2 * tolerance


def _spans(cone: Cone, corners: Array) -> Array:
    """Return the angle about the axis that each triangle ``(3, n, 3)`` spans."""
    points = corners.reshape(3, -1)
    outward = cone.outward(points)
    radii = dot(points - cone.point, outward).reshape(-1, 3)
    outward = outward.reshape(corners.shape)
    # For each edge, (n, 3): the distance between the radial unit vectors at its ends. The tip has
    # no radial direction, so edges that end there are ignored.
    chords = norm(outward - np.roll(outward, 1, axis=2))
    off_the_tip = radii > 1e-3 * radii.max(1, keepdims=True)
    chords *= off_the_tip & np.roll(off_the_tip, 1, axis=1)
    return 2 * np.arcsin(np.minimum(chords.max(1) / 2, 1))
