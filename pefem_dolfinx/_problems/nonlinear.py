"""Nonlinear problems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx.fem.forms import derivative_block

from .._assembly.algebra.layout import Kind
from .._assembly.analysis.blocks import Bilinear, Linear, as_list
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.conditions.condition import GivenCondition
from .._assembly.conditions.continuity import STALE
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._solvers.defaults import RTOL
from .._solvers.failures import explained, reason_name, reporting_by_reason
from .._solvers.linear_solver import LinearSolver
from .._solvers.newton.fieldwise import FieldwiseNewton
from .._solvers.newton.forcing import Forcing
from .._solvers.options.options import Options
from .._solvers.options.substitution import substitute_symmetric
from .._solvers.options.symmetry import refuse_symmetric
from .._support.arrays import Array
from .base import Compiled, Problem, require_finite
from .equations import Equations
from .matrix import ProblemMatrix
from .reaction import Reaction
from .unknowns import Solution, Unknowns
from .vector import ProblemVector

_STEPS_TO_SPARE = 20
_ENOUGH_FOR_A_STEP = 1e-7  # the last correction with earlier factors


@dataclass
class _Callbacks:
    """What SNES calls. It is apart from the problem, so that the two form no reference cycle."""

    u: Unknowns
    F: ProblemVector
    J: ProblemMatrix
    P: ProblemMatrix | None
    solver: LinearSolver
    forcing: Forcing | None = None

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self.u.assign(x)
        self.F.assemble(b, self.u.functions)
        if (deflation := self.solver.deflation) is not None:
            deflation.add(x, b)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self.forcing is not None and self.solver.strategy.is_ours_to_tune():
            self.solver.strategy.loosen(
                self.forcing.tolerance(snes, self.J.mat, self.solver.scales)
            )
        self.u.assign(x)
        if not self.J.is_current():
            self.J.assemble()
            self.J.remember()
        if self.P is not None:
            self.P.assemble()
        self.solver.scales.fit(self.J.mat)
        self.solver.update()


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
        F: Linear,
        u: Solution,
        *,
        boundary: TrueBoundary,
        petsc_options_prefix: str,
        natural: str = "conservative",
        bcs: Sequence[GivenCondition] | None = None,
        J: Bilinear = None,
        P: Bilinear = None,
        kind: Kind = None,
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: CompilerOptions = None,
        jit_options: CompilerOptions = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        J = derivative_block(F, u) if J is None else J
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        equations = Equations(J, F, unpack(boundary), bcs, natural, kind, compiler)
        super().__init__(equations, J, P, u, options)
        self._forms["F"] = F
        self._reaction = Reaction(equations, [[f] for f in as_list(F)])
        self._snes = snes = PETSc.SNES().create(self._system.comm)
        snes.setOptionsPrefix(options.prefix)
        options.defaults |= {"snes_rtol": 1e-11, "snes_stol": 1e-10}
        substitute_symmetric(options, self.A)
        self._linear = LinearSolver(snes.getKSP(), self._system, self._operators, options)
        self._linear.serves_newton = True
        self._callbacks = _Callbacks(
            self._unknowns, ProblemVector(equations, F), self._A, self._P, self._linear
        )
        snes.setFunction(self._callbacks.residual, self.b)
        snes.setJacobian(self._callbacks.jacobian, self.A, self.P_mat)
        with options.applied(), explained("Setting up Newton's method"):
            snes.setFromOptions()
        level = snes
        refuse_symmetric(level.getKSP(), options)
        while level.hasNPC():
            level = level.getNPC()
            refuse_symmetric(level.getKSP(), options)
        self._fieldwise = False
        self._may_guess = self._linear.scales.count > 1
        self._linear.name_blocks([f.name for f in self._unknowns.functions])

    def solve(self) -> Solution:
        """Solve the problem, starting from :attr:`u`. Collective.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails. :attr:`u` is then the first guess again, so that a
                smaller step can be tried, and :attr:`x` holds the last iterate.
        """
        guess = self._unknowns.read()
        # θ must not change within a solve, so it comes from the last Jacobian before it.
        if self._solved:
            self._equations.theta = self._A.theta
            self._equations.find_materials()
        else:
            self._A.assemble(rescale=True)
            self._A.remember()
            require_finite(self._system, self.A, "Jacobian at the first guess")
        try:
            self._find_solution(guess)
            if self._continuity_is_stale():
                self._equations.theta = self._A.theta
                self._find_solution(self._system.layout.read(self.x))
        except Exception:
            self._solved = False
            self._unknowns.write(guess)
            raise
        if (deflation := self._linear.deflation) is not None:
            deflation.remove(self.x)
        self._unknowns.assign(self.x)
        self._reaction.remember(1)
        self._solved = True
        return self.u

    def _continuity_is_stale(self) -> bool:
        """Whether the coefficients have changed so much that the ties have cost digits."""
        scales = zip(self._system.rows, self._equations.theta, self._A.theta, strict=True)
        return any(
            on.continuity and on.continuity.distance(a.continuity, b.continuity) > STALE
            for on, a, b in scales
        )

    def _find_solution(self, guess: list[Array]) -> None:
        while not (converged := self._converges(guess)) and self._fall_back():
            pass
        if self._linear.guessed and not self._is_singular_throughout():
            self._may_guess = False
            # At the guess the Jacobian is singular, so round-off decides whether a step succeeds.
            starts = [guess, self._system.layout.read(self.x)] if converged else [guess]
            converged = any(map(self._converges_anew, starts))
        if not converged:
            raise RuntimeError(self._failure())
        if self._linear.guessed and not self._is_compatible(guess):
            raise RuntimeError(
                "The problem is singular, and its data admit no solution. In an enclosed flow, as "
                "much must flow out as in. Correct the data, or add a condition or a multiplier."
            )

    def _converges_anew(self, start: list[Array]) -> bool:
        self._system.layout.write(start, self.x)
        self._assemble_jacobian()
        return self._converges(start)

    def _is_compatible(self, guess: list[Array]) -> bool:
        solution = self._system.layout.read(self.x)
        return self._linear.compatible(np.concatenate(solution), self._system.owned(guess))

    def _is_singular_throughout(self) -> bool:
        """Whether constants that were free at the first guess are so at the last iterate."""
        if self._snes.getIterationNumber() < 2:  # the Jacobian is still that of the first guess
            self._assemble_jacobian()
        return self._linear.guess_still_holds()

    def _assemble_jacobian(self) -> None:
        self._unknowns.assign(self.x)
        self._A.assemble()

    def _converges(self, guess: list[Array]) -> bool:
        self._system.layout.write(guess, self.x)
        snes = self._snes
        linear = self._linear
        scales = self._linear.scales
        # LU would add a huge constant to the pressure of an enclosed flow in each step.
        newton = snes.getType() in ("newtonls", "ksponly") and not snes.getUseMF()
        plain = newton and linear.factorises()
        may_deflate = plain or (newton and linear.strategy.has_blocks())
        was_singular = linear.deflation is not None
        with self._options.applied(), explained("Newton's method"):
            singular = linear.find_null_space(constants=self._may_guess and may_deflate)
            if (plain and linear.skip_preconditioning_form()) or singular or was_singular:
                if self._P is not None:
                    self._P.assemble()
                snes.setJacobian(self._callbacks.jacobian, *linear.update())
            if scales.badly_scaled and not self._fieldwise and snes.getType() == "newtonls":
                FieldwiseNewton(snes, scales, self._options)
                self._fieldwise = True
            inexact = self._may_be_inexact()
            self._callbacks.forcing = Forcing() if inexact else None
            linear.strategy.lagging.tolerance = _ENOUGH_FOR_A_STEP if inexact else RTOL
            try:
                with (
                    reporting_by_reason(snes),
                    reporting_by_reason(linear.ksp),
                    linear.strategy.watched(),
                ):
                    snes.solve(None, self.x)
            finally:
                self._callbacks.forcing = None
        return snes.getConvergedReason() > 0

    def _may_be_inexact(self) -> bool:
        """Whether the user has left the accuracy of the steps to us, and room for one more."""
        snes = self._snes
        chosen = self._options.chosen("ksp_rtol") is not None
        chosen = chosen or snes.getUseEW() or self._linear.ksp.getTolerances()[0] != RTOL
        usual = snes.getType() == "newtonls" and not (snes.getUseMF() or snes.hasNPC())
        nonlinear = self._A.depends_on(self._unknowns.given)
        return usual and nonlinear and not chosen and snes.getTolerances()[3] >= _STEPS_TO_SPARE

    def _fall_back(self) -> bool:
        linear = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        return self._snes.getConvergedReason() == linear and self._linear.strategy.fall_back()

    def _failure(self) -> str:
        reason = self._snes.getConvergedReason()
        steps = self._snes.getIterationNumber()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            return f"Newton's method failed in step {steps + 1}. {self._linear.failure()}"
        if steps == 0:
            require_finite(self._system, self.b, "residual at the first guess")
        return (
            f"Newton's method failed with {reason_name(PETSc.SNES.ConvergedReason, reason)} after "
            f"{steps} steps. Start from a better guess, or apply the load in smaller steps."
        )

    @property
    def F(self) -> Compiled:
        """The compiled form ``F``, without the boundary terms. Collective on first use."""
        return self._compile("F")

    @property
    def J(self) -> Compiled:
        """The compiled form ``J``, without the boundary terms. Collective on first use."""
        return self._compile("a")

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._snes
