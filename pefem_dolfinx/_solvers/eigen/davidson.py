"""SLEPc's generalised Davidson method with the p-multigrid, for parts too bulky to factorise.

The multigrid cycle ``C ≈ (A − shift M)⁻¹`` preconditions from the right: SLEPc solves
``A C y = λ M C y``, and ``x = C y``. As a ``PC``, it would be applied twice in each iteration.
Also, SLEPc normalises ``y ≈ (A − shift M) x``, so its absolute residual is a relative one, in any
units and for the eigenvalue zero too.
"""

from collections import deque
from functools import partial

from petsc4py import PETSc

import numpy as np

from ..._kernels.rows import products, without_zeros
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..failures import explained
from ..multigrid import multigrid
from ..options.options import Options
from .eps import Eps, converged_pairs, create_eps, deflation_space
from .pencil import Pairs, Pencil, shifted
from .preconditioned import PreconditionedMethod
from .vectors import as_petsc, inner, random_vectors

_SPARE_GUESSES = 1
# In a run for more pairs or a smaller tolerance, the true residuals drift away from SLEPc's
# estimates. A short second run from the result removes the difference.
_SHORT_COUNT = 6
_SHORT_TOLERANCE = 1e-4
_SUBSPACE = 22  # the number of basis vectors beyond the pairs
_DEFAULTS = {
    "eps_type": "gd",
    "st_type": "precond",
    "st_ksp_type": "preonly",
    "st_pc_type": "none",
}


class Davidson(PreconditionedMethod):
    """An :class:`EigenMethod` for the lowest eigenvalues of one elliptic field.

    The tolerance is a relative residual, and the patience counts the iterations for each pair. The
    target must not be zero.
    """

    can_deflate = True

    def start(self, n: int) -> Pairs:
        """Set up the multigrid, and run the problem's own ``EPS``."""
        shared = self._shared
        pencil = self._pencil
        self._mass = without_zeros(pencil.M)
        self._shifted = shifted(pencil.A, pencil.M, self.shift)
        count = shared.count(n, self.spare)
        with explained("The eigensolver"):
            self._multigrid = create_multigrid(pencil, self._shifted, shared.options.prefix)
            cycle = _RightFactor(self._multigrid, count + _SPARE_GUESSES)
            operators = cycle.after(pencil.A), cycle.after(self._mass)
            shared.configure(
                operators, _DEFAULTS, self._wanted, self.shift, (count, count + _SUBSPACE)
            )
            return self._run(shared.eps, cycle, self.tolerance, seed=0)

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Run a second solver, on a pencil in which the span of ``basis`` has no mass."""
        cycle = _RightFactor(self._multigrid, count + _SPARE_GUESSES)
        eps = create_eps(self._mass.comm)
        eps.setType("gd")
        eps.setOperators(cycle.after(self._shifted), cycle.after(self._mass, without=basis))
        eps.setTarget(-self._wanted.resolution)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, count + _SUBSPACE)
        eps.getST().getKSP().getPC().setType("none")
        try:
            with explained("The eigensolver"):
                found = self._run(eps, cycle, tolerance, seed=len(basis))
        finally:
            eps.destroy()
        return found._replace(values=found.values + self.shift)

    def _run(self, eps: Eps, cycle: "_RightFactor", tolerance: float, seed: int) -> Pairs:
        """Iterate from random loads, and raise ``RuntimeError`` if that stalls."""
        count = eps.getDimensions()[0]
        loads = products(self._mass, random_vectors(self._mass, count + _SPARE_GUESSES, seed))
        eps.setInitialSpace(as_petsc(self._mass, loads))
        eps.setGDInitialSize(len(loads))
        eps.setGDRestart(count + 4, 2)
        eps.setTolerances(tolerance)
        eps.getST().setMatMode(eps.getST().MatMode.SHELL)
        # Unlike the default, this extraction projects on two matrices of like size in any units.
        eps.setExtraction(eps.Extraction.HARMONIC_RELATIVE)
        eps.setUp()
        if len(left_out := deflation_space(eps)):  # the user's, which is no space of vectors y
            eps.setDeflationSpace(as_petsc(self._mass, left_out))
            raise RuntimeError("The eigensolver's multigrid cannot use a deflation space.")
        eps.setConvergenceTest(eps.Conv.ABS)
        eps.setStoppingTest(partial(_stop, self._patience))
        try:
            eps.solve()
            is_long = count > _SHORT_COUNT or tolerance < _SHORT_TOLERANCE
            if is_long and eps.getConverged() >= count:
                eps.setInitialSpace(eps.getInvariantSubspace()[: len(loads)])
                eps.solve()
        finally:
            eps.setConvergenceTest(eps.Conv.REL)
            eps.setStoppingTest(None)
        if eps.getConverged() < count:
            raise RuntimeError("The eigensolver's multigrid has stalled.")
        cycle.transform_back(eps)
        return converged_pairs(eps)


def _stop(patience: float, eps: Eps, its: int, _: int, converged: int, count: int) -> int:
    """Stop once all pairs have converged, or they come too slowly. SLEPc calls this function."""
    if converged >= count:
        return eps.ConvergedReason.CONVERGED_TOL
    if its > patience * (converged + 2):
        return eps.ConvergedReason.DIVERGED_ITS
    return eps.ConvergedReason.CONVERGED_ITERATING


def create_multigrid(pencil: Pencil, A: PETSc.Mat, prefix: str) -> PETSc.PC:
    """Set up the p-multigrid for the shifted matrix ``A``. Collective."""
    options = Options(f"{prefix}modes_", None)
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(options.prefix)
    levels = multigrid.of_system(pc, pencil.system)
    options.defaults |= levels.options(options) | levels.exact_coarse_options()
    with options.applied():
        pc.setOperators(A)
        levels.update(pc, A, pencil.symmetry)
        pc.setUp()
    return pc


class _RightFactor:
    """The multigrid cycle ``C``, as the right factor of both matrices. All methods are collective.

    SLEPc multiplies each new vector by both matrices, so the ``kept`` latest results are reused.
    """

    def __init__(self, pc: PETSc.PC, kept: int) -> None:
        self._pc: PETSc.PC | None = pc
        self._latest: deque[tuple[Array, PETSc.Vec]] = deque(maxlen=kept)

    def after(self, A: PETSc.Mat, without: Array | None = None) -> PETSc.Mat:
        """Create the shell matrix ``A C``, or ``A (I − Q Qᴴ) C`` for an orthonormal basis ``Q``."""
        return PETSc.Mat().createPython(A.getSizes(), _TimesCycle(A, without, self), A.comm).setUp()

    def __call__(self, y: PETSc.Vec) -> PETSc.Vec:
        """Return ``C y``, which the caller must not change."""
        if self._pc is None:
            return y
        for given, x in reversed(self._latest):
            if not anywhere(y.comm.tompi4py(), given != y.array_r):
                return x
        x = y.duplicate()
        self._pc.apply(y, x)
        self._latest.append((y.array_r.copy(), x))
        return x

    def transform_back(self, eps: Eps) -> None:
        """Replace the solver's eigenvectors ``y`` by ``C y``, and then ``C`` by the identity."""
        eps.getEigenvector(0)  # until now, the solver held Schur vectors
        columns = eps.getBV()
        before = after = 0.0
        first = 0
        for i in range(eps.getConverged()):
            y = columns.getColumn(i)
            before += y.norm() ** 2
            self(y).copy(y)
            after += y.norm() ** 2
            columns.restoreColumn(i, y)
            if np.isclose(before, 1) or i > first:  # a real build has two columns for a pair
                for column in range(first, i + 1):
                    columns.scaleColumn(column, 1 / np.sqrt(after))
                before = after = 0.0
                first = i + 1
        self._pc = None
        self._latest.clear()


class _TimesCycle:
    """The context of the shell matrix that :meth:`_RightFactor.after` creates."""

    def __init__(self, A: PETSc.Mat, without: Array | None, cycle: _RightFactor) -> None:
        self._A = A
        self._without = without
        self._cycle = cycle

    def mult(self, _: PETSc.Mat, y: PETSc.Vec, result: PETSc.Vec) -> None:
        """Multiply ``y`` by the matrix. PETSc calls this method."""
        x = self._cycle(y)
        if (basis := self._without) is not None:
            x = x.copy()
            x.array[:] -= inner(x.comm.tompi4py(), x.array_r, basis).conj() @ basis
        self._A.mult(x, result)
