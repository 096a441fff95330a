"""Closest points on parametrised curves and surfaces."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._support.arrays import EPS, Array, dot, norm, padded, perpendicular, unit
from ._chart import Chart, grid
from ._descent import step_factor
from ._shape import as_points

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_SAMPLES = {1: 2048, 2: 96}  # starting points along one parameter


class Parametric:
    """The curve or surface that a :class:`Chart` parametrises, as a shape.

    Args:
        chart: The parametrisation.
        name: The name of the shape in messages and reports.
        overhang: How far the parameters may leave [0, 1] at an open end. CAD faces meet only to a
            tolerance, so a point of their common edge can lie just beyond one of them.
    """

    def __init__(self, chart: Chart, name: str, overhang: float = 0.0) -> None:
        self._chart = chart
        self._name = name
        self._periodic = np.zeros((chart.dim, 1), dtype=bool)
        self._overhang = np.zeros((2, chart.dim, 1))  # below 0, and above 1
        across = [np.linspace(0, 1, 7)] * (chart.dim - 1)
        small = max(1e-9 * chart.size, 10 * chart.tolerance)
        for axis in range(chart.dim):
            # Sample the two sides of the chart on which this parameter is 0 and 1.
            sides = [np.roll(grid([np.array([t]), *across]), axis, 0) for t in (0.0, 1.0)]
            ends = [chart(t)[0] for t in sides]
            self._periodic[axis] = np.abs(ends[0] - ends[1]).max() <= small
            for side, x in enumerate(ends):
                pole = chart.dim == 2 and np.ptp(x, axis=1).max() <= small
                self._overhang[side, axis] = 0.0 if pole else overhang

    @cached_property
    def _starts(self) -> tuple[Array, "KDTree"]:
        """The starting parameters of the search, and a k-d tree of their points in space.

        They cover the whole chart, and are denser where its polynomial pieces are short.
        """
        from scipy.spatial import KDTree  # slow to import and often not needed

        axes = []
        for ends in self._chart.breaks:
            even = np.linspace(0, 1, _SAMPLES[self._chart.dim] + 1)
            thirds = np.arange(3 * len(ends) - 2) / 3
            by_piece = np.interp(thirds, np.arange(len(ends)), ends)
            t = np.unique(np.round(np.concatenate([even, by_piece]), 5))
            axes.append((t[1:] + t[:-1]) / 2)  # midpoints keep clear of poles and seams
        t = grid(axes)
        return t, KDTree(self._chart(t)[0].T)

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        t = self._parameters(as_points(x))
        points, tangents = self._chart(t)
        n = perpendicular(tangents)
        # At a pole the tangents are degenerate, so take the normal from a point next to it.
        pole = norm(n) < 1e-7 * self._chart.size**self._chart.dim
        n[:, pole] = perpendicular(self._chart(np.clip(t[:, pole], 1e-6, 1 - 1e-6))[1])
        return points, unit(n)

    def _parameters(self, x: Array) -> Array:
        """Find the parameters ``(dim, n)`` of the closest points to ``x``, by Gauss-Newton."""
        starts, tree = self._starts
        result = starts[:, tree.query(x.T)[1]]
        active = np.arange(x.shape[1])
        taken = np.zeros_like(x)
        before = np.zeros_like(x)
        tolerance = 8 * EPS * (self._chart.size + np.abs(x).max(initial=0.0))
        for _ in range(60):
            t = result[:, active]
            y, tangents = self._chart(t)
            # `step` is in the parameters, (dim, n); `along` and `taken` are in space, (3, n).
            step = _least_squares(tangents, x[:, active] - y)
            along = np.einsum("dxn,dn->xn", tangents, step)
            step = np.clip(step * step_factor(taken, before, along), -0.05, 0.05)
            bounded = np.clip(t + step, -self._overhang[0], 1 + self._overhang[1])
            result[:, active] = np.where(self._periodic, (t + step) % 1, bounded)
            allowed = np.where(self._periodic, step, bounded - t)
            taken = np.einsum("dxn,dn->xn", tangents, allowed)
            go = norm(taken) > tolerance
            if not go.any():
                break
            active = active[go]
            taken = taken[:, go]
            before = along[:, go]
        return result

    def __repr__(self) -> str:
        return self._name


def _least_squares(tangents: Array, r: Array) -> Array:
    """Return the weights ``(dim, n)`` of the tangents ``(dim, 3, n)`` that best fit ``r``."""
    g = [dot(t, r) for t in tangents]
    if len(tangents) == 1:
        return g[0][None] / np.maximum(dot(tangents[0], tangents[0]), 1e-300)
    # Cramer's rule for [[a, b], [b, c]] s = g. The diagonal is raised, so that a pole gives no NaN.
    first, second = tangents
    a = dot(first, first)
    b = dot(first, second)
    c = dot(second, second)
    a, c = a * (1 + 1e-13) + 1e-22 * c, c * (1 + 1e-13) + 1e-22 * a
    return np.array([c * g[0] - b * g[1], a * g[1] - b * g[0]]) / np.maximum(a * c - b * b, 1e-300)


class ParametricCurve:
    """An open or closed curve in the xy-plane, given by a parametrisation.

    Args:
        gamma: A callable that takes parameters of shape ``(n,)`` and returns points of shape
            ``(2, n)``. It is called only during construction, and only inside ``interval``.
        interval: The first and the last value of the parameter.

    Raises:
        ValueError: If ``interval`` is not two different finite numbers, or ``gamma`` returns the
            wrong shape or is not finite and piecewise smooth.

    Example:
        Project the point (0, 3) onto an ellipse with the semi-axes 2 and 1.

        >>> curve = pefem.geometry.ParametricCurve(
        ...     lambda t: np.array([2 * np.cos(t), np.sin(t)]), (0, 2 * np.pi)
        ... )
        >>> points, normals = curve.project(np.array([[0.0], [3.0], [0.0]]))
        >>> print(f"{abs(points[0, 0]):.6f}, {points[1, 0]:.6f}")
        0.000000, 1.000000
    """

    def __init__(
        self, gamma: Callable[[Array], npt.ArrayLike], interval: tuple[float, float]
    ) -> None:
        ends = np.asarray(interval, dtype=np.float64)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
            raise ValueError(f"interval must be two different finite numbers, not {interval!r}.")

        def function(t: Array) -> Array:
            x = np.asarray(gamma(ends[0] * (1 - t[0]) + ends[1] * t[0]), dtype=np.float64)
            if x.shape not in ((2, t.size), (3, t.size)):
                raise ValueError(
                    f"gamma(t) must return shape (2, {t.size}) for t of shape ({t.size},), "
                    f"not {x.shape}."
                )
            return padded(x)

        self._curve = Parametric(Chart(function, 1), "ParametricCurve(...)")

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the curve. Not collective.

        Args:
            x: Points of shape ``(3, n)``. The last row is zero.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``. A point beyond
            an end of an open curve is projected onto that end.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``.
        """
        return self._curve.project(x)

    def __repr__(self) -> str:
        return repr(self._curve)
