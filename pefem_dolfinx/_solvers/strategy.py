"""Whether to iterate or to factorise, and when to change from one to the other."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._assembly.analysis.character import looks_definite
from .._assembly.matrix import Forms
from .._assembly.system import System
from .._support.reporting import logger
from . import costs
from .defaults import AROUND_FACTORS, direct_options
from .iterative import Iterative
from .multigrid import multigrid
from .options.options import Options
from .reuse import lagged_lu
from .reuse.initial_guess import History
from .reuse.petsc_lu import LightFactors
from .saddle.schur import saddle_of
from .scaling.scales import Scales

_FOR_HARD_PROBLEMS = {2: 5.0, 3: 1.5}  # they take more iterations, so LU keeps up for longer
_SOLVES_WORTH_FACTORS = 3
_NOT_FOR_BLOCKS = "pc_", "mat_", "ksp_norm_type", "ksp_pc_side"


class Strategy:
    """Our defaults for a KSP, as far as the user's options leave room. All methods are collective.

    Args:
        ksp: The solver.
        system: The spaces and conditions.
        scales: The scales of the fields.
        forms: The blocks of the matrix.
        options: The user's options. Our defaults are added.
        direct_up_to: The number of dofs up to which LU is the faster for one field.

    Attributes:
        automatic: Whether the preconditioner is ours to choose, and so to change.
        method_is_ours: Whether the user has chosen no ``ksp_type``.
        iterative: Our iteration, if it was chosen.
        history: The earlier solutions.
        lagging: The use of earlier factors.
        package: The choice of their package.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        system: System,
        scales: Scales,
        forms: Forms,
        options: Options,
        direct_up_to: int,
    ) -> None:
        self._ksp = ksp
        self._system = system
        self._scales = scales
        self._forms = forms
        self._options = options
        self._direct_up_to = direct_up_to
        self._dim = system.spaces[0].mesh.geometry.dim
        method = options.chosen("ksp_type")
        self.method_is_ours = method is None
        self.automatic = options.chosen("pc_type") is None and method != "preonly"
        self.iterative: Iterative | None = None
        self.history = History(system.comm)
        self._watch = costs.StallWatch()
        self.lagging = lagged_lu.Lagging()
        lags = options.flag("ksp_reuse_preconditioner") or options.chosen("snes_lag_preconditioner")
        is_large = system.size > lagged_lu.WORTH_IT_ABOVE
        self._may_lag = self.automatic and self.method_is_ours and is_large and not lags
        self.package = LightFactors(ksp, system, options, suits=self._may_lag and scales.count == 1)
        self._atol: float | None = None  # the user's, while ours stands in
        # Since the matrix last changed: its solves, and the iterations that LU would have saved.
        self._solves = self._wasted = 0
        self._has_switched_to_lu = False

    def choose(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Make the first choice."""
        preconditioner = self._options.chosen("pc_type")
        if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
            raise ValueError('This PETSc has no hypre. Use pc_type "gamg", or leave it out.')
        if preconditioner == "mg" and not multigrid.applies(self._system):
            raise ValueError(
                'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed '
                'and block problems use "lu" or "fieldsplit", or leave it out.'
            )
        if preconditioner == "mg":
            self.iterative = Iterative(self._ksp, self._system, self._options, self._scales, None)
        elif self.automatic and self._iterate(blocks=P is None and A.getType() != "is"):
            self._ksp.setMonitor(self._watch)
        elif preconditioner in (None, "lu"):
            # The factors of another form than the problem's are only a preconditioner.
            self._options.defaults |= direct_options() | ({} if P is None else AROUND_FACTORS)

    def _iterate(self, *, blocks: bool) -> bool:
        """Take one of our iterations, if any suits the problem. Says if it has."""
        system = self._system
        options = self._options
        forms = self._forms
        saddle = None
        if multigrid.applies(system):
            large = system.size > self._direct_up_to
            suits = large and (0, 0) in forms and looks_definite(forms[0, 0])
        else:
            # LU stays if the user has it in mind, or has options that the blocks cannot follow.
            for_lu = any(options.starting_with(options.prefix + key) for key in _NOT_FOR_BLOCKS)
            if blocks and self.method_is_ours and not (for_lu or self._lu_is_cheap()):
                saddle = saddle_of(system, forms, multigrid.suits)
            suits = saddle is not None
        if suits:
            self.iterative = Iterative(self._ksp, system, options, self._scales, saddle)
        return suits

    def _lu_is_cheap(self) -> bool:
        return self._system.size <= self._direct_up_to * _FOR_HARD_PROBLEMS[self._dim]

    def in_use(self) -> Iterative | None:
        """Our iteration, unless the user has replaced its preconditioner."""
        return self.iterative if self.iterative and self.iterative.is_in_use() else None

    def has_blocks(self) -> bool:
        """Whether the preconditioner is that for saddle points."""
        return (ours := self.in_use()) is not None and ours.saddle is not None

    def is_ours_to_tune(self) -> bool:
        """Whether the iteration and its first guess are ours, so that it measures the error."""
        ksp = self._ksp
        if self.in_use() is None or not self.method_is_ours or ksp.getInitialGuessNonzero():
            return False
        usual = ksp.getType() in ("gmres", "python")
        usual = usual and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        return usual and self._options.chosen("ksp_guess_type") is None

    def take(self, system: System, scales: Scales) -> None:
        """Go on with other conditions on the same spaces."""
        self._system = system
        self._scales = scales
        if (ours := self.in_use()) is not None:
            ours.take(self._ksp, system, scales)

    def loosen(self, atol: float) -> None:
        """Raise the absolute tolerance to this, until :meth:`restore`."""
        self._atol = self._ksp.getTolerances()[1] if self._atol is None else self._atol
        self._ksp.setTolerances(atol=max(atol, self._atol))

    def restore(self) -> None:
        """Undo what was set for one solve."""
        self._watch.end(self._ksp)
        if self._atol is not None:
            self._ksp.setTolerances(atol=self._atol)
            self._atol = None

    @property
    def is_watching(self) -> bool:
        """Whether a failure would lead to :meth:`fall_back`."""
        return self._watch.active

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Within this, an iteration that we have chosen ends when it stalls, and LU may lag."""
        self._watch.active = self.automatic and self.in_use() is not None
        self.lagging.active = self._may_lag
        try:
            yield
        finally:
            self._watch.active = self.lagging.active = False
            self.restore()

    def is_misled(self, x: PETSc.Vec) -> bool:
        """Whether an iteration that we chose may have stopped too early at this solution."""
        is_ours = self.automatic and self.in_use() is not None
        return is_ours and self._watch.amplification(self._ksp, x) > costs.AMPLIFIED

    def fall_back(self) -> bool:
        """After a failure of an iteration that we chose, change to a stronger one or to LU."""
        if self.package.give_back():
            return True
        if not self.automatic or (ours := self.in_use()) is None:
            return False
        what = "multigrid" if ours.saddle is None else "the block preconditioner"
        stalled = f"{what} stalled after {self._ksp.getIterationNumber()} iterations"
        if not self._lu_is_cheap() and ours.strengthen():
            self._log(logging.INFO, f"{stalled}; smoothing by ILU.")
        else:
            self._log(logging.WARNING, f"{stalled}; falling back to LU.")
            self._factorise()
        return True

    def _log(self, level: int, message: str) -> None:
        if self._system.comm.rank == 0:
            logger.log(level, "%s: %s", self._options.prefix, message)

    def _factorise(self) -> None:
        around = AROUND_FACTORS if multigrid.applies(self._system) else {}
        self.iterative = None
        self.history = History(self._system.comm)
        self._options.defaults |= direct_options() | around
        with self._options.applied():
            self._ksp.setFromOptions()

    def count_solve(self, residual: float) -> None:
        """Note the cost of a solve of a linear problem, and its relative residual."""
        if self.iterative is None and (self._solves or self.lagging.has_lagged):
            self.package.count(residual)
        self._solves += 1
        self._wasted += max(self._ksp.getIterationNumber() - costs.substituting(self._dim), 0)

    def switch_to_lu(self) -> bool:
        """Change to LU if the solves with this matrix have cost as much. Says if it has."""
        size = self._system.size
        options = self._options
        pays = self._solves >= _SOLVES_WORTH_FACTORS and size <= costs.LU_FITS[self._dim]
        if not (pays and self._wasted > costs.factorising(self._dim, size)):
            return False
        if (
            not self.automatic
            or not self.is_ours_to_tune()
            or options.starting_with(f"{options.prefix}mg_")
        ):
            return False
        self._keep_tolerances()
        self._log(logging.INFO, "the matrix stays the same; changing to LU.")
        self._factorise()
        self._has_switched_to_lu = True
        return True

    def switch_back_from_lu(self) -> None:
        """For a new matrix: iterate again if factors that we have bought are renewed too often.

        The options must not be applied, or those of LU would stay in force.
        """
        if not self._has_switched_to_lu or self._solves >= _SOLVES_WORTH_FACTORS:
            return
        self._has_switched_to_lu = False
        self._keep_tolerances()
        for key in (*direct_options(), *AROUND_FACTORS):
            self._options.defaults.pop(key, None)
        self._ksp.getPC().setType("none")
        if not self._iterate(blocks=True):
            self._factorise()
        with self._options.applied():
            self._ksp.setFromOptions()

    def _keep_tolerances(self) -> None:
        """Before a change of method: make options of those that the user has set on the solver."""
        rtol, _, _, max_it = self._ksp.getTolerances()
        for key, value in (("ksp_rtol", rtol), ("ksp_max_it", max_it)):
            if self._options.chosen(key) or value != self._options.defaults.get(key, value):
                self._options.replace(key, value)

    def note_new_matrix(self) -> None:
        """Count anew."""
        self._solves = self._wasted = 0
        self.history.forget_matrix()
