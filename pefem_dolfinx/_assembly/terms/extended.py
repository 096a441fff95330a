"""Contract coefficients with test functions that are extended like the trial functions.

This is the symmetric form's twin of :mod:`.contraction`. A row or a column can belong to the cell
on the other side of a wall or an interface. The nodes of that cell then follow those of the own
cell.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs_in, field_of, global_dofs
from ..._extension.points import CellPoints
from ..._kernels.extended import Table, Triple, item_matrices
from ..._pointwise import ACROSS, Values
from ..._support import simplex
from ..._support.arrays import Array, chunks
from .across import PointsAcross
from .steps import Coefficients, Spaces

JUMP = {0: -2, 1: 3}
"""Maps an argument's number to the ``Jet.number`` of its own value minus the value across.

The numbers continue those of ``ACROSS``, so a test function's is negative or zero.
"""

_ENTRIES_AT_ONCE = 2**20
# The test and the trial function share their tables.
_AS_TEST = {n: side[0] for side in ({0: 0, 1: 1}, ACROSS, JUMP) for n in side.values()}

_Tabulate = Callable[[slice, Field, int, tuple[int, ...]], Table]
"""Gives a table on some items, for a field, a ``Jet.number`` and a derivative."""


class PointTerm(NamedTuple):
    """A term at the quadrature points of some *items*, which are slivers, walls or true facets.

    Attributes:
        points: The points, assigned to the items' own cells.
        across: The same points, assigned to the cells on the other side, if there are any.
        weight: The quadrature weights, ``(items, points)``.
        values: The coefficients, each broadcastable to that shape.
    """

    points: CellPoints
    across: PointsAcross | None
    weight: Array
    values: Coefficients


class ItemMatrices(NamedTuple):
    """Dense matrices that couple two fields.

    Attributes:
        rows: The global dofs of the rows, ``(items, slots, nodes)``.
        columns: The global dofs of the columns, in the same layout.
        values: The entries, ``(items, test slots, trial slots, test nodes, trial nodes)``.
    """

    rows: Array
    columns: Array
    values: Array


def matrices(spaces: Spaces, term: PointTerm) -> Iterator[ItemMatrices]:
    """Yield the matrices of a bilinear term."""
    return _contracted(spaces, term, partial(_at_points, term), _AS_TEST)


def gram_matrices(
    spaces: Spaces, cells: CellPoints, values: Coefficients, gram: Array
) -> Iterator[ItemMatrices]:
    """Yield the matrices of a term whose coefficients are constant on each item.

    ``gram`` has the integrals of the products of two modes, ``(items, modes, modes)``. The modes
    take the place of the quadrature points, of which there are many more.
    """
    element = spaces[0].ufl_element()
    degree = max(field_of(element, v.component).degree - len(v.derivative) for v, _ in values)
    count = simplex.dimension(cells.tdim, max(degree, 0))
    identity = np.eye(count, gram.shape[1])

    def tabulate(some: slice, field: Field, number: int, derivative: tuple[int, ...]) -> Table:
        modes = gram[some, :count] if number else identity
        return Table(_expanded(field, derivative, modes, cells.K[some]), 0)

    term = PointTerm(cells, None, np.ones((len(gram), count)), values)
    return _contracted(spaces, term, tabulate, {0: 0, 1: 1})


def vectors(V: fem.FunctionSpace, term: PointTerm) -> tuple[Array, Array]:
    """Return a linear term's vectors in the own cells and in those across, ``(items, dofs)``."""
    dtype = np.result_type(np.float64, *term.values.values())
    own, across = np.zeros((2, len(term.weight), V.element.space_dimension), dtype=dtype)
    for (test,), value in term.values.items():
        field = field_of(V.ufl_element(), test.component)
        at = field.cell_dofs(np.arange(field.element.dim), field.slots[test.component])
        weighted = (value * term.weight)[:, None]
        for points, sign in _sides(term, test.number):
            moments = weighted @ _modes(points, field)  # (items, 1, modes)
            entries = _expanded(field, test.derivative, moments, points.K)[:, 0]
            (own if points is term.points else across)[:, at] += sign * entries
    return own, across


def _sides(term: PointTerm, number: int) -> list[tuple[CellPoints, float]]:
    """Return the points at which a jet takes its values, each with the sign of those values."""
    if number in (0, 1):
        return [(term.points, 1.0)]
    assert term.across is not None
    if number in ACROSS.values():
        return [(term.across, 1.0)]
    return [(term.points, 1.0), (term.across, -1.0)]


def _modes(points: CellPoints, field: Field) -> Array:
    """Tabulate the modes of a field's degree, ``(items, points, modes)``."""
    return points.table(field.degree).transpose(1, 2, 0)


def _expanded(field: Field, derivative: tuple[int, ...], modes: Array, K: Array) -> Array:
    """Turn a table of modes into that of a derivative of the basis, ``(items, points, nodes)``."""
    reference = field.derivatives(len(derivative))  # (reference derivatives, modes, nodes)
    chain = np.ones((len(K), 1))
    for axis in derivative:
        chain = (chain[:, :, None] * K[:, None, :, axis]).reshape(len(K), -1)
    return modes[..., : reference.shape[1]] @ np.tensordot(chain, reference, axes=1)


def _at_points(
    term: PointTerm, some: slice, field: Field, number: int, derivative: tuple[int, ...]
) -> Table:
    """Tabulate a jet of a field's basis at the points of some items."""
    sides = _sides(term, number)
    tables = [
        sign * _expanded(field, derivative, _modes(points, field)[some], points.K[some])
        for points, sign in sides
    ]
    first = 0 if sides[0][0] is term.points else field.element.dim
    return Table(np.concatenate(tables, axis=2), first)


def _contracted(
    spaces: Spaces, term: PointTerm, tabulate: _Tabulate, numbers: dict[int, int]
) -> Iterator[ItemMatrices]:
    """Run the kernel for each pair of fields, on a bounded number of items at a time.

    ``numbers`` maps each ``Jet.number`` to the number of its table.
    """
    by_fields: dict[tuple[Field, ...], Coefficients] = defaultdict(dict)
    for key, value in term.values.items():
        pair = [field_of(V.ufl_element(), j.component) for V, j in zip(spaces, key, strict=True)]
        if all(len(jet.derivative) <= f.degree for jet, f in zip(key, pair, strict=True)):
            by_fields[*pair][key] = value
    for (test, trial), values in by_fields.items():
        rows = _dofs(spaces[0], test, term, {v.number for v, _ in values})
        columns = _dofs(spaces[1], trial, term, {u.number for _, u in values})
        shape = test.width * trial.width, rows.shape[2], columns.shape[2]
        for some in chunks(len(rows), _ENTRIES_AT_ONCE // int(np.prod(shape))):
            table = cache(partial(tabulate, some))
            triples = [
                Triple(
                    test.slots[v.component] * trial.width + trial.slots[u.component],
                    table(test, numbers[v.number], v.derivative),
                    _on(value, some),
                    table(trial, numbers[u.number], u.derivative),
                )
                for (v, u), value in values.items()
            ]
            found = item_matrices(triples, term.weight[some], shape)
            found = found.reshape(-1, test.width, trial.width, *shape[1:])
            yield ItemMatrices(rows[some], columns[some], found)


def _on(value: Values, some: slice) -> Values:
    """Restrict a coefficient to some items."""
    has_items = isinstance(value, np.ndarray) and value.ndim == 2 and len(value) > 1
    return value[some] if has_items else value  # type: ignore[index]


def _dofs(V: fem.FunctionSpace, field: Field, term: PointTerm, numbers: set[int]) -> Array:
    """Return the global dofs ``(items, slots, nodes)`` that jets with these numbers involve."""
    cells = [global_dofs(V, dofs_in(V, term.points.cells))]
    if numbers - {0, 1}:
        assert term.across is not None
        cells.append(term.across.columns(V))
    slots, nodes = np.ogrid[: field.width, : field.element.dim]
    at = field.offset + nodes * field.width + slots
    return np.concatenate([dofs[:, at] for dofs in cells], axis=2)
