"""Two-level Schwarz: an exact solve for the quadratic functions, then a sweep over stars."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..._assembly.system import System
from ..._kernels.rows import Csr, diagonal_block, off_diagonal_block
from ..._kernels.schwarz import SchwarzSweep
from ..._support.parallel import collective
from ..defaults import factor_package
from ..petsc_utils import aij_form, galerkin
from ..structure import Symmetry
from .coarsening import quadratic_prolongation
from .exact_rows import HardRows, hard_nodes, hardness
from .interface_smoothing import InterfaceSweep, Joined
from .stars import cut_by_ranks, patches

_WIDE_GAPS = 3.0  # stars of edges cope with gaps of this many times those that make a row hard


class TwoLevelSchwarz:
    """A Python preconditioner for one Lagrange field. PETSc fixes the method names.

    It is not symmetric, even if the matrix is: a second sweep would cost more than it gains. All
    methods are collective.

    Attributes:
        symmetry: That of the next matrix, which decides between LU and Cholesky.
    """

    symmetry: Symmetry

    def __init__(self, system: System) -> None:
        (rows,) = system.rows
        V = rows.V
        joined = Joined(rows) if rows.duplicates else None
        dropped = joined.dropped if joined else rows.Q.replaced
        self._P = quadratic_prolongation(V, dropped)
        self._together = joined.together() if joined else None
        self._patches = patches(V, hardness(V, system.gaps(V.mesh) / _WIDE_GAPS) > 1)
        # No patch reaches to another rank, nor across a periodic face, whose walls count as stiff.
        self._exact = hard_nodes(V, np.maximum(2.0 * cut_by_ranks(V), system.wall_stiffness()))
        self._bs = V.dofmap.index_map_bs
        self._coarse_x, self._work = self._P.createVecs()
        self._coarse_b = self._coarse_x.duplicate()

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the preconditioning matrix of ``pc`` on the coarse level and on the patches."""
        self._sweep: SchwarzSweep | None = None  # free the old factors before making new ones
        self._transposed: SchwarzSweep | None = None
        self._A = A = aij_form(pc.getOperators()[1])
        coarse = galerkin(A, self._P)
        self._coarse = PETSc.PC().create(A.comm)
        self._coarse.setOptionsPrefix("pefem_schwarz_")  # out of reach of the user's options
        self._coarse.setOperators(coarse)
        factor_package(self._coarse, self.symmetry.symmetric)
        self._coarse.setUp()
        self._far = off_diagonal_block(A)
        self._after: list[InterfaceSweep | HardRows] = []
        if self._together is not None:
            self._after.append(InterfaceSweep(A, self._together))
        if self._exact is not None:
            rows = np.flatnonzero(np.repeat(self._exact, self._bs))
            self._after.append(HardRows(A, rows, self.symmetry.symmetric))
        self._sweep = self._factorised(diagonal_block(A), self._patches)

    def _factorised(self, matrix: Csr, in_order: sparse.csr_array) -> SchwarzSweep:
        with collective(self._A.comm.tompi4py()):  # the memory may not suffice
            return SchwarzSweep(matrix, self._bs, in_order)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        assert self._sweep is not None
        self._P.multTranspose(b, self._coarse_b)
        self._coarse.apply(self._coarse_b, self._coarse_x)
        self._P.mult(self._coarse_x, x)
        own = b  # b minus the part of A x that comes from other ranks' columns
        if self._far is not None:
            own = self._work
            self._far.mult(x, own)
            own.aypx(-1.0, b)
        with own.getBuffer(readonly=True) as source, x.getBuffer() as target:
            self._sweep.improve(source, target)
        for step in self._after:
            step.correct(b, x)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`apply`: the same steps for ``Aᵀ``, from last to first."""
        if self._transposed is None:
            backwards = self._patches[np.arange(self._patches.shape[0])[::-1]]
            self._transposed = self._factorised(_transposed(diagonal_block(self._A)), backwards)
        residual = self._work
        b.copy(residual)
        x.zeroEntries()
        for step in reversed(self._after):
            step.correct_transposed(residual, x)
        swept = np.zeros_like(x.array_r)
        self._transposed.improve(residual.array_r, swept)
        x.array[:] += swept
        self._A.multTranspose(x, residual)
        residual.aypx(-1.0, b)
        self._P.multTranspose(residual, self._coarse_b)
        self._coarse.applyTranspose(self._coarse_b, self._coarse_x)
        self._P.multAdd(self._coarse_x, x, x)


def _transposed(matrix: Csr) -> Csr:
    rows, columns, values = matrix
    flipped = sparse.csr_array((values, columns, rows), shape=(len(rows) - 1,) * 2).tocsc()
    return flipped.indptr.astype(rows.dtype), flipped.indices.astype(rows.dtype), flipped.data
