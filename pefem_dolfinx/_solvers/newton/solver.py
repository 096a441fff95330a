"""A SNES with its defaults, its choice of a line search, and its fall-back linear solvers."""

from petsc4py import PETSc

from ..._kernels.bridge import line_search_precheck
from ..._support.arrays import Array
from .. import solving
from ..failures import explained, reason_name, reporting_by_reason
from ..options.settings import Settings
from ..options.symmetry import refuse_symmetric
from .fieldwise import FieldwiseTest, warn_of_hidden_components
from .forcing import Forcing
from .steps import NewtonSteps, StepFailed

_STEPS_TO_SPARE = 20  # inexact steps may cost an extra step, so snes_max_it must be at least this
_REASONS = PETSc.SNES.ConvergedReason


class NewtonSolver:
    """Runs a SNES until one of its line searches and linear solvers succeeds. Collective.

    Args:
        snes: A new solver.
        steps: Its callbacks, with the set-up of its KSP.
    """

    def __init__(self, snes: PETSc.SNES, steps: NewtonSteps) -> None:
        self._snes = snes
        self._steps = steps
        self._linear = steps.linear
        self._options = steps.linear.options
        snes.setOptionsPrefix(self._options.prefix)
        steps.attach(snes)
        snes.setTolerances(rtol=1e-11, stol=1e-10)
        self._configure()
        self._settings = Settings(self._options, {"snes_type": snes.getType})

    def _configure(self) -> None:
        """Apply the options, and refuse the linear solvers that need symmetry."""
        snes = level = self._snes
        with self._options.applied(), explained("Setting up Newton's method"):
            snes.setFromOptions()
        symmetry = self._linear.matrices.symmetry
        refuse_symmetric(level.getKSP(), self._options, symmetry)
        while level.hasNPC():
            level = level.getNPC()
            refuse_symmetric(level.getKSP(), self._options, symmetry)

    def adopt_settings(self) -> None:
        """Take up what the user has set on the SNES and on its KSP."""
        snes = self._snes
        self._linear.adopt_settings()
        if self._settings.adopt():  # after setType("qn"), PETSc crashes without setFromOptions
            tolerances = snes.getTolerances()
            self._linear.choose_method()
            self._configure()
            snes.setTolerances(*tolerances)
            self._linear.adopt_settings()  # the options have reached the KSP again too
        # Each change of the type discards the line search, with its pre-check.
        is_free = line_search_precheck(snes) in (None, self._steps.finish)
        is_free = is_free and not self._options.any_under("snes_linesearch_precheck")
        if is_free and snes.getType() == "newtonls":
            snes.setLineSearchPreCheck(self._steps.finish)

    def solve(self, guess: list[Array], x: PETSc.Vec, *, is_nonlinear: bool) -> str | None:
        """Solve for ``x``. Returns an error message, or ``None`` on success.

        Args:
            guess: The owned entries of the initial guess, for each block.
            x: The vector that receives the last iterate.
            is_nonlinear: Whether the Jacobian depends on ``x``.
        """
        linear = self._linear
        snes = self._snes
        steps = self._steps
        had_scaled_search = self._use_scaled_search(steps.shortens or linear.scales.badly_scaled)
        while True:
            linear.task.system.layout.write(guess, x)
            test = FieldwiseTest(linear.scales)
            reason, fault = self._run(x, test, is_nonlinear)
            if reason > 0:
                return None
            if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
                if not linear.fall_back():
                    step = snes.getIterationNumber() + (snes.getConvergedReason() <= 0)
                    return (
                        f"Newton's method failed in step {step}. {solving.failure(linear, fault)}"
                    )
            # PETSc's line search sees only the largest component.
            elif steps.shortens or not (test.is_uneven() and self._use_scaled_search(True)):
                break
        if test.meets_plain_test(snes.getTolerances()[0]) and not steps.shortens:
            # The user's line search is stuck at the round-off of the largest component.
            snes.setConvergedReason(_REASONS.CONVERGED_FNORM_RELATIVE)
            warn_of_hidden_components(snes, linear.scales)
            return None
        self._use_scaled_search(had_scaled_search)
        return (
            f"Newton's method failed with {reason_name(_REASONS, reason)} after "
            f"{snes.getIterationNumber()} steps. Start from a better guess, or apply the load in "
            "smaller steps."
        )

    def _use_scaled_search(self, wanted: bool) -> bool:
        """Switch between the default line search and the scaled one, unless the user has set one.

        Returns:
            Whether the scaled line search is now in use.
        """
        steps = self._steps
        if self._options.has_any("snes_linesearch_type") or not steps.is_called_by(self._snes):
            steps.shortens = False
            return False
        search = self._snes.getLineSearch()
        is_default = search.getType() == ("basic" if steps.shortens else "bt")
        if is_default and wanted != steps.shortens:
            search.setType("basic" if wanted else "bt")
        steps.shortens = is_default and wanted
        return steps.shortens

    def _run(self, x: PETSc.Vec, test: FieldwiseTest, is_nonlinear: bool) -> tuple[int, str]:
        """Run SNES once. Returns its converged reason, and the state of its last linear solve."""
        snes = self._snes
        steps = self._steps
        linear = self._linear
        options = self._options
        is_newton = snes.getType() == "newtonls"
        has_test = snes.getConvergenceTest() or options.has_any("snes_convergence_test")
        components = linear.scales.components
        needs_test = (components.count > 1 or components.has_penalty) and not has_test
        is_tested = needs_test and is_newton
        if is_tested:
            snes.setConvergenceTest(test)
        # With these, the KSP's operator or its preconditioner is not that of the present matrix.
        is_stale = options.any_under("snes_lag_precond", "ksp_reuse_precond", "snes_mf")
        steps.is_active = not (snes.getUseMF() or snes.hasNPC() or is_stale)
        is_exact = options.has_any("ksp_rtol") or snes.getTolerances()[3] < _STEPS_TO_SPARE
        if steps.is_active and is_newton and is_nonlinear and not (is_exact or snes.getUseEW()):
            steps.forcing = Forcing()
        try:
            with linear.running("Newton's method"), reporting_by_reason(snes):
                snes.solve(None, x)
                steps.finish_only_step(x, snes.getSolutionUpdate())
        except StepFailed as error:
            return _REASONS.DIVERGED_LINEAR_SOLVE, str(error)
        finally:
            steps.is_active = False
            steps.forcing = None
            if is_tested:
                snes.setConvergenceTest(None)
        reason = snes.getConvergedReason()
        # After a failed line search, SNES itself accepts a step that is small in the plain norm.
        if is_tested and reason == _REASONS.CONVERGED_SNORM_RELATIVE and not test.has_settled(snes):
            reason = _REASONS.DIVERGED_LINE_SEARCH
        is_unchecked = needs_test and not is_newton and not snes.getType().startswith("ksp")
        if is_unchecked and reason > _REASONS.CONVERGED_FNORM_ABS:
            warn_of_hidden_components(snes, linear.scales)
        return reason, reason_name(PETSc.KSP.ConvergedReason, linear.ksp.getConvergedReason())
