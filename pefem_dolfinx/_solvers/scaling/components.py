"""The components of a system's fields, and the backward error of a solution in each of them.

A norm over all dofs measures only the largest unknown: a temperature of 300 hides a concentration
of 1e-6. So each component of each field is measured by itself, against the size of the terms in
its own equations. The result does not depend on the units of the unknowns or of the equations.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._assembly.algebra.layout import owned_size
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.system import System
from ..._extension.fields import Field, dofs, fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere

_PENALTY = 1e4  # a boundary row is a penalty's if its diagonal is this many times those inside


def owned_dofs(V: fem.FunctionSpace, field: Field, slot: int) -> Array:
    """Return the owned dofs of one slot of a field. A dof may appear several times."""
    cells = np.arange(len(V.dofmap.list))
    at = dofs(V, cells, field.cell_dofs(np.arange(field.element.dim), slot)[None])
    return at[at < owned_size(V)]


class Components:
    """The component that each owned dof belongs to. All methods are collective.

    Attributes:
        count: The number of components of all fields together.
        of_dof: The component of each owned dof.
        field: The field of each component.
        sizes: The number of dofs of each component, on all ranks.
        constrained: Marks the owned rows that a condition replaces or a penalty dominates.
        has_penalty: Whether a penalty dominates any row.
    """

    def __init__(self, system: System) -> None:
        layout = system.layout
        self._comm = system.comm
        self.of_dof = np.zeros(layout.offsets[-1], dtype=np.intp)
        field_numbers: list[int] = []
        number = 0
        for V, offset in zip(layout.spaces, layout.offsets, strict=False):
            for field in fields(V.ufl_element()):
                for slot in range(field.width):
                    if field_numbers:  # the first component is set already
                        self.of_dof[offset + owned_dofs(V, field, slot)] = len(field_numbers)
                    field_numbers.append(number)
                number += 1
        self.count = len(field_numbers)
        self.field = np.array(field_numbers)
        self._replaced = system.replaced()
        self._on_boundary = system.owned([_on_boundary(rows) for rows in system.rows])
        self.has_penalty = False
        self._set_constrained(self._replaced)
        self.sizes = self.row_sums(np.ones(len(self.of_dof))).sum(0)

    def _set_constrained(self, constrained: Array) -> None:
        """Build the matrix that sums the free and the constrained rows of each component."""
        self.constrained = constrained
        dofs = np.arange(len(constrained))
        ones = np.ones(len(dofs)), (self.of_dof + self.count * constrained, dofs)
        self._summing = scipy.sparse.csr_array(ones, shape=(2 * self.count, len(dofs)))

    def find_penalties(self, diagonal: Array) -> None:
        """Count the boundary rows that a penalty dominates as constrained, given ``|diag A|``."""
        inside = self.typical(np.where(self._on_boundary, 0.0, diagonal))[self.of_dof]
        penalised = self._on_boundary & (inside > 0) & (diagonal > _PENALTY * inside)
        self.has_penalty = anywhere(self._comm, penalised & ~self._replaced)
        if not np.array_equal(self._replaced | penalised, self.constrained):
            self._set_constrained(self._replaced | penalised)

    def contrast(self, diagonal: Array) -> float:
        """Return the largest ratio of two entries of ``|diag A|`` in the free rows of a component.

        A component with a zero on its diagonal, such as a pressure, is left out.
        """
        free = ~self.constrained
        parts = [diagonal[free & (self.of_dof == i)] for i in range(self.count)]
        mine = [[part.max(initial=0.0), -part.min(initial=np.inf)] for part in parts]
        largest, negated_least = np.max(self._comm.allgather(mine), axis=0).T
        return float((largest / np.where(negated_least < 0, -negated_least, np.inf)).max())

    def row_sums(self, values: Array) -> Array:
        """Return the sums of a real vector over the free and the constrained rows, ``(2, count)``.

        The scale of a constrained row is arbitrary, so the two kinds must not share a norm.
        """
        sums = self._summing @ values
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums.reshape(2, self.count)

    def row_norms(self, values: Array) -> Array:
        """Return the 2-norms of a residual, in the form of :meth:`row_sums`."""
        return np.sqrt(self.row_sums(np.abs(values) ** 2))

    def typical(self, values: Array) -> Array:
        """Return the root mean square of each component of a vector, given its owned entries."""
        return np.sqrt(self.row_sums(np.abs(values) ** 2).sum(0) / np.maximum(self.sizes, 1))


def _on_boundary(rows: Constraints) -> Array:
    """Mark the owned and ghost dofs of a space that lie on exterior facets. Collective."""
    components = range(len(rows.constrained))
    return rows.dofs.sum([(rows.dofs.on(c, np.s_[:]), 1.0) for c in components]).real > 0


class Couplings(NamedTuple):
    """How strongly each component acts on the equations of each other one, in a matrix ``A``.

    Attributes:
        components: The components.
        blocks: ``(2, count, count)``. Entry ``(:, i, j)`` has the ``row_norms`` of component ``i``
            in ``A x``, for an ``x`` whose component ``j`` has random entries of size one.
        pivots: The diagonal of the free rows' blocks, after block elimination.
        contrast: See :meth:`Components.contrast`.
    """

    components: Components
    blocks: Array
    pivots: Array
    contrast: float = 1.0

    @property
    def _between(self) -> Array:
        return self.blocks[0] - np.diag(np.diag(self.blocks[0]))

    def driven(self, b: Array, links: Array | bool = False) -> Array:
        """Mark the components that the load ``b`` reaches, through the blocks or further ``links``.

        The other components are zero in the solution.
        """
        is_driven = self.components.row_sums(b != 0).any(0)
        for _ in range(self.components.count - 1):
            is_driven |= (self.blocks.any(0) | links) @ is_driven
        return is_driven

    def natural_sizes(self, x: Array) -> Array:
        """Return the size that the errors in each component of ``x`` are measured against.

        That is the component's own size, unless it is small only because larger terms cancel. The
        velocity of a fluid at rest, for one, is known only up to the round-off in its pressure.
        """
        sizes = self.components.typical(x)
        for _ in range(min(self.components.count - 1, 2)):
            sizes = np.maximum(sizes, self._between @ sizes / self.pivots)
        return sizes

    def backward_errors(self, residual: Array, x: Array) -> Array:
        """Return ``‖r‖ / (‖A‖ ‖x‖)`` for the equations of each component. Collective.

        It is the relative change of ``A`` that would make ``x`` exact. Both arrays have the owned
        entries.
        """
        terms = self.blocks @ self.natural_sizes(x)
        return ratio(self.components.row_norms(residual), terms).max(0)

    def loads(self, given: Array, sizes: Array) -> Array:
        """Return the size of all that loads each component's free rows.

        Args:
            given: The ``row_norms`` of the right-hand side.
            sizes: The :meth:`natural_sizes` of the solution.
        """
        return self.own_loads(given) + self._between @ sizes

    def own_loads(self, given: Array) -> Array:
        """Return the same without the loads that the components put on each other."""
        free, constrained = self.blocks
        boundary_values = given[1] / np.where(constrained.any(1), constrained.sum(1), np.inf)
        return given[0] + np.diag(free) * boundary_values


def ratio(size: Array, reference: Array) -> Array:
    """Return ``size / reference``, where 0 / 0 is zero and NaN counts as infinite."""
    with np.errstate(all="ignore"):
        quotient = np.where(size == 0, 0.0, size / reference)
    return np.where(np.isnan(quotient), np.inf, quotient)
