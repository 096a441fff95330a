"""The linear solver of a problem: the default choice, the checks, and the fall-back."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from petsc4py import PETSc

from .._assembly.algebra.layout import is_scaled_by_hand
from .._assembly.checks.character import looks_definite
from .._assembly.matrix import Forms
from .._assembly.saddle import saddle_of
from .._assembly.system import System
from .._support.arrays import Array
from .._support.reporting import logger
from . import effort, multigrid, symmetry
from .direct import direct_options
from .effort import StallWatch
from .failures import reason_name
from .history import History
from .iterative import GMRES, RTOL, Iterative
from .lifting import Lifting
from .options import Options
from .scaled_lu import ScaledLU
from .scales import Scales
from .singular import Deflation, attached_null_vectors, constant_null_vectors
from .storage import image

DIRECT_UP_TO = {2: 20_000, 3: 10_000}
"""By dimension, the number of dofs that LU solves in a fraction of a second."""

_FOR_SEVERAL_FIELDS = {2: 5.0, 3: 1.5}  # their iterations are more, so LU keeps up for longer
_AROUND_FACTORS = GMRES | {"ksp_gmres_cgs_refinement_type": "refine_always"}
_TRANSPOSING = ("bicg", "cgne")
_POLISHED = 1e-13  # a larger relative residual of LU gets a step of refinement
_RESIDUAL = 1e-4  # a larger relative residual is a failure, whatever the solver says
_COMPATIBLE = 1e-3  # the same for a singular problem, whose data carry a discretisation error
_COMPATIBLE_FIELDS = 1e-2  # with several fields, where a constraint weighs as much as the rest
_USELESS = 0.5  # the relative residual of a step of Newton's method
_LEFT_OF_A_GUESS = 1e-8
_SOLVES_WORTH_FACTORS = 3
_TO_LU = logger.warning, "falling back to LU"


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
        guessed: Whether the null space is one of constants that the user has not attached.
    """

    def __init__(
        self, ksp: PETSc.KSP, system: System, operators: Operators, options: Options
    ) -> None:
        self.ksp, self._system, self.options = ksp, system, options
        self._iterative: Iterative | None = None
        self.history, self._watch, self._forms = History(system.comm), StallWatch(), operators.forms
        self._atol: float | None = None  # the user's, while ours stands in
        # Since the matrix last changed: its solves, and the iterations that LU would have saved.
        self._solves = self._wasted = 0
        self._has_bought_factors = self._checks_steps = False
        self._left: list[object] = []
        self.layout = system.layout
        self.deflation: Deflation | None = None
        self._shell: PETSc.Mat | None = None
        self._A, self._P = A, P = operators.A, operators.P
        self._residual, self.guessed, self.takes_set_bc = 0.0, False, False
        self._operators = A, A if P is None else P
        self.scales, self.outdated = Scales(system), False
        self._lifting, self._reorthogonalises = Lifting(system), False
        ksp.setPreSolve(_weakly(self._before_solve))
        ksp.setPostSolve(_weakly(self._after_solve))
        method, preconditioner = options.chosen("ksp_type"), options.chosen("pc_type")
        if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
            raise ValueError('This PETSc has no hypre. Use pc_type "gamg", or leave it out.')
        if preconditioner == "mg" and not multigrid.applies(system):
            raise ValueError(
                'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed '
                'and block problems use "lu" or "fieldsplit".'
            )
        self._method_is_ours = method is None
        self._automatic = preconditioner is None and method != "preonly"
        if not ((preconditioner == "mg" or self._automatic) and self._iterate()):
            if preconditioner in (None, "lu"):
                # The factors of another form than the problem's are only a preconditioner.
                options.defaults |= direct_options() | ({} if P is None else _AROUND_FACTORS)
        elif self._automatic:
            ksp.setMonitor(self._watch)

    def _is_large(self, *, several_fields: bool) -> bool:
        dim = self._system.spaces[0].mesh.geometry.dim
        return self._system.size > DIRECT_UP_TO[dim] * _FOR_SEVERAL_FIELDS[dim] ** several_fields

    def _iterate(self) -> bool:
        """Choose one of our iterations, if any suits the problem. Says if it has."""
        system, options, forms, saddle = self._system, self.options, self._forms, None
        if not self._automatic:
            suits = True
        elif multigrid.applies(system):
            large = self._is_large(several_fields=False)
            suits = large and (0, 0) in forms and looks_definite(forms[0, 0])
        else:
            # Any of these choices was made for LU.
            for_lu = any(options.starting_with(options.prefix + key) for key in ("pc_", "mat_"))
            free = self._method_is_ours and self._P is None and not for_lu
            if free and self._is_large(several_fields=True) and self._A.getType() != "is":
                saddle = saddle_of(system, forms, multigrid.suits)
            suits = saddle is not None
        if suits:
            self._iterative = Iterative(self.ksp, system, options, self.scales, saddle)
        return suits

    def iterates(self) -> bool:
        """Whether the preconditioner is our multigrid, or our blocks."""
        return self._iterative is not None and self._iterative.is_in_use()

    def has_blocks(self) -> bool:
        """Whether it is our blocks."""
        return (
            self._iterative is not None and self._iterative.saddle is not None and self.iterates()
        )

    def is_ours_to_tune(self) -> bool:
        """Whether the iteration and its first guess are ours, so that its norm is the error's."""
        ksp = self.ksp
        usual = ksp.getType() in ("gmres", "python") and not ksp.getInitialGuessNonzero()
        usual = usual and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        chosen = not self._method_is_ours or self.options.chosen("ksp_guess_type") is not None
        return self.iterates() and usual and not chosen

    def loosen(self, atol: float) -> None:
        """Raise the absolute tolerance to this, for the next solve alone."""
        self._atol = self.ksp.getTolerances()[1] if self._atol is None else self._atol
        self.ksp.setTolerances(atol=max(atol, self._atol))

    def take(self, system: System, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Go on with other matrices on the same spaces, which may have other conditions."""
        if list(system.rows) != list(self._system.rows):
            self._system, self.scales, self._lifting = system, Scales(system), Lifting(system)
            if self._iterative is not None and self.iterates():
                self._iterative.take(self.ksp, system, self.scales)
            if (scaled := self._scaled_lu()) is not None:
                scaled.scales = self.scales
        self._A, self._P, self.outdated = A, P, True

    def name_blocks(self, names: list[str]) -> None:
        """Tell a field split where the blocks are, under the names that DOLFINx gives them."""
        layout, pc = self._system.layout, self.ksp.getPC()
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
        if self._has_bought_factors and self._solves < _SOLVES_WORTH_FACTORS:
            self._iterate_again()
        self._solves = self._wasted = 0
        self.history.forget_matrix()
        self.find_null_space(constants=True)
        self.skip_preconditioning_form()
        self._operators = self.update()
        self.ksp.setOperators(*self._operators)
        self.outdated = False

    def _setting(self) -> list[object]:
        """What a user may change on the objects between two solves."""
        ksp, pc = self.ksp, self.ksp.getPC()
        inner = [pc.getMGSmoother(1)] if self.iterates() and pc.getType() == "mg" else []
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
        ksp, pc = self.ksp, self.ksp.getPC()
        operator, P = self._A, self._A if self._P is None else self._P
        if self.deflation is not None:
            operator = self._shell
            if pc.getType() != "fieldsplit" and not self.has_blocks():
                P = self.deflation.pinned(P)
        if self._iterative is not None and pc.getType() == "lu" and not pc.getFactorSolverType():
            self._override(direct_options() | {"ksp_type": ksp.getType()})  # the user's own LU
        if self.scales.lopsided and pc.getType() == "lu":
            ScaledLU(pc, self._system, self.scales)
        if (scaled := self._scaled_lu()) is not None:
            scaled.deflation = self.deflation
        # One application is no longer a solve if the matrix is pinned, or LU was replaced.
        pinned = self.deflation is not None and scaled is None
        replaced = self._method_is_ours and not self.factorises()
        if ksp.getType() == "preonly" and (replaced or pinned):
            self._override(_AROUND_FACTORS)
        elif pinned and self._iterative is not None and not self._reorthogonalises:
            self._reorthogonalise()
        symmetry.refuse_symmetric(ksp, self.options)
        inner = symmetry.inner_solvers(ksp, self.options).values()
        self._lifting.choose([ksp.getType(), *inner])
        if ksp.getType() in _TRANSPOSING and "sor" in inner:  # PETSc would fail, and then crash
            raise ValueError(
                f'The solver "{ksp.getType()}" needs the transpose of its preconditioner, and '
                '"sor" has none. Use "gmres", or leave out the option for "sor".'
            )
        if self._iterative is not None and self.iterates():
            self._iterative.update(P, self.scales)
        return operator, P

    def _reorthogonalise(self) -> None:
        """The pin is an outlier in the spectrum, on which plain Gram-Schmidt stalls GMRES."""
        self._reorthogonalises, key = True, "ksp_gmres_cgs_refinement_type"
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
        if self._P is None or not (self.scales.lopsided and self._method_is_ours):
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

    def check_scaling(self, b: PETSc.Vec) -> None:
        """Refuse a vector whose boundary values are scaled for another matrix."""
        if not self.takes_set_bc and is_scaled_by_hand(b):
            raise ValueError(
                "A problem scales the rows of its conditions in its own way, so its solver "
                "cannot take a vector from set_bc. Use problem.assemble_vector(), or make the "
                "matrix with pefem_dolfinx.petsc.assemble_matrix."
            )

    def _after_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._restore()
        # A cycle that diverges makes the norm collapse. Newton's method would take the step.
        strict = self._checks_steps and ksp.getConvergedReason() > 0 and ksp.rtol <= RTOL
        if strict and not self.scales.relative_residual(ksp.getOperators()[0], b, x) < _USELESS:
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def _restore(self) -> None:
        """Undo what was set for one solve."""
        self._lifting.end(self.ksp)
        self._watch.end(self.ksp)
        if self._atol is not None:
            self.ksp.setTolerances(atol=self._atol)
            self._atol = None

    @contextmanager
    def watched(self, *, newton: bool = False) -> Iterator[None]:
        """Within this, an iteration that we have chosen ends as soon as it stalls."""
        self._watch.active = self._automatic and self.iterates()
        self._checks_steps = self._watch.active and newton
        try:
            yield
        finally:
            self._watch.active = self._checks_steps = False
            self._restore()

    def fall_back(self) -> bool:
        """After a failure of an iteration that we chose, change to a stronger one or to LU."""
        if not self._automatic or self._iterative is None or not self.iterates():
            return False
        what = "the block preconditioner" if self.has_blocks() else "multigrid"
        its, lu_is_cheap = self.ksp.getIterationNumber(), not self._is_large(several_fields=True)
        stronger = not lu_is_cheap and self._iterative.strengthen()
        if self._system.comm.rank == 0:
            report, remedy = (logger.info, "smoothing by ILU") if stronger else _TO_LU
            report(
                "%s: %s stalled after %d iterations; %s.", self.options.prefix, what, its, remedy
            )
        if not stronger:
            self._factorise()
        return True

    def _factorise(self) -> None:
        around = {} if self.has_blocks() else _AROUND_FACTORS
        self._iterative, self.history = None, History(self._system.comm)
        self.options.defaults |= direct_options() | around
        with self.options.applied():
            self.ksp.setFromOptions()

    def count_solve(self) -> None:
        """Note the cost of a solve of a linear problem."""
        self._solves, self._left = self._solves + 1, self._setting()
        cost = effort.substituting(self._system.spaces[0].mesh.geometry.dim)
        self._wasted += max(self.ksp.getIterationNumber() - cost, 0)

    def consider_factors(self) -> None:
        """Change to LU once the solves with one matrix have cost as much as its factors would."""
        dim, size = self._system.spaces[0].mesh.geometry.dim, self._system.size
        if self.outdated or self._solves < _SOLVES_WORTH_FACTORS or size > effort.LU_FITS[dim]:
            return
        if (
            self._wasted > effort.factorising(dim, size)
            and self._automatic
            and self.is_ours_to_tune()
        ):
            if self._system.comm.rank == 0:
                logger.info("%s: the matrix stays the same; changing to LU.", self.options.prefix)
            self._factorise()
            self._has_bought_factors = self.outdated = True

    def _iterate_again(self) -> None:
        """Undo :meth:`consider_factors`, since the matrix now changes too often."""
        self._has_bought_factors = False
        if not self.factorises():
            return
        for key in (*direct_options(), *_AROUND_FACTORS):
            self.options.defaults.pop(key, None)
        self.ksp.getPC().setType("none")
        if self._iterate():
            with self.options.applied():
                self.ksp.setFromOptions()
        else:
            self._factorise()

    def succeeded(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Whether the last solve did. On a singular matrix LU and multigrid may only think so."""
        ksp = self.ksp
        if ksp.getConvergedReason() <= 0:
            return False
        direct = ksp.getType() == "preonly" and self.factorises()
        # A null space that we found ourselves is no licence for data that admit no solution.
        if not (direct or self.guessed or self._automatic or self._iterative is not None):
            return True
        checks = [(ksp.getOperators()[0], _COMPATIBLE if self.guessed else _RESIDUAL)]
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
        if not (direct and self.scales.count > 1 and self._residual > _POLISHED):
            return
        residual, correction = b.duplicate(), x.duplicate()
        self.ksp.getOperators()[0].mult(x, residual)
        residual.aypx(-1.0, b)
        self.ksp.getPC().apply(residual, correction)
        x.axpy(1.0, correction)
        residual.destroy()
        correction.destroy()

    def guess_still_holds(self) -> bool:
        """Whether the guessed constants are null vectors of the matrix as it is now."""
        assert self.deflation is not None
        found = constant_null_vectors(self._system, self._A, self.scales)
        return len(found) == self.deflation.count

    def compatible(self, solution: Array, guess: Array) -> bool:
        """Whether Newton's method ended with a small multiplier. The arrays are owned entries."""
        layout, norm = self._system.layout, self.scales.residual_norm
        load = image(layout, self._shell, solution)
        defect = load - image(layout, self._A, solution)
        # A solution of zero is only what round-off has left of the guess.
        noise = _LEFT_OF_A_GUESS * norm(image(layout, self._shell, guess))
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
            "iterations. If the problem is singular (pure Neumann, enclosed flow), add a condition "
            "or a multiplier, or attach the null space with problem.A.setNullSpace. Otherwise try "
            f"other petsc_options, or none.{''.join(suspects)}"
        )
