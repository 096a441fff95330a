"""Change a CAD model so that gmsh can mesh it."""

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array, any_perpendicular, cross, dot, norm, unit
from ...geometry._recognise import ball
from .._cad.shapes import copy_face, parametrisation
from .._gmsh.extents import is_a_pole, measure, sides_of
from .._gmsh.session import Model
from .._meshing.plan import Repair
from .origins import marks_of, off_the_surfaces, origins, widest_lost
from .shells import share_faces

_CUTS = (0.271, 0.613, 0.887)  # the parameters at which a face is split, away from symmetry lines
_HEALING = 1e-5  # healing removes edges and faces smaller than this fraction of the part's size
_SAME_VOLUME = 1e-3

Origins = dict[int, dict[int, int]]
"""For each dimension, a map from the repaired model's entity numbers to those of the file."""


class Unrepaired(RuntimeError):
    """A repair has failed, or has changed the part."""


def repair(model: Model, dim: int, repairs: Sequence[Repair]) -> Origins:
    """Apply the repairs in order, and return the original number of each face and solid.

    Each repair refers to faces by their numbers after the earlier repairs.

    Raises:
        Unrepaired: If a repair fails, changes the volume of the part, or removes a face that is not
            tiny.
    """
    if not repairs:
        return {}
    old_faces = marks_of(model, dim - 1)
    old_parts = marks_of(model, dim)
    shapes = [copy_face(model, dim, tag, 1.0) for tag in old_faces.tags]
    for kind, faces in repairs:
        before = measure(model, dim)
        try:
            _REPAIRS[kind](model, dim, faces)
        except RuntimeError as error:
            raise Unrepaired(str(error)) from error
        found = measure(model, dim)
        if not found or (kind != "turn" and abs(found - before) > _SAME_VOLUME * before):
            raise Unrepaired("The repair changed the volume of the part.")
    of_faces = origins(old_faces, marks_of(model, dim - 1), off_the_surfaces(model, dim, shapes))
    if dim == 3 and widest_lost(old_faces, of_faces) > 10 * _HEALING:
        raise Unrepaired("The repair removed a face of the part.")
    return {dim - 1: of_faces, dim: origins(old_parts, marks_of(model, dim))}


def _heal(model: Model, dim: int, _: tuple[int, ...]) -> None:
    """Run OpenCASCADE's healing, which removes tiny edges and faces and sews the rest."""
    size = sides_of(model).max()
    sews = dim == 3 and len(model.getEntities(3)) == 1  # several solids would become one shell
    model.occ.healShapes([], _HEALING * size, True, True, True, sews, sews)
    _join(model, dim)


def _imprint(model: Model, dim: int, faces: tuple[int, ...]) -> None:
    """Where an edge of these faces lies on another face, make it an edge of that one too."""
    edges = sorted({edge for face in faces for edge in _edges_of(model, face)})
    model.occ.fragment(model.getEntities(dim), model.occ.copy(edges))
    model.occ.synchronize()
    _remove_loose(model, dim)


def _edges_of(model: Model, face: int) -> list[tuple[int, int]]:
    """Return the edges of a face as ``(1, tag)`` pairs, without its poles."""
    curves = [abs(tag) for tag in model.getAdjacencies(2, face)[1].tolist()]
    return [(1, tag) for tag in curves if not is_a_pole(model, tag)]


def _split(model: Model, dim: int, faces: tuple[int, ...]) -> None:
    """Cut faces along lines of constant parameter, so that no face is periodic."""
    occ = model.occ
    cuts = []
    for face in faces:
        for line in _parameter_lines(model, face):
            cuts += occ.intersect([line], [(2, face)], -1, True, False)[0]
    occ.fragment(model.getEntities(dim), cuts)
    occ.synchronize()
    _remove_loose(model, dim)


def _parameter_lines(model: Model, face: int) -> list[tuple[int, int]]:
    """Create curves of constant parameter on the surface of a face.

    They cut across each periodic parameter, or across the first parameter if neither is periodic.
    """
    occ = model.occ
    low, high = model.getParametrizationBounds(2, face)
    box = sides_of(model, 2, face)

    def at(uv: Array) -> Array:
        return model.getValue(2, face, low + uv * (high - low))

    def closes(axis: int) -> bool:
        ends = [np.roll([t, _CUTS[0]], axis) for t in (0.0, 1.0)]
        return bool(norm(at(ends[0]) - at(ends[1])) < 1e-6 * box.max())

    lines = []
    for axis in [axis for axis in (0, 1) if closes(axis)] or [0]:
        for cut in _CUTS:
            # Obtain the curve as the first side of a narrow strip of the surface.
            outline = [(cut, 0.0), (cut, 1.0), (cut + 0.05, 1.0), (cut + 0.05, 0.0)]
            points = [occ.addPoint(*low + np.roll(uv, axis) * (high - low), 0) for uv in outline]
            sides = [occ.addLine(points[i], points[(i + 1) % 4]) for i in range(4)]
            strip = occ.addTrimmedSurface(face, [occ.addWire(sides)], False)
            middle = at(np.roll([cut, 0.5], axis))
            probe = occ.addPoint(*middle)
            rim = occ.getCurveLoops(strip)[1][0].tolist()
            rim = [tag for tag in rim if not is_a_pole(model, tag)]
            nearest = min(rim, key=lambda tag: occ.getDistance(0, probe, 1, tag)[0])
            lines += occ.copy([(1, nearest)])
            occ.remove([(2, strip), *((1, tag) for tag in sides), (0, probe)], True)
    return lines


def _turn(model: Model, dim: int, faces: tuple[int, ...]) -> None:
    """Replace each of these spherical faces by its complement on the same sphere."""
    occ = model.occ
    replacement = {face: _rest_of_the_sphere(model, face) for face in faces}
    for _, solid in model.getEntities(3):
        shells = [shell.tolist() for shell in occ.getSurfaceLoops(solid)[1]]
        if any(face in replacement for shell in shells for face in shell):
            occ.remove([(3, solid)])
            shells = [[replacement.get(face, face) for face in shell] for shell in shells]
            occ.addVolume([occ.addSurfaceLoop(shell, -1, True) for shell in shells])
    _join(model, dim)
    faces_outside = model.getBoundary(model.getEntities(3), True, False)
    if not all(is_a_pole(model, tag) for _, tag in model.getBoundary(faces_outside, True, False)):
        raise RuntimeError("the new face does not close the solid")


def _rest_of_the_sphere(model: Model, face: int) -> int:
    """Create the complement of a spherical face, with the same edges, and return its number.

    The new face is cut from a sphere that is rotated so that the face avoids its poles and seam.
    """
    occ = model.occ
    center, radius = sphere_of(model, face)
    edges = _edges_of(model, face)
    # The seam goes through the middle of the old face. The poles keep away from its edges.
    seam = unit(np.array(occ.getCenterOfMass(2, face)) - center)[:, None]
    t = np.linspace(0, 1, 33)[None]
    rim = np.hstack([parametrisation(model, 3, *edge, 1.0)(t) for edge in edges]) - center[:, None]
    angles = np.linspace(0, np.pi, 36, endpoint=False)
    axes = np.cos(angles) * any_perpendicular(seam) + np.sin(angles) * cross(
        seam, any_perpendicular(seam)
    )
    axis = axes[:, np.abs(axes.T @ rim).max(1).argmin(), None]

    solid = occ.addSphere(0, 0, 0, radius)
    frame = np.hstack([seam, cross(axis, seam), axis])
    turn_axis, angle = _rotation(frame)
    occ.rotate([(3, solid)], 0, 0, 0, *turn_axis, angle)
    occ.translate([(3, solid)], *center)
    whole = int(occ.getSurfaceLoops(solid)[1][0][0])
    occ.remove([(3, solid)])
    pieces = occ.fragment([(2, whole)], occ.copy(edges))[1][0]
    wanted = 4 * np.pi * radius**2 - abs(occ.getMass(2, face))
    found = min(pieces, key=lambda piece: abs(abs(occ.getMass(*piece)) - wanted))
    if abs(abs(occ.getMass(*found)) - wanted) > 0.02 * wanted:
        raise RuntimeError("the edges do not cut the sphere in two")
    return found[1]


def _rotation(frame: Array) -> tuple[Array, float]:
    """Return the axis and the angle of a rotation matrix."""
    from scipy.spatial.transform import Rotation  # slow to import

    vector = Rotation.from_matrix(frame).as_rotvec()
    angle = float(np.sqrt(dot(vector, vector)))
    return (vector / angle if angle else np.array([0.0, 0.0, 1.0])), angle


def sphere_of(model: Model, face: int) -> tuple[Array, float]:
    """Return the centre and the radius of a face of the type ``Sphere``."""
    uv = [0, 0, np.pi / 2, 0, np.pi, 0, 0, 1, 1, -1]
    return ball(np.reshape(model.getValue(2, face, uv), (-1, 3)).T)


def _join(model: Model, dim: int) -> None:
    """Make solids that touch share their faces again after sewing."""
    model.occ.synchronize()
    _remove_loose(model, dim)
    share_faces(model, dim)


def _remove_loose(model: Model, dim: int) -> None:
    """Remove the entities that bound no solid (in 2D, surface), so that they are not meshed."""
    for lower in reversed(range(dim)):
        loose = [e for e in model.getEntities(lower) if not len(model.getAdjacencies(*e)[0])]
        model.occ.remove(loose)
        model.occ.synchronize()


_REPAIRS = {"split": _split, "imprint": _imprint, "turn": _turn, "heal": _heal}
