"""Cell vectors, computed by matrix products like the cell matrices in :mod:`.tensors`.

The cell vector of ``C ∂ˣv`` is

    b[a] = Σ_rq G[r, q] w_q ∂ʳφ_a(q),    G[r, q] = |det J| Σ_x K_rx C(q)[x].
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, field_of
from ..._kernels.build import SCALAR
from ..._kernels.chain import Coefficient, add_factors
from ..._support.arrays import Array, chunks
from ..analysis.integrals import Integral
from .cells import field_dofs
from .integrands import CellRule, CellsAtRule, modes_at, owned_cells, rule_of

_POINTS_AT_ONCE = 2**15  # keeps the values of a chunk within the processor's cache


class CellVectors:
    """Assembles the cell integrals of a linear form without FFCx. No method is collective.

    Args:
        V: The test space.
        integrals: Integrals that :func:`.integrands.takes` accepts.
    """

    def __init__(self, V: fem.FunctionSpace, integrals: Sequence[Integral]) -> None:
        self._V = V
        self._parts = []
        for integral in integrals:
            cells = owned_cells(integral, V.mesh)
            rule = rule_of(integral, V.mesh.topology.dim)
            size = max(_POINTS_AT_ONCE // len(rule.arrays()[1]), 1)
            # Each chunk caches the geometry of its cells.
            some = [CellsAtRule(V.mesh, cells[part]) for part in chunks(len(cells), size)]
            self._parts.append((integral, rule, some))

    def add_to(self, target: Array) -> None:
        """Add the vectors of the owned cells to an array with one entry for each local dof."""
        for integral, rule, some in self._parts:
            for cells in some:
                for field, vectors in self._vectors(integral, rule, cells):
                    dofs = field_dofs(self._V, field, cells.cells)
                    np.add.at(target, dofs.ravel(), vectors.ravel())

    def _vectors(
        self, integral: Integral, rule: CellRule, cells: CellsAtRule
    ) -> Iterator[tuple[Field, Array]]:
        """Yield cell vectors ``(cells · slots, nodes)`` for each field and order of derivative."""
        values = integral.program(cells.at(rule))
        count = len(rule.arrays()[1])
        cells.at(rule)  # frees the cached values at the points
        groups: dict[tuple[Field, int], list[Coefficient]] = defaultdict(list)
        for (v,), value in values.items():
            field = field_of(self._V.ufl_element(), v.component)
            array = np.atleast_2d(value)
            array = np.broadcast_to(array, (len(array), count))
            slot = field.slots[v.component]
            groups[field, len(v.derivative)].append(Coefficient(array, slot, v.derivative))
        for (field, order), coefficients in groups.items():
            if order <= field.degree:
                R = _reference(field, order, rule)
                G = np.zeros((len(cells.cells), field.width, len(R)), dtype=SCALAR)
                add_factors(G, 0, cells.K, np.abs(cells.det), coefficients)
                yield field, G.reshape(-1, len(R)) @ R


@lru_cache(maxsize=32)
def _reference(field: Field, order: int, rule: CellRule) -> Array:
    """Return the reference tensor ``w_q ∂ʳφ_a(q)``, of shape ``(r · q, a)``."""
    weighted = modes_at(rule, field.degree - order) * rule.arrays()[1]
    return (weighted.T @ field.derivatives(order)).reshape(-1, field.element.dim)
