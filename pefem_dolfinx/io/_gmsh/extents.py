"""Lengths, areas and volumes in a gmsh model."""

import numpy as np

from ..._support.arrays import Array
from .session import Model

POINT = 1e-6
"""A curve shorter than this is degenerate: it is the pole of a face."""


def sides_of(model: Model, dim: int = -1, tag: int = -1) -> Array:
    """Return the side lengths of the bounding box of an entity, or of the whole model."""
    return np.ptp(np.reshape(model.getBoundingBox(dim, tag), (2, 3)), axis=0)


def is_a_pole(model: Model, curve: int) -> bool:
    """Return whether an OpenCASCADE curve has zero length."""
    return model.occ.getMass(1, curve) <= POINT


def measure(model: Model, dim: int) -> float:
    """Return the area or volume of the model.

    gmsh's built-in kernel cannot compute it, so half of the bounding box is used as an estimate.
    """
    parts = model.getEntities(dim)
    if set(parts) <= set(model.occ.getEntities(dim)):
        return sum(abs(model.occ.getMass(*part)) for part in parts)
    return 0.5 * sides_of(model)[:dim].prod()
