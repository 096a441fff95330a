"""A boundary term: coefficients from UFL, weights from a measure, and the one kernel."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from .._extension.fields import field_of
from .._kernels.facet import Group, Product, Test, Trial, add_facet_term
from .._pointwise import Key, Program
from .._support.arrays import Array
from .measures import Batch, Measures, Rule

Spaces = Sequence[fem.FunctionSpace]


@dataclass(frozen=True)
class Term:
    """An integrand over some facets.

    Attributes:
        program: The integrand's coefficients.
        rule: Where and how to integrate.
        index: The facets.
        flux: Whether to take ``(σ·n)·v`` in place of ``σ:∇v``.
        sign: A factor.
        normal_part: Components of the test function, of whose equations only the part along the
            normal is taken.
    """

    program: Program
    rule: Rule
    index: Array
    flux: bool = False
    sign: float = 1.0
    normal_part: tuple[int, ...] = ()

    def add_to(self, target: Any, spaces: Spaces, measures: Measures) -> None:
        """Add the term to a matrix or an array. Not collective."""
        if not self.program.outputs:
            return
        for batch in measures.batches(self.rule, self.index):
            values = self.program(batch.points)
            if self.normal_part:
                values = _along_normal(values, self.normal_part, batch.points.normal)
            if self.sign != 1:
                values = {key: self.sign * value for key, value in values.items()}
            contract(target, spaces, batch, values, batch.flux.__getitem__ if self.flux else None)


def _along_normal(values: dict[Key, Any], components: tuple[int, ...], n: Any) -> dict[Key, Any]:
    """Apply ``n nᵀ`` to the test components."""
    normal: dict[Key, Any] = defaultdict(float)
    for (test, *trial), value in values.items():
        normal[test._replace(component=0), *trial] += n[components.index(test.component)] * value
    return {
        (test._replace(component=component), *trial): n_i * value
        for (test, *trial), value in normal.items()
        for component, n_i in zip(components, n, strict=True)
    }


def contract(
    target: Any,
    spaces: Spaces,
    batch: Batch,
    values: dict[Key, Any],
    weights: Callable[[tuple[int, ...]], list[tuple[int, Array]]] | None = None,
    scale: dict[int, Array] | None = None,
) -> None:
    """Add ``Σ test · C · trial`` over one batch.

    Args:
        target: A matrix or an array.
        spaces: The test space, and for a matrix the trial space.
        batch: The facets and points.
        values: The coefficients ``C``.
        weights: The measure, for each derivative of the test function; by default the plain one.
        scale: For each test component, a factor on each facet node's row.
    """
    measure = {d: (weights or batch.plain)(d) for d in {key[0].derivative for key in values}}
    products: dict[tuple[Any, ...], list[Product]] = defaultdict(list)
    for (test, *trial), value in values.items():
        products[test.component, *trial] += (
            Product(value, weight, row) for row, weight in measure[test.derivative]
        )
    groups, degree = [], 0
    for (component, *jets), parts in products.items():
        field = field_of(spaces[0].ufl_element(), component)
        nodes, table = field.traces(batch.s, any(part.row >= field.tdim for part in parts))
        offset = field.cell_dofs(0, field.slots[component])
        row = Test(nodes, table, offset, field.width, None if scale is None else scale[component])
        column = None
        for jet in jets:
            field = field_of(spaces[1].ufl_element(), jet.component)
            offset = field.cell_dofs(0, field.slots[jet.component])
            derivatives = field.derivatives(len(jet.derivative))
            column = Trial(derivatives, offset, field.width, jet.derivative)
            degree = max(degree, field.degree - len(jet.derivative))
        if column is None or column.derivatives.size:
            groups.append(Group(parts, row, column))
    if groups:
        psi, K = (batch.points.table(degree), batch.points.K) if len(spaces) == 2 else (None, None)
        add_facet_term(target, spaces, batch.entities, groups, psi, K)
