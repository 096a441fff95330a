"""The step length control shared by the iterative closest-point searches."""

import numpy as np

from .._support.arrays import Array, dot


def step_factor(taken: Array, before: Array, after: Array) -> Array:
    """Return the secant factor that scales the next step along the surface.

    The search moves a point ``y`` on the surface towards the point closest to ``x``. A step by the
    tangential part of ``x − y`` ignores curvature, and overshoots or falls short by the factor
    ``1 + distance × curvature``. That factor is estimated from the previous step.

    Args:
        taken: The previous step, shape ``(3, n)``.
        before: The tangential part of ``x − y`` before that step.
        after: The tangential part of ``x − y`` after that step.
    """
    length = dot(taken, taken)
    change = dot(taken, before - after)
    return np.where(change > 0, np.minimum(length / np.maximum(change, 1e-300), 20.0), 1.0)
