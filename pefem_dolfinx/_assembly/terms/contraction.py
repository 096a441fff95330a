"""Add ``Σ test · C · trial`` over one batch of facets, with the C kernel."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs_in, field_of, global_dofs
from ..._extension.gentle import Fitted, GentlePoints
from ..._extension.points import CellPoints
from ..._kernels.facet import Group, Product, Test, Trial, add_facet_term, facet_matrices
from ..._pointwise import ACROSS, Jet, Key, Values
from ..._support.arrays import Array, chunks
from ..algebra.layout import Block
from .measures import Batch

Spaces = Sequence[fem.FunctionSpace]
Target = Block | Array
"""A block of a matrix, or the array of a vector."""


_ENTRIES_AT_ONCE = 2**21


class Row(NamedTuple):
    """All that one test component and one derivative of the trial function are multiplied by.

    Attributes:
        products: The coefficients, with their weights.
        test: The test functions.
        trial: That derivative, or ``None`` in a vector.
    """

    products: list[Product]
    test: Test
    trial: Jet | None


def sorted_products(
    values: dict[Key, Values], measure: Callable[[tuple[int, ...]], list[tuple[int, Array]]]
) -> dict[tuple[int, Jet | None], list[Product]]:
    """The coefficients by test component and trial derivative.

    Args:
        values: The coefficients ``C``.
        measure: For a derivative of the test function, the rows of its table and their weights.
    """
    weights = {d: measure(d) for d in {key[0].derivative for key in values}}
    products = defaultdict(list)
    for (test, *trial), value in values.items():
        for row, weight in weights[test.derivative]:
            products[test.component, trial[0] if trial else None].append(
                Product(value, weight, row)
            )
    return products


def contract(
    target: Target,
    spaces: Spaces,
    batch: Batch,
    values: dict[Key, Values],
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
    rows = []
    for (component, trial), products in sorted_products(values, weights or batch.plain).items():
        field = field_of(spaces[0].ufl_element(), component)
        # A derivative across the facet reaches the test functions of the whole cell.
        whole_cell = any(product.row >= field.tdim for product in products)
        nodes, table = field.traces(batch.s, whole_cell)
        offset, factors = field.cell_dofs(0, field.slots[component]), (scale or {}).get(component)
        rows.append(Row(products, Test(nodes, table, offset, field.width, factors, mix), trial))
    crossing = [row.trial is not None and row.trial.number == ACROSS[1] for row in rows]
    add_rows(target, spaces, batch.points, list(compress(rows, np.logical_not(crossing))))
    if any(crossing):
        assert isinstance(target, Block)
        _add_across(target, spaces, batch, list(compress(rows, crossing)))


def add_rows(target: Target, spaces: Spaces, points: CellPoints, rows: list[Row]) -> None:
    """Multiply by the trial function at the points, if there is one, and add the result."""
    assert points.local is not None
    entities = np.column_stack([points.cells, points.local])
    if not isinstance(target, Block):
        if groups := [Group(row.products, row.test, None) for row in rows]:
            add_facet_term(target, spaces, entities, groups, None, None)
        return
    for field, parts in _by_trial_field(spaces[1], rows).items():
        split = points.split(field) if isinstance(points, GentlePoints) else None
        degree = field.degree - min(len(jet.derivative) for _, jet in parts)
        modes = points.table(degree) if split is None else split.own
        if modes is not None:
            groups = [Group(row.products, row.test, _own(field, jet)) for row, jet in parts]
            add_facet_term(target.local, spaces, entities, groups, modes, points.K)
        if isinstance(points, GentlePoints) and split is not None:
            for fitted in split.fitted:
                _add_fitted(target, spaces, points, field, fitted, parts)


def _by_trial_field(V: fem.FunctionSpace, rows: list[Row]) -> dict[Field, list[tuple[Row, Jet]]]:
    """The rows with their trial derivatives, less those that vanish for the field's degree."""
    found = defaultdict(list)
    for row in rows:
        assert row.trial is not None
        field = field_of(V.ufl_element(), row.trial.component)
        if len(row.trial.derivative) <= field.degree:
            found[field].append((row, row.trial))
    return found


def _own(field: Field, jet: Jet) -> Trial:
    """A derivative of the cell's own basis."""
    offset = field.cell_dofs(0, field.slots[jet.component])
    return Trial(field.derivatives(len(jet.derivative)), offset, field.width, jet.derivative)


def _add_across(target: Block, spaces: Spaces, batch: Batch, rows: list[Row]) -> None:
    """Add the part whose trial function is that of the cells across a cut."""
    points, across = batch.points, batch.across
    assert across is not None and points.local is not None
    shape = spaces[0].element.space_dimension, spaces[1].element.space_dimension
    test_dofs = global_dofs(spaces[0], dofs_in(spaces[0], points.cells))
    for field, parts in _by_trial_field(spaces[1], rows).items():
        groups = [Group(row.products, row.test, _own(field, jet)) for row, jet in parts]
        modes = across.table(field.degree)
        values = facet_matrices(field.tdim, points.local, shape, groups, modes, across.K)
        target.add(test_dofs, across.columns(spaces[1]), values)


def _add_fitted(
    target: Block,
    spaces: Spaces,
    points: GentlePoints,
    field: Field,
    fitted: Fitted,
    parts: list[tuple[Row, Jet]],
) -> None:
    """Add the part whose trial function is the fit, with the columns of the whole patch."""
    assert points.local is not None
    parts = [(row, jet) for row, jet in parts if len(jet.derivative) <= fitted.fit.degree]
    if not parts:
        return
    derivatives = {jet.derivative for _, jet in parts}
    columns = points.fits.columns(spaces[1], field, fitted.fit)[fitted.rows]
    columns = columns.reshape(len(columns), -1)  # (facets, slots · nodes · components)
    shape = spaces[0].element.space_dimension, columns.shape[1]  # of one facet's matrix
    for some in chunks(len(columns), _ENTRIES_AT_ONCE // (shape[0] * shape[1])):
        at = fitted.at[some]
        basis = {d: fitted.fit.of_basis(field, fitted.rows[some], d) for d in derivatives}
        groups = []
        for row, jet in parts:
            trial = Trial(basis[jet.derivative], field.slots[jet.component], field.width, None)
            products = [product.on(at) for product in row.products]
            groups.append(Group(products, row.test.on(at), trial))
        values = facet_matrices(field.tdim, points.local[at], shape, groups, fitted.table[:, some])
        test_dofs = dofs_in(spaces[0], points.cells[at])
        target.add(global_dofs(spaces[0], test_dofs), columns[some], values)
