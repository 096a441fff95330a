"""Tell which face or solid of a file each one of a repaired model comes from.

OpenCASCADE numbers them anew. Users' tags must not depend on whether a mesh needed a repair.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, norm
from ...geometry import Shape
from ...geometry._chart import grid
from ...geometry._recognise import distance
from .._cad.shapes import parametrisation
from .._gmsh.session import Model

_ON_A_SURFACE = 1e-4  # as a share of the part's size: this far off outweighs all other marks


class Marks(NamedTuple):
    """What entities are known by: centres ``(3, n)``, and boxes ``(n, 2, 3)``."""

    tags: list[int]
    kinds: Array
    centres: Array
    masses: Array
    boxes: Array


def marks_of(model: Model, dim: int) -> Marks:
    """Those of all entities of one dimension."""
    entities = model.getEntities(dim)
    return Marks(
        [tag for _, tag in entities],
        np.array([model.getType(*entity) for entity in entities]),
        np.array([model.occ.getCenterOfMass(*entity) for entity in entities]).T,
        np.abs([model.occ.getMass(*entity) for entity in entities]),
        np.reshape([model.getBoundingBox(*entity) for entity in entities], (-1, 2, 3)),
    )


def off_the_surfaces(model: Model, dim: int, shapes: list[Shape]) -> Array:
    """How far the surface of each face is from each of some shapes, ``(faces, shapes)``."""
    t = grid([np.array([0.31, 0.58])] * (dim - 1))
    tags = [tag for _, tag in model.getEntities(dim - 1)]
    samples = [parametrisation(model, dim, dim - 1, tag, 1.0)(t) for tag in tags]
    x = np.hstack(samples)
    return np.array([distance(shape, x).reshape(len(samples), -1).max(1) for shape in shapes]).T


def origins(old: Marks, new: Marks, off: Array | float = 0.0) -> dict[int, int]:
    """Each entity is an old one unchanged, or else comes from one that has changed or gone.

    For faces, ``off`` is what :func:`off_the_surfaces` gives for the old ones' shapes.
    """
    size = np.ptp(old.boxes.reshape(-1, 3), axis=0).max()
    # All of these are (new, old).
    apart = norm(new.centres[..., None] - old.centres[:, None]) / size
    growth = new.masses[:, None] / np.maximum(old.masses, 1e-300)
    same = (apart < 1e-4) & (np.abs(growth - 1) < 1e-3)
    outside = (new.boxes[:, None] - old.boxes) * [[-1], [1]] > 1e-3 * size
    cost = apart + 2.0 * outside.any((2, 3)) + 4.0 * (new.kinds[:, None] != old.kinds)
    cost = np.where(same, apart - 1, cost + 8.0 * same.any(0))
    cost += 16.0 * np.clip(off / (_ON_A_SURFACE * size), 0, 1e3)
    return {tag: old.tags[i] for tag, i in zip(new.tags, cost.argmin(1).tolist(), strict=True)}


def widest_lost(old: Marks, kept: dict[int, int]) -> float:
    """The width of the widest face that no new one comes from, as a share of the part's size."""
    lost = ~np.isin(old.tags, list(kept.values()))
    widths = old.masses / norm(np.ptp(old.boxes, axis=1).T)
    return float(widths[lost].max(initial=0.0) / np.ptp(old.boxes.reshape(-1, 3), axis=0).max())
