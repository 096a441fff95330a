"""Evaluate an expression where a denominator vanishes, as that of ``u[0] / r`` does on an axis.

Facets, nodes and a user's points can lie on the axis of an axisymmetric model, although no
quadrature point of a cell does. The value there is the limit along the ray from the cell's
midpoint. Where no finite limit exists, the result stays infinite or NaN.
"""

from typing import Any, TypeVar

import numpy as np
from dolfinx import fem
from ufl.classes import SpatialCoordinate

from ..._extension.fields import field_of
from ..._extension.points import CellPoints, midpoints
from ..._extension.submeshes import on_facets
from ..._pointwise import Program, Terminals, Values
from ..._support.arrays import Array, norm

Name = TypeVar("Name")
_Request = tuple[Any, int, tuple[int, ...]]  # a terminal, its flat component and its derivative

_ROUND_OFF = 1e-8  # a denominator vanishes below this fraction of its value at the cell's midpoint
_SMALL = 0.1  # a numerator may be a discretisation error below this fraction of its field's size
_SETTLED = 1e-4  # a limit exists if two extrapolations agree to this fraction of the values

# The positions along a ray: the point itself, four samples next to it, and the cell's midpoint.
_T = np.array([0.0, 1e-3, 2e-3, 3e-3, 4e-3, 1.0])
_CUBIC = np.array([4.0, -6.0, 4.0, -1.0])  # extrapolates the four samples to the point
_QUADRATIC = np.array([3.0, -3.0, 1.0, 0.0])


def with_limits(
    program: Program[Name], points: CellPoints, terminals: Terminals | None = None
) -> dict[Name, Values]:
    """Evaluate a program at some points, and take its limit where a denominator vanishes.

    Args:
        program: The expression or integrand.
        points: The points.
        terminals: The evaluator of terminals at those points, if it is not ``points`` itself.
    """
    terminals = terminals or points
    values = program(terminals)
    if not program.denominators.outputs:
        return values
    shape = points.x.shape[1:]  # (cells, points)
    singular = _vanishing(program, points, terminals)
    for value in values.values():
        singular |= ~np.isfinite(value)
    if not singular.any():
        return values

    rays = _Rays(points, terminals, singular)
    with np.errstate(all="ignore"):
        rays.remove_poles(program)
        for name, samples in rays.sample(program).items():
            limit = samples[:, :4] @ _CUBIC
            spread = np.abs(limit - samples[:, :4] @ _QUADRATIC)
            exists = np.isfinite(limit) & (spread <= _SETTLED * np.abs(samples).max(1))
            value = np.array(np.broadcast_to(values[name], shape))
            value[singular] = np.where(exists, limit, value[singular])
            values[name] = value
    return values


def _vanishing(program: Program, points: CellPoints, terminals: Terminals) -> Array:
    """Mark the points ``(cells, points)`` where a denominator is zero up to round-off.

    The coordinates of a mesh are seldom exactly zero on the axis, and the quotient of two round-off
    errors is finite but meaningless. A denominator in a conditional is left to its condition.
    """
    middle = midpoints(points.mesh, points.cells)

    def at_midpoints(*request: Any) -> Values:
        return (middle if _varies(request[0], points) else terminals)(*request)

    denominators = program.denominators.only(lambda denominator: not denominator.in_conditional)
    typical = denominators(at_midpoints)
    found = np.zeros(points.x.shape[1:], dtype=bool)
    for name, value in denominators(terminals).items():
        found |= np.abs(value) <= _ROUND_OFF * np.abs(typical[name])
    return found


def _varies(terminal: object, points: CellPoints) -> bool:
    """Return whether a terminal has values throughout the cells of the points."""
    if isinstance(terminal, fem.Function):
        return not on_facets(terminal, points.mesh)
    return isinstance(terminal, SpatialCoordinate)


class _Rays:
    """The terminals along a ray from each ``chosen`` point to the midpoint of its cell."""

    def __init__(self, points: CellPoints, terminals: Terminals, chosen: Array) -> None:
        rows = np.nonzero(chosen)[0]
        cells = points.cells[rows]
        start = points.x[:, chosen, None]  # (gdim, rays, 1)
        x = start + (midpoints(points.mesh, cells).x - start) * _T
        local = None if points.local is None else points.local[rows]
        self._along = CellPoints(points.mesh, cells, x, local=local)
        self._terminals = terminals
        self._chosen = chosen
        self._values: dict[_Request, Array] = {}  # each (rays, positions)

    def sample(self, program: Program[Name]) -> dict[Name, Array]:
        """Evaluate a program at all positions but the point itself, ``(rays, 5)``."""
        shape = self._along.x.shape[1:]
        values = program(self._terminal)
        return {name: np.broadcast_to(value, shape)[:, 1:] for name, value in values.items()}

    def remove_poles(self, program: Program) -> None:
        """Shift each function that is nearly zero at a point, if that value causes a pole there.

        A computed ``u[0]`` vanishes on the axis only up to the error of the solution. Subtracting
        that error turns ``u[0] / r`` into ``∂u[0]/∂r``, as in l'Hôpital's rule.
        """
        before = self.sample(program)
        for request, values in list(self._values.items()):
            if not (isinstance(request[0], fem.Function) and _varies(request[0], self._along)):
                continue
            error = values[:, :1] * (np.abs(values[:, :1]) <= _SMALL * self._size(*request))
            if not error.any():
                continue
            self._values[request] = values - error
            after = self.sample(program)
            # The change that a pole causes grows towards the point.
            is_pole = np.zeros(len(values), dtype=bool)
            for name, samples in after.items():
                change = np.abs(samples - before[name])
                is_pole |= ~(change[:, 0] <= 1.5 * change[:, 3]) & (change[:, 3] != 0)
            self._values[request] = values - error * is_pole[:, None]
            before = self.sample(program)

    def _size(self, u: fem.Function, component: int, derivative: tuple[int, ...]) -> Array:
        """Estimate the size of such a derivative of the whole field in each cell, ``(rays, 1)``."""
        slots = field_of(u.ufl_element(), component).slots
        along = self._along
        x = np.concatenate([along.vertices.transpose(2, 0, 1), along.x[..., -1:]], axis=2)
        probes = CellPoints(along.mesh, along.cells, x, local=along.local)  # vertices and midpoint
        values = np.array([probes.extension(u, c) for c in slots])  # (components, rays, probes)
        if derivative:
            values = values - values[..., :1]
        length = norm(along.J.swapaxes(0, 1)).max(1)
        return (np.abs(values).max((0, 2)) / length ** len(derivative))[:, None]

    def _terminal(self, *request: Any) -> Array:
        if request not in self._values:
            if _varies(request[0], self._along):
                values = self._along(*request)
            else:  # such as the normal, which keeps its value along the ray
                everywhere = np.broadcast_to(self._terminals(*request), self._chosen.shape)
                values = everywhere[self._chosen, None]
            self._values[request] = np.broadcast_to(values, self._along.x.shape[1:])
        return self._values[request]
