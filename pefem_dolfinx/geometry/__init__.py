"""Shapes that describe a true boundary.

A shape knows points and normals, and nothing of meshes. The outward side is taken from the mesh,
so the sign of a shape's normals does not matter, and a hole needs no flag.
"""

from ._exact import Circle, Cylinder, Ellipse, Ellipsoid, Sphere, Torus
from ._levelset import LevelSet
from ._parametric import ParametricCurve
from ._shape import Shape

__all__ = [
    "Circle",
    "Cylinder",
    "Ellipse",
    "Ellipsoid",
    "LevelSet",
    "ParametricCurve",
    "Shape",
    "Sphere",
    "Torus",
]
