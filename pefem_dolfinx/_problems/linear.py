"""Linear problems."""

from collections.abc import Mapping, Sequence
from copy import copy

from petsc4py import PETSc

from .._assembly.algebra.layout import Kind
from .._assembly.analysis.blocks import Bilinear, Linear
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.conditions.condition import GivenCondition
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._solvers import solving
from .._solvers.ksp import PreparedKSP
from .._solvers.linear_solver import LinearSolver
from .._solvers.options.options import Options
from .._solvers.petsc_utils import update_ghosts
from .base import Compiled, Problem, require_finite
from .equations import Equations
from .reaction import Reaction, linear_residual
from .unknowns import Solution
from .vector import ProblemVector


class LinearProblem(Problem):
    """Find ``u`` such that ``a(u, v) = L(v)`` for all ``v``, on the true domain.

    It takes the arguments of ``dolfinx.fem.petsc.LinearProblem``, plus ``boundary`` and
    ``natural``. Construction and all methods are collective.

    Args:
        a: The bilinear UFL form, or a list of lists of them with ``None`` for a zero block.
        L: The linear UFL form, or a list of them.
        boundary: The true boundary of the mesh.
        petsc_options_prefix: The prefix of this problem's PETSc options, such as ``"heat_"``.
        natural: How natural conditions are imposed on the true boundary. With ``"conservative"``,
            fluxes and forces balance exactly. ``"pointwise"`` gives the Neumann term of the
            original PE-FEM paper.
        bcs: Conditions from :func:`dirichletbc`, :func:`slipbc` and :func:`tangentialbc`. On flat
            parts of the boundary, conditions from ``dolfinx.fem.dirichletbc`` may be used too.
        u: The function that receives the solution, or a list of them for a block problem. By
            default, new functions are created.
        P: A bilinear form to build the preconditioner from, in place of ``a``.
        kind: The PETSc matrix type, or ``"mpi"`` or ``"nest"`` for block forms.
        petsc_options: Options for the PETSc ``KSP``, without the prefix. The default solver is
            GMRES with p-multigrid for large problems of diffusion, elasticity and flow, and LU for
            all others. For a symmetric matrix, as after :func:`symmetrize`, it is CG or Cholesky.
            For any other, solvers that need symmetry, such as ``cg``, are replaced.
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
        Solve ``−Δu = 4`` in the unit disk. The solution is ``1 − r²``, whose integral is π / 2:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = ufl.inner(4.0, v) * ufl.dx
        >>> bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
        >>> problem = pefem.LinearProblem(
        ...     a, L, bcs=[bc], boundary=data.boundary, petsc_options_prefix="poisson_"
        ... )
        >>> uh = problem.solve()
        >>> print(f"{pefem.integrate(uh * ufl.dx, data.boundary).real:.6f}")
        1.570796
    """

    def __init__(
        self,
        a: Bilinear,
        L: Linear,
        *,
        boundary: TrueBoundary,
        petsc_options_prefix: str,
        natural: str = "conservative",
        bcs: Sequence[GivenCondition] | None = None,
        u: Solution | None = None,
        P: Bilinear = None,
        kind: Kind = None,
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: CompilerOptions = None,
        jit_options: CompilerOptions = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        equations = Equations(a, L, unpack(boundary), bcs, natural, kind, compiler)
        super().__init__(equations, a, P, u, options)
        self._forms["L"] = L
        self._L = ProblemVector(equations, L, self._A.keep_columns())
        self._reaction = Reaction(equations, linear_residual(a, L))
        self._matrices = [self._A] if self._P is None else [self._A, self._P]
        self._missing = {"matrix", "vector"}
        self._ksp = PreparedKSP().create(self._system.comm)
        matrices = self.A, self.P_mat
        self._solver = LinearSolver(copy(self._ksp), self._system, self._A.forms, matrices, options)
        self._ksp.linear = self._solver
        self._solver.name_blocks([f.name for f in self._unknowns.functions])

    def assemble_matrix(self) -> PETSc.Mat:
        """Assemble the matrix :attr:`A`, and :attr:`P_mat` if there is one. Collective.

        It always assembles, even if no coefficient has changed. :meth:`solve` calls it when needed.

        Returns:
            The matrix :attr:`A`.

        Raises:
            ValueError: If the matrix contains NaN or infinity.
        """
        self._missing.add("matrix")
        self._A.assemble(rescale=True)
        require_finite(self._system, self.A, "matrix")
        self._L.follow_scales(self.b)
        if self._P is not None:
            self._P.assemble()
        self._reaction.remember(2)
        for matrix in self._matrices:
            matrix.remember()
        self._missing.remove("matrix")
        self._solver.follow_symmetry()
        return self.A

    def assemble_vector(self) -> PETSc.Vec:
        """Assemble the right-hand side :attr:`b`, with the current boundary values. Collective.

        Returns:
            The vector :attr:`b`.

        Raises:
            ValueError: If the vector contains NaN or infinity.
        """
        self._missing.add("vector")
        self._L.assemble(self.b)
        require_finite(self._system, self.b, "right-hand side")
        self._reaction.remember(1)
        self._missing.remove("vector")
        return self.b

    def solve(self, *, assemble: bool = True) -> Solution:
        """Assemble and solve the linear system, and store the solution in :attr:`u`. Collective.

        Args:
            assemble: If true, assemble the right-hand side again, and also the matrix if it or any
                of its coefficients has changed. If false, reuse both as they were last assembled,
                and assemble only what is missing.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails. :attr:`u` is then unchanged.
            ValueError: If the matrix or the right-hand side contains NaN or infinity, or a solver
                that needs a symmetric matrix was set on :attr:`solver` for one that is not.
        """
        if "matrix" in self._missing or (
            assemble and not all(A.is_current() for A in self._matrices)
        ):
            self.assemble_matrix()
        if assemble or "vector" in self._missing:
            self.assemble_vector()
        self._solved = False
        solving.solve(self._solver, self.b, self.x)
        update_ghosts(self.x)
        self._unknowns.assign(self.x)
        # Impose DOLFINx's conditions exactly, not to a tolerance.
        for rows, u in zip(self._system.rows, self._unknowns.functions, strict=True):
            rows.dolfinx_bcs.set(u.x.array)
        self._unknowns.publish()
        self._solved = True
        return self.u

    @property
    def a(self) -> Compiled:
        """The bilinear form as DOLFINx compiles it, without the boundary terms.

        The first access is collective.
        """
        return self._compile("a")

    @property
    def L(self) -> Compiled:
        """The linear form as DOLFINx compiles it, without the boundary terms.

        The first access is collective.
        """
        return self._compile("L")

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc ``KSP`` that solves the linear system."""
        return self._ksp
