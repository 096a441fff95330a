"""Cell matrices, computed from reference tensors by matrix products.

A straight cell has a constant Jacobian ``J``, with the inverse ``K``. So the cell matrix of
``C ∂ˣv ∂ʸu`` is

    A[a, b] = Σ_rsm G[r, s, m] R[r, s, m, a, b],    G[r, s, m] = |det J| Σ_xy K_rx K_sy C_m[x, y].

The reference tensor ``R`` is the same for all cells: it is ``∂ʳφ_a ∂ˢφ_b`` expanded in the
orthonormal modes ``ψ_m``. The moments of the coefficient are ``C_m = Σ_q w_q C(q) ψ_m(q)``, so the
result equals that of the quadrature rule, up to round-off.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, field_of
from ..._kernels.build import SCALAR
from ..._kernels.chain import Coefficient, add_factors
from ..._pointwise import Key, Values
from ..._support import simplex
from ..._support.arrays import Array, chunks
from ..analysis.integrals import Integral
from .cells import Cells
from .integrands import CellRule, CellsAtRule, modes_at, owned_cells, rule_of

# Both limits keep the work on a chunk of cells within the processor's cache.
_POINTS_AT_ONCE = 2**14
_ENTRIES_AT_ONCE = 2**19


class _Side(NamedTuple):
    """A field of the test or the trial function, and the order of its derivative."""

    field: Field
    order: int


def add_cells(target: Cells, integrals: Sequence[Integral]) -> None:
    """Add integrals that :func:`.integrands.takes` accepts, over owned cells. Not collective."""
    msh = target.spaces[0].mesh
    entries = target.spaces[0].element.space_dimension * target.spaces[1].element.space_dimension
    # Integrals over the same cells are added to the matrix together.
    by_cells: dict[int, list[Integral]] = defaultdict(list)
    for integral in integrals:
        by_cells[id(integral.cells)].append(integral)
    for same in by_cells.values():
        cells = owned_cells(same[0], msh)
        rules = [rule_of(integral, msh.topology.dim) for integral in same]
        points = max(len(rule.arrays()[1]) for rule in rules)
        varies = any(_may_vary(integral) for integral in same)
        size = max(_POINTS_AT_ONCE // points * varies, _ENTRIES_AT_ONCE // entries)
        for part in chunks(len(cells), min(size, 4 * _ENTRIES_AT_ONCE // entries)):
            found = _matrices(target.spaces, same, rules, CellsAtRule(msh, cells[part]))
            for pair, matrices in found.items():
                target.add(cells[part], *pair, matrices)


def _may_vary(integral: Integral) -> bool:
    """Return whether an integral's coefficients depend on anything but constants."""
    return not all(isinstance(t, fem.Constant) for t in integral.program.terminals)


def _matrices(
    spaces: Sequence[fem.FunctionSpace],
    integrals: Sequence[Integral],
    rules: Sequence[CellRule],
    cells: CellsAtRule,
) -> dict[tuple[Field, Field], Array]:
    """Compute the cell matrices of each pair of fields, in the shape for :meth:`Cells.add`."""
    coefficients = defaultdict(list)
    tensors = defaultdict(list)
    for integral, rule in zip(integrals, rules, strict=True):
        for (test, trial), values in _by_sides(spaces, integral.program(cells.at(rule))).items():
            W, R = _reference(test, trial, rule, any(map(_varies, values.values())))
            coefficients[test.field, trial.field].append(_moments(test, trial, values, W))
            tensors[test.field, trial.field].append(R)
    found = {}
    count = len(cells.cells)
    for (v, u), parts in tensors.items():
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        slots, groups = _without_unused_pairs(v.width, u.width, coefficients[v, u])
        G = np.zeros((count, prod(slots), starts[-1]), dtype=SCALAR)
        for first, some in zip(starts, groups, strict=False):
            add_factors(G, first, cells.K, np.abs(cells.det), some)
        R = parts[0] if len(parts) == 1 else np.vstack(parts)
        shape = count, *slots, v.element.dim, u.element.dim
        found[v, u] = (G.reshape(-1, len(R)) @ R).reshape(shape)
    return found


def _without_unused_pairs(
    rows: int, columns: int, groups: list[list[Coefficient]]
) -> tuple[tuple[int, ...], list[list[Coefficient]]]:
    """Return the shape of the slot axes, and the coefficients with their pairs numbered to match.

    If each component couples only to itself, as in a mass matrix or a vector Laplacian, one slot
    axis is enough.
    """
    step = columns + 1
    if rows == 1 or rows != columns or any(C.pair % step for some in groups for C in some):
        return (rows, columns), groups
    return (rows,), [[C._replace(pair=C.pair // step) for C in some] for some in groups]


def _varies(value: Values) -> bool:
    """Return whether a coefficient has a separate value for each point of a cell."""
    return isinstance(value, np.ndarray) and value.shape[-1:] > (1,)


def _by_sides(
    spaces: Sequence[fem.FunctionSpace], values: dict[Key, Values]
) -> dict[tuple[_Side, _Side], dict[Key, Values]]:
    """Group the coefficients by the fields and derivative orders of the test and trial functions.

    Derivatives of a higher order than the field's degree vanish, and are dropped.
    """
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
    """Compute the moments ``C_m``. If ``W`` is ``None``, return the values at the rule's points."""
    arrays = {key: np.atleast_2d(value) for key, value in values.items()}
    found = []
    count = max(array.shape[1] for array in arrays.values())
    for (v, u), array in arrays.items():
        array = array if array.shape[1] == count else np.repeat(array, count, axis=1)
        pair = test.field.slots[v.component] * trial.field.width + trial.field.slots[u.component]
        axes = v.derivative + u.derivative
        found.append(Coefficient(array if W is None else array @ W, pair, axes))
    return found


@lru_cache(maxsize=32)
def _reference(
    test: _Side, trial: _Side, rule: CellRule, varies: bool
) -> tuple[Array | None, Array]:
    """Return ``W[q, m]``, which maps values to the moments ``C_m``, and ``R[r · s · m, a · b]``.

    ``W`` is ``None`` for a constant coefficient. It is also ``None`` if the rule has no more points
    than the product of the basis functions has modes: the values then take the place of the
    moments.
    """
    weights = rule.arrays()[1]
    degree = sum(side.field.degree - side.order for side in (test, trial))
    W = None
    if not varies:
        R = _products(test, trial, rule, weights[None])
    elif len(weights) <= simplex.dimension(test.field.tdim, degree):
        R = _products(test, trial, rule, np.diag(weights))
    else:
        exact = CellRule(*(a.tobytes() for a in simplex.quadrature(test.field.tdim, 2 * degree)))
        W = np.ascontiguousarray((modes_at(rule, degree) * weights).T)
        R = _products(test, trial, exact, modes_at(exact, degree) * exact.arrays()[1])
    return W, R.reshape(-1, R.shape[-2] * R.shape[-1])


def _products(test: _Side, trial: _Side, rule: CellRule, weights: Array) -> Array:
    """Compute ``Σ_q weights[m, q] ∂ʳφ_a(q) ∂ˢφ_b(q)``, of shape ``(r, s, m, a, b)``."""
    left, right = (
        modes_at(rule, field.degree - order).T @ field.derivatives(order)  # (r, q, nodes)
        for field, order in (test, trial)
    )
    weighted = weights[:, None] * left.transpose(0, 2, 1)[:, None]  # (r, m, a, q)
    return weighted[:, None] @ right[None, :, None]
