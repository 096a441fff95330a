"""The linear solver of a problem: its operators, their null space, and the checks."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from .._assembly.algebra.layout import is_scaled_by_hand
from .._assembly.matrix import Forms
from .._assembly.system import System
from .._support.arrays import Array
from .defaults import AROUND_FACTORS, RTOL, direct_options
from .failures import reason_name
from .options import symmetry
from .options.options import Options
from .petsc_utils import matvec, refine_once
from .reuse.bicg_guess import BicgGuess
from .scaling.nullspace import Deflation, attached_null_vectors, constant_null_vectors
from .scaling.scaled_lu import ScaledLU
from .scaling.scales import Scales
from .strategy import Strategy

DIRECT_UP_TO = {2: 20_000, 3: 10_000}
"""By dimension, the number of dofs that LU solves in a fraction of a second."""

_TRANSPOSING = ("bicg", "cgne")
_NO_FACTORS = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
_POLISHED = 1e-13  # a larger relative residual of LU gets a step of refinement
_RESIDUAL = 1e-4  # a larger relative residual is a failure, whatever the solver says
_COMPATIBLE = 1e-3  # the same for a singular problem, whose data carry a discretisation error
_COMPATIBLE_FIELDS = 1e-2  # with several fields, where a constraint weighs as much as the rest
_USELESS = 0.5  # the relative residual of a step of Newton's method
_LEFT_OF_A_GUESS = 1e-8


def _weakly(method: Callable[..., None]) -> Callable[..., None]:
    """A callback that does not keep the method's object alive, and so closes no cycle."""
    reference = weakref.WeakMethod(method)

    def callback(*arguments: object) -> None:
        if (alive := reference()) is not None:
            alive(*arguments)

    return callback


class Operators(NamedTuple):
    """The matrices of a linear system.

    Attributes:
        A: The operator.
        P: The matrix to build the preconditioner from, if that is another.
        forms: The blocks of the operator's form, which say what kind of problem it is.
    """

    A: PETSc.Mat
    P: PETSc.Mat | None
    forms: Forms


class LinearSolver:
    """Configures a KSP for a problem. All methods are collective.

    After each assembly of the matrix, either call :meth:`update` or set :attr:`outdated`.

    Attributes:
        outdated: Whether the next solve must :meth:`prepare` first. That holds for the user's own
            calls of the KSP too, such as ``solveTranspose``.
        takes_set_bc: Whether its matrix suits the vectors of the free ``set_bc``.
        serves_newton: Whether its solves are steps of Newton's method, which nobody else checks.
        strategy: The choice of the method.
        guessed: Whether the null space is one of constants that the user has not attached.
    """

    def __init__(
        self, ksp: PETSc.KSP, system: System, operators: Operators, options: Options
    ) -> None:
        self.ksp = ksp
        self._system = system
        self.options = options
        self._left: list[object] = []
        self.serves_newton = False
        self.layout = system.layout
        self.deflation: Deflation | None = None
        self._shell: PETSc.Mat | None = None
        self._A, self._P = A, P = operators.A, operators.P
        self._residual = 0.0
        self.guessed = False
        self.takes_set_bc = False
        self._operators = A, A if P is None else P
        self.scales = Scales(system)
        self.outdated = False
        self._lifting = BicgGuess(system)
        self._reorthogonalises = False
        if options.flag("ksp_diagonal_scale"):  # or PETSc would leave our matrix scaled
            options.defaults["ksp_diagonal_scale_fix"] = True
        ksp.setPreSolve(_weakly(self._before_solve))
        ksp.setPostSolve(_weakly(self._after_solve))
        direct_up_to = DIRECT_UP_TO[system.spaces[0].mesh.geometry.dim]
        self.strategy = Strategy(ksp, system, self.scales, operators.forms, options, direct_up_to)
        self.strategy.choose(A, P)

    def take(self, system: System, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Go on with other matrices on the same spaces, which may have other conditions."""
        if list(system.rows) != list(self._system.rows):
            self._system = system
            self.scales = Scales(system)
            self._lifting = BicgGuess(system)
            self.strategy.take(system, self.scales)
            if (scaled := self._scaled_lu()) is not None:
                scaled.scales = self.scales
        self._A = A
        self._P = P
        self.outdated = True

    def name_blocks(self, names: list[str]) -> None:
        """Tell a field split where the blocks are, under the names that DOLFINx gives them."""
        layout = self._system.layout
        pc = self.ksp.getPC()
        if not layout.blocked or pc.getType() != "fieldsplit":
            return
        comm = self._system.comm
        first = comm.exscan(int(layout.offsets[-1])) or 0
        for i, (name, V) in enumerate(zip(names, layout.spaces, strict=True)):
            start, stop = layout.offsets[i : i + 2].tolist()
            rows = PETSc.IS().createStride(stop - start, first + start, 1, comm)
            rows.setBlockSize(V.dofmap.index_map_bs)
            pc.setFieldSplitIS((f"{i}" if name == "f" else f"{name}_{i}", rows))

    def prepare(self) -> None:
        """Give the KSP the operators of a linear problem. The options must be applied."""
        self.strategy.note_new_matrix()
        self.find_null_space(constants=True)
        self.skip_preconditioning_form()
        self._operators = self.update()
        self.ksp.setOperators(*self._operators)
        self.outdated = False

    def _setting(self) -> list[object]:
        """What a user may change on the objects between two solves."""
        ksp = self.ksp
        pc = self.ksp.getPC()
        inner = [pc.getMGSmoother(1)] if self.strategy.in_use() and pc.getType() == "mg" else []
        types = [(solver.getType(), solver.getPC().getType()) for solver in (ksp, *inner)]
        return [types, self._A.getNullSpace().handle, [A.handle for A in ksp.getOperators()]]

    def is_as_left(self) -> bool:
        """Whether the solver and the null space are as the last solve has left them."""
        return self._setting() == self._left

    def find_null_space(self, *, constants: bool) -> bool:
        """Take up the user's null space, or else look for ``constants``. Says if there is one."""
        self.scales.fit(self._A)
        vectors = attached_null_vectors(self._A)
        self.guessed = False
        if constants and not vectors:
            vectors = constant_null_vectors(self._system, self._A, self.scales)
            self.guessed = bool(vectors)
        self.deflation = Deflation(self._system, self._A, vectors, self.scales) if vectors else None
        self._shell = None if self.deflation is None else self.deflation.shell()
        return bool(vectors)

    def update(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator and the preconditioning matrix to solve with."""
        ksp = self.ksp
        pc = self.ksp.getPC()
        operator = self._A
        P = self._A if self._P is None else self._P
        if ksp.getConvergedReason() == _NO_FACTORS and pc.getType() == "lu":
            self._discard_factors()
        if self.deflation is not None:
            operator = self._shell
            if pc.getType() != "fieldsplit" and not self.strategy.has_blocks():
                P = self.deflation.pinned(P)
        if (
            self.strategy.iterative is not None
            and pc.getType() == "lu"
            and not pc.getFactorSolverType()
        ):
            self._override(direct_options() | {"ksp_type": ksp.getType()})  # the user's own LU
        if self.scales.badly_scaled and pc.getType() == "lu":
            ScaledLU(pc, self._system, self.scales)
        if (scaled := self._scaled_lu()) is not None:
            scaled.deflation = self.deflation
        # One application is no longer a solve if the matrix is pinned, or LU was replaced.
        pinned = self.deflation is not None and scaled is None
        replaced = self.strategy.method_is_ours and not self.factorises()
        if ksp.getType() == "preonly" and (replaced or pinned):
            self._override(AROUND_FACTORS)
        elif pinned and self.strategy.iterative is not None and not self._reorthogonalises:
            self._reorthogonalise()
        symmetry.refuse_symmetric(ksp, self.options)
        inner = symmetry.inner_solvers(ksp, self.options).values()
        self._lifting.choose([ksp.getType(), *inner])
        if ksp.getType() in _TRANSPOSING and "sor" in inner:  # PETSc would fail, and then crash
            raise ValueError(
                f'The solver "{ksp.getType()}" needs the transpose of its preconditioner, and '
                '"sor" has none. Use "gmres", or leave out the option for "sor".'
            )
        if (ours := self.strategy.in_use()) is not None:
            ours.update(P, self.scales)
        return operator, P

    def _discard_factors(self) -> None:
        """MUMPS would report its failure for all later matrices too."""
        pc = self.ksp.getPC()
        operators = self.ksp.getOperators()
        pc.reset()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setOperators(*operators)

    def _reorthogonalise(self) -> None:
        """The pin is an outlier in the spectrum, on which plain Gram-Schmidt stalls GMRES."""
        self._reorthogonalises = True
        key = "ksp_gmres_cgs_refinement_type"
        if self.ksp.getType() == "gmres" and self.options.chosen(key) is None:
            tolerances = self.ksp.getTolerances()
            self._override({key: "refine_always"})
            self.ksp.setTolerances(*tolerances)

    def _override(self, values: dict[str, object]) -> None:
        """Set options that petsc4py has no function for."""
        kept = {
            "pc_type": self.ksp.getPC().getType(),
            "ksp_error_if_not_converged": self.ksp.getErrorIfNotConverged(),
        }
        with Options(self.options.prefix, kept | values).applied():
            self.ksp.setFromOptions()

    def skip_preconditioning_form(self) -> bool:
        """Factorise the matrix itself if our GMRES would see one field only. Says if it is so."""
        if self._P is None or not (self.scales.badly_scaled and self.strategy.method_is_ours):
            return False
        if self.ksp.getType() != "gmres" or not self.factorises():
            return False
        self._P = None
        self.ksp.setType("preonly")
        return True

    def _scaled_lu(self) -> ScaledLU | None:
        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, ScaledLU) else None

    def factorises(self) -> bool:
        """Whether the preconditioner is LU."""
        return self.ksp.getPC().getType() == "lu" or self._scaled_lu() is not None

    def _before_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.outdated and ksp.getOperators() == self._operators:  # and not the user's own
            with self.options.applied():
                self.prepare()
                ksp.setUp()
                ksp.setUpOnBlocks()
        if ksp.getOperators()[0] in (self._A, self._shell):
            self.check_scaling(b)
            self._lifting.begin(ksp, self._A, b, x)
        self.strategy.lagging.begin(ksp)

    def check_scaling(self, b: PETSc.Vec) -> None:
        """Refuse a vector whose boundary values are scaled for another matrix."""
        if not self.takes_set_bc and is_scaled_by_hand(b):
            raise ValueError(
                "A problem scales the rows of its conditions in its own way, so its solver "
                "cannot take a vector from set_bc. Use problem.assemble_vector(), or make the "
                "matrix with pefem_dolfinx.petsc.assemble_matrix."
            )

    def _after_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.strategy.lagging.end(ksp, b, x, self.scales)
        self._lifting.end(ksp)
        self.strategy.restore()
        # A cycle that diverges makes the norm collapse. Newton's method would take the step.
        watched = self.serves_newton and self.strategy.is_watching
        if watched and ksp.getConvergedReason() > 0 and ksp.rtol <= RTOL:
            residual = self.scales.relative_residual(ksp.getOperators()[0], b, x)
            if not residual < _USELESS:
                ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def note_solve(self) -> None:
        """Call this after each solve of a linear problem."""
        self._left = self._setting()
        self.strategy.count_solve(self._residual)

    def succeeded(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Whether the last solve did. On a singular matrix LU and multigrid may only think so."""
        ksp = self.ksp
        if ksp.getConvergedReason() <= 0:
            return False
        direct = ksp.getType() == "preonly" and self.factorises()
        # A null space that we found ourselves is no licence for data that admit no solution.
        if not (
            direct or self.guessed or self.strategy.automatic or self.strategy.iterative is not None
        ):
            return True
        allowed = self.strategy.package.limit or _RESIDUAL
        if self.strategy.is_misled(x):
            allowed = 0.0  # and so only the margin of an iteration, below
        checks = [(ksp.getOperators()[0], _COMPATIBLE if self.guessed else allowed)]
        if self.guessed:
            checks.append((self._A, _COMPATIBLE if self.scales.count == 1 else _COMPATIBLE_FIELDS))
        iterative = 0.0 if direct else 1e3 * ksp.getTolerances()[0]
        for operator, limit in checks:
            self._residual = self.scales.relative_residual(operator, b, x)
            if not self._residual <= limit + iterative:
                return False
        return True

    def polish(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """After LU has succeeded, win back the digits that pivoting on a saddle point has lost."""
        direct = self.ksp.getType() == "preonly" and self.factorises()
        is_rough = self._residual > _POLISHED and not self.strategy.lagging.has_lagged
        if direct and self.scales.count > 1 and is_rough:
            refine_once(self.ksp, b, x)

    def guess_still_holds(self) -> bool:
        """Whether the guessed constants are null vectors of the matrix as it is now."""
        assert self.deflation is not None
        found = constant_null_vectors(self._system, self._A, self.scales)
        return len(found) == self.deflation.count

    def compatible(self, solution: Array, guess: Array) -> bool:
        """Whether Newton's method ended with a small multiplier. The arrays are owned entries."""
        layout = self._system.layout
        norm = self.scales.residual_norm
        load = matvec(layout, self._shell, solution)
        defect = load - matvec(layout, self._A, solution)
        # A solution of zero is only what round-off has left of the guess.
        noise = _LEFT_OF_A_GUESS * norm(matvec(layout, self._shell, guess))
        return norm(defect) <= _COMPATIBLE_FIELDS * norm(load) + noise

    def failure(self) -> str:
        """Why the last solve failed."""
        reason = self.ksp.getConvergedReason()
        what = f"a relative residual of {self._residual:.1e}"
        if reason <= 0:
            what = reason_name(PETSc.KSP.ConvergedReason, reason)
        suspects = [
            f" {symmetry.advice(key, name)}"
            for key, name in symmetry.inner_solvers(self.ksp, self.options).items()
            if name in symmetry.COUNTERPARTS
        ]
        return (
            f"The linear solver failed with {what} after {self.ksp.getIterationNumber()} "
            "iterations. If the problem is singular (pure Neumann, enclosed flow, a solid that "
            "nothing holds), add a condition or a multiplier, or attach the null space with "
            "problem.A.setNullSpace. Otherwise try other petsc_options, or none."
            + "".join(suspects)
        )
