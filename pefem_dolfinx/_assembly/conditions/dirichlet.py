"""Dirichlet conditions: ``P`` is the identity."""

from dataclasses import replace

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._extension.fields import Field, node_points, piola_fields
from ..terms.measures import Rule
from .condition import BoundaryCondition, Condition
from .values import GivenValue


class Weak(Condition):
    """``∫ (E u(η) − g(η)) v = 0`` for the traces ``v`` of the space."""

    def check_space(self) -> None:
        """Any continuous space will do."""


class Nodal(Condition):
    """The same integral, with the nodes as its quadrature points."""

    def check_space(self) -> None:
        if self.V.mesh.geometry.dim == 3:
            raise ValueError('enforce="nodal" is for 2D meshes only. Use enforce="weak" in 3D.')
        if piola_fields(self.V.ufl_element()):
            raise ValueError('enforce="nodal" needs Lagrange elements. Use enforce="weak".')

    def rule(self, field: Field) -> Rule:
        along_edge = node_points(field)[0, :, 0]
        return replace(super().rule(field), nodes=tuple(np.round(along_edge, 15).tolist()))


def dirichletbc(
    value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace, *, enforce: str = "weak"
) -> BoundaryCondition:
    """The condition ``E u(η) = value(η)`` on the true boundary. Collective.

    Of an H(curl) field it holds the tangential part, and of an H(div) field the normal part. The
    value is the whole vector in both cases.

    Args:
        value: A number, an array, a ``Constant``, a ``Function``, a UFL expression, or a callable
            on points of shape ``(3, n)``. It needs to be right on the true boundary only; a
            ``Function`` is extended from the boundary cells, so all their dofs count.
        facets: Indices of exterior facets, not of dofs. Where conditions overlap, the last holds.
        V: The space, or a subspace.
        enforce: ``"weak"`` tests the condition against the traces of the space. ``"nodal"``, in
            2D only, imposes it at the boundary nodes.
    """
    if enforce not in ("weak", "nodal"):
        raise ValueError(f'enforce must be "weak" or "nodal", not {enforce!r}.')
    return BoundaryCondition((Weak if enforce == "weak" else Nodal)(value, facets, V))
