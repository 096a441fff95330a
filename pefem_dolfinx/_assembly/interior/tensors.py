"""Cell matrices from reference tensors, by matrix products.

This is what straight cells buy. With one Jacobian a cell, the matrix of ``C ∂ˣv ∂ʸu`` is

    A[a, b] = Σ_rsm G[r, s, m] R[r, s, m, a, b],    G[r, s, m] = |det J| Σ_xy K_rx K_sy C_m[x, y].

``R`` is the same for all cells: it holds ``∂ʳφ_a ∂ˢφ_b`` in the orthonormal modes ``ψ_m``. And
``C_m = Σ_q w_q C(q) ψ_m(q)``, so the result is that of the quadrature rule, to round-off.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh
from ufl import classes as c

from ..._extension.fields import Field, QuadratureField, field_of, fields, piola_fields
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._pointwise import Key, Values
from ..._support import simplex
from ..._support.arrays import Array, chunks
from ..reading.integrals import Integral
from .cells import Cells

# Both keep the work on a chunk of cells within the processor's cache.
_POINTS_AT_ONCE, _ENTRIES_AT_ONCE = 2**14, 2**18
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

    def __init__(self, msh: mesh.Mesh, cells: Array, rule: _Rule) -> None:
        self.mesh, self.cells, self.tdim, self._rule = msh, cells, msh.topology.dim, rule
        self.normal = self.local = self.s = None

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        """The points, ``(gdim, cells, points)``."""
        corners = np.ascontiguousarray(self.vertices.transpose(2, 0, 1))
        return corners @ simplex.barycentric(self._rule.arrays()[0]).T

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """A derivative of one component, ``(cells, points)``, or ``(cells, 1)`` if constant."""
        field = field_of(u.ufl_element(), component)
        if isinstance(field, QuadratureField):
            return self.nodal_values(u, component)
        if len(derivative) > field.degree:
            return np.zeros((1, 1))
        modal = self.polynomial(u, component, derivative)  # (cells, modes)
        table = _modes(self._rule, field.degree - len(derivative))
        return modal @ (table[:, :1] if len(table) == 1 else table)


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
        for part in chunks(len(cells), min(size, 8 * _ENTRIES_AT_ONCE // entries)):
            for pair, matrices in _matrices(target.spaces, same, rules, cells[part]).items():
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
    cells: Array,
) -> dict[tuple[Field, Field], Array]:
    """For each pair of fields, ``(cells, test slots, trial slots, test nodes, trial nodes)``."""
    factors, tensors = defaultdict(list), defaultdict(list)
    for integral, rule in zip(integrals, rules, strict=True):
        points = _Points(spaces[0].mesh, cells, rule)
        for (test, trial), values in _by_sides(spaces, integral.program(points)).items():
            varies = any(np.shape(value)[-1:] > (1,) for value in values.values())
            W, R = _reference(test, trial, rule, varies)
            factors[test.field, trial.field].append(_factors(points, test, trial, values, W))
            tensors[test.field, trial.field].append(R)
    found = {}
    for (v, u), parts in factors.items():
        G = parts[0] if len(parts) == 1 else np.hstack(parts)
        shape = len(cells), v.width, u.width, v.element.dim, u.element.dim
        found[v, u] = (G @ np.vstack(tensors[v, u])).reshape(shape)
    return found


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


def _factors(
    points: _Points, test: _Side, trial: _Side, values: dict[Key, Values], W: Array
) -> Array:
    """``G``, of shape ``(cells · test slots · trial slots, r · s · m)``."""
    count, tdim, order = len(points.cells), points.tdim, test.order + trial.order
    slots = test.field.width, trial.field.width
    C = np.zeros((count, *slots, *(tdim,) * order, W.shape[1]), dtype=SCALAR)
    for (v, u), value in values.items():
        at = test.field.slots[v.component], trial.field.slots[u.component]
        moments = value @ W if np.shape(value)[-1:] > (1,) else value * W.sum(0)
        np.moveaxis(C, 0, -2)[(*at, *v.derivative, *u.derivative)] += moments
    # The chain rule for all derivatives at once: (cells, reference axes, physical axes).
    chain = np.abs(points.det)[:, None, None]
    for _ in range(order):
        chain = chain[:, :, None, :, None] * points.K[:, None, :, None, :]
        chain = chain.reshape(count, chain.shape[1] * tdim, -1)
    C = C.reshape(count, slots[0] * slots[1], tdim**order, -1)
    if W.shape[1] == 1:  # one product for each cell is faster than one for each pair of slots
        G = C[..., 0] @ chain.transpose(0, 2, 1)
    else:
        G = chain[:, None] @ C if order else chain[:, None] * C
    return G.reshape(count * slots[0] * slots[1], -1)


@lru_cache(maxsize=64)
def _modes(rule: _Rule, degree: int) -> Array:
    """The orthonormal polynomials at a rule's points, ``(modes, q)``."""
    return simplex.modes(rule.arrays()[0], degree)


@lru_cache(maxsize=32)
def _reference(test: _Side, trial: _Side, rule: _Rule, varies: bool) -> tuple[Array, Array]:
    """``W[q, m]``, which takes values to the moments ``C_m``, and ``R[r · s · m, a · b]``.

    A constant has one moment. And where a rule has fewer points than the product of the basis
    functions has modes, its values stand in for the moments.
    """
    weights = rule.arrays()[1]
    degree = sum(side.field.degree - side.order for side in (test, trial))
    if not varies:
        W, R = np.ones((1, 1)), _products(test, trial, rule, weights[None])
    elif len(weights) <= simplex.dimension(test.field.tdim, degree):
        W, R = np.diag(weights), _products(test, trial, rule, np.eye(len(weights)))
    else:
        exact = _Rule(*(a.tobytes() for a in simplex.quadrature(test.field.tdim, 2 * degree)))
        W = (_modes(rule, degree) * weights).T
        R = _products(test, trial, exact, _modes(exact, degree) * exact.arrays()[1])
    return np.ascontiguousarray(W), R.reshape(-1, R.shape[-2] * R.shape[-1])


def _products(test: _Side, trial: _Side, rule: _Rule, weights: Array) -> Array:
    """``Σ_q weights[m, q] ∂ʳφ_a(q) ∂ˢφ_b(q)``, of shape ``(r, s, m, a, b)``."""
    left, right = (
        _modes(rule, field.degree - order).T @ field.derivatives(order)  # (r, q, nodes)
        for field, order in (test, trial)
    )
    weighted = weights[:, None] * left.transpose(0, 2, 1)[:, None]  # (r, m, a, q)
    return weighted[:, None] @ right[None, :, None]
