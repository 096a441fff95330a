"""Match the faces and solids of a repaired model to those of the original file.

OpenCASCADE renumbers them in a repair, but the tags that users see must not depend on whether a
repair was needed.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, norm
from ...geometry import Shape
from ...geometry._chart import grid
from ...geometry._recognise import distance
from .._cad.shapes import parametrisation
from .._gmsh.session import Model

# A distance from an old face's surface of this fraction of the part's size outweighs all other
# matching criteria.
_ON_A_SURFACE = 1e-4


class Marks(NamedTuple):
    """The properties by which entities are recognised after renumbering.

    Attributes:
        tags: The entity numbers.
        kinds: gmsh's type name of each entity.
        centres: The centres of mass, ``(3, n)``.
        masses: The lengths, areas or volumes.
        boxes: The bounding boxes, ``(n, 2, 3)``.
    """

    tags: list[int]
    kinds: Array
    centres: Array
    masses: Array
    boxes: Array


def marks_of(model: Model, dim: int) -> Marks:
    """Return the :class:`Marks` of all entities of one dimension."""
    entities = model.getEntities(dim)
    return Marks(
        [tag for _, tag in entities],
        np.array([model.getType(*entity) for entity in entities]),
        np.array([model.occ.getCenterOfMass(*entity) for entity in entities]).T,
        np.abs([model.occ.getMass(*entity) for entity in entities]),
        np.reshape([model.getBoundingBox(*entity) for entity in entities], (-1, 2, 3)),
    )


def off_the_surfaces(model: Model, dim: int, shapes: list[Shape]) -> Array:
    """Return the distance ``(faces, shapes)`` from each face's surface to each of ``shapes``."""
    t = grid([np.array([0.31, 0.58])] * (dim - 1))
    tags = [tag for _, tag in model.getEntities(dim - 1)]
    samples = [parametrisation(model, dim, dim - 1, tag, 1.0)(t) for tag in tags]
    x = np.hstack(samples)
    return np.array([distance(shape, x).reshape(len(samples), -1).max(1) for shape in shapes]).T


def origins(old: Marks, new: Marks, off: Array | float = 0.0) -> dict[int, int]:
    """Map the number of each new entity to the number of the old entity that it comes from.

    A new entity either is an unchanged old one, or comes from an old one that has changed or
    disappeared. For faces, ``off`` is the result of :func:`off_the_surfaces` for the shapes of the
    old faces.
    """
    size = np.ptp(old.boxes.reshape(-1, 3), axis=0).max()
    # The arrays below have the leading axes (new, old).
    apart = norm(new.centres[..., None] - old.centres[:, None]) / size
    growth = new.masses[:, None] / np.maximum(old.masses, 1e-300)
    same = (apart < 1e-4) & (np.abs(growth - 1) < 1e-3)
    outside = (new.boxes[:, None] - old.boxes) * [[-1], [1]] > 1e-3 * size
    cost = apart + 2.0 * outside.any((2, 3)) + 4.0 * (new.kinds[:, None] != old.kinds)
    cost = np.where(same, apart - 1, cost + 8.0 * same.any(0))
    cost += 16.0 * np.clip(off / (_ON_A_SURFACE * size), 0, 1e3)
    return {tag: old.tags[i] for tag, i in zip(new.tags, cost.argmin(1).tolist(), strict=True)}


def widest_lost(old: Marks, kept: dict[int, int]) -> float:
    """Return the width of the widest old face without a successor, relative to the part's size."""
    lost = ~np.isin(old.tags, list(kept.values()))
    widths = old.masses / norm(np.ptp(old.boxes, axis=1).T)
    return float(widths[lost].max(initial=0.0) / np.ptp(old.boxes.reshape(-1, 3), axis=0).max())
