"""The linear solves inside Newton's method: their tolerance, their test, and their length."""

from collections.abc import Callable

from petsc4py import PETSc

from ..._kernels.bridge import line_search_precheck
from .. import solving
from ..linear_solver import LinearSolver
from ..methods import REDUCED_SPACE
from ..petsc_utils import Map
from .fieldwise import shorten
from .forcing import Forcing

_WITH_KEPT_FACTORS = 1e-7  # the relative accuracy that is enough for a step
_INEXACT = 1e-4  # the backward error of a step from Forcing is judged as if this were its tolerance


class StepFailed(Exception):
    """The linear solver has converged to a useless step, and no later step will correct it."""


class NewtonSteps:
    """Does for each step of a SNES what :func:`solving.solve` does for a linear problem.

    SNES calls the KSP itself. :meth:`begin` is its Jacobian callback, and :meth:`finish` is the
    pre-check of its line search. The SNES is not kept here, as that would be a reference cycle. All
    methods are collective.

    Args:
        linear: The linear solver.
        residual: Assembles the residual at its first argument into its second.
        jacobian: Brings the matrices of ``linear`` up to date at its argument.
        F: The residual vector of the SNES.

    Attributes:
        linear: The linear solver.
        is_active: Whether the steps are tested. They are not in a user's own call of the SNES.
        forcing: If set, the steps are solved only as exactly as they need to be.
        shortens: Whether the scaled line search is in use.
    """

    def __init__(
        self,
        linear: LinearSolver,
        residual: Map,
        jacobian: Callable[[PETSc.Vec], None],
        F: PETSc.Vec,
    ) -> None:
        self.linear = linear
        self._residual = residual
        self._jacobian = jacobian
        self._F = F
        self._first_F: PETSc.Vec | None = None  # the right-hand side of the one step of ksponly
        self.is_active = False
        self.forcing: Forcing | None = None
        self.shortens = False

    def attach(self, snes: PETSc.SNES) -> None:
        """Give a SNES its residual and its Jacobian."""
        snes.setFunction(lambda _, x, F: self._residual(x, F), self._F)
        snes.setJacobian(self.begin, self.linear.matrices.A, self.linear.matrices.P)

    def is_called_by(self, snes: PETSc.SNES) -> bool:
        """Return whether :meth:`finish` follows each step. The user may set another pre-check."""
        return snes.getType() == "newtonls" and line_search_precheck(snes) == self.finish

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """Bring the Jacobian up to date at ``x``, and prepare the linear solver for the step."""
        linear = self.linear
        linear.end_solve()
        linear.lagging.cancel()
        atol = 0.0
        if self.forcing is not None and linear.measures_error():
            atol = self.forcing.tolerance(snes, linear.matrices.A, linear.scales)
        if not self.is_active:  # as in the user's own call of the SNES
            linear.adopt_settings()
        self._jacobian(x)
        if snes.getType() == REDUCED_SPACE:
            linear.scales.fit(linear.matrices.A)
            linear.follow_symmetry()
            return
        operators = linear.refresh(keep_null_space=True)
        if J.getType() == "mffd":  # finite differences, with our matrix as the preconditioner
            J.assemble()
            operators = J, operators[1]
        if operators != (J, P):
            snes.setJacobian(self.begin, *operators)
        if self.is_active and snes.getType() in ("newtonls", "ksponly"):
            if atol:
                linear.loosen(atol=atol)
            step = snes.getSolutionUpdate()
            solving.begin(linear, self._F, step, keep_factors=self.is_called_by(snes))
            self._first_F = self._F.copy() if snes.getType() == "ksponly" else None

    def finish(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Test, refine and shorten the step from ``x``. Returns True, as it may have changed."""
        linear = self.linear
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

    def finish_only_step(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """Test and refine the step that ``ksponly`` has taken to ``x``. It has no line search."""
        F = self._first_F
        self._first_F = None
        if F is not None:
            change = step.copy()
            if (fault := solving.finish(self.linear, F, step)) is not None:
                raise StepFailed(fault)
            change.axpy(-1.0, step)
            x.axpy(1.0, change)
