"""Continuity constraints, which make the two sides of a cut agree on the true interface.

Their term ``C`` is ``∫ [E u(η)] v``, where ``[·]`` is the jump. The two sides have the same traces
and the same points η. So each side integrates its own ``E u``, adds the result to its own rows, and
subtracts it from the rows of its twin (the opposite side), which may be on another rank. For an
H(curl) or H(div) field, ``C`` applies the element's dofs to the jump, as an essential condition
does.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, PiolaField, dofs, dofs_in, global_dofs
from ..._extension.patch_fitted import PatchFittedPoints
from ..._kernels.facet import FacetKernel, Group, Product, Test, TrialDerivative
from ..._pointwise import Jet, Key, Values
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..algebra.layout import MatrixBlock
from ..terms.contraction import own_matrices
from ..terms.measures import Batch, Measures, Tested
from .condition import essential_rule
from .dofs import BoundaryDofs

STALE = 1e4
"""θ is recomputed once it is off by this factor, because the row loses as many digits."""

# The diagonal of a continuity constraint over the summed diagonals of the dof's duplicates.
# Below 2, algebraic multigrid can fail where the secondary dof is in a stiff material and the
# primary dof in a soft one.
_STRENGTH = 2.5


class ContinuityConstraints:
    """The continuity constraints of one space. All methods are collective.

    Args:
        dofs: The boundary dofs of the space, which must have duplicates.
        constrained: Marks the dofs that a boundary condition constrains.
        measures: The quadrature on the true boundary.

    Attributes:
        rows: Marks the dofs that have a continuity constraint.
    """

    def __init__(self, dofs: BoundaryDofs, constrained: Array, measures: Measures) -> None:
        assert dofs.duplicates is not None
        self._dofs = dofs
        self._duplicates = dofs.duplicates
        self._measures = measures
        self._interface = dofs.duplicates.interface
        self.rows = dofs.duplicates.is_duplicated & ~constrained
        index = self._interface.index
        on_sides = dofs.duplicates.on_sides.items()
        masses = [
            (at, dofs.masses(field, essential_rule(field), index)[..., None])
            for field, at in on_sides
        ]
        # Each facet is counted twice, once from each side.
        self._mass = dofs.over_duplicates(dofs.sum(masses)) / 2
        self._to_twin: dict[Field, Array] = {
            f: dofs.duplicates.to_twin(f) for f in dofs.duplicates.bases
        }

    def scales(self, sizes: Array) -> Array:
        """Return θ, given the summed row magnitudes of each dof's duplicates.

        θ is zero for dofs that are not duplicated.
        """
        return _STRENGTH * np.divide(
            sizes, self._mass, out=np.zeros(len(sizes)), where=self._mass > 0
        )

    def distance(self, theta: Array, other: Array) -> float:
        """Return the largest factor by which two arrays of θ differ, where both are positive."""
        both = (theta > 0) & (other > 0)
        spread = np.abs(np.log(theta[both] / other[both])).max(initial=0.0)
        return float(np.exp(self._dofs.V.mesh.comm.allreduce(spread, MPI.MAX)))

    def jumps(self, u: fem.Function) -> Array:
        """Return ``C u`` for a function that has been passed to ``Measures.load``."""
        contributions = []
        for field, at in self._duplicates.on_sides.items():
            moments = np.zeros(at.shape, dtype=u.dtype)  # (sides, nodes, slots)
            with collective(self._dofs.V.mesh.comm):
                for sides, batch in self._batches(field):
                    moments[sides] = self._moments_of(u, field, batch)
            of_twin = self._duplicates.opposite(field, self._for_twin(field, moments, np.s_[:]))
            contributions.append((at, moments - of_twin))
        return self.rows * self._dofs.sum(contributions)

    def add_matrix(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ C`` to a matrix."""
        theta = theta * self.rows
        opposite = self._duplicates.opposite
        for field, at in self._duplicates.on_sides.items():
            # The rows of each side and of its twin, (sides, 2, nodes, slots), and their factors.
            numbers = global_dofs(self._dofs.V, at)
            numbers = np.stack([numbers, opposite(field, numbers)], axis=1)
            factors = np.stack([theta[at], -opposite(field, theta[at])], axis=1)
            with collective(self._dofs.V.mesh.comm):
                for sides, batch in self._batches(field):
                    for some, columns, moments in self._moments(field, batch):
                        both = np.stack([moments, self._for_twin(field, moments, sides[some])], 1)
                        for slot in range(field.width):
                            rows = numbers[sides[some], ..., slot].reshape(len(some), -1)
                            values = factors[sides[some], ..., slot, None] * both
                            A.add(rows, columns[..., slot], values)

    def _for_twin(self, field: Field, rows: Array, sides: Array | slice) -> Array:
        """Convert rows ``(sides, nodes, n)`` from each side's test functions to its twin's."""
        return self._to_twin[field][sides] @ rows if field in self._to_twin else rows

    def _moments_of(self, u: fem.Function, field: Field, batch: Batch) -> Array:
        """Compute ``∫ E u(η) φ_i``, of shape ``(facets, nodes, slots)``."""
        if isinstance(field, PiolaField):
            values = u.x.array[dofs_in(self._dofs.V, batch.points.cells)]
            return self._piola_moments(field, batch) @ values[..., None]
        traces = field.traces(batch.s, False)[1][batch.points.local, :, 0]
        components = {slot: c for c, slot in field.slots.items()}
        values = np.array([batch.points.extension(u, components[s]) for s in range(field.width)])
        return np.einsum("sfq,fqi->fis", batch.weight * values, traces)

    def _piola_moments(self, field: PiolaField, batch: Batch) -> Array:
        """Apply the facet's dofs to the trace of each basis function of the cell.

        The result has the shape ``(facets, nodes, cell dofs)``.
        """
        identity: dict[Key, Values] = {(Jet(0, c, ()), Jet(1, c, ())): 1.0 for c in field.slots}
        matrices = own_matrices([self._dofs.V] * 2, batch, identity, Tested.ESSENTIAL)
        nodes = self._duplicates.bases[field].nodes[self._interface.row[batch.index]]
        return np.take_along_axis(matrices, field.offset + nodes[..., None], axis=1)

    def _batches(self, field: Field) -> Iterator[tuple[Array, Batch]]:
        """Yield the batches of the interface, each after its facets' positions among the sides."""
        for batch in self._measures.batches(essential_rule(field), self._interface.index):
            yield self._interface.row[batch.index], batch

    def _moments(self, field: Field, batch: Batch) -> Iterator[tuple[Array, Array, Array]]:
        """Compute ``∫ E φ_j(η) φ_i`` for the scalar element of a field.

        The first result is for the cells' own polynomials, and the others are for the patch fits.

        Yields:
            The positions of some facets in the batch, the global dofs of the ``φ_j``
            ``(facets, columns, slots)``, and the integrals ``(facets, nodes, columns)``.
        """
        V = self._dofs.V
        points = batch.points
        everywhere = np.arange(len(batch.index))
        if isinstance(field, PiolaField):
            columns = global_dofs(V, dofs_in(V, points.cells))
            yield everywhere, columns[..., None], self._piola_moments(field, batch)
            return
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
        for at, columns, basis, modes in parts:
            assert points.local is not None and modes is not None
            group = Group(
                [Product("one", batch.weight[at], 0)], test, TrialDerivative(basis, 0, 1, None)
            )
            shape = nodes.shape[1], basis.shape[2]
            kernel = FacetKernel(field.tdim, points.local[at], shape, [group], modes)
            moments = kernel.matrices({"one": 1.0})
            yield at, columns.reshape(len(at), -1, field.width), moments
