"""The check of a point or a direction that a user passes in."""

import numpy as np
import numpy.typing as npt

from .arrays import Array


def checked_point(name: str, value: npt.ArrayLike, gdim: int) -> Array:
    """Check a user's point or direction, and return it as ``(gdim,)``. In 2D, a z is dropped."""
    vector = np.asarray(value)
    is_real = vector.dtype.kind in "iuf" and np.isfinite(vector).all()
    if not is_real or vector.shape not in ((gdim,), (3,)):
        raise ValueError(f"{name} must be {gdim} coordinates, not {value!r}.")
    return vector[:gdim].astype(float)
