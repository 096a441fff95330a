"""Straight and circular edges in space. Most edges of a CAD part are one or the other."""

import numpy as np

from .._support.arrays import Array, any_perpendicular, dot
from ._exact import radial
from ._recognise import ball, distance
from ._shape import Shape


class Line:
    """The line segment ``point + t direction``, for ``t`` between the two ``ends``.

    ``point`` and the unit vector ``direction`` have shape ``(3, 1)``.
    """

    def __init__(self, point: Array, direction: Array, ends: tuple[float, float]) -> None:
        self._point = point
        self._direction = direction
        self._ends = ends

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`. The normal is an arbitrary one perpendicular to the line."""
        along = np.clip(dot(x - self._point, self._direction), *self._ends)
        n = np.broadcast_to(any_perpendicular(self._direction), x.shape)
        return self._point + along * self._direction, n


class Ring:
    """A full circle in space. Its centre and its unit axis have shape ``(3, 1)``."""

    def __init__(self, center: Array, axis: Array, radius: float) -> None:
        self._center = center
        self._axis = axis
        self._radius = radius

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`. The normal lies in the plane of the circle."""
        outward = radial(x - self._center, self._axis)
        return self._center + self._radius * outward, outward


def line_or_ring(x: Array, tolerance: float) -> Shape | None:
    """Return the line or the circle that all points ``(3, n)`` lie on, or ``None``."""
    mean = x.mean(1, keepdims=True)
    frame = np.linalg.svd((x - mean).T, full_matrices=False)[2]  # rows: most to least spread
    along = frame[0] @ (x - mean)
    overhang = 0.05 * np.ptp(along)  # a corner may miss the end by the file's tolerance
    line = Line(mean, frame[0][:, None], (along.min() - overhang, along.max() + overhang))
    if distance(line, x).max() <= tolerance:
        return line
    center, radius = ball(frame[:2] @ (x - mean))
    ring = Ring(mean + frame[:2].T @ center[:, None], frame[2][:, None], radius)
    return ring if distance(ring, x).max() <= tolerance else None
