"""A KSP with its matrices, its null space, and its place in the list of methods."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import inf

from petsc4py import PETSc

from .._assembly.matrix import Forms
from .._assembly.system import System
from .._support.parallel import anywhere
from .._support.reporting import logger
from . import costs
from .defaults import FACTORISATIONS
from .failures import explained, reporting_by_reason
from .methods import LU, Matrices, Method, Replacement, Task, candidates
from .options import symmetry
from .options.options import Options
from .options.settings import Settings, ksp_readers
from .options.substitution import substitute_symmetric
from .petsc_utils import stamp
from .reuse import bicg_guess
from .reuse.initial_guess import History
from .reuse.lagged_lu import Lagging
from .scaling.nullspace import Deflation, constant_null_vectors, given_null_vectors
from .scaling.scales import Scales
from .stalls import StallWatch
from .structure import NONE, Symmetry, best_case, symmetry_of

_SOLVES_WORTH_FACTORS = 3
_SCALING_ROWS = "vinewtonssls"  # this SNES scales the rows of a Jacobian after it has been tested
_SHELLS = ("python", "shell", "mffd")  # matrices that may have no transpose to test


class LinearSolver:
    """Keeps a KSP set up for one of the methods of :func:`candidates`. All methods are collective.

    It uses none of the KSP's hooks, and records the present method instead of asking PETSc for it.

    Args:
        ksp: A new solver.
        system: The spaces and conditions.
        forms: The blocks of the operator's form.
        matrices: The operator, and the matrix of the preconditioning form or ``None``.
        options: The user's options.
        is_from_forms: Whether the operator is the matrix of ``forms`` alone.

    Attributes:
        task: The solver, the system, the scales of its fields, and the options.
        matrices: The matrices, with their null space and their symmetry.
        method: The present method.
        settings: What the user has set on the KSP.
        guessed: Whether the null space consists of constants that the user has not attached.
        history: The earlier solutions.
        lagging: The reuse of earlier LU factors.
    """

    method: Method

    def __init__(
        self,
        ksp: PETSc.KSP,
        system: System,
        forms: Forms,
        matrices: tuple[PETSc.Mat, PETSc.Mat | None],
        options: Options,
        *,
        is_from_forms: bool = True,
    ) -> None:
        self.ksp = ksp
        self.options = options
        self.task = Task(ksp, system, forms, Scales(system), options, is_from_forms)
        self.matrices = Matrices(*matrices, None, best_case(system))
        self.guessed = False
        self.lagging = Lagging()
        self._undo = ExitStack()  # restores what is set on the KSP for one solve
        self._applied = ExitStack()  # holds the options in PETSc's database while it runs
        self._is_running = False
        self._has_solved = False
        self._judged: object = None  # the stamps of the matrices whose symmetry is known
        self._names: list[str] = []  # of the blocks
        self._watch = StallWatch(self._undo)
        self._needs_boundary_values = False
        self._is_choice_final = False
        # Since the matrix last changed: its solves, and the iterations that LU would have saved.
        self._solves = 0
        self._wasted = 0.0
        self._factorising = self._substituting = inf  # the costs of LU, in iterations
        self._interrupted: type[Method] | None = None  # the iteration that LU has relieved
        self._stamp: object = None
        self._states: tuple[int, int] | None = None  # of a distributed A, and of this rank's block
        self.notice_sums()
        self._shell: PETSc.Mat | None = None  # the operator, if there is a null space
        ksp.setOptionsPrefix(options.prefix)
        ksp.getPC().setOptionsPrefix(options.prefix)
        ksp.setOperators(*matrices)
        self._operators = ksp.getOperators()
        if not system.is_symmetric_form:  # otherwise that waits for the matrix
            substitute_symmetric(options, self.matrices.A)
        if options.flag("ksp_diagonal_scale"):  # or PETSc would leave the matrix scaled
            options.defaults["ksp_diagonal_scale_fix"] = True
        self._common_defaults = dict(options.defaults)
        self.settings = Settings(options, ksp_readers(ksp))
        self.method = Method(self.task)
        self._methods = candidates(self.task, self.matrices)
        self._is_watched = False
        with explained("Setting up the linear solver"):
            self._take(self._methods[0])
        symmetry.refuse_symmetric(ksp, options, self.matrices.symmetry)

    @property
    def scales(self) -> Scales:
        """The scales of the fields in the present matrix."""
        return self.task.scales

    def choose_method(self) -> None:
        """Set the KSP up for the first of the methods that suit the problem and the options."""
        self._methods = candidates(self.task, self.matrices)
        self._interrupted = None
        if type(self.method) is not self._methods[0]:
            self._take(self._methods[0])

    def _take(self, kind: type[Method]) -> None:
        """Set the KSP up for another method."""
        self.method.release()
        self.method = kind(self.task)
        if self.can_fall_back():
            unit = self.method.step_cost
            self._substituting = costs.substituting(self.task.system) / unit
            self._factorising = LU.cost(self.task, self.matrices) / unit
            relief = self._cheapest_method().cost(self.task, self.matrices) / unit
            # The prediction leaves out the pivoting that several fields need.
            self._watch.cost_of_lu = relief if self.scales.count == 1 else inf
            if not self._is_watched:
                self.ksp.setMonitor(self._watch)
            self._is_watched = True
        self.history = History(self.task.system.comm)
        self._method_defaults: dict[str, object] | None = None
        self._stamp = None
        self._configure()

    def _configure(self) -> None:
        """Apply the method's default options, and the user's over them, if they have changed."""
        defaults = self.method.options(self.matrices)
        if defaults != self._method_defaults:
            self._method_defaults = defaults
            self.options.defaults = self._common_defaults | defaults
            with self.options.applied():
                self.ksp.setFromOptions()
        self.settings.record()

    def follow_symmetry(self) -> None:
        """Find the symmetry of the matrices if they have changed, and let the methods follow."""
        A, P = self.matrices[:2]
        if self.task.system.is_symmetric_form and A.assembled:
            has_entries = P is not None and P.assembled and P.getType() not in _SHELLS
            self._judge([A, P] if has_entries else [A])

    def allow_for_foreign_operators(self) -> None:
        """Follow the symmetry of operators that the user has set, or assume that they have none."""
        if not self.task.system.is_symmetric_form:
            return
        self.adopt_settings()
        own = self.matrices.A
        given = list(self.ksp.getOperators())
        alike = own.getType(), own.getSizes(), True
        differ = [(A.getType(), A.getSizes(), A.assembled) != alike for A in given]
        if anywhere(self.task.system.comm, any(differ)):
            self._judged = None
            self._use_symmetry(NONE)
        else:
            self._judge(given)

    def _judge(self, given: list[PETSc.Mat]) -> None:
        """Configure the KSP for the symmetry of an operator and its preconditioning matrix."""
        system = self.task.system
        stamps = list(map(stamp, given))
        if anywhere(system.comm, stamps != self._judged):
            self._judged = stamps
            self.scales.fit(given[0])
            is_kept = self.options.chosen("snes_type") != _SCALING_ROWS
            self._use_symmetry(symmetry_of(system, self.scales, *given) if is_kept else NONE)

    def _use_symmetry(self, found: Symmetry) -> None:
        """Configure the KSP for matrices with another symmetry."""
        if found == self.matrices.symmetry:
            return
        self.matrices = self.matrices._replace(symmetry=found)
        self._stamp = None
        self.lagging = Lagging()
        if not self._is_running:
            self.adopt_settings()
        self._applied.close()
        options = self.options
        options.defaults = dict(self._common_defaults)
        changes = substitute_symmetric(options, self.matrices.A, found)
        self._common_defaults = dict(options.defaults)
        self._method_defaults = None
        # An inner solver reads its options only once, when it is first set up.
        is_inner = not all(change.startswith(("ksp_", "pc_type")) for change in changes)
        if is_inner and self._has_solved and "pc_type" not in options.from_object:
            self.ksp.getPC().setType("none")
            self._take(type(self.method))
            self.name_blocks(self._names)
        elif changes and not self.method.is_users:
            self.choose_method()  # the choice may have followed the replaced options
        self._configure()
        if self._is_running:
            self._applied.enter_context(options.applied())

    def name_blocks(self, names: list[str]) -> None:
        """Tell a field split where the blocks are, under the names that DOLFINx gives them."""
        self._names = names
        layout = self.task.system.layout
        pc = self.ksp.getPC()
        if not layout.blocked or pc.getType() != "fieldsplit":
            return
        comm = self.task.system.comm
        first = comm.exscan(int(layout.offsets[-1])) or 0
        for i, (name, V) in enumerate(zip(names, layout.spaces, strict=True)):
            start, stop = layout.offsets[i : i + 2].tolist()
            rows = PETSc.IS().createStride(stop - start, first + start, 1, comm)
            rows.setBlockSize(V.dofmap.index_map_bs)
            pc.setFieldSplitIS((f"{i}" if name == "f" else f"{name}_{i}", rows))

    def replace(self, system: System, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Switch to other matrices on the same spaces, which may have other conditions."""
        self.matrices = self.matrices._replace(A=A, P=P)
        if list(system.rows) != list(self.task.system.rows):
            self.adopt_settings()
            self.task = self.task._replace(system=system, scales=Scales(system))
            self._take(type(self.method))

    def notice_sums(self) -> None:
        """Mark ``A`` as changed after an ``axpy`` with the same pattern, as PETSc forgets to."""
        A = self.matrices.A
        if A.getType() != "mpiaij" or not A.assembled:
            return
        block = A.getDiagonalBlock().stateGet()
        before = self._states or (A.stateGet(), block)
        if anywhere(self.task.system.comm, A.stateGet() == before[0] and block != before[1]):
            A.stateIncrease()
        self._states = A.stateGet(), block

    def adopt_settings(self) -> None:
        """Take up what the user has set on the KSP, and make the final choice of the methods.

        The first choice is made again before the first solve, because the user may have set the
        coefficients of the form only after creating the solver.
        """
        self.notice_sums()
        if not self._is_choice_final:
            self.follow_symmetry()
        changed = self.settings.adopt()
        A, P = self.ksp.getOperators()
        own_A, own_P = self._operators
        if own_A == A and own_P != P:  # the user has set a preconditioning matrix
            self.matrices = self.matrices._replace(P=None if P == A else P)
        if changed & {"ksp_type", "pc_type"}:
            self._stamp = None
        if "pc_factor_mat_solver_type" in changed and "pc_type" not in changed:
            self._take(type(self.method))  # PETSc has already created the old package's factors
        if "pc_type" in changed:
            is_direct = self.options.chosen("pc_type") in FACTORISATIONS
            self._methods = [LU if is_direct else Replacement]
            self.method = Method(self.task)  # so that the user's preconditioner is not released
            self._interrupted = None
            self._take(self._methods[0])
        elif "ksp_type" in changed and not self.method.suits_ksp_type():
            self._methods = candidates(self.task, self.matrices)
            self._interrupted = None
            self._take(self._methods[0])
        elif not (self._is_choice_final or changed & {"ksp_type", "pc_factor_mat_solver_type"}):
            self.choose_method()
        self._is_choice_final = True

    def _present_stamp(self) -> object:
        A, P = self.matrices[:2]
        return stamp(A), stamp(P), A.getNullSpace().handle, self.method.stamp()

    def is_outdated(self) -> bool:
        """Return whether a matrix or the method has changed since :meth:`refresh`."""
        is_current = self._stamp == self._present_stamp() and self.has_own_operators()
        return anywhere(self.task.system.comm, not is_current)

    def has_own_operators(self) -> bool:
        """Return whether the KSP has the operators that it got here, and not some of the user's."""
        return self.ksp.getOperators() == self._operators

    def find_null_space(self, *, constants: bool) -> None:
        """Take up the null space that the user has attached, or else look for ``constants``."""
        system = self.task.system
        A = self.matrices.A
        self.scales.fit(A)
        vectors = given_null_vectors(system, A, self.scales)
        self.guessed = False
        if constants and not vectors:
            vectors = constant_null_vectors(system, A, self.scales)
            self.guessed = bool(vectors)
        if vectors or self.matrices.deflation is not None:
            deflation = Deflation(system, A, vectors, self.scales) if vectors else None
            self.matrices = self.matrices._replace(deflation=deflation)
            self._shell = None if deflation is None else deflation.shell()
            self._stamp = None

    def _prepare(self) -> None:
        ksp = self.ksp
        matrices = self.matrices
        self._solves = 0
        self._wasted = 0.0
        self.history.forget_matrix()
        self._configure()
        symmetry.refuse_symmetric(ksp, self.options, matrices.symmetry)
        inner = symmetry.inner_solvers(ksp, self.options).values()
        if (outer := ksp.getType()) in ("bicg", "cgne") and "sor" in inner:  # PETSc would crash
            raise ValueError(
                f'The solver "{outer}" needs the transpose of its preconditioner, and "sor" has '
                'none. Use "gmres", or leave out the option for "sor".'
            )
        self._needs_boundary_values = bicg_guess.is_needed(outer, inner)
        P = self.method.preconditioning_matrix(matrices)
        with self.options.applied():
            self.method.update(P, matrices)
        self._operators = (matrices.A if matrices.deflation is None else self._shell), P
        ksp.setOperators(*self._operators)
        self.settings.record()
        self._stamp = self._present_stamp()
        self._has_solved = True

    def refresh(self, *, keep_null_space: bool = False) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Bring the method up to date, if a matrix or the method has changed.

        Returns:
            The operator and the preconditioning matrix that the KSP now has.
        """
        if self.is_outdated():
            if keep_null_space:
                self.scales.fit(self.matrices.A)
            else:
                self.find_null_space(constants=True)
            with explained("The linear solver"):
                self.follow_symmetry()
                self._prepare()
        return self._operators

    @contextmanager
    def running(self, what: str = "The linear solver") -> Iterator[None]:
        """Apply the options, and let a failure show as a converged reason, for the fall-back."""
        self._watch.active = self.can_fall_back()
        self._is_running = True
        try:
            with self._applied, explained(what), reporting_by_reason(self.ksp):
                self._applied.enter_context(self.options.applied())
                yield
        finally:
            self._is_running = False
            self.end_solve()
            self._watch.active = False
            self.lagging.cancel()

    def loosen(self, *, rtol: float = 0.0, atol: float = 0.0) -> None:
        """Raise the KSP's tolerances to at least these, until :meth:`end_solve`."""
        ksp = self.ksp
        self._undo.callback(ksp.setTolerances, ksp.rtol, ksp.atol)
        ksp.setTolerances(max(rtol, ksp.rtol), max(atol, ksp.atol))

    def guess_boundary_values(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """If the KSP needs that, let it start from the boundary values, until :meth:`end_solve`."""
        if not self._needs_boundary_values:
            return
        if not self.ksp.getInitialGuessNonzero():
            x.zeroEntries()
            self.ksp.setInitialGuessNonzero(True)
            self._undo.callback(self.ksp.setInitialGuessNonzero, False)
        bicg_guess.lift(self.task.system, self.matrices.A, b, x)

    def end_solve(self) -> None:
        """Undo what was set on the KSP for one solve."""
        self._undo.close()

    def measures_error(self) -> bool:
        """Return whether the iteration, its norm and its initial guess are all the default ones."""
        keys = "ksp_type", "ksp_guess_type", "ksp_norm_type", "ksp_pc_side"
        return self.method.iterates and not (
            self.options.has_any(*keys) or self.options.flag("ksp_initial_guess_nonzero")
        )

    def may_keep_factors(self) -> bool:
        """Return whether the factors of an earlier matrix may serve for the present one."""
        keys = "ksp_type", "pc_type", "ksp_reuse_preconditioner", "snes_lag_preconditioner"
        return self.method.factorises and not self.options.has_any(*keys)

    def can_fall_back(self) -> bool:
        """Return whether there is another method to try after the present one."""
        return type(self.method) is not self._methods[-1]

    def fall_back(self) -> bool:
        """After a failure, repair the method or take the next. Returns False if none is left."""
        if self.method.recover():
            self._stamp = None
            return True
        if not self.can_fall_back():
            return False
        steps = f"after {self.ksp.getIterationNumber()} iterations"
        name = self.method.name
        if self._watch.lu_is_faster:
            self._take(self._cheapest_method())
            self._log(logging.INFO, f"{name} is slow {steps}; changing to {self.method.name}.")
        else:
            self._take(self._later_methods()[0])
            level = logging.WARNING if self.method.factorises else logging.INFO
            self._log(level, f"{name} stalled {steps}; {self.method.remedy}.")
        return True

    def _later_methods(self) -> list[type[Method]]:
        return self._methods[self._methods.index(type(self.method)) + 1 :]

    def _cheapest_method(self) -> type[Method]:
        """Return that of the later methods whose predicted cost is the least."""
        return min(self._later_methods(), key=lambda kind: kind.cost(self.task, self.matrices))

    def count_solve(self) -> None:
        """Record the cost of a solve of a linear problem."""
        self._solves += 1
        if self.method.iterates and self.can_fall_back():
            self._wasted += max(self.ksp.getIterationNumber() - self._substituting, 0)

    def economise(self) -> None:
        """Before a solve of a linear problem, choose between iterating and keeping LU factors.

        LU takes over once the iterations on one matrix have cost as much as its factors would. The
        iteration returns when a matrix has served too few solves to pay for its factors.
        """
        has_served = self._solves >= _SOLVES_WORTH_FACTORS
        if self._interrupted is not None:
            if not has_served and self.is_outdated():
                self._take(self._interrupted)
                self._interrupted = None
        elif has_served and self._wasted > self._factorising:
            is_default = self.measures_error() and not self.options.any_under("mg_", "field")
            if is_default and not self.is_outdated():
                name = self.method.name
                self._interrupted = type(self.method)
                self._take(self._methods[-1])
                change = f"changing to {self.method.name}"
                self._log(logging.INFO, f"{name} keeps the same matrix; {change}.")

    def _log(self, level: int, message: str) -> None:
        if self.task.system.comm.rank == 0:
            logger.log(level, "%s: %s", self.options.prefix, message)
