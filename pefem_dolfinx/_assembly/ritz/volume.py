"""The ``dx`` integrals of a form over the cells and the slivers, for all pairs of ``n`` functions.

The quadrature is applied to the products of the basis polynomials, and not to the functions. So the
work at the many points of a sliver does not grow with ``n``.
"""

from collections.abc import Sequence

import numpy as np

from ..._extension.jets import Jets
from ..._pointwise import Jet
from ..._support.arrays import Array, chunks
from ..interior.integrands import CellsAtRule, modes_at, owned_cells, rule_of
from ..terms.measures import Measures, Place, Rule
from .integrand import BlockIntegral, Integrand, at_facets
from .polynomials import Polynomials, Span

_SLIVER_DEGREE = 6  # the highest degree for which ``integrate`` refines its rule in the slivers


def over_cells(parts: Sequence[BlockIntegral], span: Span) -> Array:
    """Integrate over the owned cells, with the rule of the assembly. Not collective."""
    msh = span.mesh
    total = span.zeros()
    for part in parts:
        rule = rule_of(part.integral, msh.topology.dim)
        table = modes_at(rule, span.degree).T
        weights = rule.arrays()[1]
        cells = owned_cells(part.integral, msh)
        for some in chunks(len(cells), span.points_at_once // max(table.shape)):
            points = CellsAtRule(msh, cells[some]).at(rule)
            volume = np.abs(points.det)[:, None]
            integrand: Integrand = {key: volume * C for key, C in part(points).items()}
            total += _integral(integrand, span.in_cells(cells[some]), table, weights)
    return total


def over_slivers(
    forms: Sequence[Sequence[BlockIntegral]], span: Span, measures: Measures
) -> list[Array]:
    """Integrate several forms over the slivers, which share their tables. Not collective."""
    totals = [span.zeros() for _ in forms]
    rule = Rule(Place.SLIVER, max(span.degree, _SLIVER_DEGREE), 2 * span.degree, patch_fitted=False)
    for batch in measures.batches(rule, np.flatnonzero(measures.moved)):
        polynomials = span.in_cells(batch.points.cells)
        table = batch.points.table(span.degree).transpose(1, 2, 0)
        terminals = Jets(batch.points)
        for total, parts in zip(totals, forms, strict=True):
            integrand = at_facets(parts, batch.index, terminals)
            total += _integral(integrand, polynomials, table, batch.weight)
    return totals


def _integral(
    integrand: Integrand, polynomials: Polynomials, table: Array, weights: Array
) -> Array | float:
    """Return ``Σ ∫ C ∂u conj(∂v)`` over some cells, with ``v`` by row and ``u`` by column.

    Args:
        integrand: The coefficients ``C``, each broadcastable to ``(cells, points)``.
        polynomials: The functions.
        table: The basis at the points, ``(cells, points, basis)``.
        weights: The quadrature weights, ``(cells, points)``. If they and the table are the same in
            all cells, both may lack the first axis.
    """
    count, _, size, n = polynomials.coefficients.shape
    used = max((polynomials.of(jet).shape[1] for key in integrand for jet in key), default=size)
    table = table[..., :used]
    weighted = (weights[..., None] * table).swapaxes(-1, -2)
    gram = weighted @ table
    # For each test derivative, the integrals of its factor against the basis: (cells, basis, n).
    moments: dict[Jet, Array] = {}
    for (v, u), C in integrand.items():
        C = np.atleast_2d(C)
        trial = polynomials.of(u)
        rows = polynomials.of(v).shape[1]
        columns = trial.shape[1]
        if C.shape[1] == 1:
            products = C[:, :, None] * gram[..., :rows, :columns]
        else:
            products = (C[:, None] * weighted[..., :rows, :]) @ table[..., :columns]
        moments[v] = moments.get(v, 0.0) + products @ trial
    return sum(
        polynomials.of(v).reshape(count * m.shape[1], n).conj().T @ m.reshape(count * m.shape[1], n)
        for v, m in moments.items()
    )
