"""A small set of dofs whose values and matrices every rank holds whole."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..._extension.fields import global_dofs
from ..._support.arrays import Array
from ..algebra.layout import owned_size


class ReplicatedDofs:
    """Some dofs of a space, in the order of their global indices.

    Args:
        V: The space.
        numbers: The sorted global indices of the dofs, which must be the same on all ranks.

    Attributes:
        mask: Marks them among this rank's owned and ghost dofs.
    """

    def __init__(self, V: fem.FunctionSpace, numbers: Array) -> None:
        self.numbers = numbers
        self._comm = V.mesh.comm
        index_map = V.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
        here = global_dofs(V, np.arange(size))
        self.mask = np.isin(here, numbers)
        self._local = np.flatnonzero(self.mask)
        self._position = np.searchsorted(numbers, here[self._local])
        self._is_owned = self._local < owned_size(V)

    def __len__(self) -> int:
        return len(self.numbers)

    def gathered(self, values: Array) -> Array:
        """Return the values of all these dofs, given each rank's owned values. Collective."""
        result = np.zeros(len(self), dtype=np.result_type(values, np.float64))
        result[self._position[self._is_owned]] = values[self._local[self._is_owned]]
        self._comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def write(self, target: Array, values: Array) -> None:
        """Copy the values of these dofs into an array of dofs, with or without the ghosts."""
        present = self._local < len(target)
        target[self._local[present]] = values[self._position[present]]

    def block_of(self, matrix: csr_array) -> csr_array:
        """Return these rows and columns of a matrix on all global dofs."""
        return matrix[self.numbers][:, self.numbers]


def summed(comm: MPI.Comm, *matrices: csr_array) -> csr_array:
    """Add up some matrices of all ranks, with the same round-off on each. Collective."""
    parts = [matrix.tocoo() for matrix in matrices]
    entries = comm.allreduce([(part.data, part.row, part.col) for part in parts])
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((data, (rows, columns)), shape=matrices[0].shape)
