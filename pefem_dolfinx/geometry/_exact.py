"""Shapes whose closest point is known in closed form, or from one scalar equation."""

import numpy as np
import numpy.typing as npt

from .._support.arrays import EPS, Array, any_perpendicular, cross, dot, norm, padded, place, unit
from ._shape import as_points


def _point(name: str, value: npt.ArrayLike, dim: int) -> Array:
    """Check a point or direction, and return it as a column of shape ``(3, 1)``."""
    x = np.asarray(value, dtype=np.float64)
    if x.shape not in ((dim,), (3,)) or not np.isfinite(x).all():
        raise ValueError(f"{name} must be {dim} finite numbers, not {value!r}.")
    return padded(x[:, None])


def _lengths(name: str, value: npt.ArrayLike, shape: tuple[int, ...] = ()) -> Array:
    """Check that an argument has the given shape and is positive, and return it as an array."""
    x = np.asarray(value, dtype=np.float64)
    if x.shape != shape or not (np.isfinite(x) & (x > 0)).all():
        what = f"{shape[0]} positive numbers" if shape else "a positive number"
        raise ValueError(f"{name} must be {what}, not {value!r}.")
    return x


def _axis(value: npt.ArrayLike) -> Array:
    axis = _point("axis", value, 3)
    if not axis.any():
        raise ValueError("axis must not be zero. Give a direction such as (0, 0, 1).")
    return unit(axis)


def _direction(r: Array, fallback: Array) -> Array:
    """Normalise ``r``. Where it is zero, as at the centre of a shape, return ``fallback``."""
    length = norm(r)
    if length.all():
        return r / length
    return np.where(length > 0, unit(r), fallback)


def radial(r: Array, axis: Array) -> Array:
    """Return the unit direction of each vector ``(3, n)`` away from a unit axis ``(3, 1)``."""
    return _direction(cross(cross(axis, r), axis), any_perpendicular(axis))


def plane_across(axis: Array) -> Array:
    """Return an orthonormal basis ``(3, 2)`` of the plane perpendicular to an axis ``(3, 1)``."""
    first = any_perpendicular(axis)
    return np.hstack([first, cross(axis, first)])


class _Round:
    """The common implementation of :class:`Circle` and :class:`Sphere`."""

    _dim: int

    def __init__(self, center: npt.ArrayLike, radius: float) -> None:
        self._center = _point("center", center, self._dim)
        self._radius = float(_lengths("radius", radius))

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the shape. Not collective.

        Args:
            x: Points of shape ``(3, n)``. In 2D the last row is zero.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``.
        """
        r = as_points(x) - self._center
        r[self._dim :] = 0
        n = _direction(r, np.eye(3, 1))
        return self._center + self._radius * n, n

    def __repr__(self) -> str:
        return f"{type(self).__name__}({place(self._center[: self._dim])}, {self._radius:.6g})"


class Circle(_Round):
    """A circle in the xy-plane.

    Args:
        center: The coordinates ``(x, y)`` of the centre.
        radius: The radius.

    Raises:
        ValueError: If ``center`` is not a finite point, or ``radius`` is not a positive number.

    Example:
        Use a circle as the true boundary of a mesh of the unit disk, whose area is π.

        >>> msh = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.4).mesh
        >>> boundary = pefem.TrueBoundary(msh, pefem.geometry.Circle((0, 0), 1.0))
        >>> area = pefem.integrate(1 * ufl.dx(msh), boundary)
        >>> print(f"{area.real:.8f}")
        3.14159265
    """

    _dim = 2


class Sphere(_Round):
    """A sphere.

    Args:
        center: The coordinates ``(x, y, z)`` of the centre.
        radius: The radius.

    Raises:
        ValueError: If ``center`` is not a finite point, or ``radius`` is not a positive number.
    """

    _dim = 3


class _Elliptic:
    """The common implementation of :class:`Ellipse` and :class:`Ellipsoid`."""

    _dim: int

    def __init__(self, center: npt.ArrayLike, semi_axes: npt.ArrayLike) -> None:
        self._center = _point("center", center, self._dim)
        self._semi_axes = _lengths("semi_axes", semi_axes, (self._dim,))

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the shape. Not collective.

        Args:
            x: Points of shape ``(3, n)``. In 2D the last row is zero.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``.
        """
        scale = self._semi_axes.max()
        a = self._semi_axes[:, None] / scale
        y = (as_points(x) - self._center)[: self._dim] / scale
        # The closest point is a·z with z = a·y / (u + a² − min a²) and |z| = 1. The function 1/|z|
        # of u is concave, so Newton's method converges to the root from any u below it. Points on
        # the medial axis are moved off it by far less than round-off.
        y = np.where(np.abs(y) < 1e-40, 1e-40, y)
        shift = a**2 - a.min() ** 2
        u = (a * np.abs(y) - shift).max(0)
        for _ in range(200):
            z = a * y / (u + shift)
            length = norm(z)
            if not (length - 1 > 4 * EPS).any():
                break
            u = u + (length - 1) * length**2 / dot(z, z / (u + shift))
        return self._center + padded(scale * a * z / length), padded(unit(z / a))

    def __repr__(self) -> str:
        center = place(self._center[: self._dim])
        return f"{type(self).__name__}({center}, {place(self._semi_axes)})"


class Ellipse(_Elliptic):
    """An ellipse in the xy-plane, aligned with the coordinate axes.

    Args:
        center: The coordinates ``(x, y)`` of the centre.
        semi_axes: The lengths of the semi-axes along x and y.

    Raises:
        ValueError: If ``center`` is not a finite point, or ``semi_axes`` is not two positive
            numbers.
    """

    _dim = 2


class Ellipsoid(_Elliptic):
    """An ellipsoid, aligned with the coordinate axes.

    Args:
        center: The coordinates ``(x, y, z)`` of the centre.
        semi_axes: The lengths of the semi-axes along x, y and z.

    Raises:
        ValueError: If ``center`` is not a finite point, or ``semi_axes`` is not three positive
            numbers.
    """

    _dim = 3


class Cylinder:
    """An infinite circular cylinder.

    Args:
        point: The coordinates ``(x, y, z)`` of any point on the axis.
        axis: The direction of the axis. It need not have unit length.
        radius: The radius.

    Raises:
        ValueError: If ``point`` or ``axis`` is not three finite numbers, ``axis`` is zero, or
            ``radius`` is not a positive number.
    """

    def __init__(self, point: npt.ArrayLike, axis: npt.ArrayLike, radius: float) -> None:
        self._point = _point("point", point, 3)
        self._axis = _axis(axis)
        self._radius = float(_lengths("radius", radius))

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the shape. Not collective.

        Args:
            x: Points of shape ``(3, n)``.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``.
        """
        r = as_points(x) - self._point
        n = radial(r, self._axis)
        return self._point + dot(r, self._axis) * self._axis + self._radius * n, n

    def __repr__(self) -> str:
        return f"Cylinder({place(self._point)}, {place(self._axis)}, {self._radius:.6g})"


class Torus:
    """A torus: a tube of circular cross-section around a circle.

    Args:
        center: The coordinates ``(x, y, z)`` of the centre.
        axis: The direction of the axis of revolution. It need not have unit length.
        major_radius: The distance from the axis to the centre line of the tube.
        minor_radius: The radius of the tube.

    Raises:
        ValueError: If ``center`` or ``axis`` is not three finite numbers, ``axis`` is zero, or a
            radius is not a positive number.
    """

    def __init__(
        self, center: npt.ArrayLike, axis: npt.ArrayLike, major_radius: float, minor_radius: float
    ) -> None:
        self._center = _point("center", center, 3)
        self._axis = _axis(axis)
        self._major = float(_lengths("major_radius", major_radius))
        self._minor = float(_lengths("minor_radius", minor_radius))

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the shape. Not collective.

        Args:
            x: Points of shape ``(3, n)``.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``.
        """
        r = as_points(x) - self._center
        core = self._major * radial(r, self._axis)  # the closest point of the major circle
        n = _direction(r - core, self._axis)
        return self._center + core + self._minor * n, n

    def __repr__(self) -> str:
        radii = f"{self._major:.6g}, {self._minor:.6g}"
        return f"Torus({place(self._center)}, {place(self._axis)}, {radii})"
