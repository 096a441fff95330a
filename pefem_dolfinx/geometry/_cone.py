"""A circular cone, and its fit to points."""

import numpy as np

from .._support.arrays import Array, dot, norm, place, unit
from ._exact import plane_across, radial

_STEPS = 30


class Cone:
    """One half of an infinite circular cone.

    Args:
        point: A point on the axis, ``(3, 1)``. The tip is not used for this, because the tip of a
            slim cone is very far away.
        axis: The unit direction of the axis, ``(3, 1)``.
        radius: The radius at ``point``.
        slope: The growth of the radius per unit length along ``axis``. It must not be zero.
    """

    def __init__(self, point: Array, axis: Array, radius: float, slope: float) -> None:
        self.point = point
        self.axis = np.sign(slope) * axis
        self._radius = radius
        self._angle = np.arctan(abs(slope))

    def outward(self, x: Array) -> Array:
        """Return the unit direction away from the axis at each point ``(3, n)``."""
        return radial(x - self.point, self.axis)

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        outward = self.outward(x)
        sin = np.sin(self._angle)
        cos = np.cos(self._angle)
        # The closest point lies on the generator in the half-plane that contains x.
        start = self.point + self._radius * outward
        generator = cos * self.axis + sin * outward
        along = np.maximum(dot(x - start, generator), -self._radius / sin)  # not beyond the tip
        return start + along * generator, cos * outward - sin * self.axis

    def __repr__(self) -> str:
        tip = self.point - self._radius / np.tan(self._angle) * self.axis
        tip[np.abs(tip) < 1e-9 * self._radius] = 0
        return f"cone of {np.degrees(self._angle):.6g}° from {place(tip)}"


def fitted_cone(x: Array, normals: Array) -> Cone | None:
    """Fit a cone to points by least squares (Gauss-Newton). Return ``None`` if the fit fails.

    Args:
        x: The points, ``(3, n)``.
        normals: Approximate normals, ``(3, m)``, all on the same side of the surface. They give the
            first axis, since all normals of a cone make the same angle with its axis.
    """
    mean = x.mean(1, keepdims=True)
    size = np.abs(x - mean).max()
    r = (x - mean) / size
    # The axis is the direction in which the normals vary least.
    spread = normals - normals.mean(1, keepdims=True)
    axis = np.linalg.eigh(spread @ spread.T)[1][:, :1]
    point, radius, slope = _first_guess(r, axis)
    previous = np.inf
    for count in range(_STEPS):
        across = plane_across(axis)
        y = across.T @ (r - point)  # across the axis, (2, n)
        z = dot(r - point, axis)  # along the axis, (n,)
        rho = norm(y)
        direction = unit(y)
        misfit = rho - radius - slope * z
        # A point at the tip has no radial direction and hinders convergence, so weight by rho.
        error = np.linalg.norm(rho * misfit)
        if count > 3 and error > 0.7 * previous:
            break
        # The unknowns: shift (2) and tilt (2) of the axis, radius, slope.
        rows = np.vstack([direction, direction * (z + slope * rho), np.ones_like(z), z])
        step = np.linalg.lstsq((rho * rows).T, rho * misfit, rcond=None)[0]
        if not np.abs(step).max() < 1e6:
            return None
        point = point + across @ step[:2, None]
        axis = unit(axis + across @ step[2:4, None])
        radius = radius + step[4]
        slope = slope + step[5]
        previous = error
    if not (radius > 0 and abs(slope) > 1e-9):
        return None
    return Cone(mean + size * point, axis, size * radius, slope)


def _first_guess(r: Array, axis: Array) -> tuple[Array, float, float]:
    """Estimate a cone with the given axis direction from the points ``r``.

    Returns:
        A point on the axis, the radius there, and the slope.
    """
    across = plane_across(axis)
    y = across.T @ r
    z = dot(r, axis)
    one = np.ones_like(z)
    # |y|² = 2 c·y + a quadratic in z, which is linear in the centre c.
    centre = np.linalg.lstsq(np.vstack([2 * y, one, z, z * z]).T, dot(y, y), rcond=None)[0][:2]
    rho = norm(y - centre[:, None])
    radius, slope = np.linalg.lstsq(np.vstack([one, z]).T, rho, rcond=None)[0]
    return across @ centre[:, None], radius, slope
