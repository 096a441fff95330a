"""LU for fields of very different scales."""

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._assembly.system import System
from ..._support.arrays import Array
from ..petsc_utils import fill, refreshed, scaled_copy
from .nullspace import Deflation
from .scales import Scales


class ScaledLU:
    """A PETSc preconditioner that applies ``A⁻¹ = C (R A C)⁻¹ R``. PETSc calls its methods.

    An LU package scales each row and column by its largest entry. That scaling cannot distinguish
    round-off from a block that is small in the user's units, so LU may pick round-off as a pivot.

    Args:
        pc: An LU or Cholesky preconditioner. This object replaces it, and takes over its options.
        system: The spaces.
        scales: The scales ``R`` and ``C``, which are read whenever the matrix has changed.

    Attributes:
        factors: The LU preconditioner of the scaled matrix.
        deflation: If set, the pinned matrix is factorised, and the result is corrected to give the
            exact inverse of ``A + α N Nᴴ``. This avoids a Krylov method, whose norm would measure
            only the largest field.
    """

    def __init__(self, pc: PETSc.PC, system: System, scales: Scales) -> None:
        self._layout = system.layout
        self._comm = system.comm
        self._scales = scales
        self.deflation: Deflation | None = None
        self.factors = PETSc.PC().create(pc.comm)
        self.factors.setOptionsPrefix(pc.getOptionsPrefix())
        self.factors.setType(pc.getType())
        if package := pc.getFactorSolverType():
            self.factors.setFactorSolverType(package)
        self.factors.setFromOptions()
        self._source: PETSc.Mat | None = None
        self._scaled: PETSc.Mat | None = None
        pc.setType("python")
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise a scaled copy of the matrix."""
        source = pc.getOperators()[1]
        if source != self._source:  # it may have another sparsity pattern
            self.factors.reset()
            self.factors.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._source = source
            self._scaled = None
        self._rows, self._columns = self._scales.rows, self._scales.columns
        if self.factors.getType() == "cholesky":
            self._rows = self._columns = self._scales.symmetric
        self._scaled = refreshed(self._scaled, scaled_copy(source, self._rows, self._columns))
        self._x, self._b = self._scaled.createVecs()
        self.factors.setOperators(self._scaled)
        self.factors.setUp()
        pc.setFailedReason(self.factors.getFailedReason())
        self._corrections: dict[bool, tuple[Array, Array, Array]] = {}

    def reset(self, _: PETSc.PC) -> None:
        """Make the next set-up start from new factors."""
        self._source = None

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x = A⁻¹ b``."""
        fill(self._layout, self._solve(entries(b), transposed=False), x)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x = A⁻ᵀ b``."""
        fill(self._layout, self._solve(entries(b), transposed=True), x)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the factors, for ``ksp_view``."""
        self.factors.view(viewer)

    def _solve(self, b: Array, transposed: bool) -> Array:
        """Solve with the factorised matrix ``K``, and apply any deflation by Woodbury's formula.

        ``(K + Uᵀ V)⁻¹ b = y − Zᵀ (I + V Zᵀ)⁻¹ V y``, where ``K [y, Zᵀ] = [b, Uᵀ]``.
        """
        y = self._substitute(b, transposed)
        if self.deflation is None or self.factors.getFailedReason():
            return y
        if transposed not in self._corrections:
            U, V = self.deflation.beyond_pinned()[:: -1 if transposed else 1]
            Z = np.array([self._substitute(u, transposed) for u in U])
            self._corrections[transposed] = Z, V, np.eye(len(U)) + self._comm.allreduce(V @ Z.T)
        Z, V, capacitance = self._corrections[transposed]
        return y - np.linalg.solve(capacitance, self._comm.allreduce(V @ y)) @ Z

    def _substitute(self, b: Array, transposed: bool) -> Array:
        """Solve with the factors, on the owned entries."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        with self._b as values:
            values[:] = before * b
        (self.factors.applyTranspose if transposed else self.factors.apply)(self._b, self._x)
        with np.errstate(invalid="ignore"):  # factors that have failed give infinity
            return after * self._x.array_r
