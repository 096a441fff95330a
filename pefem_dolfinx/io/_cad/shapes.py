"""Copy one face or edge of a gmsh model, as an analytic shape if its sample points lie on one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, cross, dot, norm, perpendicular, unit
from ...geometry import Shape, Torus
from ...geometry._chart import Chart, grid
from ...geometry._cone import Cone
from ...geometry._edges import line_or_ring
from ...geometry._parametric import Parametric
from ...geometry._recognise import Plane, distance, flatness, round_shape
from ...geometry._shape import Named
from .._gmsh.session import Model

_OVERHANG = 0.05
_ALONG_AN_EDGE = np.linspace(0, 1, 64)[None] ** 1.1  # uneven, to avoid aliasing with knots


class Edge(NamedTuple):
    """A curve in space, and points ``(3, n)`` on it from end to end."""

    shape: Shape
    samples: Array


def copy_edge(model: Model, tag: int, scale: float) -> Edge:
    """Copy a curve of a 3D model, with lengths multiplied by ``scale``."""
    function = parametrisation(model, 3, 1, tag, scale)
    x = function(_ALONG_AN_EDGE)
    exact = line_or_ring(x, _round_off(x))
    return Edge(exact or _charted(function, 1, "CAD edge", tag), x)


def copy_face(model: Model, dim: int, tag: int, scale: float) -> Shape:
    """Copy a face of a model of dimension ``dim``, with lengths multiplied by ``scale``.

    A face that is not recognised as an analytic shape is approximated by a ``Chart``.
    """
    kind = model.getType(dim - 1, tag)
    if kind == "Plane":
        curves = model.getAdjacencies(2, tag)[1].tolist()
        t = np.linspace(0, 1, 5)[None]
        return Plane(np.hstack([parametrisation(model, 3, 1, c, scale)(t) for c in curves]))
    function = parametrisation(model, dim, dim - 1, tag, scale)
    uneven_steps = np.linspace(0.01, 0.99, 200 if dim == 2 else 24) ** 1.1
    t = grid([uneven_steps] * (dim - 1))  # (dim - 1, samples)
    x = function(t)  # (3, samples)
    tolerance = _round_off(x)
    if flatness(x[:dim]) <= tolerance:
        return Plane(x[:dim])
    name = f"CAD {kind.lower()}".replace("unknown", "surface" if dim == 3 else "curve")
    revolved = _of_revolution(model, tag, kind, scale) if kind in ("Cone", "Torus") else None
    if revolved and distance(revolved, x).max() <= tolerance:
        return Named(revolved, name)
    tangents = np.array([function(t + 1e-6 * e[:, None]) - x for e in np.eye(dim - 1)])
    normals = unit(perpendicular(tangents))
    if exact := round_shape(x[:dim], normals[:dim], tolerance):
        return exact
    return _charted(function, dim - 1, name, tag)


def _charted(function: Callable[[Array], Array], dim: int, name: str, tag: int) -> Shape:
    """Approximate a parametrised entity by a ``Chart``. On failure, name the entity."""
    try:
        return Parametric(Chart(function, dim), name, _OVERHANG)
    except ValueError:
        raise ValueError(
            f"The {name} {tag} of the file is not finite and piecewise smooth. Rebuild it in your "
            "CAD program, or split it into smooth parts."
        ) from None


def _round_off(x: Array) -> float:
    """Return the distance by which round-off may move points ``(3, n)`` off an analytic shape."""
    return 1e-12 * np.ptp(x, axis=1).max() + 1e-14 * np.abs(x).max()


def _of_revolution(model: Model, tag: int, kind: str, scale: float) -> Shape | None:
    """Reconstruct an OpenCASCADE cone or torus, or return ``None`` if it is degenerate.

    The shape is computed from two full circles along the face's first parameter.
    """
    (_, low), (_, high) = model.getParametrizationBounds(2, tag)
    levels = [0.0, np.pi / 2] if kind == "Torus" else [(low + high) / 2, high]
    uv = grid([np.arange(4) * np.pi / 2, np.array(levels)])
    x = scale * np.reshape(model.getValue(2, tag, uv.T.ravel()), (4, 2, 3)).T  # (3, levels, 4)
    centers = x.mean(2)
    spokes = x - centers[..., None]
    radii = norm(spokes).mean(1)
    axis = unit(cross(spokes[:, 0, :1], spokes[:, 0, 1:2]))
    rise = float(dot(centers[:, 1] - centers[:, 0], axis[:, 0]))
    if not (radii[0] > 0 and abs(rise) > 0 and radii[0] != radii[1]):
        return None
    if kind == "Cone":
        return Cone(centers[:, :1], axis, radii[0], (radii[1] - radii[0]) / rise)
    # The outer equator, and the circle on top of the tube.
    return Torus(centers[:, 0], axis[:, 0], radii[1], abs(rise)) if radii[1] > 0 else None


def parametrisation(
    model: Model, gdim: int, dim: int, tag: int, scale: float
) -> Callable[[Array], Array]:
    """Return the parametrisation of an entity over the unit interval or square.

    The returned function maps parameters ``(dim, n)`` to points ``(3, n)``.
    """
    low, high = (np.array(end)[:, None] for end in model.getParametrizationBounds(dim, tag))
    # The built-in kernel maps a three-sided surface from the triangle v ≤ u.
    triangle = (
        dim == 2
        and model.getType(2, tag) == "Surface"
        and len(model.getAdjacencies(2, tag)[1]) == 3
    )

    def function(t: Array) -> Array:
        t = np.array([t[0], t[0] * t[1]]) if triangle else t
        x = model.getValue(dim, tag, (low * (1 - t) + high * t).T.ravel())
        x = scale * np.reshape(x, (-1, 3)).T
        x[gdim:] = 0
        return x

    return function
