"""The moments ``∫ E u(η) φ`` of a field on each side of some paired facets.

For an H(curl) or H(div) field, they are the element's dofs applied to the trace, as in an essential
condition.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from dolfinx import fem

from ..._extension.fields import PiolaField, dofs, dofs_in, global_dofs
from ..._extension.patch_fitted import PatchFittedPoints
from ..._kernels.facet import FacetKernel, Group, Product, Test, TrialDerivative
from ..._pointwise import Jet, Key, Values
from ..._support.arrays import Array
from ..algebra.side_dofs import SideDofs
from ..terms.contraction import own_matrices, rows_of
from ..terms.measures import Batch, Measures, Tested
from .condition import essential_rule

ByComponent = Callable[[Batch], Mapping[int, Values]]
"""Evaluates the flat components of a field on a batch. A missing component is zero."""


class SideMoments:
    """Computes the moments, each in the shape ``(sides, nodes, slots)`` of ``SideDofs.at``.

    Construction is collective; no method is.

    Args:
        V: The space.
        sides: The dofs of one of its fields.
        measures: The quadrature on the true boundary.
        times_normal: Whether each component of a vector is multiplied by that of the normal.
    """

    def __init__(
        self, V: fem.FunctionSpace, sides: SideDofs, measures: Measures, times_normal: bool = False
    ) -> None:
        self._V = V
        self._sides = sides
        self._field = sides.field
        self._measures = measures
        self._times_normal = times_normal
        # Twins must have equal weights, also if rounding or inscribing has made their sizes differ.
        own = measures.facets.jacobian[sides.pairing.index]
        self._jacobian = (own + sides.pairing.across(own)) / 2

    def of_function(self, u: fem.Function) -> Array:
        """Return the moments of a function that has been passed to ``Measures.load``."""
        moments = np.zeros(self._sides.at.shape, dtype=u.dtype)
        for sides, batch in self._batches(self._sides.pairing.index):
            if isinstance(self._field, PiolaField):
                values = u.x.array[dofs_in(self._V, batch.points.cells)]
                moments[sides] = self._of_piola_basis(batch) @ values[..., None]
            else:
                extension = {c: batch.points.extension(u, c) for c in self._field.slots}
                moments[sides] = self._of_lagrange_values(batch, extension)
        return moments

    def of_values(self, values: ByComponent, index: Array, dtype: np.dtype) -> Array:
        """Return the moments of given values on the exterior facets ``index``, and 0 elsewhere."""
        moments = np.zeros(self._sides.at.shape, dtype=dtype)
        is_piola = isinstance(self._field, PiolaField)
        integrate = self._of_piola_values if is_piola else self._of_lagrange_values
        for sides, batch in self._batches(index):
            moments[sides] = integrate(batch, values(batch))
        return moments

    def of_basis(self) -> Iterator[tuple[Array, int, Array, Array]]:
        """Compute the moments of the basis functions, and of those of any patch fits.

        Yields:
            The positions of some sides, a slot, the global dofs of that slot's basis functions
            ``(sides, columns)``, and their moments ``(sides, nodes, columns)``.
        """
        for sides, batch in self._batches(self._sides.pairing.index):
            if isinstance(self._field, PiolaField):
                columns = global_dofs(self._V, dofs_in(self._V, batch.points.cells))
                yield sides, 0, columns, self._of_piola_basis(batch)
                continue
            slots = range(self._field.width)
            for alike in [[slot] for slot in slots] if self._times_normal else [list(slots)]:
                for some, columns, moments in self._of_lagrange_basis(batch, alike[0]):
                    yield from ((sides[some], slot, columns[..., slot], moments) for slot in alike)

    def _batches(self, index: Array) -> Iterator[tuple[Array, Batch]]:
        """Yield batches of the given facets, each after its facets' positions among the sides."""
        for batch in self._measures.batches(essential_rule(self._field), index):
            yield self._sides.pairing.row[batch.index], batch

    def _weight(self, batch: Batch, slot: int) -> Array:
        assert batch.points.normal is not None
        weight = self._jacobian[self._sides.pairing.row[batch.index], None] * batch.w
        return weight * batch.points.normal[slot] if self._times_normal else weight

    def _of_lagrange_values(self, batch: Batch, values: Mapping[int, Values]) -> Array:
        field = self._field
        traces = field.traces(batch.s, False)[1][batch.points.local, :, 0]
        components = {slot: c for c, slot in field.slots.items() if c in values}
        weighted = [
            self._weight(batch, slot) * (values[components[slot]] if slot in components else 0.0)
            for slot in range(field.width)
        ]
        return np.einsum("sfq,fqi->fis", np.array(weighted), traces)

    def _of_lagrange_basis(self, batch: Batch, slot: int) -> Iterator[tuple[Array, Array, Array]]:
        """Compute ``∫ E φ_j(η) φ_i`` for the scalar element of the field.

        The first result is for the cells' own polynomials, and the others are for the patch fits.

        Yields:
            The positions of some facets in the batch, the global dofs of the ``φ_j``
            ``(facets, columns, slots)``, and the integrals ``(facets, nodes, columns)``.
        """
        V = self._V
        field = self._field
        points = batch.points
        everywhere = np.arange(len(batch.index))
        split = points.split(field) if isinstance(points, PatchFittedPoints) else None
        positions = field.offset + np.arange(field.element.dim * field.width)
        columns = global_dofs(V, dofs(V, points.cells, positions[None]))
        own = points.table(field.degree) if split is None else split.own
        basis = np.broadcast_to(field.basis.T, (len(everywhere), *field.basis.T.shape))
        parts = [(everywhere, columns, basis, own)]
        for fitted in split.fitted if split else ():
            columns = self._measures.fits.columns(V, field, fitted.fit)[fitted.rows]
            basis = fitted.fit.of_basis(field, fitted.rows, ())
            parts.append((fitted.at, columns, basis, fitted.table))

        nodes, table = field.traces(batch.s, False)
        test = Test(np.broadcast_to(np.arange(nodes.shape[1]), nodes.shape), table, 0, 1)
        weight = self._weight(batch, slot)
        for at, columns, basis, modes in parts:
            assert points.local is not None and modes is not None
            group = Group([Product("one", weight[at], 0)], test, TrialDerivative(basis, 0, 1, None))
            shape = nodes.shape[1], basis.shape[2]
            kernel = FacetKernel(field.tdim, points.local[at], shape, [group], modes)
            yield at, columns.reshape(len(at), -1, field.width), kernel.matrices({"one": 1.0})

    def _of_piola_values(self, batch: Batch, values: Mapping[int, Values]) -> Array:
        points = batch.points
        tested: dict[Key, Values] = {(Jet(0, c, ()),): value for c, value in values.items()}
        rows = rows_of(self._V, batch, tested, Tested.ESSENTIAL)
        groups = [Group(row.products, row.test, None) for row in rows]
        shape = self._V.element.space_dimension, 1
        vectors = FacetKernel(points.tdim, points.local, shape, groups).matrices(tested)
        points.orient(self._V, vectors)
        return self._on_the_facets(batch, vectors)

    def _of_piola_basis(self, batch: Batch) -> Array:
        """Return the moments of each basis function of the cell, ``(facets, nodes, cell dofs)``."""
        slots = self._field.slots
        identity: dict[Key, Values] = {(Jet(0, c, ()), Jet(1, c, ())): 1.0 for c in slots}
        matrices = own_matrices([self._V] * 2, batch, identity, Tested.ESSENTIAL)
        return self._on_the_facets(batch, matrices)

    def _on_the_facets(self, batch: Batch, rows: Array) -> Array:
        """Select the rows of the facet's nodes from those of a cell, ``(facets, dofs, n)``."""
        assert self._sides.basis is not None
        nodes = self._sides.basis.nodes[self._sides.pairing.row[batch.index]]
        return np.take_along_axis(rows, self._field.offset + nodes[..., None], axis=1)
