"""Nonlinear problems."""

from collections.abc import Mapping, Sequence
from functools import partial

from petsc4py import PETSc

from dolfinx.fem.forms import derivative_block

from .._assembly.algebra.layout import Kind, entries
from .._assembly.analysis.blocks import Bilinear, Linear, as_list, uncompiled
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.conditions.condition import GivenCondition
from .._assembly.conditions.continuity import STALE
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._solvers.linear_solver import LinearSolver
from .._solvers.newton.solver import NewtonSolver
from .._solvers.newton.steps import NewtonSteps
from .._solvers.options.options import Options
from .._solvers.petsc_utils import matvec, update_ghosts
from .._solvers.scaling.nullspace import constant_null_vectors
from .._support.arrays import Array
from .base import Compiled, Problem, require_finite
from .equations import Equations
from .first_step import FirstStep
from .matrix import ProblemMatrix
from .reaction import Reaction
from .unknowns import Solution, Unknowns
from .vector import ProblemVector

_LEFT_OF_A_GUESS = 1e-8  # if the solution is zero, this much of the initial guess may remain


def _assemble_residual(
    u: Unknowns, F: ProblemVector, linear: LinearSolver, x: PETSc.Vec, b: PETSc.Vec
) -> None:
    """Assemble the residual at ``x`` into ``b``."""
    u.assign(x)
    F.assemble(b, u.functions)
    if (deflation := linear.matrices.deflation) is not None:
        deflation.add(x, b)


def _update_jacobian(u: Unknowns, matrices: list[ProblemMatrix], x: PETSc.Vec) -> None:
    """Assemble the Jacobian and any preconditioning matrix at ``x``, unless they are up to date."""
    u.assign(x)
    for matrix in matrices:
        if not matrix.is_current():
            matrix.assemble()
            matrix.remember()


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
        J = derivative_block(uncompiled(F), u) if J is None else J
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        equations = Equations(J, F, unpack(boundary), bcs, natural, kind, compiler, as_list(u))
        super().__init__(equations, J, P, u, options)
        self._forms["F"] = F
        self._reaction = Reaction(equations, [[f] for f in as_list(F)])
        self._snes = snes = PETSc.SNES().create(self._system.comm)
        matrices = self.A, self.P_mat
        linear = LinearSolver(snes.getKSP(), self._system, self._A.forms, matrices, options)
        self._linear = linear
        # The callbacks are no methods of the problem, as that would be a reference cycle.
        residual = partial(_assemble_residual, self._unknowns, ProblemVector(equations, F), linear)
        assembled = [self._A] if self._P is None else [self._A, self._P]
        self._jacobian = partial(_update_jacobian, self._unknowns, assembled)
        self._newton = NewtonSolver(snes, NewtonSteps(linear, residual, self._jacobian, self.b))
        self._first_step = FirstStep(equations, F, assembled, self._unknowns)
        self._may_guess = True  # that a constant is a null vector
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
        self._newton.adopt_settings()
        try:
            self._find_solution(self._start_from(guess))
            if self._continuity_is_stale():
                self._equations.theta = self._A.theta
                self._find_solution(self._system.layout.read(self.x))
        except Exception:
            self._solved = False
            self._unknowns.write(guess)
            raise
        if (deflation := self._linear.matrices.deflation) is not None:
            deflation.remove(self.x)
        update_ghosts(self.x)
        self._unknowns.assign(self.x)
        self._reaction.remember(1)
        self._solved = True
        return self.u

    def _start_from(self, guess: list[Array]) -> list[Array]:
        """Fix the row scales θ for one solve, and return the state that SNES starts from."""
        if self._solved:
            self._equations.theta = self._A.theta
            self._equations.find_materials()
        if self._first_step.is_needed():
            return self._first_step.take(self._linear, self.b, self.x)
        if not self._solved:
            self._A.assemble(rescale=True)
            self._A.remember()
            require_finite(self._system, self.A, "Jacobian at the initial guess")
        return guess

    def _continuity_is_stale(self) -> bool:
        """Return whether θ of the continuity constraints is so out of date that it costs digits."""
        scales = zip(self._system.rows, self._equations.theta, self._A.theta, strict=True)
        return any(
            on.continuity and on.continuity.distance(a.continuity, b.continuity) > STALE
            for on, a, b in scales
        )

    def _find_solution(self, guess: list[Array]) -> None:
        """Solve from ``guess``, with fall-back solvers if needed, or raise ``RuntimeError``."""
        fault = self._solve_from(guess)
        if self._linear.guessed and not self._is_singular_throughout():
            self._may_guess = False
            # The Jacobian was singular only at the initial guess, so solve again without a null
            # space. Round-off decides whether a step from that guess succeeds, so try two starts.
            for start in [guess] if fault else [guess, self._system.layout.read(self.x)]:
                self._system.layout.write(start, self.x)
                self._jacobian(self.x)
                if (fault := self._solve_from(start)) is None:
                    break
        if fault is not None:
            if self._snes.getIterationNumber() == 0:
                require_finite(self._system, self.b, "residual at the initial guess")
            raise RuntimeError(fault)
        self._check_balance(guess)

    def _check_balance(self, guess: list[Array]) -> None:
        """Check that the data of a singular problem admit the last iterate as a solution."""
        if (deflation := self._linear.matrices.deflation) is None:
            return
        product = partial(matvec, self._system.layout)
        solution = entries(self.x)
        load = product(deflation.shell(), solution)
        unbalanced = load - product(self.A, solution)
        noise = _LEFT_OF_A_GUESS * product(deflation.shell(), self._system.owned(guess))
        norm = self._linear.scales.residual_norm
        if norm(unbalanced) > norm(noise):
            deflation.check_balance(unbalanced, load, strict=self._linear.guessed)

    def _is_singular_throughout(self) -> bool:
        """Return whether the initial constant null vectors remain at the last iterate."""
        if self._snes.getIterationNumber() < 2:  # the Jacobian is still the initial one
            self._jacobian(self.x)
        deflation = self._linear.matrices.deflation
        found = constant_null_vectors(self._system, self.A, self._linear.scales)
        return deflation is not None and len(found) == deflation.count

    def _solve_from(self, guess: list[Array]) -> str | None:
        """Find the null space, and run the solver. Returns an error message, or ``None``."""
        linear = self._linear
        kind = self._snes.getType()
        # LU would add a huge constant to the pressure of an enclosed flow in each step, and to the
        # solution of a Neumann problem in the one step of ksponly.
        matters = kind == "ksponly" or (kind == "newtonls" and linear.scales.count > 1)
        is_ours = not (linear.method.is_users or self._snes.getUseMF())
        linear.find_null_space(constants=self._may_guess and matters and is_ours)
        is_nonlinear = self._A.depends_on(self._unknowns.given)
        return self._newton.solve(guess, self.x, is_nonlinear=is_nonlinear)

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
