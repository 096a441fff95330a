"""Turn ``Σ test · C · trial`` over one batch of facets into steps of the C kernel."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import cache
from itertools import compress

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, PiolaField, field_of, piola_fields
from ..._extension.moments import moment_table
from ..._extension.points import CellPoints
from ..._kernels.facet import Product, Test
from ..._pointwise import ACROSS, Jet, Key, Values
from ..._support.arrays import Array
from ..families.piola import Weights, piola_weights
from .measures import Batch, Place, Tested
from .steps import Coefficients, MatrixStep, Row, Spaces, Step, steps_of, unfitted_parts


def sorted_products(
    keys: Collection[Key], measure: Callable[[int, tuple[int, ...]], Weights]
) -> dict[tuple[int, Jet | None], list[Product]]:
    """Group the coefficients by the kernel's test component and by trial derivative.

    Args:
        keys: The keys of the coefficients ``C``.
        measure: A function that returns the weights for a component and a derivative of the test
            function.
    """
    weights = {test: measure(test.component, test.derivative) for test in {key[0] for key in keys}}
    products = defaultdict(list)
    for key in keys:
        test, *trial = key
        for component, row, weight in weights[test]:
            products[component, trial[0] if trial else None].append(Product(key, weight, row))
    return products


def in_reference_components(
    values: Coefficients, spaces: Spaces, points: CellPoints, across: CellPoints | None = None
) -> Coefficients:
    """Rewrite the coefficients for the reference components of a Piola-mapped trial function."""
    if len(spaces) < 2 or not piola_fields(spaces[1].ufl_element()):
        return values
    found: Coefficients = {}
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
    """Return a function that gives the weights for a test component and derivative in ``V``."""
    of_lagrange = cache(lambda d: batch.flux[d] if tested is Tested.FLUX else batch.plain(d))

    def weights(component: int, derivative: tuple[int, ...]) -> Weights:
        if isinstance(field := field_of(V.ufl_element(), component), PiolaField):
            return piola_weights(field, batch, tested, component, derivative)
        return [(component, row, weight) for row, weight in of_lagrange(derivative)]

    return weights


def contraction(spaces: Spaces, batch: Batch, rows: list[Row]) -> Iterator[Step]:
    """Yield the steps that add a term to a vector (one space) or to a matrix (two spaces)."""
    crossing = [row.trial is not None and row.trial.number == ACROSS[1] for row in rows]
    yield from steps_of(spaces, batch.points, list(compress(rows, np.logical_not(crossing))))
    if any(crossing):  # rows whose trial function is on the other side of a cut
        assert batch.across is not None
        points = batch.points, batch.across
        for part in unfitted_parts(spaces, *points, list(compress(rows, crossing))):
            yield MatrixStep(part, spaces, *points, batch.across.columns(spaces[1]))


def own_matrices(spaces: Spaces, batch: Batch, values: Coefficients, tested: Tested) -> Array:
    """Compute a term's matrix on each facet without patch fits, ``(facets, dofs, dofs)``."""
    points = batch.points
    values = in_reference_components(values, spaces, points)
    parts = unfitted_parts(spaces, points, points, rows_of(spaces[0], batch, values, tested))
    return np.sum([part.matrices(spaces, points, points, values) for part in parts], axis=0)


def rows_of(
    V: fem.FunctionSpace,
    batch: Batch,
    keys: Collection[Key],
    tested: Tested = Tested.PLAIN,
    *,
    scale: dict[int, Array] | None = None,
    mix: Array | None = None,
) -> list[Row]:
    """Return the rows of one term over a batch: its weights and its test functions.

    Args:
        V: The test space.
        batch: The facets and points.
        keys: The keys of the coefficients ``C``, from :func:`in_reference_components`.
        tested: What replaces the test function.
        scale: For each test component, a factor on each facet node's row.
        mix: For each node of the cell, the linear combination of the facet nodes' rows that is
            added to its row.
    """
    rows = []
    scale = scale or {}
    for (component, trial), products in sorted_products(keys, _measure(V, batch, tested)).items():
        field = field_of(V.ufl_element(), component)
        nodes, table = _test_table(field, component, batch, tested, products)
        offset = field.cell_dofs(0, field.slots[component])
        test = Test(nodes, table, offset, field.width, scale.get(component), mix)
        rows.append(Row(products, test, trial))
    return rows


def _test_table(
    field: Field, component: int, batch: Batch, tested: Tested, products: list[Product]
) -> tuple[Array, Array]:
    """Return the nodes and the table of one test component, as :meth:`Field.traces` does."""
    if not isinstance(field, PiolaField):
        # A derivative across the facet involves the test functions of the whole cell.
        return field.traces(batch.s, any(product.row >= field.tdim for product in products))
    if tested is Tested.ESSENTIAL:
        moments = moment_table(field, batch.s, batch.w)[component - min(field.slots)]
        return field.facet_nodes, moments[:, :, None]
    # The components of a vector other than its trace involve the whole cell too.
    return field.along(component).traces(batch.s, batch.place is not Place.SLIVER)
