"""Slip conditions: ``P = n nᵀ``."""

import numpy.typing as npt
from dolfinx import fem

from ..._extension.points import CellPoints
from ..._pointwise import Values
from ..._support.arrays import Array
from .condition import BoundaryCondition, DirectionalCondition
from .values import GivenValue


class Slip(DirectionalCondition):
    """The normal component is given, as a scalar."""

    name = "slipbc"

    def value_shape(self) -> tuple[int, ...]:
        return ()

    def projector(self, n: Array) -> Array:
        return n[:, None] * n

    def target(self, points: CellPoints) -> list[Values]:
        assert points.normal is not None
        (normal_component,) = self.value.at(points)
        return list(normal_component * points.normal)


def slipbc(value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace) -> BoundaryCondition:
    """The condition ``E u(η)·n = value(η)``. The tangential traction stays natural. Collective.

    Args:
        value: The outward normal component, a scalar in any form that :func:`dirichletbc` takes.
            On an interface, the normal is that of the side ``"+"``.
        facets: Indices of exterior facets.
        V: A space of vectors, or such a subspace.
    """
    return BoundaryCondition(Slip(value, facets, V))
