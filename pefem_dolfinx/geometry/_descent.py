"""What the iterative closest-point searches share."""

import numpy as np

from .._support.arrays import Array, dot


def step_factor(taken: Array, before: Array, after: Array) -> Array:
    """The secant factor for the next step along the surface.

    Stepping by the tangential part of ``x − y`` ignores curvature, and overshoots or falls short by
    the factor ``1 + distance × curvature``. The last step measures that factor.

    Args:
        taken: The last step, shape ``(3, n)``.
        before: The tangential part of ``x − y`` before it.
        after: The same after it.
    """
    length = dot(taken, taken)
    change = dot(taken, before - after)
    return np.where(change > 0, np.minimum(length / np.maximum(change, 1e-300), 20.0), 1.0)
