"""GMRES for several fields, in a norm that does not depend on their units."""

from petsc4py import PETSc

from ..._assembly.algebra.layout import Layout, entries
from ..._kernels.rows import without_zeros
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..petsc_utils import aij_form, fill, plain_copy, stamp
from ..scaling.nullspace import Deflation
from ..scaling.scales import Scales

_REASONS = PETSc.KSP.ConvergedReason


class CompactForm:
    """The AIJ form of a matrix without its stored zeros, which is kept until the matrix changes.

    The couplings between the components of a vector Laplacian are stored, but stay zero. Leaving
    them out speeds up the set-up of the preconditioner and each product.
    """

    def __init__(self) -> None:
        self._stamp: object = None
        self._form: PETSc.Mat | None = None

    def of(self, A: PETSc.Mat) -> PETSc.Mat:
        """Return a matrix that equals ``A``. Collective."""
        if A.getType() == "python":
            return A
        if anywhere(A.comm.tompi4py(), stamp(A) != self._stamp):
            self._stamp = self._form = None  # free the old copy before making a new one
            self._form = plain_copy(A) if A.getType() == "nest" else without_zeros(aij_form(A))
            self._stamp = stamp(A)
        return self._form


class _Preconditioned:
    """The shell matrix ``W⁻¹ B A W``, for a solver's preconditioner ``B`` and a diagonal ``W``."""

    def __init__(
        self, ksp: PETSc.KSP, compact: CompactForm, weights: Array | float, transposed: bool
    ) -> None:
        A = ksp.getOperators()[0]
        pc = ksp.getPC()
        context = A.getPythonContext() if A.getType() == "python" else None
        self._deflation = context if isinstance(context, Deflation) and not transposed else None
        if self._deflation is not None:  # mult adds its term
            A = self._deflation.A
        self._product = A.multTranspose if transposed else compact.of(A).mult
        self._inverse = pc.applyTranspose if transposed else pc.apply
        self.weights = PETSc.Vec().createMPI(A.getSizes()[0], comm=A.comm)  # not nested
        self._work = self.weights.duplicate()
        self.weights.array_w[:] = weights

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = W⁻¹ B A W x``. PETSc calls this method."""
        y.pointwiseMult(self.weights, x)
        self._product(y, self._work)
        if self._deflation is not None:
            self._deflation.add(y, self._work)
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
        compact: Gives the matrix to multiply by.
    """

    def __init__(self, layout: Layout, scales: Scales, restart: int, compact: CompactForm) -> None:
        self._compact = compact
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
        operator = _Preconditioned(ksp, self._compact, weights, transposed)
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
