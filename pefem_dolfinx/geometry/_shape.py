"""The :class:`Shape` protocol, and checks of the argument and the result of ``project``."""

from typing import Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt

from .._support.arrays import Array, norm, padded, place


@runtime_checkable
class Shape(Protocol):
    """The protocol of a curve in the plane or a surface in space.

    Any object with such a ``project`` method can be used as a shape. It need not derive from this
    class.
    """

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the shape. Not collective.

        Args:
            x: Points of shape ``(3, n)``. In 2D the last row is zero.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``. A normal may
            have either sign.
        """
        ...


class Named:
    """A shape that appears in reports under the name of its type in the CAD file."""

    def __init__(self, shape: Shape, name: str) -> None:
        self._shape = shape
        self._name = name

    def project(self, x: Array) -> tuple[Array, Array]:
        return self._shape.project(x)

    def __repr__(self) -> str:
        return self._name


def as_points(x: npt.ArrayLike) -> Array:
    """Check the argument of ``project``, and return it as an array of shape ``(3, n)``."""
    points = np.asarray(x, dtype=np.float64)
    if points.ndim != 2 or len(points) != 3:
        raise ValueError(f"Points must have shape (3, n), not {points.shape}.")
    return points


def checked_projection(shape: Shape, x: Array) -> tuple[Array, Array]:
    """Project points ``(gdim, ...)``. Raise if the result has the wrong shape or is not finite."""
    points = padded(x)
    result = shape.project(points)
    parts = [np.asarray(part) for part in result] if isinstance(result, tuple | list) else []
    if [part.shape for part in parts] != [points.shape] * 2:
        raise ValueError(
            f"{shape!r}.project(x) must return (points, normals), each of shape {points.shape} "
            f"like x, not {[part.shape for part in parts] or type(result).__name__}."
        )
    eta, n = (np.asarray(part[: len(x)].real, dtype=np.float64) for part in parts)
    length = norm(n)
    failed = ~(np.isfinite(eta.sum(0) + length) & (length > 0))
    if failed.any():
        first = x.reshape(len(x), -1)[:, failed.argmax()]
        raise ValueError(
            f"The projection onto {shape!r} failed at {place(first)}: "
            "it gave no finite point and normal. Check that the shape passes near these facets "
            "and is smooth there."
        )
    return eta.reshape(x.shape), (n / length).reshape(x.shape)
