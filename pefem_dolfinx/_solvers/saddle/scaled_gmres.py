"""GMRES for several fields, in a norm that does not depend on their units."""

from petsc4py import PETSc

from ..._assembly.algebra.layout import Layout, entries
from ..._support.arrays import Array
from ..multigrid.smoothing import Map
from ..petsc_utils import fill
from ..scaling.nullspace import Deflation
from ..scaling.scales import Scales
from .preconditioner import BlockTriangular

_REASONS = PETSc.KSP.ConvergedReason


def _fastest_product(A: PETSc.Mat, pc: PETSc.PC) -> Map:
    """Return a function for ``A.mult`` that uses the preconditioner's compact copy, if any."""
    blocks = pc.getPythonContext() if pc.getType() == "python" else None
    deflation = A.getPythonContext() if A.getType() == "python" else None
    if not isinstance(blocks, BlockTriangular):
        return A.mult
    if not isinstance(deflation, Deflation):
        return blocks.stand_in(A).mult
    regular = blocks.stand_in(deflation.A)

    def product(x: PETSc.Vec, y: PETSc.Vec) -> None:
        regular.mult(x, y)
        deflation.add(x, y)

    return product


class _Preconditioned:
    """The shell matrix ``W⁻¹ B A W``, for a solver's preconditioner ``B`` and a diagonal ``W``."""

    def __init__(self, ksp: PETSc.KSP, weights: Array | float, transposed: bool) -> None:
        A = ksp.getOperators()[0]
        pc = ksp.getPC()
        self._product = A.multTranspose if transposed else _fastest_product(A, pc)
        self._inverse = pc.applyTranspose if transposed else pc.apply
        self.weights = PETSc.Vec().createMPI(A.getSizes()[0], comm=A.comm)  # not nested
        self._work = self.weights.duplicate()
        self.weights.array_w[:] = weights

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = W⁻¹ B A W x``. PETSc calls this method."""
        y.pointwiseMult(self.weights, x)
        self._product(y, self._work)
        self.precondition(self._work, y)

    def precondition(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = W⁻¹ B b``."""
        self._inverse(b, y)
        y.pointwiseDivide(y, self.weights)


class ScaledGMRES:
    """A Python ``KSP`` that runs PETSc's left-preconditioned GMRES on the scaled unknowns.

    It uses the tolerances, monitors and convergence test of the ``KSP`` whose context it is. PETSc
    calls its methods.

    Args:
        layout: The spaces.
        scales: The scales of the fields, which are read at each solve.
        restart: The number of iterations after which GMRES restarts.
    """

    def __init__(self, layout: Layout, scales: Scales, restart: int) -> None:
        self._layout = layout
        self._scales = scales
        self._restart = restart

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``."""
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``Aᵀ x = b``."""
        self._solve(ksp, b, x, transposed=True)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        weights = self._scales.rows if transposed else self._scales.columns
        operator = _Preconditioned(ksp, weights, transposed)
        A = ksp.getOperators()[0]
        shell = PETSc.Mat().createPython(A.getSizes(), operator, A.comm).setUp()
        y, c = shell.createVecs()
        y.array_w[:] = entries(b)
        operator.precondition(y, c)
        guessed = ksp.getInitialGuessNonzero()
        y.array_w[:] = entries(x) / weights if guessed else 0
        y.stateIncrease()

        def test(_: PETSc.KSP, its: int, norm: float) -> int:
            ksp.setIterationNumber(its)
            ksp.setResidualNorm(norm)
            ksp.logConvergenceHistory(norm)
            ksp.monitor(its, norm)
            # PETSc's test is relative to the norm at iteration 0, so with a guess it first gets
            # the norm of the right-hand side.
            reason = ksp.callConvergenceTest(0, c.norm()) if guessed and not its else 0
            reason = reason or ksp.callConvergenceTest(its or int(guessed), norm)
            return reason or (_REASONS.DIVERGED_MAX_IT if its >= ksp.max_it else 0)

        inner = PETSc.KSP().create(A.comm)
        try:
            inner.setType("gmres")
            inner.setGMRESRestart(self._restart)
            inner.getPC().setType("none")
            inner.setOperators(shell)
            inner.setTolerances(max_it=ksp.max_it + 1)
            inner.setInitialGuessNonzero(guessed)
            inner.setConvergenceTest(test)
            ksp.setInitialGuessNonzero(False)  # otherwise its test would measure the unscaled b
            inner.solve(c, y)
            ksp.setConvergedReason(inner.getConvergedReason())
            fill(self._layout, y.array_r * weights, x)
        finally:
            ksp.setInitialGuessNonzero(guessed)
            for item in (inner, shell, y, c):
                item.destroy()
