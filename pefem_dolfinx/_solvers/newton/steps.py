"""The linear solves inside Newton's method: their tolerance, their test, and their length."""

from petsc4py import PETSc

from .. import solving
from ..linear_solver import LinearSolver
from .fieldwise import Residual, shorten
from .forcing import Forcing

_WITH_KEPT_FACTORS = 1e-7  # the relative accuracy that is enough for a step
_INEXACT = 1e-4  # the backward error of a step from Forcing is judged as if this were its tolerance


class StepFailed(Exception):
    """The linear solver has converged to a useless step, and another method is left to try."""


class NewtonSteps:
    """Does for each step of a SNES what :func:`solving.solve` does for a linear problem.

    SNES calls the KSP itself. :meth:`begin` belongs at the end of its Jacobian callback, and
    :meth:`finish` is the pre-check of its line search. All methods are collective.

    Args:
        linear: The linear solver.
        residual: Assembles the residual at its first argument into its second.
        F: The residual vector of the SNES.

    Attributes:
        is_active: Whether the steps are tested. They are not in a user's own call of the SNES.
        forcing: If set, the steps are solved only as exactly as they need to be.
        shortens: Whether the scaled line search is in use.
    """

    def __init__(self, linear: LinearSolver, residual: Residual, F: PETSc.Vec) -> None:
        self._linear = linear
        self._residual = residual
        self._F = F
        self._atol = 0.0
        self.is_active = False
        self.forcing: Forcing | None = None
        self.shortens = False

    def is_called_by(self, snes: PETSc.SNES) -> bool:
        """Return whether :meth:`finish` follows each step. The user may set another pre-check."""
        registered = snes.getAttr("__precheck__")  # petsc4py has no getter for it
        return snes.getType() == "newtonls" and bool(registered) and registered[0] == self.finish

    def choose_tolerance(self, snes: PETSc.SNES, J: PETSc.Mat) -> None:
        """Loosen the tolerance of the next step. ``J`` must still be the previous Jacobian."""
        linear = self._linear
        linear.end_solve()
        self._atol = 0.0
        if self.forcing is not None and linear.measures_error():
            self._atol = self.forcing.tolerance(snes, J, linear.scales)

    def begin(self, snes: PETSc.SNES) -> None:
        """Get ready for the linear solve, after the solver has been prepared for the Jacobian."""
        linear = self._linear
        linear.lagging.cancel(linear.ksp)
        if self.is_active and snes.getType() in ("newtonls", "ksponly"):
            if self._atol:
                linear.loosen(atol=self._atol)
            solving.begin(
                linear, self._F, snes.getSolutionUpdate(), keep_factors=self.is_called_by(snes)
            )

    def finish(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Test, refine and shorten the step from ``x``. Returns True, as it may have changed."""
        linear = self._linear
        if self.is_active:
            enough = 0.0
            if self.forcing is not None:
                enough = _INEXACT if linear.measures_error() else _WITH_KEPT_FACTORS
            fault = solving.finish(linear, self._F, step, enough, is_final=False)
            if fault is not None and linear.can_fall_back():
                raise StepFailed(fault)
        if self.shortens:
            shorten(self._residual, linear.scales, self._F, x, step)
        return True
