"""Continuity constraints, which make the two sides of a cut agree on the true interface.

Their term ``C`` is ``∫ [E u(η)] v``, where ``[·]`` is the jump. The two sides have the same traces
and the same points η. So each side integrates its own ``E u``, adds the result to its own rows, and
subtracts it from the rows of its twin (the opposite side), which may be on another rank. For an
H(curl) or H(div) field, ``C`` applies the element's dofs to the jump, as an essential condition
does.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._extension.fields import global_dofs
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..algebra.layout import MatrixBlock
from ..terms.measures import Measures
from .condition import essential_rule
from .dofs import BoundaryDofs
from .side_moments import SideMoments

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
        self.rows = dofs.duplicates.is_duplicated & ~constrained
        all_sides = dofs.duplicates.sides
        masses = [
            (on.at, dofs.masses(on.field, essential_rule(on.field), on.pairing.index)[..., None])
            for on in all_sides
        ]
        # Each facet is counted twice, once from each side.
        self._mass = dofs.over_duplicates(dofs.sum(masses)) / 2
        self._fields = [(on, SideMoments(dofs.V, on, measures), on.to_twin()) for on in all_sides]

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
        for sides, side_moments, to_twin in self._fields:
            with collective(self._dofs.V.mesh.comm):
                moments = side_moments.of_function(u)
            of_twin = sides.opposite(moments if to_twin is None else to_twin @ moments)
            contributions.append((sides.at, moments - of_twin))
        return self.rows * self._dofs.sum(contributions)

    def add_matrix(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ C`` to a matrix."""
        theta = theta * self.rows
        for sides, side_moments, to_twin in self._fields:
            # The rows of each side and of its twin, (sides, 2, nodes, slots), and their factors.
            numbers = global_dofs(self._dofs.V, sides.at)
            numbers = np.stack([numbers, sides.opposite(numbers)], axis=1)
            factors = np.stack([theta[sides.at], -sides.opposite(theta[sides.at])], axis=1)
            with collective(self._dofs.V.mesh.comm):
                for some, slot, columns, moments in side_moments.of_basis():
                    for_twin = moments if to_twin is None else to_twin[some] @ moments
                    values = factors[some, ..., slot, None] * np.stack([moments, for_twin], 1)
                    A.add(numbers[some, ..., slot].reshape(len(some), -1), columns, values)
