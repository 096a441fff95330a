"""Shapes as plain dicts of numbers, text and arrays, for saved files.

The names of the kinds and of their entries belong to the file format, and must never change.
"""

from typing import Any

from ._chart import Chart
from ._cone import Cone
from ._edges import Line, Ring
from ._exact import Circle, Cylinder, Ellipse, Ellipsoid, Sphere, Torus
from ._fitted import FittedSurface
from ._parametric import Parametric, ParametricCurve
from ._recognise import Plane
from ._shape import Named, Shape

_ROUND = {"center": "_center", "radius": "_radius"}
_ELLIPTIC = {"center": "_center", "semi_axes": "_semi_axes"}
_TORUS = {"center": "_center", "axis": "_axis", "major": "_major", "minor": "_minor"}
_CHART = {name: name for name in ("dim", "size", "tolerance", "breaks")}
_PARAMETRIC = {"chart": "_chart", "name": "_name", "periodic": "_periodic", "overhang": "_overhang"}

# For each kind, its class, and the attribute that each entry stands for.
_KINDS: dict[str, tuple[type, dict[str, str]]] = {
    "circle": (Circle, _ROUND),
    "sphere": (Sphere, _ROUND),
    "ellipse": (Ellipse, _ELLIPTIC),
    "ellipsoid": (Ellipsoid, _ELLIPTIC),
    "cylinder": (Cylinder, {"point": "_point", "axis": "_axis", "radius": "_radius"}),
    "torus": (Torus, _TORUS),
    "cone": (Cone, {"point": "point", "axis": "axis", "radius": "_radius", "angle": "_angle"}),
    "plane": (Plane, {"origin": "_origin", "normal": "_normal"}),
    "line": (Line, {"point": "_point", "direction": "_direction", "ends": "_ends"}),
    "ring": (Ring, _ROUND | {"axis": "_axis"}),
    "chart": (Chart, _CHART | {"coefficients": "_coefficients"}),
    "parametric": (Parametric, _PARAMETRIC),
    "parametric curve": (ParametricCurve, {"curve": "_curve"}),
    "named": (Named, {"shape": "_shape", "name": "_name"}),
    "fitted": (FittedSurface, {"x": "_x", "normals": "_normals"}),
}
_KIND_OF = {cls: kind for kind, (cls, _) in _KINDS.items()}


def is_plain(shape: Shape) -> bool:
    """Return whether a shape consists of data alone, and calls no code of the user's."""
    return type(shape) in _KIND_OF


def to_plain(item: Any) -> Any:
    """Describe a shape for which :func:`is_plain` holds."""
    if type(item) not in _KIND_OF:
        return item
    kind = _KIND_OF[type(item)]
    entries = _KINDS[kind][1]
    return {"kind": kind} | {key: to_plain(getattr(item, name)) for key, name in entries.items()}


def from_plain(item: Any) -> Any:
    """Create the shape that :func:`to_plain` has described."""
    if not isinstance(item, dict):
        return item
    cls, entries = _KINDS[item["kind"]]
    if cls is FittedSurface:  # its fits are far larger than the points that they follow from
        return FittedSurface(item["x"], item["normals"])
    shape: Any = object.__new__(cls)
    vars(shape).update({name: from_plain(item[key]) for key, name in entries.items()})
    return shape
