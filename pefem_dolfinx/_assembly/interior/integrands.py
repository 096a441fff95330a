"""Evaluation of integrands at the quadrature points of the straight cells, without FFCx."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem, mesh
from ufl import classes as c

from ..._extension.fields import Field, QuadratureField, field_of, fields, piola_fields
from ..._extension.jets import own_polynomials
from ..._extension.points import CellPoints
from ..._support import simplex
from ..._support.arrays import Array
from ..analysis.integrals import Integral

_KNOWN = (
    *(fem.Function, fem.Constant, c.SpatialCoordinate, c.CellDiameter, c.CellVolume),
    *(c.MaxCellEdgeLength, c.MinCellEdgeLength, c.Circumradius),
)


def takes(integral: Integral, spaces: Sequence[fem.FunctionSpace]) -> bool:
    """Return whether an integral with these argument spaces can be assembled without FFCx."""
    elements = [V.ufl_element() for V in spaces]
    if any(piola_fields(e) or any(field.real for field in fields(e)) for e in elements):
        return False
    scheme = integral.parts[0].metadata().get("quadrature_rule", "default")
    if scheme != "default" and integral.sampling is None:  # only FFCx knows the rule's points
        return False
    return integral.volume and all(isinstance(t, _KNOWN) for t in integral.program.terminals)


class CellRule(NamedTuple):
    """A quadrature rule on the reference cell, stored as bytes so that it can be a cache key."""

    points: bytes
    weights: bytes

    def arrays(self) -> tuple[Array, Array]:
        """Return the points ``(q, tdim)`` and the weights."""
        weights = np.frombuffer(self.weights)
        return np.frombuffer(self.points).reshape(len(weights), -1), weights


class CellsAtRule(CellPoints):
    """The points of one quadrature rule in each of some cells. Values are computed on demand."""

    def __init__(self, msh: mesh.Mesh, cells: Array) -> None:
        self.mesh = msh
        self.cells = cells
        self.tdim = msh.topology.dim
        self.normal = self.local = self.s = None

    def at(self, rule: CellRule) -> Self:
        """Switch to the points of a rule, discard the cached values, and return ``self``."""
        self._rule = rule
        self._found: dict[tuple[int, Field, int], Array] = {}
        self.__dict__.pop("x", None)
        return self

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        """The points, ``(gdim, cells, points)``."""
        corners = np.ascontiguousarray(self.vertices.transpose(2, 0, 1))
        return corners @ simplex.barycentric(self._rule.arrays()[0]).T

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """Evaluate a derivative of one component of ``u``.

        The result has the shape ``(cells, points)``, or ``(cells, 1)`` if it is constant in a cell.
        """
        field = field_of(u.ufl_element(), component)
        order = len(derivative)
        if isinstance(field, QuadratureField):
            return self.nodal_values(u, component)
        if order > field.degree:
            return np.zeros((1, 1))
        table = modes_at(self._rule, field.degree - order)
        table = table[:, :1] if len(table) == 1 else table
        if type(field) is not Field or order > 1 or u.function_space.mesh is not self.mesh:
            return self.polynomial(u, component, derivative) @ table
        # Evaluate all components at once: an integrand usually needs them all, and they cost
        # little more than one.
        if (key := (id(u), field, order)) not in self._found:
            modal = own_polynomials(self, u, field, order)  # (cells, slots, axes, modes)
            self._found[key] = np.ascontiguousarray(modal.transpose(1, 2, 0, 3)) @ table
        return self._found[key][field.slots[component], derivative[0] if order else 0]


def owned_cells(integral: Integral, msh: mesh.Mesh) -> Array:
    """Return the owned cells in the subdomain of an integral."""
    owned = msh.topology.index_map(msh.topology.dim).size_local
    return np.arange(owned) if integral.cells is None else np.flatnonzero(integral.cells[:owned])


def rule_of(integral: Integral, tdim: int) -> CellRule:
    """Return the quadrature rule that FFCx would use for an integral."""
    if integral.sampling is not None:
        points = integral.sampling.points
        weights = integral.sampling.weights
    else:
        points, weights = simplex.quadrature(tdim, integral.requested or integral.estimated)
    return CellRule(points.tobytes(), weights.tobytes())


@lru_cache(maxsize=64)
def modes_at(rule: CellRule, degree: int) -> Array:
    """Tabulate the orthonormal polynomials at the points of a rule, ``(modes, q)``."""
    return simplex.modes(rule.arrays()[0], degree)
