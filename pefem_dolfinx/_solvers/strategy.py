"""The choice between an iterative solver and LU, and when to switch from one to the other."""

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

# Saddle-point and convective problems take more iterations, so LU stays competitive up to this many
# times more dofs, in each dimension.
_FOR_HARD_PROBLEMS = {2: 5.0, 3: 1.5}
_SOLVES_WORTH_FACTORS = 3
_NOT_FOR_BLOCKS = "pc_", "mat_", "ksp_norm_type", "ksp_pc_side"


class Strategy:
    """Chooses the settings of a KSP that the user's options leave open.

    All methods are collective.

    Args:
        ksp: The solver.
        system: The spaces and conditions.
        scales: The scales of the fields.
        forms: The blocks of the matrix's form.
        options: The user's options. The chosen defaults are added to them.
        direct_up_to: The number of dofs up to which LU is faster than multigrid for one field.

    Attributes:
        automatic: Whether the user left the preconditioner open, so that this class may choose it
            and change it later.
        method_is_ours: Whether the user left ``ksp_type`` open.
        iterative: The default iterative solver, if it was chosen.
        history: The earlier solutions, from which initial guesses are made.
        lagging: The object that reuses the LU factors of an earlier matrix.
        package: The object that chooses between MUMPS and PETSc's own LU.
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
        self._atol: float | None = None  # the original tolerance, while loosen() overrides it
        # The number of solves with the current matrix, and the iterations that LU would have saved.
        self._solves = self._wasted = 0
        self._has_switched_to_lu = False

    def choose(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Choose the initial solver, and refuse a ``pc_type`` that cannot work."""
        preconditioner = self._options.chosen("pc_type")
        if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
            raise ValueError(
                'pc_type is "hypre", but this PETSc was built without hypre. Use "gamg", or leave '
                "pc_type out."
            )
        if preconditioner == "mg" and not multigrid.applies(self._system):
            raise ValueError(
                'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed '
                'and block problems use "lu" or "fieldsplit", or leave pc_type out.'
            )
        if preconditioner == "mg":
            self.iterative = Iterative(self._ksp, self._system, self._options, self._scales, None)
        elif self.automatic and self._iterate(blocks=P is None and A.getType() != "is"):
            self._ksp.setMonitor(self._watch)
        elif preconditioner in (None, "lu"):
            # The factors of a separate matrix P are only a preconditioner, so they need GMRES.
            self._options.defaults |= direct_options() | ({} if P is None else AROUND_FACTORS)

    def _iterate(self, *, blocks: bool) -> bool:
        """Set up a default iterative solver if one suits the problem. Returns True if so.

        ``blocks`` says whether the block preconditioner for saddle points may be used.
        """
        system = self._system
        options = self._options
        forms = self._forms
        saddle = None
        if multigrid.applies(system):
            large = system.size > self._direct_up_to
            suits = large and (0, 0) in forms and looks_definite(forms[0, 0])
        else:
            # Keep LU if the user's options are meant for it, or do not suit the block solver.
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
        """Return the default iterative solver, unless there is none or the user has replaced it."""
        return self.iterative if self.iterative and self.iterative.is_in_use() else None

    def has_blocks(self) -> bool:
        """Return whether the block preconditioner for saddle points is in use."""
        return (ours := self.in_use()) is not None and ours.saddle is not None

    def is_ours_to_tune(self) -> bool:
        """Return whether the default iterative solver runs with its default norm and no guess.

        Its residual norm then estimates the error, so its guess and tolerance may be adjusted.
        """
        ksp = self._ksp
        if self.in_use() is None or not self.method_is_ours or ksp.getInitialGuessNonzero():
            return False
        usual = ksp.getType() in ("gmres", "python")
        usual = usual and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        return usual and self._options.chosen("ksp_guess_type") is None

    def take(self, system: System, scales: Scales) -> None:
        """Switch to a system with the same spaces but other conditions."""
        self._system = system
        self._scales = scales
        if (ours := self.in_use()) is not None:
            ours.take(self._ksp, system, scales)

    def loosen(self, atol: float) -> None:
        """Raise the absolute tolerance to at least ``atol``, until :meth:`restore` is called."""
        self._atol = self._ksp.getTolerances()[1] if self._atol is None else self._atol
        self._ksp.setTolerances(atol=max(atol, self._atol))

    def restore(self) -> None:
        """Restore the tolerance and the iteration limit that were changed for one solve."""
        self._watch.end(self._ksp)
        if self._atol is not None:
            self._ksp.setTolerances(atol=self._atol)
            self._atol = None

    @property
    def is_watching(self) -> bool:
        """Whether a stalled solve will be stopped, so that :meth:`fall_back` can take over."""
        return self._watch.active

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Within this context, stop a default iteration that stalls, and let LU reuse factors."""
        self._watch.active = self.automatic and self.in_use() is not None
        self.lagging.active = self._may_lag
        try:
            yield
        finally:
            self._watch.active = self.lagging.active = False
            self.restore()

    def is_misled(self, x: PETSc.Vec) -> bool:
        """Return whether the default iterative solver may have stopped too early, at ``x``."""
        is_ours = self.automatic and self.in_use() is not None
        return is_ours and self._watch.amplification(self._ksp, x) > costs.AMPLIFIED

    def fall_back(self) -> bool:
        """Switch to a more robust solver after a failure. Returns False if there is none left.

        PETSc's own LU gives way to MUMPS. A default iterative solver gets stronger smoothing, or
        gives way to LU.
        """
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
        """Replace the iterative solver by LU."""
        around = AROUND_FACTORS if multigrid.applies(self._system) else {}
        self.iterative = None
        self.history = History(self._system.comm)
        self._options.defaults |= direct_options() | around
        with self._options.applied():
            self._ksp.setFromOptions()

    def count_solve(self, residual: float) -> None:
        """Record the cost and the relative residual of one solve of a linear problem."""
        if self.iterative is None and (self._solves or self.lagging.has_lagged):
            self.package.count(residual)
        self._solves += 1
        self._wasted += max(self._ksp.getIterationNumber() - costs.substituting(self._dim), 0)

    def switch_to_lu(self) -> bool:
        """Switch to LU once the iterations on this matrix have cost more than factorising it.

        Returns:
            True if it switched.
        """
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
        """Undo :meth:`switch_to_lu` if the matrix has changed again after only a few solves.

        Call this for a new matrix, and outside ``options.applied()``. Otherwise the options of LU
        would stay in force.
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
        """Store the tolerances that the user set on the KSP as options, to outlast a switch."""
        rtol, _, _, max_it = self._ksp.getTolerances()
        for key, value in (("ksp_rtol", rtol), ("ksp_max_it", max_it)):
            if self._options.chosen(key) or value != self._options.defaults.get(key, value):
                self._options.replace(key, value)

    def note_new_matrix(self) -> None:
        """Reset the counts of solves and iterations, because the matrix has changed."""
        self._solves = self._wasted = 0
        self.history.forget_matrix()
