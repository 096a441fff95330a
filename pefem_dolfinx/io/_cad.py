"""Copy the faces of a gmsh model into shapes that need gmsh no longer."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._boundary.faces import Faces
from .._support.arrays import Array, perpendicular, unit
from .._support.reporting import Progress
from ..geometry import Shape
from ..geometry._chart import Chart, grid
from ..geometry._parametric import Parametric
from ..geometry._recognise import Plane, flatness, round_shape
from ._session import Model

_OVERHANG = 0.05
_SLACK = 1e-3  # gmsh puts vertices on the CAD edges, which miss the faces by the file's tolerance


@dataclass(frozen=True)
class Cad:
    """The faces of a model, labelled by their entity numbers.

    Attributes:
        faces: The curved faces, and the curves where faces meet.
        planes: The flat faces.
        boxes: The corners of the box around each face, ``(2, 3)``.
        face_of: The face of each entity: itself, or the first member of a compound of one shape.
        shared: For a model that was not meshed, the faces between two of its parts.
    """

    faces: Faces
    planes: dict[int, Shape]
    boxes: dict[int, Array]
    face_of: dict[int, int]
    shared: frozenset[int] = frozenset()

    @property
    def shapes(self) -> dict[int, Shape]:
        """All faces, flat and curved."""
        return self.planes | self.faces.shapes

    def labels(self, entities: Array) -> Array:
        """The faces of some entities."""
        distinct, position = np.unique(entities, return_inverse=True)
        faces = [self.face_of.get(entity, entity) for entity in distinct.tolist()]
        return np.array(faces, dtype=np.int64)[position]


def has_cad(model: Model, dim: int, tags: list[int]) -> bool:
    """Whether these faces have a geometry, and not only a mesh."""
    kinds = (model.getType(dim - 1, tag) for tag in tags)
    return bool(tags) and not any(kind.startswith(("Discrete", "Partition")) for kind in kinds)


def have_one_shape(model: Model, dim: int, tags: list[int]) -> bool:
    """Whether these faces are parts of one line, circle, plane, sphere or cylinder."""
    boxes = np.reshape([model.getBoundingBox(dim - 1, tag) for tag in tags], (-1, 3))
    low, size = boxes.min(0)[:, None], np.ptp(boxes, axis=0).max()
    # Equal shapes project any points alike. These, (3, 8), lie around the faces.
    probes = low + size * grid([np.array([-0.173, 1.319])] * 3)
    probes[dim:] = 0
    first = None
    for tag in tags:
        if isinstance(shape := _face(model, dim, tag, 1.0), Parametric):
            return False
        images = shape.project(probes)[0]
        first = images if first is None else first
        if np.abs(images - first).max() > 1e-9 * size:
            return False
    return True


def copy_cad(model: Model, dim: int, face_of: dict[int, int], scale: float = 1.0) -> Cad:
    """Copy some faces of a model of dimension ``dim``, with lengths multiplied by ``scale``.

    ``face_of`` gives for each entity the one that has its shape, and whose number is its label.
    """
    shapes: dict[int, Shape] = {}
    planes: dict[int, Shape] = {}
    boxes = {}
    sides: dict[int, list[int]] = {}  # the faces beside each curve, in 3D
    with Progress("Copying the CAD faces") as progress:
        for i, (entity, tag) in enumerate(face_of.items()):
            shape = _face(model, dim, tag, scale)
            (planes if isinstance(shape, Plane) else shapes)[tag] = shape
            boxes[tag] = scale * np.reshape(model.getBoundingBox(dim - 1, tag), (2, 3))
            for curve in model.getAdjacencies(2, entity)[1].tolist() if dim == 3 else ():
                sides.setdefault(abs(curve), []).append(tag)
            progress.update(f"{i + 1} of {len(face_of)}")
        curves = _edges_between(model, sides, set(shapes), scale)
    return Cad(Faces(shapes, curves, _SLACK), planes, boxes, face_of)


def _edges_between(
    model: Model, sides: dict[int, list[int]], curved: set[int], scale: float
) -> dict[tuple[int, int], list[Shape]]:
    """The curves where two faces meet, if one of them is curved. ``sides`` has each curve's."""
    curves: dict[tuple[int, int], list[Shape]] = {}
    for tag, faces in sides.items():
        pairs = [pair for pair in combinations(sorted(set(faces)), 2) if curved & set(pair)]
        if pairs:
            chart = Chart(_parametrisation(model, 3, 1, tag, scale), 1)
            for pair in pairs:
                curves.setdefault(pair, []).append(Parametric(chart, "CAD edge", _OVERHANG))
    return curves


def _face(model: Model, dim: int, tag: int, scale: float) -> Shape:
    """A face as a plane or a round shape if its samples allow, and otherwise as a chart."""
    kind = model.getType(dim - 1, tag)
    if kind == "Plane":
        curves = model.getAdjacencies(2, tag)[1].tolist()
        t = np.linspace(0, 1, 5)[None]
        return Plane(np.hstack([_parametrisation(model, 3, 1, c, scale)(t) for c in curves]))
    function = _parametrisation(model, dim, dim - 1, tag, scale)
    uneven_steps = np.linspace(0.01, 0.99, 200 if dim == 2 else 24) ** 1.1
    t = grid([uneven_steps] * (dim - 1))  # (dim - 1, samples)
    x = function(t)  # (3, samples)
    tolerance = 1e-12 * np.ptp(x, axis=1).max() + 1e-14 * np.abs(x).max()
    if flatness(x[:dim]) <= tolerance:
        return Plane(x[:dim])
    tangents = np.array([function(t + 1e-6 * e[:, None]) - x for e in np.eye(dim - 1)])
    normals = unit(perpendicular(tangents))
    if exact := round_shape(x[:dim], normals[:dim], tolerance):
        return exact
    name = f"CAD {kind.lower()}".replace("unknown", "surface" if dim == 3 else "curve")
    return Parametric(Chart(function, dim - 1), name, _OVERHANG)


def _parametrisation(
    model: Model, gdim: int, dim: int, tag: int, scale: float
) -> Callable[[Array], Array]:
    """An entity as a function from the unit interval or square, ``(dim, n)``, to ``(3, n)``."""
    low, high = (np.array(end)[:, None] for end in model.getParametrizationBounds(dim, tag))
    # The built-in kernel maps a three-sided surface from the triangle v ≤ u.
    triangle = (
        dim == 2
        and model.getType(2, tag) == "Surface"
        and len(model.getAdjacencies(2, tag)[1]) == 3
    )

    def function(t: Array) -> Array:
        t = np.array([t[0], t[0] * t[1]]) if triangle else t
        x = model.getValue(dim, tag, (low * (1 - t) + high * t).T.ravel())
        x = scale * np.reshape(x, (-1, 3)).T
        x[gdim:] = 0
        return x

    return function
