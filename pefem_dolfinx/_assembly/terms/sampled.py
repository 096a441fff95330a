"""A boundary term whose integrand is known at the points of a cell's rule alone.

Each sample stands for a polynomial ℓ. So the term is a sum over the samples, and the test
function's table holds the integrals of ℓ against it.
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
from .measures import Batch
from .steps import Row, Spaces, Step, steps_of


class SampledBatch:
    """A batch, seen from the samples in its cells.

    Args:
        batch: The facets, and the points that are integrated over.
        sampling: The cells' rule.
        fitted: Whether continuous functions take the fit at the samples, if the batch's do.

    Attributes:
        points: The samples.
        normal: That of the batch's own points, ``(gdim, facets, points)``, if they have one.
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
        """The integral of each sample's ℓ over the batch, ``(facets, samples)``."""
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
        """The steps that add a term with its coefficients at the samples.

        Args:
            spaces: The test space, and for a matrix the trial space.
            keys: Those of the coefficients, in reference components.
            flux: Whether to take ``(σ·n)·v`` in place of ``σ:∇v``.
            factor: On the measure, broadcastable to ``(facets, points)``.
            mix: If given, the term is ``s − div σ`` against this blend of the test functions.
        """
        ones = np.ones(self.points.x.shape[1:])  # the measure is in the table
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
        """The nodes and the table of a :class:`Test`, which are kept with the batch if they can be.

        The table has the shape ``(facets, samples, 2 tdim, nodes)``. Its first row multiplies s,
        and the next ones the columns of σ. Only those that are ``used`` are filled.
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
        """``∫ ℓ v``, or for an axis ``∫ ℓ ∂v`` or ``∫ ℓ n v``: ``(facets, samples, nodes)``."""
        batch = self._batch
        sampling = self._sampling
        if row == 0 and sampling.nodal:  # the points keep to themselves: only their weights change
            basis = field.element.tabulate(0, sampling.points)[0, ..., 0]  # (samples, nodes)
            return self.weights(factor)[..., None] * basis
        derivative = (row - 1,) if row else ()
        measure = batch.flux[derivative] if flux and row else batch.plain(derivative)
        projection = sampling.flux_projection(field.degree) if row else sampling.projection
        return projection @ self._moments(traces, measure, factor)

    def _blended_row(self, field: Field, moments: Array, row: int) -> Array | float:
        """``∫ ℓ w``, or for an axis ``−∫ ∂ℓ w``, from the moments of the test functions ``w``."""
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
        """The integrals of each mode against each test function, ``(facets, modes, nodes)``.

        Args:
            traces: The test functions, ``(local facets, points on the facet, rows, nodes)``.
            measure: The rows of that table that count, and their weights ``(facets, points)``.
            factor: On those weights.
        """
        points = self._batch.points
        # A sliver has several points t across for each q on the facet, and ṽ is the same at them.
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
    """The parts of an integrand, each with the samples that it is evaluated at.

    A rule that integrates ``u v`` exactly is sampled for its stored values alone. A mass term
    beside those must still cancel with one in another form, or time steps grow. So the source s
    takes the fit as it does there. The flux does not, since a stored stress cannot.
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
    """The value of an integral without arguments over a batch.

    Stored values are taken as in the source of a residual, so that balances close.
    """
    program = integral.program
    sampling = integral.sampling
    if sampling is None or not sampling.stored:
        return np.sum(program(batch.terminals())[()] * batch.weight)
    functions = [u for u in program.terminals if isinstance(u, fem.Function)]
    continuous = [f for u in functions for f in fields(u.ufl_element()) if f.facet_nodes.size]
    fitted = all(field.degree <= sampling.degree for field in continuous)
    samples = SampledBatch(batch, sampling, fitted=fitted)
    return np.sum(program(samples.points)[()] * samples.weights())
