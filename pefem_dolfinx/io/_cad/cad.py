"""Copy the faces of a gmsh model into shapes that no longer depend on gmsh.

A *face* is an entity of codimension one: a surface in 3D, and a curve in 2D. A *ridge* is an entity
of codimension two, where faces meet.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from ..._boundary.mapping.faces import Faces
from ..._support.arrays import Array, cross, norm
from ..._support.reporting import Progress
from ...geometry import Shape
from ...geometry._chart import grid
from ...geometry._edges import Line
from ...geometry._parametric import Parametric
from ...geometry._recognise import Plane, distance
from .._gmsh.session import Model
from .shapes import Edge, copy_edge, copy_face

# How far a vertex may be from its face beyond the file's tolerance, relative to the facet's size.
_SLACK = 1e-3
_MAX_TOLERANCE = 0.05  # the largest tolerance that is accepted, as a fraction of the face's size


@dataclass(frozen=True)
class Cad:
    """The faces of a model, labelled by their gmsh entity numbers.

    Attributes:
        faces: The curved faces, and the curves where faces meet.
        planes: The flat faces.
        tolerances: How far the edges and corners of each face, flat or curved, are from it.
        boxes: The lower and upper corner of each face's bounding box, ``(2, 3)``.
        face_of: The label of each entity. It is the entity's own number, or the number of the first
            member of a compound whose members all have the same shape.
        shared: The faces between two solids (in 2D, surfaces). It is set only for a CAD file that
            is read without being meshed.
    """

    faces: Faces
    planes: dict[int, Shape]
    tolerances: dict[int, float]
    boxes: dict[int, Array]
    face_of: dict[int, int]
    shared: frozenset[int] = frozenset()

    @property
    def shapes(self) -> dict[int, Shape]:
        """All faces, flat and curved."""
        return self.planes | self.faces.shapes

    def labels(self, entities: Array) -> Array:
        """Return the face label of each of the given gmsh entities."""
        distinct, position = np.unique(entities, return_inverse=True)
        faces = [self.face_of.get(entity, entity) for entity in distinct.tolist()]
        return np.array(faces, dtype=np.int64)[position]


def has_cad(model: Model, dim: int, tags: list[int]) -> bool:
    """Return whether these faces have a CAD geometry, and not only a mesh."""
    kinds = (model.getType(dim - 1, tag) for tag in tags)
    return bool(tags) and not any(kind.startswith(("Discrete", "Partition")) for kind in kinds)


def have_one_shape(model: Model, dim: int, tags: list[int]) -> bool:
    """Return whether these faces lie on one analytic shape, such as a plane or a cylinder."""
    boxes = np.reshape([model.getBoundingBox(dim - 1, tag) for tag in tags], (-1, 3))
    low = boxes.min(0)[:, None]
    size = np.ptp(boxes, axis=0).max()
    # Equal shapes give equal projections. Compare them at probe points, (3, 8), around the faces.
    probes = low + size * grid([np.array([-0.173, 1.319])] * 3)
    probes[dim:] = 0
    first = None
    for tag in tags:
        if isinstance(shape := copy_face(model, dim, tag, 1.0), Parametric):
            return False
        projections = shape.project(probes)[0]
        first = projections if first is None else first
        if np.abs(projections - first).max() > 1e-9 * size:
            return False
    return True


def copy_cad(model: Model, dim: int, face_of: dict[int, int], scale: float = 1.0) -> Cad:
    """Copy some faces of a model of dimension ``dim``, with lengths multiplied by ``scale``.

    ``face_of`` maps each entity to the entity that supplies its shape and its label.
    """
    shapes: dict[int, Shape] = {}
    planes: dict[int, Shape] = {}
    boxes = {}
    sides: dict[int, set[int]] = {}  # the faces that meet at each ridge
    with Progress("Copying the CAD faces") as progress:
        for i, (entity, tag) in enumerate(face_of.items()):
            shape = copy_face(model, dim, tag, scale)
            (planes if isinstance(shape, Plane) else shapes)[tag] = shape
            boxes[tag] = scale * np.reshape(model.getBoundingBox(dim - 1, tag), (2, 3))
            for ridge in model.getAdjacencies(dim - 1, entity)[1].tolist():
                sides.setdefault(abs(ridge), set()).add(tag)
            progress.update(f"{i + 1} of {len(face_of)}")
        sides = {ridge: faces for ridge, faces in sides.items() if len(faces) > 1}
        edges = _edges(model, planes, sides, scale) if dim == 3 else {}
        bending = {ridge: faces for ridge, faces in sides.items() if faces - planes.keys()}
        tolerances = _tolerances(model, dim, shapes | planes, bending, edges, scale)
    for tag in tolerances:  # a larger mismatch is a defect of the file, which later checks report
        tolerances[tag] = min(tolerances[tag], _MAX_TOLERANCE * np.ptp(boxes[tag], axis=0).max())
    curves = _by_pair(planes, sides, edges)
    faces = Faces(shapes, curves, _SLACK, tolerances={tag: tolerances[tag] for tag in shapes})
    return Cad(faces, planes, tolerances, boxes, face_of)


def _by_pair(
    planes: dict[int, Shape], sides: dict[int, set[int]], edges: dict[int, Edge]
) -> dict[tuple[int, int], list[Shape]]:
    """Group the edges by the pair of faces that they join.

    Pairs of flat faces whose common edges are all straight are left out.
    """
    curves: dict[tuple[int, int], list[Shape]] = {}
    for tag, edge in edges.items():
        for pair in combinations(sorted(sides[tag]), 2):
            if _may_bend(planes, *pair):
                curves.setdefault(pair, []).append(edge.shape)
    return {
        pair: found
        for pair, found in curves.items()
        if set(pair) - planes.keys() or not all(isinstance(curve, Line) for curve in found)
    }


def _edges(
    model: Model, planes: dict[int, Shape], sides: dict[int, set[int]], scale: float
) -> dict[int, Edge]:
    """Copy the edges that may be curved."""
    return {
        tag: copy_edge(model, tag, scale)
        for tag, faces in sides.items()
        if any(_may_bend(planes, *pair) for pair in combinations(faces, 2))
    }


def _may_bend(planes: dict[int, Shape], first: int, second: int) -> bool:
    """Return whether the edges between two faces may be curved.

    They may if either face is curved, or if both lie in one plane, as when a patch for a load is
    marked on a flat face.
    """
    if first not in planes or second not in planes:
        return True
    normals = (planes[tag].project(np.zeros((3, 1)))[1] for tag in (first, second))
    return bool(norm(cross(*normals))[0] < 1e-6)


def _tolerances(
    model: Model,
    dim: int,
    shapes: dict[int, Shape],
    sides: dict[int, set[int]],
    edges: dict[int, Edge],
    scale: float,
) -> dict[int, float]:
    """Return each face's tolerance: twice the largest mismatch with its edges and corners.

    In a CAD file, a face, its edges and its corners meet only approximately. gmsh puts vertices on
    the edges and corners. Where faces meet smoothly, their exact intersection can be many cells
    away from those vertices, or may not exist.
    """
    rims: dict[int, list[Array]] = {tag: [] for tag in shapes}  # points, each (3, n)
    misses = dict.fromkeys(shapes, 0.0)

    @cache
    def corner(tag: int) -> Array:
        return scale * model.getValue(0, tag, [])[:, None]

    for ridge, faces in sides.items():
        if dim == 2:
            points = corner(ridge)[:2]
            off_the_edge = 0.0
        else:
            ends = [corner(abs(tag)) for tag in model.getAdjacencies(1, ridge)[1].tolist()]
            samples = edges[ridge].samples
            points = np.hstack([samples, *ends])
            misses_by = (norm(end - samples[:, [0, -1]]).min() for end in ends)
            off_the_edge = max(misses_by, default=0.0)
        for tag in faces:
            rims[tag].append(points)
            misses[tag] = max(misses[tag], off_the_edge)
    for tag, rim in rims.items():
        if rim:
            misses[tag] = max(misses[tag], np.nanmax(distance(shapes[tag], np.hstack(rim))))
    return {tag: 2 * float(miss) for tag, miss in misses.items()}
