"""Tell whether points lie on a line, a circle, a plane, a sphere or a cylinder."""

import numpy as np

from .._support.arrays import Array, dot, norm, padded, unit
from ._exact import Circle, Cylinder, Sphere, plane_across
from ._shape import Shape


def distance(shape: Shape, x: Array) -> Array:
    """How far each point of shape ``(gdim, n)`` is from the shape."""
    return norm(shape.project(padded(x))[0][: len(x)] - x)


def flatness(x: Array) -> float:
    """The largest distance of points ``(gdim, n)`` from their best line (2D) or plane (3D)."""
    return float(distance(Plane(x), x).max())


def round_shape(x: Array, normals: Array, tolerance: float) -> Shape | None:
    """The circle, sphere or cylinder that all points lie on, if there is one.

    Args:
        x: Points of shape ``(gdim, n)``, which are not flat.
        normals: Rough normals anywhere on the surface, ``(gdim, m)``, to guess a cylinder's axis.
        tolerance: The largest distance allowed.
    """
    center, radius = ball(x)
    sphere = (Circle if len(x) == 2 else Sphere)(center, radius)
    fits = distance(sphere, x).max() <= tolerance
    if len(x) == 2:
        return sphere if fits else None
    cylinder = _cylinder(x, normals) if x.shape[1] > 6 else None
    # The two rims of a cylinder lie on a sphere too, so the cylinder goes first.
    if cylinder is not None and distance(cylinder, x).max() <= tolerance:
        return cylinder
    return sphere if fits else None


def ball(x: Array) -> tuple[Array, float]:
    """The least-squares circle or sphere: ``|x|² = 2 c·x + const`` is linear in ``c``."""
    mean = x.mean(1, keepdims=True)
    scale = np.abs(x - mean).max()
    r = (x - mean) / scale
    matrix = np.vstack([2 * r, np.ones_like(r[0])]).T  # (n, gdim + 1)
    c = np.linalg.lstsq(matrix, dot(r, r), rcond=None)[0][:-1]
    return mean[:, 0] + scale * c, float(scale * norm(r - c[:, None]).mean())


def _cylinder(x: Array, normals: Array) -> Cylinder | None:
    """The least-squares cylinder, by Gauss-Newton from the axis that the normals suggest."""
    # Rows: the direction of which the normals have least, and two across it.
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
    """The best line (2D) or plane (3D) through points of shape ``(gdim, n)``."""

    def __init__(self, x: Array) -> None:
        origin = x.mean(1, keepdims=True)
        # The direction of least spread. R has the singular vectors of the points, and is small.
        R = np.linalg.qr((x - origin).T, mode="r")
        normal = np.linalg.svd(R)[2][-1]
        self._origin = padded(origin)
        self._normal = padded(normal[:, None])

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        n = np.broadcast_to(self._normal, x.shape)
        return x - dot(x - self._origin, n) * n, n
