"""Boundary terms whose integrand is known only at the points of a cell's quadrature rule.

These points are the *samples*. Each sample stands for a polynomial ℓ, the projection of a unit
value at that sample. So the term is a sum over the samples, and the test table contains the
integrals of each ℓ against the test functions.
"""

from collections.abc import Collection, Hashable, Iterator

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, field_of, fields
from ..._extension.patch_fitted import PatchFittedPoints
from ..._extension.points import CellPoints, RulePoints
from ..._kernels.facet import Test
from ..._pointwise import Key, Program
from ..._support import simplex
from ..._support.arrays import Array, Number
from ..analysis.integrals import Integral
from ..analysis.sampling import Sampling
from .contraction import sorted_products
from .limits import with_limits
from .measures import Batch
from .steps import Row, Spaces, Step, steps_of


class SampledBatch:
    """A batch whose integrand is evaluated at the samples in its cells.

    Args:
        batch: The facets, and the points that are integrated over.
        sampling: The quadrature rule of the cells.
        fitted: Whether continuous functions are patch-fitted at the samples, provided that they are
            in the batch.

    Attributes:
        points: The samples.
        normal: The normal at the batch's own points, ``(gdim, facets, points)``, if they have one.
    """

    def __init__(self, batch: Batch, sampling: Sampling, *, fitted: bool = False) -> None:
        self._batch = batch
        self._sampling = sampling
        self.normal = batch.points.normal
        rule = sampling.points.tobytes(), sampling.weights.tobytes()
        if rule not in batch.sampled:
            batch.sampled[rule] = RulePoints(batch.points, sampling.points), {}
        self.points: CellPoints = batch.sampled[rule][0]
        self._kept: dict[Hashable, tuple[Array, Array]] = batch.sampled[rule][1]
        if fitted and isinstance(batch.points, PatchFittedPoints):
            self.points = PatchFittedPoints(self.points, None, batch.points.fits)

    def weights(self, factor: Array | float = 1.0) -> Array:
        """Return the integral of each sample's ℓ over the batch, ``(facets, samples)``."""
        modes = self._batch.points.table(self._sampling.degree)  # (modes, facets, points)
        return (modes * (factor * self._batch.weight)).sum(2).T @ self._sampling.projection.T

    def steps(
        self,
        spaces: Spaces,
        keys: Collection[Key],
        *,
        flux: bool,
        factor: Array | float = 1.0,
        mix: Array | None = None,
    ) -> Iterator[Step]:
        """Yield the steps that add a term whose coefficients are given at the samples.

        Args:
            spaces: The test space, and for a matrix the trial space.
            keys: The keys of the coefficients, in reference components.
            flux: Whether to use ``(σ·n)·v`` in place of ``σ:∇v``.
            factor: A factor on the quadrature weights, broadcastable to ``(facets, points)``.
            mix: If given, the term is ``s − div σ``, tested with this blend of the test functions.
        """
        ones = np.ones(self.points.x.shape[1:])  # the quadrature weights are in the table
        found = sorted_products(keys, lambda c, d: [(c, 1 + d[0] if d else 0, ones)])
        used = frozenset(product.row for products in found.values() for product in products)
        tables: dict[Field, tuple[Array, Array]] = {}
        rows = []
        for (component, trial), products in found.items():
            field = field_of(spaces[0].ufl_element(), component)
            if field not in tables:
                tables[field] = self._table(field, used, flux, factor, mix)
            offset = field.cell_dofs(0, field.slots[component])
            test = Test(*tables[field], offset, field.width, by_facet=True)
            rows.append(Row(products, test, trial))
        yield from steps_of(spaces, self.points, rows)

    def _table(
        self,
        field: Field,
        used: frozenset[int],
        flux: bool,
        factor: Array | float,
        mix: Array | None,
    ) -> tuple[Array, Array]:
        """Return the nodes and the table of a :class:`Test`, cached in the batch if possible.

        The table has shape ``(facets, samples, 2 tdim, nodes)``. Its first row multiplies s, and
        the following rows multiply the columns of σ. Only the rows in ``used`` are filled.
        """
        key = (
            (field, used, flux, factor)
            if mix is None and not isinstance(factor, np.ndarray)
            else None
        )
        if key in self._kept:
            return self._kept[key]
        nodes, traces = field.traces(self._batch.s, self._sampling.nodal and mix is None)
        if mix is not None:
            nodes = np.tile(np.arange(field.element.dim), (field.tdim + 1, 1))
            blended = self._moments(traces, self._batch.plain(()), factor) @ mix.swapaxes(1, 2)
        table = np.zeros((*self.points.x.shape[1:], 2 * field.tdim, nodes.shape[1]))
        for row in used:
            if mix is None:
                table[:, :, row] = self._plain_row(field, traces, row, flux, factor)
            else:
                table[:, :, row] = self._blended_row(field, blended, row)
        if key is not None:
            self._kept[key] = nodes, table
        return nodes, table

    def _plain_row(
        self, field: Field, traces: Array, row: int, flux: bool, factor: Array | float
    ) -> Array:
        """Compute one row of the test table, ``(facets, samples, nodes)``.

        Row 0 is ``∫ ℓ v``. The row of a coordinate axis is ``∫ ℓ ∂v``, or with ``flux``
        ``∫ ℓ n v``.
        """
        batch = self._batch
        sampling = self._sampling
        # With a nodal rule only the weights change, so that a lumped mass stays diagonal.
        if row == 0 and sampling.nodal:
            basis = field.element.tabulate(0, sampling.points)[0, ..., 0]  # (samples, nodes)
            return self.weights(factor)[..., None] * basis
        derivative = (row - 1,) if row else ()
        measure = batch.flux[derivative] if flux and row else batch.plain(derivative)
        projection = sampling.flux_projection(field.degree) if row else sampling.projection
        return projection @ self._moments(traces, measure, factor)

    def _blended_row(self, field: Field, moments: Array, row: int) -> Array | float:
        """Compute one row of the test table from the ``moments`` of the blended functions ``w``.

        Row 0 is ``∫ ℓ w``. The row of a coordinate axis is ``−∫ ∂ℓ w``.
        """
        sampling = self._sampling
        points = self._batch.points
        if row == 0:
            return 0.0 if sampling.nodal else sampling.projection @ moments
        # The derivatives of each ℓ along the reference axes, (tdim, samples, modes).
        D = simplex.differentiation(points.tdim, sampling.degree)
        slopes = sampling.flux_projection(field.degree) @ D
        return -np.einsum("fr,rsm->fsm", points.K[:, :, row - 1], slopes) @ moments

    def _moments(
        self, traces: Array, measure: list[tuple[int, Array]], factor: Array | float
    ) -> Array:
        """Integrate each mode against each test function, ``(facets, modes, nodes)``.

        Args:
            traces: The test functions, ``(local facets, points on the facet, rows, nodes)``.
            measure: The rows of ``traces`` to use, each with its weights, ``(facets, points)``.
            factor: A factor on those weights.
        """
        points = self._batch.points
        # A sliver has several points t across it for each point q on the facet. ṽ does not depend
        # on t.
        shape = len(points.cells), -1, len(self._batch.s)
        modes = points.table(self._sampling.degree)
        modes = modes.reshape(len(modes), *shape)
        total = np.zeros(())
        for row, weight in measure:
            across = np.einsum("mftq,ftq->fmq", modes, (factor * weight).reshape(shape))
            total = total + across @ traces[:, :, row][points.local]
        return total


def sampled_parts(
    program: Program, batch: Batch, sampling: Sampling, k: int
) -> Iterator[tuple[Program, SampledBatch]]:
    """Yield the parts of an integrand, each with the samples at which it is evaluated.

    A rule that integrates ``u v`` exactly is sampled only because of its quadrature elements. A
    mass term in the same integral must still cancel a mass term in another form, or time stepping
    is unstable. So the source s is patch-fitted, as it is in that other form. The flux is not,
    because a stress in a quadrature element cannot be fitted.
    """
    points = batch.points
    if sampling.degree < k or not (isinstance(points, PatchFittedPoints) and points.fits.needed(k)):
        yield program, SampledBatch(batch, sampling)
        return
    yield program.only(lambda key: key[0].derivative), SampledBatch(batch, sampling)
    yield (
        program.only(lambda key: not key[0].derivative),
        SampledBatch(batch, sampling, fitted=True),
    )


def value_over(integral: Integral, batch: Batch) -> Number:
    """Integrate an integrand without arguments over a batch.

    Quadrature elements are treated as in the source term of a residual, so that balances are exact.
    """
    program = integral.program
    sampling = integral.sampling
    if sampling is None or not sampling.stored:
        return np.sum(with_limits(program, batch.points, batch.terminals())[()] * batch.weight)
    functions = [u for u in program.terminals if isinstance(u, fem.Function)]
    continuous = [f for u in functions for f in fields(u.ufl_element()) if f.facet_nodes.size]
    fitted = all(field.degree <= sampling.degree for field in continuous)
    samples = SampledBatch(batch, sampling, fitted=fitted)
    return np.sum(program(samples.points)[()] * samples.weights())
