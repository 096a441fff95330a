"""Tell the kind and the radius of a face from points on it and their normals.

The class of a face's shape does not tell: a cylinder may come as a spline, as a level set or as the
facets of a curved mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, cross, dot, norm, unit

KINDS = {
    2: ("line", "circle", "other"),
    3: ("plane", "cylinder", "sphere", "cone", "torus", "other"),
}
"""By the dimension of the mesh, from the simplest to the most general."""

_EXACT, _ROUGH = 2e-3, 4e-2  # the misfit that a kind may have, over the spread of the normals
_LEVEL = 1e-3  # the normals of a plane spread by less
_MOST = 0.85  # the share of the points that a fit is made from, and that must fit a rough face
_NEARLY_ALL = 0.98  # and the share that must fit an exact one


class KindFit(NamedTuple):
    """The ``radius`` of a surface or NaN, and each point's ``misfit`` as an angle, ``(n,)``."""

    radius: float
    misfit: Array


def recognise(x: Array, n: Array, *, rough: bool) -> tuple[str, float]:
    """The simplest kind that most points fit, and its radius or NaN.

    Args:
        x: Points of the face, ``(gdim, n)``.
        n: The unit normals there.
        rough: Whether they only approximate the face, as a curved mesh does.
    """
    x = x - x.mean(1, keepdims=True)
    share = _MOST if rough else _NEARLY_ALL
    spread = _bound(norm(n - np.median(n, axis=1, keepdims=True)), share)
    if spread < _LEVEL:
        return KINDS[len(x)][0], np.nan
    size = np.abs(x).max()
    found = {}
    for kind in KINDS[len(x)][1:-1]:
        radius, misfit = _trimmed(_FITS[kind], x / size, n)
        found[kind] = size * radius, _bound(misfit, share)
        if found[kind][1] < 1e-8:
            break
    # A kind that is more general wins only if it fits far better, as a cone with a slight draft.
    least = min(misfit for _, misfit in found.values())
    limit = min((_ROUGH if rough else _EXACT) * min(spread, 1), max(5 * least, 1e-6))
    fitting = ((kind, radius) for kind, (radius, misfit) in found.items() if misfit <= limit)
    return next(fitting, ("other", np.nan))


def _bound(misfit: Array, share: float) -> float:
    """The bound that this share of the points keeps."""
    rank = int(share * len(misfit))
    return float(np.partition(misfit, rank)[rank])


def _trimmed(fit: Callable[[Array, Array, Array], KindFit], x: Array, n: Array) -> KindFit:
    """Fit again without the worst points, so that a few stray facets do no harm."""
    result = fit(x, n, np.ones(x.shape[1], dtype=bool))
    for _ in range(3):
        if result.misfit.max() < 1e-8:
            break
        result = fit(x, n, result.misfit <= _bound(result.misfit, _MOST))
    return result


def _ball(x: Array, n: Array, used: Array) -> KindFit:
    """A circle or a sphere."""
    r = x - _centre(x[:, used])
    radius = float(norm(r[:, used]).mean())
    signed = np.copysign(max(radius, 1e-12), dot(r, n)[used].sum())
    return KindFit(radius, norm(r / signed - n))


def _cylinder(x: Array, n: Array, used: Array) -> KindFit:
    """Its normals are square to the axis, and it looks like a circle from there."""
    frame = _principal(n[:, used])
    radius, misfit = _ball(frame[1:] @ x, frame[1:] @ n, used)
    return KindFit(radius, np.hypot(misfit, frame[0] @ n))


def _cone(x: Array, n: Array, used: Array) -> KindFit:
    """Its normals meet the axis, all at one angle."""
    axis = _principal(n[:, used] - n[:, used].mean(1, keepdims=True))[0]
    _, (_, slope), twist = _meridian(x, n, used, axis)
    return KindFit(np.nan, np.hypot(twist, slope - slope[used].mean()))


def _torus(x: Array, n: Array, used: Array) -> KindFit:
    """Its normals meet the axis, and its meridian is a circle, whose radius counts."""
    # A normal line meets the axis of direction a and moment b if a · (x × n) + b · n = 0.
    moments = cross(x, n)[:, used]
    normals = n[:, used]
    beyond_b = moments - _solved(normals, moments.T).T @ normals
    points, directions, twist = _meridian(x, n, used, _principal(beyond_b)[0])
    radius, misfit = _ball(points, directions, used)
    return KindFit(radius, np.hypot(twist, misfit))


def _meridian(x: Array, n: Array, used: Array, axis: Array) -> tuple[Array, Array, Array]:
    """Cylindrical coordinates around the line of this direction that the normals pass closest.

    Returns:
        The radial and axial parts ``(2, n)`` of the points, those of the normals, and the normals'
        parts around the axis.
    """
    a = axis[:, None]
    around = cross(a, n)[:, used]
    r = x - _solved(np.hstack([around, a]), np.append(dot(around, x[:, used]), 0))[:, None]
    radial = unit(r - a * (axis @ r))
    points, normals = (np.array([dot(v, radial), axis @ v]) for v in (r, n))
    return points, normals, dot(n, cross(a, radial))


def _centre(x: Array) -> Array:
    """That of the best circle or sphere, ``(gdim, 1)``, since ``|x|² = 2 c·x + const``."""
    mean = x.mean(1, keepdims=True)
    squares = dot(x - mean, x - mean)
    return mean + _solved(2 * (x - mean), squares - squares.mean())[:, None]


def _principal(vectors: Array) -> Array:
    """As rows, the directions of which the vectors ``(3, n)`` have least, more and most."""
    return np.linalg.eigh(vectors @ vectors.T)[1].T


def _solved(columns: Array, values: Array) -> Array:
    """The ``c`` that brings ``c · columns[:, i]`` closest to ``values[i]``."""
    return np.linalg.lstsq(columns.T, values, rcond=1e-10)[0]


_FITS = {"circle": _ball, "sphere": _ball, "cylinder": _cylinder, "cone": _cone, "torus": _torus}
