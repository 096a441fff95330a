"""Krylov-Schur with a spectral transformation, by default shift-and-invert with LU or Cholesky.

For a Hermitian pencil it is the thick-restart Lanczos method. That needs an inner product in which
``(A − shift M)⁻¹ M`` is self-adjoint. ``M`` gives one unless it is indefinite, and so does ``A``.
"""

from petsc4py import PETSc

import numpy as np

from ..._support.arrays import Array
from ..defaults import FACTORISATIONS, GMRES, RTOL, direct_options, has_cholesky, more_workspace
from ..failures import explained
from ..options.substitution import PRECONDITIONED_EIGENSOLVERS
from .eps import SharedEps, converged_pairs, create_eps, deflation_space
from .pencil import Pairs, Pencil
from .vectors import as_petsc, random_vectors
from .wanted import LARGEST, Wanted

_LOOSEST_SOLVE = 1e-8  # a larger st_ksp_rtol does not make less accurate pairs acceptable
_MOST_RESTARTS = 300
_IN_A_PACKAGE = 76  # PETSc's code for an error in an external library
_INDEFINITE_PRODUCT = 95  # its code for wrong input, which SLEPc gives to that breakdown
_REMEDY = (
    "Check petsc_options. If the matrix pencil is singular (both forms vanish for the same "
    "function), add a boundary condition or a Lagrange multiplier."
)


class Krylov:
    """An :class:`EigenMethod` that factorises, or that runs whatever the user has configured.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        wanted: The part of the spectrum.
        shift: The shift to factorise at.
        product: The pencil's matrix that serves as the inner product of a Hermitian solver, or
            ``None`` for a solver that needs no symmetry.
    """

    spare = 4
    rough = 1e-3
    tolerance = RTOL
    can_deflate = False

    def __init__(
        self,
        shared: SharedEps,
        pencil: Pencil,
        wanted: Wanted,
        shift: complex,
        product: PETSc.Mat | None = None,
    ) -> None:
        self._product = product
        self._shared = shared
        self._pencil = pencil
        self._wanted = wanted
        self.shift = shift

    def start(self, n: int) -> Pairs:
        """Factorise, and run the problem's own ``EPS``."""
        eps = self._shared.eps
        st = eps.getST()
        found, left_out = self._run(self._shared.count(n, self.spare))
        self.tolerance = max(eps.getTolerances()[0], min(st.getKSP().rtol, _LOOSEST_SOLVE))
        is_transformed = st.getType() != "precond" and eps.getType() != "ciss"
        self.can_deflate = is_transformed and self._wanted.is_ranked and not len(left_out)
        return self._beside(left_out, found) if len(left_out) else found

    def locate(self) -> Array:
        """Factorise, and return rough values for at least the best eigenvalue, if any converges."""
        found, left_out = self._run(self._shared.count(1, 0), self.rough)
        if len(left_out):  # SLEPc keeps a deflation space for one solve only
            self._shared.eps.setDeflationSpace(as_petsc(self._pencil.A, left_out))
        return found.values

    def _run(self, count: int, tolerance: float | None = None) -> tuple[Pairs, Array]:
        """Return the pairs that converge, and the user's deflation space."""
        eps = self._shared.eps
        with explained("The eigensolver", _REMEDY):
            self._set_up(min(count, self._pencil.system.size - 2), self._defaults())
            left_out = deflation_space(eps)
            eps.setTolerances(tolerance)
            if self._product == self._pencil.A:
                eps.getBV().setMatrix(self._product, False)
        try:
            with self._shared.options.applied(), explained("The eigensolver", _REMEDY):
                eps.solve()
        except RuntimeError as error:
            if getattr(error.__cause__, "ierr", None) == _INDEFINITE_PRODUCT:
                self._shared.recover_from_breakdown(self._pencil.A)
            raise
        return converged_pairs(eps), left_out

    def _beside(self, left_out: Array, found: Pairs) -> Pairs:
        """Turn the pairs of a solver with the user's deflation space into those of the pencil."""
        pairs = self._pencil.pairs_in(found.added_to(self._pencil.system.comm, left_out))
        for value in self._pencil.pairs_in(left_out).values:
            nearest = np.abs(pairs.values - value).argmin()
            pairs = pairs.take(np.arange(len(pairs.values)) != nearest)
        return pairs.take(self._wanted.order(pairs.values))

    def _defaults(self) -> dict[str, object]:
        chosen = self._shared.options.chosen
        transform = "shift" if self._wanted.part in LARGEST else "sinvert"
        if chosen("eps_type") in ("gd", "jd", *PRECONDITIONED_EIGENSOLVERS):
            transform = "precond"
        linear: dict[str, object] = {}
        if chosen("st_pc_type") in (None, *FACTORISATIONS):
            package = chosen("st_pc_factor_mat_solver_type")
            is_symmetric = self._pencil.symmetry.symmetric and has_cholesky(self._pencil.A, package)
            linear = direct_options(is_symmetric)
        elif (chosen("st_type") or transform) != "precond":
            # SLEPc would take one application of the preconditioner for the inverse.
            linear = {key: GMRES[key] for key in ("ksp_type", "ksp_gmres_restart")}
        if chosen("eps_type") == "jd":  # its correction equation needs an iteration
            linear.pop("ksp_type", None)
        outer = {"eps_type": "krylovschur", "eps_tol": RTOL, "st_type": transform}
        if chosen("eps_type") == "lanczos":  # or it would find spurious copies of eigenvalues
            outer["eps_lanczos_reorthog"] = "full"
        return outer | {f"st_{key}": value for key, value in linear.items()}

    def _set_up(self, count: int, defaults: dict[str, object]) -> None:
        """Configure the solver and factorise, again if MUMPS needs more working space."""
        shared = self._shared
        eps = shared.eps
        operators = self._pencil.A, self._pencil.M
        sizes = count, _subspace(count, self._pencil.system.size)
        shared.configure(
            operators,
            defaults,
            self._wanted,
            self.shift,
            sizes,
            hermitian=self._product is not None,
        )
        try:
            with shared.options.applied(), explained("The eigensolver", _REMEDY):
                eps.setUp()
        except RuntimeError as error:
            pc = eps.getST().getKSP().getPC()
            has_factors = getattr(error.__cause__, "ierr", None) == _IN_A_PACKAGE
            more = more_workspace(pc, shared.options, "st_") if has_factors else {}
            shared.reset(self._pencil.A)
            if not more:
                raise
            self._set_up(count, defaults | more)

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Run a second solver, which shares the factors, outside the span of ``basis``."""
        A = self._pencil.A
        room = self._pencil.system.size - len(basis)
        if room < 2:
            return Pairs(np.empty(0, complex), basis[:0])
        first = self._shared.eps
        eps = create_eps(A.comm)
        # SLEPc would orthonormalise the basis in the product of M, even if that is indefinite.
        if self._product == self._pencil.M:
            eps.setProblemType(first.getProblemType())
        unused = eps.getST()
        eps.setST(first.getST())
        eps.setRG(first.getRG())
        eps.setWhichEigenpairs(first.getWhichEigenpairs())
        eps.setTarget(first.getTarget())
        eps.setTolerances(tolerance, _MOST_RESTARTS)
        eps.setDimensions(min(count, room - 1), _subspace(count, room))
        eps.setDeflationSpace(as_petsc(A, basis))
        # SLEPc's own random vector would be the one that has already missed these eigenvectors.
        eps.setInitialSpace(as_petsc(A, random_vectors(A, 1, seed=len(basis))))
        try:
            with explained("The eigensolver", _REMEDY):
                eps.solve()
            return converged_pairs(eps)
        finally:
            eps.setST(unused)  # destroying a solver would also destroy the factors of its ST
            eps.destroy()


def _subspace(count: int, room: int) -> int:
    """Return the size of the Krylov subspace for ``count`` pairs."""
    return min(max(2 * count, count + 20), room)
