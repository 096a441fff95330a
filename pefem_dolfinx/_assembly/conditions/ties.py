"""The rows that tie the two sides of an interface together: ``C`` is ``∫ [E u(η)] v``.

The two sides have the same traces and the same points η. So each integrates its own ``E u``, and
adds that to its own rows and takes it from those of its twin, which may be on another rank.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs, global_dofs
from ..._extension.gentle import GentlePoints
from ..._kernels.facet import Group, Product, Test, Trial, facet_matrices
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..algebra.layout import Block
from ..terms.measures import Batch, Measures, Place, Rule
from .dofs import BoundaryDofs

STALE = 1e4
"""A θ that is off by this factor is fitted again: a tie costs its row as many digits."""

_STRENGTH = 2.5  # below 2, algebraic multigrid can fail where a stiff material follows a soft one


class Ties:
    """The ties of one space. All methods are collective.

    Args:
        dofs: The dofs, with their copies.
        held: Those that a condition holds.
        measures: The quadrature.

    Attributes:
        rows: The dofs that have a tie.
    """

    def __init__(self, dofs: BoundaryDofs, held: Array, measures: Measures) -> None:
        assert dofs.copies is not None
        self._dofs, self._copies, self._measures = dofs, dofs.copies, measures
        self._interface, self.rows = dofs.copies.interface, dofs.copies.doubled & ~held
        index, on_sides = self._interface.index, dofs.copies.on_sides.items()
        masses = [
            (at, dofs.masses(field, _rule(field), index)[..., None]) for field, at in on_sides
        ]
        self._mass = dofs.of_copies(dofs.sum(masses)) / 2  # each facet has come from both sides

    def scales(self, sizes: Array) -> Array:
        """θ, from the size of each dof's copies together. It is zero where there are no copies."""
        return _STRENGTH * np.divide(
            sizes, self._mass, out=np.zeros(len(sizes)), where=self._mass > 0
        )

    def distance(self, theta: Array, other: Array) -> float:
        """The largest factor between two scales."""
        both = (theta > 0) & (other > 0)
        spread = np.abs(np.log(theta[both] / other[both])).max(initial=0.0)
        return float(np.exp(self._dofs.V.mesh.comm.allreduce(spread, MPI.MAX)))

    def jumps(self, u: fem.Function) -> Array:
        """``C u`` for a function that has been loaded."""
        contributions = []
        for field, at in self._copies.on_sides.items():
            moments = np.zeros(at.shape, dtype=u.dtype)  # (sides, nodes, slots)
            with collective(self._dofs.V.mesh.comm):
                for sides, batch in self._batches(field):
                    traces = field.traces(batch.s, False)[1][batch.points.local, :, 0]
                    for slot, component in {s: c for c, s in field.slots.items()}.items():
                        values = batch.weight * batch.points.extension(u, component)
                        moments[sides, :, slot] = np.einsum("fq,fqi->fi", values, traces)
            contributions.append((at, moments - self._copies.opposite(field, moments)))
        return self.rows * self._dofs.sum(contributions)

    def add_matrix(self, A: Block, theta: Array) -> None:
        """Add ``θ C`` to a matrix."""
        theta, opposite = theta * self.rows, self._copies.opposite
        for field, at in self._copies.on_sides.items():
            # The rows of each side and of its twin, (sides, 2, nodes, slots), and their factors.
            numbers = global_dofs(self._dofs.V, at)
            numbers = np.stack([numbers, opposite(field, numbers)], axis=1)
            factors = np.stack([theta[at], -opposite(field, theta[at])], axis=1)
            with collective(self._dofs.V.mesh.comm):
                for sides, batch in self._batches(field):
                    for some, columns, moments in self._moments(field, batch):
                        for slot in range(field.width):
                            rows = numbers[sides[some], ..., slot].reshape(len(some), -1)
                            values = factors[sides[some], ..., slot, None] * moments[:, None]
                            A.add(rows, columns[..., slot], values)

    def _batches(self, field: Field) -> Iterator[tuple[Array, Batch]]:
        """Each batch, with the positions of its facets among the sides."""
        for batch in self._measures.batches(_rule(field), self._interface.index):
            yield self._interface.row[batch.index], batch

    def _moments(self, field: Field, batch: Batch) -> Iterator[tuple[Array, Array, Array]]:
        """``∫ E φ_j(η) φ_i`` of the scalar element, for the cells' own polynomials and the fits.

        Yields:
            Positions in the batch, the global dofs of the ``φ_j`` ``(facets, columns, slots)``,
            and the integrals ``(facets, nodes, columns)``.
        """
        V, points = self._dofs.V, batch.points
        split = points.split(field) if isinstance(points, GentlePoints) else None
        everywhere = np.arange(len(batch.index))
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
            group = Group([Product(1.0, batch.weight[at], 0)], test, Trial(basis, 0, 1, None))
            shape = nodes.shape[1], basis.shape[2]
            moments = facet_matrices(field.tdim, points.local[at], shape, [group], modes)
            yield at, columns.reshape(len(at), -1, field.width), moments


def _rule(field: Field) -> Rule:
    return Rule(Place.ETA, field.degree, 2 * field.degree + 2)
