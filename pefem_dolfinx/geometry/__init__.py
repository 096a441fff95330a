"""Shapes that describe a true boundary.

A shape projects points onto a curve or a surface, and returns the normals there. It does not depend
on a mesh. The outward direction is taken from the mesh, so the sign of a shape's normals does not
matter, and a hole is described like any other wall.

Creating a shape and calling its ``project`` method are not collective.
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
