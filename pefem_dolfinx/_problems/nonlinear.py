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

_STEPS_TO_SPARE = 20  # inexact steps may cost an extra step, so snes_max_it must be at least this
_ENOUGH_FOR_A_STEP = 1e-7  # the relative accuracy of a step that reuses earlier LU factors


@dataclass
class _Callbacks:
    """The callbacks of SNES. They are kept out of the problem to avoid a reference cycle."""

    u: Unknowns
    F: ProblemVector
    J: ProblemMatrix
    P: ProblemMatrix | None
    solver: LinearSolver
    forcing: Forcing | None = None

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Assemble the residual at ``x`` into ``b``."""
        self.u.assign(x)
        self.F.assemble(b, self.u.functions)
        if (deflation := self.solver.deflation) is not None:
            deflation.add(x, b)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Bring the Jacobian up to date at ``x``, and prepare the linear solver for the step."""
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
    """Find ``u`` such that ``F(u; v) = 0`` for all ``v``, on the true domain, with PETSc's SNES.

    It takes the arguments of ``dolfinx.fem.petsc.NonlinearProblem``, plus ``boundary`` and
    ``natural``. The boundary terms are linear in the form, so the Jacobian stays exact when they
    are added to ``F`` and ``J``. Construction and all methods are collective.

    Args:
        F: The residual as a UFL form, or a list of them.
        u: The unknown function, or a list of them. It gives the initial guess and receives the
            solution.
        boundary: The true boundary of the mesh.
        petsc_options_prefix: The prefix of this problem's PETSc options, such as ``"flow_"``.
        natural: How natural conditions are imposed on the true boundary: ``"conservative"`` or
            ``"pointwise"``. See :class:`LinearProblem`.
        bcs: Conditions from :func:`dirichletbc`, :func:`slipbc` and :func:`tangentialbc`. On flat
            parts of the boundary, conditions from ``dolfinx.fem.dirichletbc`` may be used too.
        J: The Jacobian as a UFL form, or a list of lists of them. By default it is the derivative
            of ``F`` with respect to ``u``.
        P: A bilinear form to build the preconditioner from, in place of ``J``.
        kind: The PETSc matrix type, or ``"mpi"`` or ``"nest"`` for block forms.
        petsc_options: Options for the PETSc ``SNES`` and its ``KSP``, without the prefix. The
            default is Newton's method with a line search and a relative tolerance of 1e-11, with
            the linear solver of :class:`LinearProblem`.
        form_compiler_options: Options for FFCx.
        jit_options: Options for DOLFINx's JIT compiler.
        entity_maps: The entity maps for coefficients on a submesh of ``boundary.mesh``, or on its
            parent mesh.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or ``bcs`` is not a list of
            conditions.
        ValueError: If the forms, the conditions and ``u`` are not on matching spaces of
            ``boundary.mesh``, or another argument has an invalid value.
        NotImplementedError: If a form has an unsupported element or term.
        RuntimeError: If PETSc rejects the options.

    Example:
        Solve ``−div((1 + u) grad u) = 8 (1 − r²)`` in the unit disk. The solution is ``1 − r²``,
        whose integral is π / 2:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
        >>> f = 8 * (1 - ufl.dot(x, x))
        >>> F = (ufl.inner((1 + u) * ufl.grad(u), ufl.grad(v)) - ufl.inner(f, v)) * ufl.dx
        >>> bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
        >>> problem = pefem.NonlinearProblem(
        ...     F, u, bcs=[bc], boundary=data.boundary, petsc_options_prefix="diffusion_"
        ... )
        >>> u = problem.solve()
        >>> print(f"{pefem.integrate(u * ufl.dx, data.boundary).real:.6f}")
        1.570796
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
        """Solve the nonlinear problem, with :attr:`u` as the initial guess. Collective.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails, or the problem is singular and has no solution.
                :attr:`u` is then reset to the initial guess, so that a smaller load or time step
                can be tried, and :attr:`x` contains the last iterate.
            ValueError: If the residual or the Jacobian at the initial guess contains NaN or
                infinity, or a linear solver that needs a symmetric matrix was set on
                :attr:`solver`.
        """
        guess = self._unknowns.read()
        # The row scale θ must not change during a solve, so take it from the latest Jacobian.
        if self._solved:
            self._equations.theta = self._A.theta
            self._equations.find_materials()
        else:
            self._A.assemble(rescale=True)
            self._A.remember()
            require_finite(self._system, self.A, "Jacobian at the initial guess")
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
        """Return whether θ of the continuity constraints is so out of date that it costs digits."""
        scales = zip(self._system.rows, self._equations.theta, self._A.theta, strict=True)
        return any(
            on.continuity and on.continuity.distance(a.continuity, b.continuity) > STALE
            for on, a, b in scales
        )

    def _find_solution(self, guess: list[Array]) -> None:
        """Solve from ``guess``, with fall-back solvers if needed, or raise ``RuntimeError``."""
        while not (converged := self._converges(guess)) and self._fall_back():
            pass
        if self._linear.guessed and not self._is_singular_throughout():
            self._may_guess = False
            # The Jacobian was singular only at the initial guess, so solve again without a null
            # space. Round-off decides whether a step from that guess succeeds, so try two starts.
            starts = [guess, self._system.layout.read(self.x)] if converged else [guess]
            converged = any(map(self._converges_anew, starts))
        if not converged:
            raise RuntimeError(self._failure())
        if self._linear.guessed and not self._is_compatible(guess):
            raise RuntimeError(
                "The problem is singular, and its data admit no solution. In an enclosed flow, as "
                "much must flow out as in. Correct the sources or boundary values, or add a "
                "boundary condition or a Lagrange multiplier."
            )

    def _converges_anew(self, start: list[Array]) -> bool:
        """Assemble the Jacobian at ``start``, solve from there, and return True on convergence."""
        self._system.layout.write(start, self.x)
        self._assemble_jacobian()
        return self._converges(start)

    def _is_compatible(self, guess: list[Array]) -> bool:
        """Return whether the data of a singular problem admit the last iterate as a solution."""
        solution = self._system.layout.read(self.x)
        return self._linear.compatible(np.concatenate(solution), self._system.owned(guess))

    def _is_singular_throughout(self) -> bool:
        """Return whether the initial constant null vectors remain at the last iterate."""
        if self._snes.getIterationNumber() < 2:  # the Jacobian is still the initial one
            self._assemble_jacobian()
        return self._linear.guess_still_holds()

    def _assemble_jacobian(self) -> None:
        self._unknowns.assign(self.x)
        self._A.assemble()

    def _converges(self, guess: list[Array]) -> bool:
        """Run SNES once from ``guess``, and return whether it converged."""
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
        """Return whether the Newton steps may be solved inexactly.

        The user must have left the linear tolerance at its default, and allow enough steps.
        """
        snes = self._snes
        chosen = self._options.chosen("ksp_rtol") is not None
        chosen = chosen or snes.getUseEW() or self._linear.ksp.getTolerances()[0] != RTOL
        usual = snes.getType() == "newtonls" and not (snes.getUseMF() or snes.hasNPC())
        nonlinear = self._A.depends_on(self._unknowns.given)
        return usual and nonlinear and not chosen and snes.getTolerances()[3] >= _STEPS_TO_SPARE

    def _fall_back(self) -> bool:
        """Switch to a more robust linear solver if the present one failed. Returns True if so."""
        linear = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        return self._snes.getConvergedReason() == linear and self._linear.strategy.fall_back()

    def _failure(self) -> str:
        """Return the error message for a failed solve, or raise if the residual is not finite."""
        reason = self._snes.getConvergedReason()
        steps = self._snes.getIterationNumber()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            return f"Newton's method failed in step {steps + 1}. {self._linear.failure()}"
        if steps == 0:
            require_finite(self._system, self.b, "residual at the initial guess")
        return (
            f"Newton's method failed with {reason_name(PETSc.SNES.ConvergedReason, reason)} after "
            f"{steps} steps. Start from a better guess, or apply the load in smaller steps."
        )

    @property
    def F(self) -> Compiled:
        """The residual form as DOLFINx compiles it, without the boundary terms.

        The first access is collective.
        """
        return self._compile("F")

    @property
    def J(self) -> Compiled:
        """The Jacobian form as DOLFINx compiles it, without the boundary terms.

        The first access is collective.
        """
        return self._compile("a")

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc ``SNES``. Its ``getKSP()`` returns the linear solver."""
        return self._snes
