"""Cell matrices from reference tensors, by matrix products.

This is what straight cells buy. With one Jacobian a cell, the matrix of ``C ∂ˣv ∂ʸu`` is

    A[a, b] = Σ_rsm G[r, s, m] R[r, s, m, a, b],    G[r, s, m] = |det J| Σ_xy K_rx K_sy C_m[x, y].

``R`` is the same for all cells: it holds ``∂ʳφ_a ∂ˢφ_b`` in the orthonormal modes ``ψ_m``. And
``C_m = Σ_q w_q C(q) ψ_m(q)``, so the result is that of the quadrature rule, to round-off.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem, mesh
from ufl import classes as c

from ..._extension.fields import Field, QuadratureField, field_of, fields, piola_fields
from ..._extension.jets import own_polynomials
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._kernels.chain import Coefficient, add_factors
from ..._pointwise import Key, Values
from ..._support import simplex
from ..._support.arrays import Array, chunks
from ..reading.integrals import Integral
from .cells import Cells

# Both keep the work on a chunk of cells within the processor's cache.
_POINTS_AT_ONCE, _ENTRIES_AT_ONCE = 2**14, 2**19
_KNOWN = (
    *(fem.Function, fem.Constant, c.SpatialCoordinate, c.CellDiameter, c.CellVolume),
    *(c.MaxCellEdgeLength, c.MinCellEdgeLength, c.Circumradius),
)


def takes(integral: Integral, spaces: Sequence[fem.FunctionSpace]) -> bool:
    """Whether a bilinear integral can be taken from these tensors."""
    elements = [V.ufl_element() for V in spaces]
    if any(piola_fields(e) or any(field.real for field in fields(e)) for e in elements):
        return False
    return integral.volume and all(isinstance(t, _KNOWN) for t in integral.program.terminals)


class _Rule(NamedTuple):
    """A rule on the reference cell, as bytes, so that it can be the key of a cache."""

    points: bytes
    weights: bytes

    def arrays(self) -> tuple[Array, Array]:
        """The points ``(q, tdim)`` and the weights."""
        weights = np.frombuffer(self.weights)
        return np.frombuffer(self.points).reshape(len(weights), -1), weights


class _Side(NamedTuple):
    """A field of the test or the trial function, and the order of its derivative."""

    field: Field
    order: int


class _Points(CellPoints):
    """The same reference points in each of some cells. Only what is asked for is computed."""

    def __init__(self, msh: mesh.Mesh, cells: Array) -> None:
        self.mesh, self.cells, self.tdim = msh, cells, msh.topology.dim
        self.normal = self.local = self.s = None

    def at(self, rule: _Rule) -> Self:
        """Move on to the points of a rule."""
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
        """A derivative of one component, ``(cells, points)``, or ``(cells, 1)`` if constant."""
        field, order = field_of(u.ufl_element(), component), len(derivative)
        if isinstance(field, QuadratureField):
            return self.nodal_values(u, component)
        if order > field.degree:
            return np.zeros((1, 1))
        table = _modes(self._rule, field.degree - order)
        table = table[:, :1] if len(table) == 1 else table
        if type(field) is not Field or order > 1 or u.function_space.mesh is not self.mesh:
            return self.polynomial(u, component, derivative) @ table
        # An integrand mostly asks for all of a field's components, which cost little more than one.
        if (key := (id(u), field, order)) not in self._found:
            modal = own_polynomials(self, u, field, order)  # (cells, slots, axes, modes)
            self._found[key] = np.ascontiguousarray(modal.transpose(1, 2, 0, 3)) @ table
        return self._found[key][field.slots[component], derivative[0] if order else 0]


def add_cells(target: Cells, integrals: Sequence[Integral]) -> None:
    """Add integrals that this module :func:`takes`, over the owned cells. Not collective."""
    msh = target.spaces[0].mesh
    owned = msh.topology.index_map(msh.topology.dim).size_local
    entries = target.spaces[0].element.space_dimension * target.spaces[1].element.space_dimension
    # Integrals over the same cells are added to the matrix together.
    by_cells: dict[int, list[Integral]] = defaultdict(list)
    for integral in integrals:
        by_cells[id(integral.cells)].append(integral)
    for same in by_cells.values():
        cells = np.arange(owned) if same[0].cells is None else np.flatnonzero(same[0].cells[:owned])
        rules = [_rule_of(integral, msh.topology.dim) for integral in same]
        points = max(len(rule.arrays()[1]) for rule in rules)
        varies = any(_may_vary(integral) for integral in same)
        size = max(_POINTS_AT_ONCE // points * varies, _ENTRIES_AT_ONCE // entries)
        for part in chunks(len(cells), min(size, 4 * _ENTRIES_AT_ONCE // entries)):
            found = _matrices(target.spaces, same, rules, _Points(msh, cells[part]))
            for pair, matrices in found.items():
                target.add(cells[part], *pair, matrices)


def _may_vary(integral: Integral) -> bool:
    return not all(isinstance(t, fem.Constant) for t in integral.program.terminals)


def _rule_of(integral: Integral, tdim: int) -> _Rule:
    """The rule that FFCx would take."""
    if integral.sampling is not None:
        points, weights = integral.sampling.points, integral.sampling.weights
    else:
        points, weights = simplex.quadrature(tdim, integral.requested or integral.estimated)
    return _Rule(points.tobytes(), weights.tobytes())


def _matrices(
    spaces: Sequence[fem.FunctionSpace],
    integrals: Sequence[Integral],
    rules: Sequence[_Rule],
    cells: _Points,
) -> dict[tuple[Field, Field], Array]:
    """For each pair of fields, ``(cells, test slots, trial slots, test nodes, trial nodes)``."""
    coefficients, tensors = defaultdict(list), defaultdict(list)
    for integral, rule in zip(integrals, rules, strict=True):
        for (test, trial), values in _by_sides(spaces, integral.program(cells.at(rule))).items():
            W, R = _reference(test, trial, rule, any(map(_varies, values.values())))
            coefficients[test.field, trial.field].append(_moments(test, trial, values, W))
            tensors[test.field, trial.field].append(R)
    found, count = {}, len(cells.cells)
    for (v, u), parts in tensors.items():
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        G = np.zeros((count, v.width * u.width, starts[-1]), dtype=SCALAR)
        for first, some in zip(starts, coefficients[v, u], strict=False):
            add_factors(G, first, cells.K, np.abs(cells.det), some)
        R = parts[0] if len(parts) == 1 else np.vstack(parts)
        shape = count, v.width, u.width, v.element.dim, u.element.dim
        found[v, u] = (G.reshape(-1, len(R)) @ R).reshape(shape)
    return found


def _varies(value: Values) -> bool:
    """Whether a coefficient has a value for each point of a cell."""
    return isinstance(value, np.ndarray) and value.shape[-1:] > (1,)


def _by_sides(
    spaces: Sequence[fem.FunctionSpace], values: dict[Key, Values]
) -> dict[tuple[_Side, _Side], dict[Key, Values]]:
    """The coefficients by fields and orders, less those that vanish for a field's degree."""
    found: dict[tuple[_Side, _Side], dict[Key, Values]] = defaultdict(dict)
    for key, value in values.items():
        test, trial = (
            _Side(field_of(V.ufl_element(), jet.component), len(jet.derivative))
            for V, jet in zip(spaces, key, strict=True)
        )
        if test.order <= test.field.degree and trial.order <= trial.field.degree:
            found[test, trial][key] = value
    return found


def _moments(
    test: _Side, trial: _Side, values: dict[Key, Values], W: Array | None
) -> list[Coefficient]:
    """The coefficients ``C_m``. Without ``W`` they are the values at the rule's points."""
    arrays, found = {key: np.atleast_2d(value) for key, value in values.items()}, []
    count = max(array.shape[1] for array in arrays.values())
    for (v, u), array in arrays.items():
        array = array if array.shape[1] == count else np.repeat(array, count, axis=1)
        pair = test.field.slots[v.component] * trial.field.width + trial.field.slots[u.component]
        axes = v.derivative + u.derivative
        found.append(Coefficient(array if W is None else array @ W, pair, axes))
    return found


@lru_cache(maxsize=64)
def _modes(rule: _Rule, degree: int) -> Array:
    """The orthonormal polynomials at a rule's points, ``(modes, q)``."""
    return simplex.modes(rule.arrays()[0], degree)


@lru_cache(maxsize=32)
def _reference(test: _Side, trial: _Side, rule: _Rule, varies: bool) -> tuple[Array | None, Array]:
    """``W[q, m]``, which takes values to the moments ``C_m``, and ``R[r · s · m, a · b]``.

    A constant needs no ``W``. Nor does a rule that has fewer points than the product of the basis
    functions has modes: its values stand in for the moments.
    """
    weights = rule.arrays()[1]
    degree = sum(side.field.degree - side.order for side in (test, trial))
    W = None
    if not varies:
        R = _products(test, trial, rule, weights[None])
    elif len(weights) <= simplex.dimension(test.field.tdim, degree):
        R = _products(test, trial, rule, np.diag(weights))
    else:
        exact = _Rule(*(a.tobytes() for a in simplex.quadrature(test.field.tdim, 2 * degree)))
        W = np.ascontiguousarray((_modes(rule, degree) * weights).T)
        R = _products(test, trial, exact, _modes(exact, degree) * exact.arrays()[1])
    return W, R.reshape(-1, R.shape[-2] * R.shape[-1])


def _products(test: _Side, trial: _Side, rule: _Rule, weights: Array) -> Array:
    """``Σ_q weights[m, q] ∂ʳφ_a(q) ∂ˢφ_b(q)``, of shape ``(r, s, m, a, b)``."""
    left, right = (
        _modes(rule, field.degree - order).T @ field.derivatives(order)  # (r, q, nodes)
        for field, order in (test, trial)
    )
    weighted = weights[:, None] * left.transpose(0, 2, 1)[:, None]  # (r, m, a, q)
    return weighted[:, None] @ right[None, :, None]
