"""What multigrid needs for a system with interfaces.

A sweep over single dofs can hardly move the copies of a dof, which are tied together. In
``u = T y``, the lead's ``y`` moves all of them at once, and that of a copy that follows is its jump
from the lead. ``Tᵀ A T`` has the continuous problem in the rows of the leads, and the ties act on
the jumps as Dirichlet rows do on boundary values. A jump moves each copy by the share of the others
in the stiffness, so that a stiff material does not feel the errors of a soft one.
"""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from .._assembly.algebra.joining import square_matrix
from .._assembly.conditions.constraints import Constraints
from .._extension.fields import fields
from .._support.arrays import Array


class Joined:
    """One space whose field is joined. All methods are collective.

    Attributes:
        dropped: The dofs, ghosts included, of which no copy has an equation.
    """

    def __init__(self, rows: Constraints) -> None:
        assert rows.copies is not None
        self._dofs, self._copies = rows.dofs, rows.copies
        self.dropped = self._copies.of_lead(rows.Q.replaced) > 0
        self._followers = np.flatnonzero((self._copies.follows & ~self.dropped)[: rows.dofs.owned])
        leads, others = self._copies.members
        self._leads, self._others = leads[~self.dropped[leads]], others[~self.dropped[leads]]

    def vertices(self) -> tuple[Array, Array]:
        """One number for all copies of each vertex, and which owned vertices are leads."""
        V, topology = self._dofs.V, self._dofs.V.mesh.topology
        vertex_map, nodes = topology.index_map(0), fields(V.ufl_element())[0].element.entity_dofs[0]
        first_dof = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
        first_dof[topology.connectivity(topology.dim, 0).array] = (
            V.dofmap.index_map_bs * V.dofmap.list[:, np.ravel(nodes)].ravel()
        )
        leads = ~self._copies.follows[first_dof[: vertex_map.size_local]]
        numbers = (V.mesh.comm.exscan(int(leads.sum())) or 0) + np.arange(leads.sum())
        by_dof = self._dofs.sum([(first_dof[np.flatnonzero(leads)], numbers)])
        return self._copies.of_lead(by_dof)[first_dof].astype(np.int64), leads

    def unknowns(self, A: PETSc.Mat) -> PETSc.Mat:
        """``T``, for a matrix as it is now."""
        shift = _identity_plus(A, self._leads, self._others, -self._shares(A))
        spread = _identity_plus(A, self._followers, self._copies.lead[self._followers], 1.0)
        T = spread.matMult(shift)
        spread.destroy()
        shift.destroy()
        return T

    def _shares(self, A: PETSc.Mat) -> Array:
        """Each follower's part in the stiffness of its dof."""
        leads, lead_of = np.unique(self._leads, return_inverse=True)
        numbers = A.getOwnershipRange()[0] + leads
        # The ties cancel in the sum of the rows, which then has the diagonal of each copy.
        rows, columns = np.hstack([[leads, numbers], [self._leads, self._others]])
        choice = square_matrix(A, rows, columns, 1.0)
        sums = choice.matMult(A)
        starts, indices, values = sums.getValuesCSR()
        choice.destroy()
        sums.destroy()
        if not len(leads):
            return np.zeros(0)
        entries = scipy.sparse.csr_array((np.abs(values), indices, starts), A.getSizes()[0])
        own, theirs = np.split(entries[rows, columns], [len(leads)])
        return theirs / np.maximum(own + np.bincount(lead_of, theirs), 1e-300)[lead_of]


def _identity_plus(
    like: PETSc.Mat, rows: Array, columns: Array, values: Array | float
) -> PETSc.Mat:
    """The identity, with further entries at owned rows and global columns."""
    numbers = np.arange(*like.getOwnershipRange())
    return square_matrix(
        like,
        np.concatenate([np.arange(len(numbers)), rows]),
        np.concatenate([numbers, columns]),
        np.concatenate([np.ones(len(numbers)), np.broadcast_to(values, rows.shape)]),
    )
