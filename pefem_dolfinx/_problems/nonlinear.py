"""Nonlinear problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem.forms import derivative_block

from .._assembly.matrix import Matrix
from .._assembly.reaction import Reaction
from .._assembly.system import System
from .._assembly.vector import Vector
from .._boundary.true_boundary import TrueBoundary
from .._solvers.linear import LinearSolver, reason_name
from .._solvers.options import Options
from .base import Problem, require_finite


@dataclass
class _Callbacks:
    """What SNES calls. It is apart from the problem, so that the two form no reference cycle."""

    system: System
    u: list[fem.Function]
    F: Vector
    J: Matrix
    P: Matrix | None
    solver: LinearSolver

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self.system.layout.assign(x, self.u)
        self.F.assemble(b, self.u)
        if (deflation := self.solver.deflation) is not None:
            deflation.add(x, b, deflation.alpha)

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.system.layout.assign(x, self.u)
        self.J.assemble()
        if self.P is not None:
            self.P.assemble()
        self.solver.update(self.J.mat, None if self.P is None else self.P.mat)


class NonlinearProblem(Problem):
    """Find ``u`` with ``F(u; v) = 0`` on the true domain, by PETSc's SNES. Collective.

    The boundary terms are linear in the form, so those of ``J`` are the exact Jacobian of those of
    ``F``. The arguments are those of ``dolfinx.fem.petsc.NonlinearProblem``, and ``boundary`` and
    ``natural``; see :class:`LinearProblem` for those that are not listed here.

    Args:
        F: The residual, or a list of them.
        u: The unknown, or a list of them. It holds the first guess.
        J: The Jacobian. By default UFL derives it.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        boundary: TrueBoundary,
        petsc_options_prefix: str,
        natural: str = "conservative",
        bcs: Sequence[Any] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        J = derivative_block(F, u) if J is None else J
        system = System(
            J,
            F,
            boundary,
            bcs,
            natural,
            kind,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        super().__init__(system, J, P, u, options)
        self._forms["F"] = F
        self._reaction = Reaction(system, [[f] for f in (F if isinstance(F, Sequence) else [F])])
        self._snes = snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(options.prefix)
        options.defaults |= {"snes_rtol": 1e-11, "snes_stol": 1e-10}
        self._linear = LinearSolver(snes.getKSP(), system, self._A, self._P, options)
        self._callbacks = _Callbacks(
            system, self._functions, Vector(system, F), self._A, self._P, self._linear
        )
        snes.setFunction(self._callbacks.residual, self.b)
        snes.setJacobian(self._callbacks.jacobian, self.A, self.P_mat)
        with options.applied():
            snes.setFromOptions()
        self._linear.name_blocks([f.name for f in self._functions])

    def solve(self) -> Any:
        """Solve the problem, starting from :attr:`u`. Collective.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails. :attr:`u` is then the first guess again, so that a
                smaller step can be tried, and :attr:`x` holds the last iterate.
        """
        layout, guess = self._system.layout, [u.x.array.copy() for u in self._functions]
        # θ must not change within a solve, so it comes from the last Jacobian before it.
        if self._solved:
            self._A.lend_scales()
        else:
            self._A.assemble(rescale=True)
            require_finite(self._system, self.A, "Jacobian at the first guess")
        try:
            if not (self._converges(guess) or (self._fall_back() and self._converges(guess))):
                raise RuntimeError(self._failure())
        except Exception:
            self._solved = False
            for u, values in zip(self._functions, guess, strict=True):
                u.x.array[:] = values
            raise
        if (deflation := self._linear.deflation) is not None:
            deflation.add(self.x, self.x, -1.0)
        layout.assign(self.x, self._functions)
        self._reaction.remember(1)
        self._solved = True
        return self.u

    def _converges(self, guess: list[Any]) -> bool:
        self._system.layout.write(guess, self.x)
        with self._options.applied():
            # A Jacobian may be singular at the first guess only, so nothing is guessed here.
            if self._linear.find_null_space(self.A, constants=False):
                if self._P is not None:
                    self._P.assemble()
                operators = self._linear.update(self.A, self.P_mat)
                self._snes.setJacobian(self._callbacks.jacobian, *operators)
            try:
                self._snes.solve(None, self.x)
            except PETSc.Error as error:  # our own errors come wrapped in PETSc's
                raise error.__cause__ or error from None
        return self._snes.getConvergedReason() > 0

    def _fall_back(self) -> bool:
        linear = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        return self._snes.getConvergedReason() == linear and self._linear.fall_back()

    def _failure(self) -> str:
        reason, steps = self._snes.getConvergedReason(), self._snes.getIterationNumber()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            return f"Newton's method failed in step {steps + 1}. {self._linear.failure()}"
        if steps == 0:
            require_finite(self._system, self.b, "residual at the first guess")
        return (
            f"Newton's method failed with {reason_name(PETSc.SNES.ConvergedReason, reason)} after "
            f"{steps} steps. Start from a better guess, or apply the load in smaller steps."
        )

    @property
    def F(self) -> Any:
        """The compiled form ``F``, without the boundary terms. Collective on first use."""
        return self._compile("F")

    @property
    def J(self) -> Any:
        """The compiled form ``J``, without the boundary terms. Collective on first use."""
        return self._compile("a")

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._snes
