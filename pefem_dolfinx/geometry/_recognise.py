"""Recognise points that lie on a line, a circle, a plane, a sphere or a cylinder."""

import numpy as np

from .._support.arrays import Array, dot, norm, padded, place, unit
from ._exact import Circle, Cylinder, Sphere, plane_across
from ._shape import Shape


def distance(shape: Shape, x: Array) -> Array:
    """Return the distance from each of the points ``(gdim, n)`` to a shape."""
    return norm(shape.project(padded(x))[0][: len(x)] - x)


def flatness(x: Array) -> float:
    """Return the largest distance of points ``(gdim, n)`` from their best-fit line or plane."""
    return float(distance(Plane(x), x).max())


def round_shape(x: Array, normals: Array, tolerance: float) -> Shape | None:
    """Return the circle, sphere or cylinder that all points lie on, or ``None``.

    Args:
        x: Points of shape ``(gdim, n)``, which do not lie on one line (2D) or plane (3D).
        normals: Approximate normals anywhere on the surface, ``(gdim, m)``. They give the first
            guess of a cylinder's axis.
        tolerance: The largest allowed distance of a point from the shape.
    """
    center, radius = ball(x)
    sphere = (Circle if len(x) == 2 else Sphere)(center, radius)
    fits = distance(sphere, x).max() <= tolerance
    if len(x) == 2:
        return sphere if fits else None
    cylinder = _cylinder(x, normals) if x.shape[1] > 6 else None
    # The two rims of a cylinder lie on a sphere too, so the cylinder takes precedence.
    if cylinder is not None and distance(cylinder, x).max() <= tolerance:
        return cylinder
    return sphere if fits else None


def ball(x: Array, rcond: float | None = None) -> tuple[Array, float]:
    """Return the centre and radius of the least-squares circle or sphere through the points.

    The equation ``|x|² = 2 c·x + const`` is linear in the centre ``c``. ``rcond`` is passed to
    ``numpy.linalg.lstsq``.
    """
    mean = x.mean(1, keepdims=True)
    scale = np.abs(x - mean).max() or 1.0
    r = (x - mean) / scale
    matrix = np.vstack([2 * r, np.ones_like(r[0])]).T  # (n, gdim + 1)
    c = np.linalg.lstsq(matrix, dot(r, r), rcond=rcond)[0][:-1]
    return mean[:, 0] + scale * c, float(scale * norm(r - c[:, None]).mean())


def _cylinder(x: Array, normals: Array) -> Cylinder | None:
    """Fit a cylinder by least squares (Gauss-Newton). Return ``None`` if the fit fails."""
    # Row 0, the direction most nearly perpendicular to all normals, is the first guess of the axis.
    frame = np.linalg.eigh(normals @ normals.T)[1].T
    mean = x.mean(1, keepdims=True)
    r = x - mean
    axis = frame[0][:, None]
    center, radius = ball(frame[1:] @ r)
    point = frame[1:].T @ center[:, None]
    for _ in range(25):
        across = plane_across(axis)
        y = across.T @ (r - point)  # (2, n)
        z = dot(r - point, axis) / radius  # (n,)
        # The unknowns: shift (2) and tilt (2) of the axis, and the radius.
        rows = np.vstack([unit(y), unit(y) * z, np.ones_like(z)])
        step = np.linalg.lstsq(rows.T, norm(y) - radius, rcond=None)[0][:, None]
        point = point + across @ step[:2]
        axis = unit(axis + across @ step[2:4] / radius)
        radius += float(step[4, 0])
        if not (np.isfinite(step).all() and radius > 0):
            return None
        if np.abs(step).max() < 1e-14 * radius:
            break
    return Cylinder((mean + point)[:, 0], axis[:, 0], radius)


class Plane:
    """The least-squares line (2D) or plane (3D) through points of shape ``(gdim, n)``."""

    def __init__(self, x: Array) -> None:
        origin = x.mean(1, keepdims=True)
        # The normal is the direction of least spread. R has the same right singular vectors as
        # the matrix of the points, and is much smaller.
        R = np.linalg.qr((x - origin).T, mode="r")
        normal = np.linalg.svd(R)[2][-1]
        self._origin = padded(origin)
        self._normal = padded(normal[:, None])

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        n = np.broadcast_to(self._normal, x.shape)
        return x - dot(x - self._origin, n) * n, n

    def __repr__(self) -> str:
        return f"plane through {place(self._origin)}"
