"""Add ``Σ test · C · trial`` over one batch of facets, with the C kernel."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, PiolaField, dofs_in, field_of, global_dofs, piola_fields
from ..._extension.gentle import Fitted, GentlePoints
from ..._extension.moments import moment_table
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._kernels.facet import Group, Product, Test, Trial, add_facet_term, facet_matrices
from ..._pointwise import ACROSS, Jet, Key, Values
from ..._support.arrays import Array, chunks
from ..algebra.layout import Block
from ..families.piola import Weights, piola_weights
from .measures import Batch, Place, Tested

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
    values: dict[Key, Values], measure: Callable[[int, tuple[int, ...]], Weights]
) -> dict[tuple[int, Jet | None], list[Product]]:
    """The coefficients by the kernel's test component and by trial derivative.

    Args:
        values: The coefficients ``C``.
        measure: The weights for a component of the test function and its derivative.
    """
    weights = {
        test: measure(test.component, test.derivative) for test in {key[0] for key in values}
    }
    products = defaultdict(list)
    for (test, *trial), value in values.items():
        for component, row, weight in weights[test]:
            products[component, trial[0] if trial else None].append(Product(value, weight, row))
    return products


def in_reference_components(
    values: dict[Key, Values], spaces: Spaces, points: CellPoints, across: CellPoints | None = None
) -> dict[Key, Values]:
    """The coefficients for the reference components of a Piola-mapped trial function."""
    if len(spaces) < 2 or not piola_fields(spaces[1].ufl_element()):
        return values
    found: dict[Key, Values] = {}
    for (test, trial), value in values.items():
        field = field_of(spaces[1].ufl_element(), trial.component)
        factors: dict[int, Values] = {trial.component: 1.0}
        if isinstance(field, PiolaField):
            cells = across if across is not None and trial.number == ACROSS[1] else points
            row = cells.piola(field)[:, trial.component - min(field.slots)]
            factors = dict(zip(field.slots, row.T[..., None], strict=True))
        for component, factor in factors.items():
            key = test, trial._replace(component=component)
            found[key] = found.get(key, 0.0) + factor * value
    return found


def _measure(V: fem.FunctionSpace, batch: Batch, tested: Tested) -> Callable[..., Weights]:
    """The weights of a test function of ``V``."""
    of_lagrange = cache(lambda d: batch.flux[d] if tested is Tested.FLUX else batch.plain(d))

    def weights(component: int, derivative: tuple[int, ...]) -> Weights:
        if isinstance(field := field_of(V.ufl_element(), component), PiolaField):
            return piola_weights(field, batch, tested, component, derivative)
        return [(component, row, weight) for row, weight in of_lagrange(derivative)]

    return weights


def contract(
    target: Target,
    spaces: Spaces,
    batch: Batch,
    values: dict[Key, Values],
    tested: Tested = Tested.PLAIN,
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
        tested: See :class:`Tested`.
        scale: For each test component, a factor on each facet node's row.
        mix: The combination of the facet nodes' rows that each node of the cell gets.
    """
    rows = _rows(spaces, batch, values, tested, scale or {}, mix)
    crossing = [row.trial is not None and row.trial.number == ACROSS[1] for row in rows]
    add_rows(target, spaces, batch.points, list(compress(rows, np.logical_not(crossing))))
    if any(crossing):
        assert isinstance(target, Block)
        _add_across(target, spaces, batch, list(compress(rows, crossing)))


def own_matrices(spaces: Spaces, batch: Batch, values: dict[Key, Values], tested: Tested) -> Array:
    """What :func:`contract` adds for cells that take no fit: ``(facets, dofs, dofs)``."""
    rows = _rows(spaces, batch, values, tested, {}, None)
    return _matrices(spaces, batch.points, batch.points, rows)


def _rows(
    spaces: Spaces,
    batch: Batch,
    values: dict[Key, Values],
    tested: Tested,
    scale: dict[int, Array],
    mix: Array | None,
) -> list[Row]:
    values, rows = in_reference_components(values, spaces, batch.points, batch.across), []
    found = sorted_products(values, _measure(spaces[0], batch, tested))
    for (component, trial), products in found.items():
        field = field_of(spaces[0].ufl_element(), component)
        nodes, table = _test_table(field, component, batch, tested, products)
        offset = field.cell_dofs(0, field.slots[component])
        test = Test(nodes, table, offset, field.width, scale.get(component), mix)
        rows.append(Row(products, test, trial))
    return rows


def _test_table(
    field: Field, component: int, batch: Batch, tested: Tested, products: list[Product]
) -> tuple[Array, Array]:
    """As :meth:`Field.traces`."""
    if not isinstance(field, PiolaField):
        # A derivative across the facet reaches the test functions of the whole cell,
        return field.traces(batch.s, any(product.row >= field.tdim for product in products))
    if tested is Tested.ESSENTIAL:
        moments = moment_table(field, batch.s, batch.w)[component - min(field.slots)]
        return field.facet_nodes, moments[:, :, None]
    # and so does the part of a vector that is not its trace.
    return field.along(component).traces(batch.s, batch.place is not Place.SLIVER)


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
    return Trial(
        field.along(jet.component).derivatives(len(jet.derivative)),
        offset,
        field.width,
        jet.derivative,
    )


def _add_across(target: Block, spaces: Spaces, batch: Batch, rows: list[Row]) -> None:
    """Add the part whose trial function is that of the cells across a cut."""
    assert batch.across is not None
    test_dofs = global_dofs(spaces[0], dofs_in(spaces[0], batch.points.cells))
    values = _matrices(spaces, batch.points, batch.across, rows)
    target.add(test_dofs, batch.across.columns(spaces[1]), values)


def _matrices(spaces: Spaces, test: CellPoints, trial: CellPoints, rows: list[Row]) -> Array:
    """Each facet's matrix between two cells, ``(facets, test dofs, trial dofs)``."""
    assert test.local is not None
    shape = spaces[0].element.space_dimension, spaces[1].element.space_dimension
    values = np.zeros((len(test.local), *shape), dtype=SCALAR)
    for field, parts in _by_trial_field(spaces[1], rows).items():
        groups = [Group(row.products, row.test, _own(field, jet)) for row, jet in parts]
        modes = trial.table(field.degree)
        values += facet_matrices(field.tdim, test.local, shape, groups, modes, trial.K)
    test.orient(spaces[0], values)
    transposed = values.transpose(0, 2, 1).copy()
    trial.orient(spaces[1], transposed)
    return transposed.transpose(0, 2, 1)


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
        points.orient(spaces[0], values, at)
        test_dofs = dofs_in(spaces[0], points.cells[at])
        target.add(global_dofs(spaces[0], test_dofs), columns[some], values)
