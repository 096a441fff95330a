"""A boundary term whose integrand is known at the points of an inexact rule alone.

Each sample stands for a polynomial ℓ. So the term is a sum over the samples, and the test
function's table holds the integrals of ℓ against it.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from ..._extension.fields import Field, field_of
from ..._extension.points import CellPoints
from ..._kernels.facet import Product, Test
from ..._pointwise import Key
from ..._support import simplex
from ..._support.arrays import Array
from ..reading.sampling import Sampling
from .contraction import Rows, Spaces, Target, add_rows
from .measures import Batch


class SampledBatch:
    """A batch, seen from the samples in its cells.

    Attributes:
        points: The samples.
    """

    def __init__(self, batch: Batch, sampling: Sampling) -> None:
        self._batch, self._sampling, at = batch, sampling, batch.points
        x = (simplex.barycentric(sampling.points) @ at.vertices).transpose(2, 0, 1)
        self.points = CellPoints(at.mesh, at.cells, x, local=at.local)

    def add(
        self,
        target: Target,
        spaces: Spaces,
        values: dict[Key, Any],
        *,
        flux: bool,
        factor: Any = 1.0,
        mix: Array | None = None,
    ) -> None:
        """Add a term with the coefficients ``values`` at the samples.

        Args:
            target: What to add to.
            spaces: The test space, and for a matrix the trial space.
            values: The coefficients.
            flux: Whether to take ``(σ·n)·v`` in place of ``σ:∇v``.
            factor: On the measure, broadcastable to ``(facets, points)``.
            mix: If given, the term is ``s − div σ`` against this blend of the test functions.
        """
        ones = np.ones(self.points.x.shape[1:])
        products: dict[tuple[Any, ...], list[Product]] = defaultdict(list)
        for (test, *trial), value in values.items():
            row = 1 + test.derivative[0] if test.derivative else 0
            products[test.component, *trial].append(Product(value, ones, row))
        rows: Rows = {}
        tables: dict[Field, Array] = {}
        for key, parts in products.items():
            field = field_of(spaces[0].ufl_element(), key[0])
            if field not in tables:
                tables[field] = self._table(field, flux, factor, mix)
            nodes = np.tile(np.arange(field.element.dim), (field.tdim + 1, 1))
            offset = field.cell_dofs(0, field.slots[key[0]])
            rows[key] = parts, Test(nodes, tables[field], offset, field.width, by_facet=True)
        add_rows(target, spaces, self.points, rows)

    def _table(self, field: Field, flux: bool, factor: Any, mix: Array | None) -> Array:
        """What multiplies s, then each column of σ: ``(facets, samples, 2 tdim, nodes)``."""
        batch, sampling, tdim = self._batch, self._sampling, field.tdim
        traces = field.traces(batch.s, mix is None)[1][batch.points.local]  # (facets, q, rows, n)
        modes = batch.points.table(sampling.degree).transpose(1, 0, 2)

        def moments(weights: list[tuple[int, Array]]) -> Array:
            """The integrals of each mode against each test function, ``(facets, modes, n)``."""
            shape = (*modes.shape[:2], -1, len(batch.s))
            parts = [(row, (modes * (factor * w)[:, None]).reshape(shape)) for row, w in weights]
            return np.sum([part.sum(2) @ traces[:, :, row] for row, part in parts], axis=0)

        table = np.zeros((len(modes), len(sampling.points), 2 * tdim, field.element.dim))
        if mix is not None:
            blended = moments(batch.plain(())) @ mix.swapaxes(1, 2)
            slopes = sampling.projection @ simplex.differentiation(tdim, sampling.degree)
            table[:, :, 0] = 0 if sampling.nodal else sampling.projection @ blended
            for axis in range(tdim):
                slope = np.einsum("fr,rtm->ftm", batch.points.K[:, :, axis], slopes)
                table[:, :, 1 + axis] = -slope @ blended
            return table
        if sampling.nodal:  # the points keep to themselves, and only their weights change
            weights = (modes * (factor * batch.weight)[:, None]).sum(2) @ sampling.projection.T
            table[:, :, 0] = (
                weights[..., None] * field.element.tabulate(0, sampling.points)[0, ..., 0]
            )
        else:
            table[:, :, 0] = sampling.projection @ moments(batch.plain(()))
        for axis in range(tdim):
            measure = batch.flux[axis,] if flux else batch.plain((axis,))
            table[:, :, 1 + axis] = sampling.projection @ moments(measure)
        return table
