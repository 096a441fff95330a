"""SLEPc's generalised Davidson method with the p-multigrid, for parts too bulky to factorise."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np

from ..._kernels.rows import without_zeros
from ..._support.arrays import EPS, Array
from ..failures import explained
from ..multigrid import multigrid
from ..options.options import Options
from .eps import Eps, SharedEps, converged_pairs, create_eps
from .pencil import Pairs, Pencil, shifted
from .vectors import as_petsc, inner, random_vectors
from .wanted import Wanted

_DEFAULTS = {
    "eps_type": "gd",
    "st_type": "precond",
    "st_ksp_type": "preonly",
    "st_pc_type": "python",
}


class Davidson:
    """An :class:`EigenMethod` for the lowest eigenvalues of one elliptic field.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        wanted: The part of the spectrum.
        shift: A shift below the spectrum.
        tolerance: The residual at which to stop, relative to the terms of the lowest mode.
        patience: The number of iterations for each pair, beyond which the method gives up.
    """

    spare = 0
    rough = 1e-2
    can_deflate = True

    def __init__(
        self,
        shared: SharedEps,
        pencil: Pencil,
        wanted: Wanted,
        shift: complex,
        tolerance: float,
        patience: float,
    ) -> None:
        self._shared = shared
        self._pencil = pencil
        self._wanted = wanted
        self.shift = shift
        self.tolerance = tolerance
        self._patience = patience

    def start(self, n: int) -> Pairs:
        """Set up the multigrid, and run the problem's own ``EPS``."""
        shared = self._shared
        A = self._pencil.A
        self._mass = without_zeros(self._pencil.M)
        self._shifted = shifted(A, self._pencil.M, self.shift)
        self._round_off = 10 * EPS * A.norm(PETSc.NormType.INFINITY)
        count = shared.count(n, self.spare)
        with explained("The eigensolver"):
            self._cycle = _multigrid(self._pencil, self._shifted, shared.options.prefix)
            wanted = self._wanted._replace(target=self.shift)
            shared.configure((A, self._mass), _DEFAULTS, wanted, self.shift, (count, count + 16))
        return self._run(shared.eps, self._mass, self.tolerance, seed=0)

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Run a second solver, on a pencil in which the span of ``basis`` has no mass."""
        A = self._shifted
        mass = PETSc.Mat().createPython(A.getSizes(), _DeflatedMass(self._mass, basis), A.comm)
        eps = create_eps(A.comm)
        eps.setType("gd")
        eps.setOperators(A, mass.setUp())
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, count + 16)
        eps.getST().getKSP().getPC().setType("python")
        try:
            found = self._run(eps, mass, tolerance, seed=len(basis))
        finally:
            eps.destroy()
            mass.destroy()
        return found._replace(values=found.values + self.shift)

    def _run(self, eps: Eps, mass: PETSc.Mat, tolerance: float, seed: int) -> Pairs:
        """Iterate from smooth random vectors, and raise ``RuntimeError`` if that stalls."""
        count = eps.getDimensions()[0]
        guesses = as_petsc(mass, random_vectors(mass, count + 2, seed))
        with explained("The eigensolver"):
            # SLEPc's relative test divides by the eigenvalue, which is zero for a rigid mode. After
            # two steps of inverse iteration, ‖(A − shift M) x‖ / ‖x‖ is that of the lowest mode.
            terms = [self._invert(mass, x) for x in (*guesses, guesses[0])][-1]
            eps.setTolerances(max(tolerance * terms, self._round_off))
            eps.setInitialSpace(guesses)
            eps.setGDInitialSize(len(guesses))
            eps.getST().setMatMode(eps.getST().MatMode.SHELL)
            eps.getST().getKSP().getPC().setPythonContext(_Cycle(self._cycle.apply))
            eps.setConvergenceTest(eps.Conv.ABS)
            eps.setStoppingTest(partial(_stop, self._patience))
            try:
                eps.solve()
            finally:
                eps.setConvergenceTest(eps.Conv.REL)
                eps.setStoppingTest(None)
        if eps.getConverged() < count:
            raise RuntimeError("The eigensolver's multigrid has stalled.")
        return converged_pairs(eps)

    def _invert(self, mass: PETSc.Mat, x: PETSc.Vec) -> float:
        """Replace ``x`` by about ``(A − shift M)⁻¹ M x``. Returns ``‖M x‖`` over the new norm."""
        b = x.duplicate()
        mass.mult(x, b)
        self._cycle.apply(b, x)
        return b.norm() / x.normalize()


def _stop(patience: float, eps: Eps, its: int, _: int, converged: int, count: int) -> int:
    """Stop once all pairs have converged, or they come too slowly. SLEPc calls this function."""
    if converged >= count:
        return eps.ConvergedReason.CONVERGED_TOL
    if its > patience * (converged + 2):
        return eps.ConvergedReason.DIVERGED_ITS
    return eps.ConvergedReason.CONVERGED_ITERATING


def _multigrid(pencil: Pencil, A: PETSc.Mat, prefix: str) -> PETSc.PC:
    """Set up the p-multigrid for the shifted matrix ``A``."""
    options = Options(f"{prefix}modes_", None)
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(options.prefix)
    levels = multigrid.of_system(pc, pencil.system)
    options.defaults |= levels.options(options) | levels.exact_coarse_options()
    with options.applied():
        pc.setOperators(A)
        levels.update(pc, A)
        pc.setUp()
    return pc


class _Cycle:
    """A preconditioner that applies another, so that several solvers can share one set-up."""

    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the other preconditioner. PETSc calls this method."""
        self._apply(b, x)


class _DeflatedMass:
    """The matrix ``M (I − Q Qᴴ)``, which makes the eigenvalues in the span of ``Q`` infinite."""

    def __init__(self, M: PETSc.Mat, basis: Array) -> None:
        self._M = M
        self._basis = basis
        self._rest = M.createVecRight()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = M (I − Q Qᴴ) x``. PETSc calls this method."""
        along = np.conj(inner(self._M.comm.tompi4py(), x.array_r, self._basis))
        self._rest.array_w[:] = x.array_r - along @ self._basis
        self._M.mult(self._rest, y)
