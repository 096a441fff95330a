"""The zero set of a function."""

from collections.abc import Callable

import numpy as np
import ufl
from ufl.classes import Expr, Terminal

from .._pointwise import Program, Values
from .._support.arrays import EPS, Array, dot, norm, padded
from ._descent import step_factor
from ._shape import as_points

Field = Callable[[Array], Array]


class LevelSet:
    """The curve or surface on which a function ``phi`` is zero.

    Args:
        phi: A scalar UFL expression of ``SpatialCoordinate`` and ``Constant`` objects, or a
            callable that takes ``x`` of shape ``(3, n)`` and returns shape ``(n,)``. It need not be
            a distance function, but its gradient must not vanish on the boundary.
        gradient: The gradient of ``phi``, as a UFL expression or a callable, with 2 or 3 rows. By
            default UFL differentiates an expression, and a callable is differentiated numerically.

    Raises:
        TypeError: If ``phi`` or ``gradient`` is neither a UFL expression nor a callable.

    Example:
        Describe the unit circle, and compute the area inside it, which is π.

        >>> msh = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.4).mesh
        >>> x = ufl.SpatialCoordinate(msh)
        >>> boundary = pefem.TrueBoundary(msh, pefem.geometry.LevelSet(ufl.dot(x, x) - 1))
        >>> area = pefem.integrate(1 * ufl.dx(msh), boundary)
        >>> print(f"{area.real:.8f}")
        3.14159265
    """

    def __init__(self, phi: Expr | Field, gradient: Expr | Field | None = None) -> None:
        if isinstance(phi, Expr) and gradient is None:
            gradient = ufl.grad(phi)
        self._phi = _as_field("phi", phi)
        self._gradient = None if gradient is None else _as_field("gradient", gradient)

    def project(self, x: Array) -> tuple[Array, Array]:
        """Project points onto the zero set, by an iterative search. Not collective.

        Args:
            x: Points of shape ``(3, n)``. In 2D the last row is zero.

        Returns:
            The closest points and the unit normals there, each of shape ``(3, n)``. Both are NaN
            for a point whose search fails.

        Raises:
            ValueError: If ``x`` does not have shape ``(3, n)``, ``phi`` or ``gradient`` returns the
                wrong shape, or a UFL expression depends on anything but ``SpatialCoordinate`` and
                ``Constant`` objects.
        """
        x = as_points(x)
        if not x.size:
            return x.copy(), x.copy()
        with np.errstate(all="ignore"):
            gradient = self._gradient or _numerical_gradient(self._value, x)
            return closest_on_zero_set(lambda y: (self._value(y), _rows(gradient, y)), x)

    def _value(self, x: Array) -> Array:
        value = np.asarray(self._phi(x))
        if value.shape not in ((x.shape[1],), (1, x.shape[1])):
            raise ValueError(
                f"phi must return one number for each point: shape {x.shape[1:]} for x of shape "
                f"{x.shape}, not {value.shape}."
            )
        return value.ravel()

    def __repr__(self) -> str:
        return "LevelSet(...)"


def closest_on_zero_set(
    function: Callable[[Array], tuple[Array, Array]], x: Array
) -> tuple[Array, Array]:
    """Return the closest points and normals ``(3, n)`` on a zero set, or NaN on failure.

    Each iteration takes a Newton step towards the zero set, and a step along it towards ``x``.

    Args:
        function: Returns the values ``(n,)`` and the gradients ``(3, n)`` at points ``(3, n)``.
        x: The points to project.
    """
    eta = np.full_like(x, np.nan)
    normals = np.full_like(x, np.nan)
    size = np.abs(x[np.isfinite(x)]).max(initial=0.0)
    # The next five arrays cover only the points that have not converged yet.
    active = np.arange(x.shape[1])
    y = x.copy()
    taken = np.zeros_like(x)
    before = np.zeros_like(x)
    last_error = np.full(x.shape[1], np.inf)
    for _ in range(200):
        value, gradient = function(y)
        slope = norm(gradient)
        n = gradient / slope
        off = value / slope
        on_surface = y - off * n
        r = x[:, active] - y
        distance = norm(r)
        along = r - dot(r, n) * n

        # A numerical gradient has noise, so also stop once a small error no longer falls.
        error = np.abs(off) + norm(along)
        scale = size + distance
        stalled = (error <= 1e-11 * scale) & (error >= last_error / 2)
        done = (error <= 2 * EPS * scale) | stalled
        eta[:, active[done]] = on_surface[:, done]
        normals[:, active[done]] = n[:, done]

        # Move along the surface only when near it, and by at most half the distance to x.
        step = along * step_factor(taken, before, along) * (np.abs(off) <= 0.1 * distance)
        step *= np.minimum(1.0, 0.5 * distance / np.maximum(norm(step), 1e-300))
        go = ~done & np.isfinite(error)
        if not go.any():
            break
        active = active[go]
        y = (on_surface + step)[:, go]
        taken = step[:, go]
        before = along[:, go]
        last_error = error[go]
    return eta, normals


def _as_field(name: str, given: Expr | Field) -> Field:
    """Convert a UFL expression to a callable from ``(3, n)`` to ``(components, n)``.

    A callable is returned unchanged.
    """
    if not isinstance(given, Expr):
        if not callable(given):
            raise TypeError(f"{name} must be a UFL expression or a callable, not {given!r}.")
        return given
    program = Program.of_expression(given)

    def field(x: Array) -> Array:
        def terminals(terminal: Terminal, component: int, _: tuple[int, ...]) -> Values:
            if isinstance(terminal, ufl.SpatialCoordinate):
                return x[component]
            if isinstance(terminal, ufl.Constant):
                return np.ravel(terminal.value)[component].real
            raise ValueError(
                f"A level set may depend on SpatialCoordinate and Constants only, not on a "
                f"{type(terminal).__name__}. Pass a callable instead."
            )

        values = np.zeros((int(np.prod(given.ufl_shape)), x.shape[1]))
        for row, value in program(terminals).items():
            values[row] = value
        return values

    return field


def _rows(gradient: Field, x: Array) -> Array:
    """Evaluate the gradient as an array ``(3, n)``. A callable may return a row as one number."""
    rows = gradient(x)
    if len(rows) not in (2, 3):
        raise ValueError(f"gradient must return shape (2, n) or (3, n), not {np.shape(rows)}.")
    return padded(np.array([np.broadcast_to(row, x.shape[1]) for row in rows]))


def _numerical_gradient(phi: Field, x: Array) -> Field:
    """Return a function that differentiates ``phi`` by sixth-order central differences.

    The step is the one with the smallest estimated sum of truncation and round-off error near
    ``x``.
    """

    def differences(y: Array, step: float) -> Array:
        weights = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}
        return np.array(
            [
                sum(w * (phi(y + i * e) - phi(y - i * e)) for i, w in weights.items()) / step
                for e in step * np.eye(3)[:, :, None]
            ]
        )

    sample = x[:, :: max(x.shape[1] // 32, 1)]
    size = np.abs(sample).max() or 1.0
    steps = 2.0 ** (np.ceil(np.log2(size)) - np.arange(2, 30, 2))
    trials = np.array([differences(sample, step) for step in steps])  # (steps, 3, points)
    changes = np.linalg.norm(np.diff(trials, axis=0), axis=1) / np.linalg.norm(trials[1:], axis=1)
    truncation = np.median(np.nan_to_num(changes, nan=np.inf), axis=1)
    round_off = EPS * size / steps[1:]
    best = steps[1:][np.argmin(truncation + round_off)]
    return lambda y: differences(y, best)
