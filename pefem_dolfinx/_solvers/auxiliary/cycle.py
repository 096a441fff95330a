"""One cycle of the preconditioner, as the Python context of a ``PC``. All methods are collective.

Gauss-Seidel hardly changes an error in the kernel of the curl or the divergence, because only the
mass term sees it. So the cycle also sweeps over the potentials of that kernel, as Hiptmair's
smoother does. Its coarse level is the space of the lowest order, with hypre's AMS or ADS.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._assembly.system import System
from ..._extension.fields import piola_fields
from ..._kernels.sweep import GaussSeidel, GaussSeidelSweep
from ..._support.arrays import Array
from ..multigrid.exact_rows import HardRows, hard_nodes, hardness
from ..petsc_utils import Map, aij_form, galerkin
from . import spaces

_PREFIX = "pefem_lowest_order_"  # out of reach of the user's options


class _Subspace:
    """The correction ``T (Tᵀ A T)⁻¹ Tᵀ`` in the range of ``T``, with an approximate inverse.

    Args:
        T: The embedding of the subspace, which is changed in place.
        replaced: Marks the owned rows of ``A`` that a condition replaces.
        create_solver: Creates the approximate inverse of a matrix.
    """

    def __init__(
        self, T: PETSc.Mat, replaced: Array, create_solver: Callable[[PETSc.Mat], PETSc.PC]
    ) -> None:
        self._T = T
        self._dropped = spaces.drop_constrained(T, replaced)
        self._create_solver = create_solver
        self._solver = PETSc.PC()
        self._b = T.createVecRight()
        self._x = T.createVecRight()

    def update(self, A: PETSc.Mat) -> None:
        """Form the Galerkin matrix for a new ``A``, with a diagonal entry for each dropped dof."""
        self._solver.destroy()
        matrix = galerkin(A, self._T)
        matrix.getDiagonal(self._x)
        self._x.array[:] = self._dropped * (self._x.norm(PETSc.NormType.INFINITY) or 1.0)
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        self._solver = self._create_solver(matrix)
        matrix.destroy()

    def correct(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the correction for this residual to ``x``."""
        self._T.multTranspose(residual, self._b)
        self._solver.apply(self._b, self._x)
        self._T.multAdd(self._x, x, x)


class _Hypre:
    """Creates AMS or ADS for the matrices of the lowest order on the mesh of ``V``."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        (field,) = piola_fields(V.ufl_element())
        self._x = spaces.vertex_coordinates(V)
        self._gradient = spaces.from_potentials(fem.functionspace(V.mesh, ("N1curl", 1)))
        self._curl = None
        if not field.covariant:
            self._curl = spaces.from_potentials(fem.functionspace(V.mesh, ("RT", 1)))

    def __call__(self, A: PETSc.Mat) -> PETSc.PC:
        pc = PETSc.PC().create(A.comm)
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(A)
        pc.setType("hypre")
        pc.setHYPREType("ams" if self._curl is None else "ads")
        pc.setHYPREDiscreteGradient(self._gradient)
        if self._curl is not None:
            pc.setHYPREDiscreteCurl(self._curl)
        pc.setCoordinates(self._x)
        pc.setUp()
        return pc


def _sweep(A: PETSc.Mat) -> PETSc.PC:
    """Create a symmetric Gauss-Seidel sweep."""
    pc = PETSc.PC().createPython(GaussSeidel(), A.comm)
    pc.setOperators(A)
    pc.setUp()
    return pc


class _SweepWithHardRows:
    """A symmetric Gauss-Seidel sweep from zero, and LU for the owned rows that ``hard`` marks."""

    def __init__(self, A: PETSc.Mat, hard: Array | None) -> None:
        self._hard = None if hard is None else HardRows(A, np.flatnonzero(hard))
        self._sweep = GaussSeidelSweep(A, at=None if hard is None else np.flatnonzero(~hard))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        x.zeroEntries()
        with x.getBuffer() as values:
            self._sweep.solve(b.array_r, values)
        if self._hard is not None:
            self._hard.correct(b, x)

    def solve_transposed(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`solve`."""
        x.zeroEntries()
        residual = b.copy()
        if self._hard is not None:
            self._hard.correct_transposed(residual, x)
        with x.getBuffer() as values:
            self._sweep.solve_transposed(residual.array_r, values)  # it skips the hard rows
        residual.destroy()


class AuxiliaryCycle:
    """A sweep, the corrections in the auxiliary spaces, and another sweep.

    PETSc fixes the method names, and calls :meth:`setUp` for each new matrix.
    """

    def __init__(self, system: System) -> None:
        (V,) = system.spaces
        replaced = system.replaced()
        self._subspaces = [_Subspace(spaces.from_lowest_order(V), replaced, _Hypre(V))]
        if spaces.potential_degree(V) > 1:  # otherwise hypre sweeps over the potentials
            self._subspaces.append(_Subspace(spaces.from_potentials(V), replaced, _sweep))
        self._hard = hard_nodes(V, hardness(V, system.gaps(V.mesh)))
        self._smoother: _SweepWithHardRows | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the preconditioning matrix of ``pc``."""
        self._smoother = None  # frees the old copy of the matrix before a new one is made
        self._A = aij_form(pc.getOperators()[1])
        for subspace in self._subspaces:
            subspace.update(self._A)
        self._smoother = _SweepWithHardRows(self._A, self._hard)
        self._step, self._residual = self._A.createVecs()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        assert self._smoother is not None
        self._run(self._A.mult, self._smoother.solve, b, x)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻ᵀ b``. The matrices of the subspaces are symmetric, or nearly so."""
        assert self._smoother is not None
        self._run(self._A.multTranspose, self._smoother.solve_transposed, b, x)

    def _run(self, product: Map, sweep: Map, b: PETSc.Vec, x: PETSc.Vec) -> None:
        def residual() -> PETSc.Vec:
            product(x, self._residual)
            self._residual.aypx(-1.0, b)
            return self._residual

        sweep(b, x)
        for subspace in self._subspaces:
            subspace.correct(residual(), x)
        sweep(residual(), self._step)
        x.axpy(1.0, self._step)
