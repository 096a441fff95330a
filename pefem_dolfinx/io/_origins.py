"""Tell which face or solid of a file each one of a repaired model comes from.

OpenCASCADE numbers them anew. Users' tags must not depend on whether a mesh needed a repair.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, norm
from ._session import Model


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


def origins(old: Marks, new: Marks) -> dict[int, int]:
    """Each entity is an old one unchanged, or else comes from one that has changed or gone."""
    size = np.ptp(old.boxes.reshape(-1, 3), axis=0).max()
    # All of these are (new, old).
    apart = norm(new.centres[..., None] - old.centres[:, None]) / size
    growth = new.masses[:, None] / np.maximum(old.masses, 1e-300)
    same = (apart < 1e-4) & (np.abs(growth - 1) < 1e-3)
    outside = (new.boxes[:, None] - old.boxes) * [[-1], [1]] > 1e-3 * size
    cost = apart + 2.0 * outside.any((2, 3)) + 4.0 * (new.kinds[:, None] != old.kinds)
    cost = np.where(same, apart - 1, cost + 8.0 * same.any(0))
    return {tag: old.tags[i] for tag, i in zip(new.tags, cost.argmin(1).tolist(), strict=True)}
