"""Add ``Σ test · C · trial`` over one batch of facets, with the C kernel."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs, field_of, global_dofs
from ..._extension.gentle import Fitted, GentlePoints
from ..._extension.points import CellPoints
from ..._kernels.facet import Group, Product, Test, Trial, add_facet_term, facet_matrices
from ..._pointwise import Jet, Key
from ..._support.arrays import Array, chunks
from ..algebra.layout import Block
from .measures import Batch

Spaces = Sequence[fem.FunctionSpace]
Target = Block | Array
"""A block of a matrix, or the array of a vector."""

Rows = dict[tuple[Any, ...], tuple[list[Product], Test]]
"""What multiplies the trial function, by test component and, for a matrix, by trial derivative."""

_ENTRIES_AT_ONCE = 2**21


def contract(
    target: Target,
    spaces: Spaces,
    batch: Batch,
    values: dict[Key, Any],
    weights: Callable[[tuple[int, ...]], list[tuple[int, Array]]] | None = None,
    *,
    scale: dict[int, Array] | None = None,
    mix: Array | None = None,
) -> None:
    """Add one term over a batch. Not collective.

    Args:
        target: What to add to.
        spaces: The test space, and for a matrix the trial space.
        batch: The facets and points.
        values: The coefficients ``C``.
        weights: The measure, for each derivative of the test function; by default the plain one.
        scale: For each test component, a factor on each facet node's row.
        mix: The combination of the facet nodes' rows that each node of the cell gets.
    """
    measure = {d: (weights or batch.plain)(d) for d in {key[0].derivative for key in values}}
    products: dict[tuple[Any, ...], list[Product]] = defaultdict(list)
    for (test, *trial), value in values.items():
        products[test.component, *trial] += (
            Product(value, weight, row) for row, weight in measure[test.derivative]
        )
    rows: Rows = {}
    for key, parts in products.items():
        field = field_of(spaces[0].ufl_element(), key[0])
        nodes, table = field.traces(batch.s, any(part.row >= field.tdim for part in parts))
        offset, factors = field.cell_dofs(0, field.slots[key[0]]), (scale or {}).get(key[0])
        rows[key] = parts, Test(nodes, table, offset, field.width, factors, mix)
    add_rows(target, spaces, batch.points, rows)


def add_rows(target: Target, spaces: Spaces, points: CellPoints, rows: Rows) -> None:
    """Multiply by the trial function at the points, if there is one, and add the result."""
    assert points.local is not None
    entities = np.column_stack([points.cells, points.local])
    if not isinstance(target, Block):
        if groups := [Group(*row, None) for row in rows.values()]:
            add_facet_term(target, spaces, entities, groups, None, None)
        return
    by_field: dict[Field, list[tuple[list[Product], Test, Jet]]] = defaultdict(list)
    for (_, jet), row in rows.items():
        field = field_of(spaces[1].ufl_element(), jet.component)
        if len(jet.derivative) <= field.degree:
            by_field[field].append((*row, jet))
    for field, parts in by_field.items():
        split = points.split(field) if isinstance(points, GentlePoints) else None
        degree = field.degree - min(len(jet.derivative) for *_, jet in parts)
        psi = points.table(degree) if split is None else split.own
        if psi is not None:
            groups = [Group(products, test, _own(field, jet)) for products, test, jet in parts]
            add_facet_term(target.local, spaces, entities, groups, psi, points.K)
        if isinstance(points, GentlePoints) and split is not None:
            for fitted in split.fitted:
                _add_fitted(target, spaces, points, field, fitted, parts)


def _own(field: Field, jet: Jet) -> Trial:
    """A derivative of the cell's own basis."""
    offset = field.cell_dofs(0, field.slots[jet.component])
    return Trial(field.derivatives(len(jet.derivative)), offset, field.width, jet.derivative)


def _add_fitted(
    target: Block,
    spaces: Spaces,
    points: GentlePoints,
    field: Field,
    fitted: Fitted,
    parts: list[tuple[list[Product], Test, Jet]],
) -> None:
    """Add the part whose trial function is the fit, with the columns of the whole patch."""
    assert points.local is not None
    parts = [part for part in parts if len(part[2].derivative) <= fitted.fit.degree]
    columns = points.fits.columns(spaces[1], field, fitted.fit)[fitted.rows]
    columns = columns.reshape(len(columns), -1)
    shape = spaces[0].element.space_dimension, columns.shape[1]
    for some in chunks(len(columns) if parts else 0, _ENTRIES_AT_ONCE // (shape[0] * shape[1])):
        at, derivatives = fitted.at[some], {jet.derivative for *_, jet in parts}
        basis = {d: fitted.fit.of_basis(field, fitted.rows[some], d) for d in derivatives}
        groups = [
            Group(
                [product.on(at) for product in products],
                test.on(at),
                Trial(basis[jet.derivative], field.slots[jet.component], field.width, None),
            )
            for products, test, jet in parts
        ]
        values = facet_matrices(field.tdim, points.local[at], shape, groups, fitted.table[:, some])
        rows = dofs(spaces[0], points.cells[at], np.arange(shape[0])[None])
        target.add(global_dofs(spaces[0], rows), columns[some], values)
