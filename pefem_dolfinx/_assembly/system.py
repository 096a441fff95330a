"""The function spaces of a linear system, with the constraints on each space."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, mesh

from .._kernels.build import INDEX, SCALAR
from .._support.arrays import Array
from .algebra.layout import Layout
from .conditions.constraints import Constraints
from .forms import highest_degree


@dataclass(frozen=True)
class System:
    """What a solver needs to know about the rows of a matrix.

    Attributes:
        layout: The spaces, and how their dofs are ordered.
        rows: The constraints on each space.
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
    def is_symmetric_form(self) -> bool:
        """Whether the boundary has the symmetric form, so that a matrix may be symmetric."""
        return self.rows[0].boundary.is_symmetric

    @property
    def is_constrained(self) -> bool:
        """Whether any space has a boundary condition or a continuity constraint."""
        return any(rows.change_rows for rows in self.rows)

    @property
    def has_continuity(self) -> bool:
        """Whether any field has continuity constraints across a cut."""
        return any(rows.duplicates for rows in self.rows)

    @property
    def has_directional(self) -> bool:
        """Whether any space has a slip or tangential constraint or a link, which mix rows."""
        return self.has_links or any(rows.directional for rows in self.rows)

    @property
    def has_links(self) -> bool:
        """Whether the rows of any space are linked by a periodic condition or a joint."""
        return any(rows.links for rows in self.rows)

    @property
    def has_joints(self) -> bool:
        """Whether any space has a periodic condition or an unbonded joint."""
        return any(rows.joints for rows in self.rows)

    @property
    def is_periodic(self) -> bool:
        """Whether any space has a periodic condition."""
        return any(rows.phases for rows in self.rows)

    def gaps(self, msh: mesh.Mesh) -> Array:
        """Return, for each owned cell, the distance to the true boundary over the cell's height.

        The gap is zero for cells away from the boundary, and for all cells of another mesh.
        """
        gaps = np.zeros(msh.topology.index_map(msh.topology.dim).size_local)
        boundary = self.rows[0].boundary
        if boundary.mesh is msh:
            np.maximum.at(gaps, boundary.facets.cells, boundary.diagnosis.gap)
        return gaps

    def wall_stiffness(self) -> Array | float:
        """Return each owned cell's penalty on its walls over the most that is usual. Collective."""
        k = highest_degree(self.spaces)
        return np.max([rows.wall_stiffness(k) for rows in self.rows], axis=0)

    def owned(self, arrays: Sequence[Array]) -> Array:
        """Concatenate the owned entries of the given arrays, one array for each space."""
        pairs = zip(arrays, self.rows, strict=True)
        return np.concatenate([array[: rows.dofs.owned] for array, rows in pairs])

    def replaced(self) -> Array:
        """Return a mask of the owned rows that a constraint replaces completely."""
        return self.owned([rows.Q.replaced for rows in self.rows])

    def secondaries(self) -> Array:
        """Return a mask of the owned rows that belong to secondary dofs."""
        return self.owned(
            [
                on.duplicates.is_secondary if on.duplicates else np.zeros(on.dofs.size, bool)
                for on in self.rows
            ]
        )

    def directional_projector(self, block: int | None = None) -> PETSc.Mat:
        """Create the ``Q`` of slip and tangential constraints and of links. Collective.

        It is a PETSc matrix for the whole system, or for the space of one ``block``.
        """
        layout = self.layout
        parts = []
        for i in range(len(self.rows)) if block is None else [block]:
            on = self.rows[i]
            first = on.V.dofmap.index_map.local_range[0] * on.V.dofmap.index_map_bs
            rows, columns, values = on.Q.owned_entries(on.dofs.owned, first)
            if block is None:
                rows = rows + layout.offsets[i]
                columns = layout.numbers(i, columns)
            parts.append((rows, columns, values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        size = int(layout.offsets[-1]) if block is None else self.rows[block].dofs.owned
        Q = scipy.sparse.csr_array((values, (rows, columns)), shape=(size, self.size))
        csr = Q.indptr.astype(INDEX), Q.indices.astype(INDEX), Q.data.astype(SCALAR)
        return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=self.comm)
