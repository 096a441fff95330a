"""Lengths, areas and volumes in a gmsh model."""

import numpy as np

from ..._support.arrays import Array
from .session import Model

POINT = 1e-6
"""A shorter curve is the pole of a face."""


def sides_of(model: Model, dim: int = -1, tag: int = -1) -> Array:
    """Those of the box around an entity, or around the model."""
    return np.ptp(np.reshape(model.getBoundingBox(dim, tag), (2, 3)), axis=0)


def is_a_pole(model: Model, curve: int) -> bool:
    """Whether a curve of OpenCASCADE has no length."""
    return model.occ.getMass(1, curve) <= POINT


def measure(model: Model, dim: int) -> float:
    """The area or volume of the model. The built-in kernel tells none: take half of its box."""
    parts = model.getEntities(dim)
    if set(parts) <= set(model.occ.getEntities(dim)):
        return sum(abs(model.occ.getMass(*part)) for part in parts)
    return 0.5 * sides_of(model)[:dim].prod()
