"""Conditions on the tangential part: ``P = I − n nᵀ``."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._support.arrays import Array
from .condition import BoundaryCondition, DirectionalCondition
from .values import GivenValue


class Tangential(DirectionalCondition):
    """A whole vector is given, and its normal component is ignored."""

    name = "tangentialbc"

    def projector(self, n: Array) -> Array:
        return np.eye(len(n))[:, :, None, None] - n[:, None] * n


def tangentialbc(
    value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace
) -> BoundaryCondition:
    """The condition ``E u(η) × n = value(η) × n``. The normal traction stays natural. Collective.

    Args:
        value: A vector, in any form that :func:`dirichletbc` takes. Its normal component is
            ignored.
        facets: Indices of exterior facets.
        V: A space of vectors, or such a subspace.
    """
    return BoundaryCondition(Tangential(value, facets, V))
