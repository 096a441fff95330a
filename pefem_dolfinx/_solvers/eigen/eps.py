"""The SLEPc solver that a user sees, and the settings that the user has made on it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from ..defaults import RTOL
from ..failures import reason_name
from ..options.options import Options
from ..options.settings import Readers, Settings
from ..options.substitution import PRECONDITIONED_EIGENSOLVERS, substitute_symmetric
from ..options.symmetry import COUNTERPARTS
from ..structure import NONE, Symmetry
from .pencil import Pairs
from .vectors import as_petsc, random_vectors
from .wanted import Wanted, check_solver

Eps: TypeAlias = Any
"""A ``SLEPc.EPS``. The class is not named here, because slepc4py is optional."""

_UNSET = -np.finfo(float).tiny
_SUIT_ANY_METHOD = ("eps_monitor", "eps_view", "eps_converged_", "eps_error_", "eps_nev", "eps_tol")


class SharedEps:
    """A ``SLEPc.EPS`` that both the user and this package configure. All methods are collective.

    Attributes:
        eps: The solver. It is the same object for all methods and all solves.
        options: The problem's options, to which the settings made on the solver are added.
        settings: What notices those settings.
        symmetry: That of the present matrices.
    """

    def __init__(self, comm: PETSc.Comm, options: Options) -> None:
        self.options = options
        self.symmetry = NONE
        self._for_all_methods = dict(options.defaults)
        self.eps = eps = create_eps(comm)
        eps.setOptionsPrefix(options.prefix)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        # No user would set these values, so any setting shows as a change.
        eps.setTolerances(np.nextafter(RTOL, 1))
        eps.setTarget(_UNSET)
        eps.getST().setShift(_UNSET)
        eps.getST().getKSP().setTolerances(rtol=RTOL)
        self.settings = Settings(options, _readers(eps))

    def follow_symmetry(self, A: PETSc.Mat, symmetry: Symmetry) -> None:
        """Replace the options that need more symmetry than the symmetric form's matrices have."""
        self.symmetry = symmetry
        options = self.options
        of_the_method = options.defaults
        options.defaults = self._for_all_methods  # the substitution adds to these
        changes = substitute_symmetric(options, A, symmetry, outer="st_")
        options.defaults = of_the_method
        if any(change.startswith("eps_type") for change in changes):
            self._forget_method(A)

    def is_configured(self) -> bool:
        """Return whether the user has set anything that only some methods can follow."""
        given = self.options.starting_with(self.options.prefix)
        slepcs = [key for key in given if key.startswith(("eps_", "st_", "rg_", "bv_", "ds_"))]
        return not all(key.startswith(_SUIT_ANY_METHOD) for key in slepcs)

    def scalar(self, key: str) -> complex | None:
        """Return the number that the user has set for an option, if any."""
        if self.options.chosen(key) is None:
            return None
        with self.options.applied():
            return PETSc.Options(self.options.prefix).getScalar(key)

    def configure(
        self,
        operators: tuple[PETSc.Mat, PETSc.Mat],
        defaults: Mapping[str, object],
        wanted: Wanted,
        shift: complex,
        sizes: tuple[int, int],
        *,
        hermitian: bool = False,
    ) -> None:
        """Set up one method. The user's options and settings win over all the arguments.

        Args:
            operators: The stiffness and the mass matrix.
            defaults: The method's options.
            wanted: The part of the spectrum.
            shift: The shift.
            sizes: The number of pairs, and the size of the subspace.
            hermitian: Whether the method solves the problem as a Hermitian one.
        """
        eps = self.eps
        options = self.options
        if options.defaults.get("eps_type") not in (None, defaults["eps_type"]):
            self._forget_method(operators[0])
        options.defaults = dict(defaults) | self._for_all_methods
        eps.setOperators(*operators)
        if not options.has_any("eps_problem_type"):
            hermitian |= self.symmetry.hermitian and options.chosen("eps_type") in COUNTERPARTS
            eps.setProblemType(eps.ProblemType.GHEP if hermitian else eps.ProblemType.GNHEP)
        count, subspace = sizes
        if options.has_any("eps_ncv", "eps_mpd"):
            subspace = PETSc.DETERMINE
        eps.setDimensions(count, subspace, PETSc.DETERMINE)
        with options.applied():
            eps.setFromOptions()
        eps.setDimensions(count, *eps.getDimensions()[1:])
        part = wanted.part
        if eps.getType() in PRECONDITIONED_EIGENSOLVERS and not options.has_any("eps_target"):
            part = part.replace("target_magnitude", "smallest_real")  # they take no target
        eps.setWhichEigenpairs(getattr(eps.Which, part.upper()))
        eps.setTarget(wanted.target)
        eps.getST().setShift(shift)
        check_solver(eps, options, self.symmetry)

    def recover_from_breakdown(self, A: PETSc.Mat) -> None:
        """Make the solver usable again after its inner product has proved indefinite."""
        eps = self.eps
        # SLEPc leaves these two locked, and can then neither use nor destroy them.
        for locked, replace in (eps.getDS(), eps.setDS), (eps.getBV(), eps.setBV):
            locked.incRef()
            replace(type(locked)().create(eps.comm))
        self.reset(A)

    def reset(self, A: PETSc.Mat) -> None:
        """Drop the factors and what a failed solve has left, but keep the settings."""
        ksp = self.eps.getST().getKSP()
        # SLEPc would look for the initial vectors of a failed solve in the basis that it drops.
        self.eps.setInitialSpace(as_petsc(A, random_vectors(A, 1, seed=0)))
        self.eps.reset()
        ksp.reset()  # an ST whose set-up has failed does not do this
        ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)

    def _forget_method(self, A: PETSc.Mat) -> None:
        """Undo what one type of solver leaves behind in SLEPc, and the next cannot cope with."""
        eps = self.eps
        self.reset(A)
        eps.setType("power")  # straight after gd, Krylov-Schur would demand st_type precond
        eps.setDS(type(eps.getDS())().create(eps.comm))
        eps.setExtraction(eps.Extraction.RITZ)
        eps.setTolerances(max_it=PETSc.DETERMINE)
        eps.getST().setMatMode(eps.getST().MatMode.COPY)

    def count(self, n: int, spare: int) -> int:
        """Return the number of pairs to ask SLEPc for. A user's dimensions leave no spare ones."""
        if self.options.has_any("eps_nev", "eps_ncv", "eps_mpd"):
            return max(n, int(self.options.chosen("eps_nev") or n))
        return n + spare


def create_eps(comm: PETSc.Comm) -> Eps:
    """Create a SLEPc solver, at first for a pencil that is not Hermitian. Collective."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError("EigenProblem needs slepc4py. Install it beside petsc4py.") from error
    eps = SLEPc.EPS().create(comm)
    eps.setProblemType(eps.ProblemType.GNHEP)
    return eps


def deflation_space(eps: Eps) -> Array:
    """Return the orthonormal vectors that a solver, once set up, will leave out of its search."""
    columns = eps.getBV()
    vectors = np.empty((columns.getNumConstraints(), columns.getSizes()[0][0]), SCALAR)
    for i, vector in enumerate(vectors, 1):
        column = columns.getColumn(-i)
        vector[:] = column.array_r
        columns.restoreColumn(-i, column)
    return vectors


def converged_pairs(eps: Eps) -> Pairs:
    """Return the pairs that a solver has found, in its order. Collective."""
    real, imaginary = eps.getOperators()[0].createVecs()
    values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)
    vectors = np.empty((len(values), real.getLocalSize()), complex if values.imag.any() else SCALAR)
    for i, value in enumerate(values):
        eps.getEigenvector(i, real, imaginary)
        vectors[i] = entries(real)
        if value.imag and SCALAR.kind != "c":
            vectors[i] += 1j * entries(imaginary)
    return Pairs(values, vectors)


def _readers(eps: Eps) -> Readers:
    """Return, by the name of its option, a function that reads each setting from the solver."""
    st = eps.getST()
    ksp = st.getKSP()
    pc = ksp.getPC()
    return {
        "eps_type": eps.getType,
        "eps_target": eps.getTarget,
        "eps_tol": lambda: eps.getTolerances()[0],
        "eps_max_it": lambda: eps.getTolerances()[1],
        "eps_nev": lambda: eps.getDimensions()[0],
        "eps_ncv": lambda: eps.getDimensions()[1],
        "eps_mpd": lambda: eps.getDimensions()[2],
        "rg_type": eps.getRG().getType,
        "st_type": st.getType,
        "st_shift": st.getShift,
        "st_ksp_type": ksp.getType,
        "st_ksp_rtol": lambda: ksp.getTolerances()[0],
        "st_pc_type": pc.getType,
        "st_pc_factor_mat_solver_type": pc.getFactorSolverType,
        # SLEPc has no options of these names, and ignores them.
        "eps_which": partial(_which, eps),
        "eps_problem_type": eps.getProblemType,
        "eps_convergence_test": eps.getConvergenceTest,
        "eps_extraction": eps.getExtraction,
        "eps_stopping_test": lambda: id(eps.getStoppingTest()),
    }


def _which(eps: Eps) -> str:
    return reason_name(eps.Which, eps.getWhichEigenpairs()).lower()
