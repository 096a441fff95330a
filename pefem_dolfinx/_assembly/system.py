"""Spaces, and the conditions on each."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, mesh

from .._support.arrays import Array
from .algebra.layout import Layout
from .conditions.constraints import Constraints


@dataclass(frozen=True)
class System:
    """The rows of a matrix: all that a solver needs to know of them.

    Attributes:
        layout: The spaces.
        rows: The constraints on each.
    """

    layout: Layout
    rows: Sequence[Constraints]

    @property
    def spaces(self) -> Sequence[fem.FunctionSpace]:
        return self.layout.spaces

    @property
    def comm(self) -> MPI.Comm:
        return self.layout.spaces[0].mesh.comm

    @property
    def size(self) -> int:
        """The number of dofs on all ranks."""
        return sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in self.spaces)

    @property
    def is_constrained(self) -> bool:
        """Whether there is any condition or tie."""
        return any(rows.change_rows for rows in self.rows)

    @property
    def joins(self) -> bool:
        """Whether a field is joined across a cut."""
        return any(rows.duplicates for rows in self.rows)

    @property
    def has_directional(self) -> bool:
        """Whether a condition turns with the normal."""
        return any(rows.directional for rows in self.rows)

    def gaps(self, msh: mesh.Mesh) -> Array:
        """The gap of each owned cell of a mesh, in its heights. It is zero off the boundary."""
        gaps = np.zeros(msh.topology.index_map(msh.topology.dim).size_local)
        boundary = self.rows[0].boundary
        if boundary.mesh is msh:
            np.maximum.at(gaps, boundary.facets.cells, boundary.diagnosis.gap)
        return gaps

    def owned(self, arrays: Sequence[Array]) -> Array:
        """The owned entries of one array for each space, one after the other."""
        pairs = zip(arrays, self.rows, strict=True)
        return np.concatenate([array[: rows.dofs.owned] for array, rows in pairs])

    def replaced(self) -> Array:
        """Which owned rows are those of a condition alone."""
        return self.owned([rows.Q.replaced for rows in self.rows])

    def secondaries(self) -> Array:
        """Which owned rows are those of copies that do not lead."""
        return self.owned(
            [
                on.duplicates.is_secondary if on.duplicates else np.zeros(on.dofs.size, bool)
                for on in self.rows
            ]
        )

    def directional_projector(self, part: slice = np.s_[:]) -> PETSc.Mat:
        """``Q`` of the turning conditions, for a range of the owned rows. Collective."""
        blocks = [rows.Q.directional_rows(rows.dofs.owned) for rows in self.rows]
        Q = scipy.sparse.block_diag(blocks, format="csr")[part, part]
        size = Q.shape[0]
        columns = Q.indices + (self.comm.exscan(size) or 0)
        csr = Q.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), Q.data
        return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=self.comm)
