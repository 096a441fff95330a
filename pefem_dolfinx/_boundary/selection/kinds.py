"""Recognise the kind and the radius of a face from points on it and their normals.

The class of a face's shape is not enough: a cylinder may be given as a spline, as a level set or as
the facets of a curved mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, cross, dot, norm, unit
from ...geometry._recognise import ball

KINDS = {
    2: ("line", "circle", "other"),
    3: ("plane", "cylinder", "sphere", "cone", "torus", "other"),
}
"""The kinds of face for each mesh dimension, from the simplest to the most general."""

# The misfit that is allowed on an exact and on a rough face, divided by the spread of the normals.
_EXACT = 2e-3
_ROUGH = 4e-2
_FLAT_SPREAD = 1e-3  # a face is flat if its normals spread by less than this
_DEGENERATE = 1e-10  # a fit ignores the singular values below this fraction of the largest
_MOST = 0.85  # the fraction of the points that a fit uses, and that must fit on a rough face
_NEARLY_ALL = 0.98  # the fraction of the points that must fit on an exact face


class KindFit(NamedTuple):
    """A fitted surface's ``radius`` or NaN, and each point's ``misfit`` as an angle, ``(n,)``."""

    radius: float
    misfit: Array


def recognise(x: Array, n: Array, *, rough: bool) -> tuple[str, float]:
    """Return the simplest kind of surface that most points fit, and its radius or NaN.

    Args:
        x: Points of the face, ``(gdim, n)``.
        n: The unit normals there.
        rough: Whether they only approximate the face, as a curved mesh does.
    """
    x = x - x.mean(1, keepdims=True)
    share = _MOST if rough else _NEARLY_ALL
    spread = _quantile(norm(n - np.median(n, axis=1, keepdims=True)), share)
    if spread < _FLAT_SPREAD:
        return KINDS[len(x)][0], np.nan
    size = np.abs(x).max()
    found = {}
    for kind in KINDS[len(x)][1:-1]:
        radius, misfit = _trimmed(_FITS[kind], x / size, n)
        found[kind] = size * radius, _quantile(misfit, share)
        if found[kind][1] < 1e-8:
            break
    # A more general kind is chosen only if it fits far better, as a cone does on a cylinder with a
    # slight draft angle.
    least = min(misfit for _, misfit in found.values())
    limit = min((_ROUGH if rough else _EXACT) * min(spread, 1), max(5 * least, 1e-6))
    fitting = ((kind, radius) for kind, (radius, misfit) in found.items() if misfit <= limit)
    return next(fitting, ("other", np.nan))


def _quantile(misfit: Array, share: float) -> float:
    """Return the misfit that the fraction ``share`` of the points does not exceed."""
    rank = int(share * len(misfit))
    return float(np.partition(misfit, rank)[rank])


def _trimmed(fit: Callable[[Array, Array, Array], KindFit], x: Array, n: Array) -> KindFit:
    """Repeat a fit without its worst points, so that a few outlying facets do not affect it."""
    result = fit(x, n, np.ones(x.shape[1], dtype=bool))
    for _ in range(3):
        if result.misfit.max() < 1e-8:
            break
        result = fit(x, n, result.misfit <= _quantile(result.misfit, _MOST))
    return result


def _ball(x: Array, n: Array, used: Array) -> KindFit:
    """Fit a circle or a sphere."""
    centre, radius = ball(x[:, used], _DEGENERATE)
    r = x - centre[:, None]
    signed = np.copysign(max(radius, 1e-12), dot(r, n)[used].sum())
    return KindFit(radius, norm(r / signed - n))


def _cylinder(x: Array, n: Array, used: Array) -> KindFit:
    """Fit a cylinder: its normals are perpendicular to the axis, and its section is a circle."""
    frame = _principal(n[:, used])
    radius, misfit = _ball(frame[1:] @ x, frame[1:] @ n, used)
    return KindFit(radius, np.hypot(misfit, frame[0] @ n))


def _cone(x: Array, n: Array, used: Array) -> KindFit:
    """Fit a cone: its normal lines meet the axis, all at the same angle."""
    axis = _principal(n[:, used] - n[:, used].mean(1, keepdims=True))[0]
    _, (_, slope), twist = _meridian(x, n, used, axis)
    return KindFit(np.nan, np.hypot(twist, slope - slope[used].mean()))


def _torus(x: Array, n: Array, used: Array) -> KindFit:
    """Fit a torus: its normal lines meet the axis. The radius is that of its circular meridian."""
    # A normal line meets the axis of direction a and moment b if a · (x × n) + b · n = 0.
    moments = cross(x, n)[:, used]
    normals = n[:, used]
    beyond_b = moments - _least_squares(normals, moments.T).T @ normals
    points, directions, twist = _meridian(x, n, used, _principal(beyond_b)[0])
    radius, misfit = _ball(points, directions, used)
    return KindFit(radius, np.hypot(twist, misfit))


def _meridian(x: Array, n: Array, used: Array, axis: Array) -> tuple[Array, Array, Array]:
    """Convert points and normals to cylindrical coordinates.

    The coordinate axis is the line of direction ``axis`` that passes closest to the normal lines.

    Returns:
        The radial and axial components ``(2, n)`` of the points, those of the normals, and the
        azimuthal components of the normals.
    """
    a = axis[:, None]
    around = cross(a, n)[:, used]
    r = x - _least_squares(np.hstack([around, a]), np.append(dot(around, x[:, used]), 0))[:, None]
    radial = unit(r - a * (axis @ r))
    points, normals = (np.array([dot(v, radial), axis @ v]) for v in (r, n))
    return points, normals, dot(n, cross(a, radial))


def _principal(vectors: Array) -> Array:
    """Return the principal directions of the vectors ``(3, n)`` as rows, the weakest first."""
    return np.linalg.eigh(vectors @ vectors.T)[1].T


def _least_squares(columns: Array, values: Array) -> Array:
    """Return the least-squares solution ``c`` of ``c · columns[:, i] = values[i]``."""
    return np.linalg.lstsq(columns.T, values, rcond=_DEGENERATE)[0]


_FITS = {"circle": _ball, "sphere": _ball, "cylinder": _cylinder, "cone": _cone, "torus": _torus}
