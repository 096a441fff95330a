"""Linear problems."""

from collections.abc import Mapping, Sequence

from petsc4py import PETSc

from .._assembly.algebra.layout import Kind
from .._assembly.analysis.blocks import Bilinear, Linear
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.conditions.condition import GivenCondition
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._solvers import solving
from .._solvers.options.options import Options
from .base import Compiled, Problem, require_finite
from .equations import Equations
from .reaction import Reaction, linear_residual
from .unknowns import Solution
from .vector import ProblemVector


class LinearProblem(Problem):
    """Find ``u`` with ``a(u, v) = L(v)`` on the true domain. Collective.

    The arguments are those of ``dolfinx.fem.petsc.LinearProblem``, and ``boundary`` and
    ``natural``.

    Args:
        a: The bilinear form, or a list of lists of them.
        L: The linear form, or a list of them.
        boundary: The true boundary.
        petsc_options_prefix: A name that sets this problem's PETSc options apart.
        natural: ``"conservative"``, or ``"pointwise"`` for the paper's Neumann term.
        bcs: Conditions of this package, and of DOLFINx on flat parts.
        u: The function or functions that receive the solution.
        P: A bilinear form to build the preconditioner from.
        kind: The matrix type, or ``"mpi"`` or ``"nest"`` for block forms.
        petsc_options: Options for the solver. By default it is GMRES with p-multigrid for large
            problems of diffusion, elasticity and flow, and LU for the rest.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
        entity_maps: For coefficients on a submesh of ``boundary.mesh``, or on its parent.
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
        self._L = ProblemVector(equations, L)
        self._reaction = Reaction(equations, linear_residual(a, L))
        self._matrices = [self._A] if self._P is None else [self._A, self._P]
        self._missing = {"matrix", "vector"}
        ksp = PETSc.KSP().create(self._system.comm)
        self._solver = solving.configured(ksp, self._system, self._operators, options)
        self._solver.name_blocks([f.name for f in self._unknowns.functions])

    def assemble_matrix(self) -> PETSc.Mat:
        """Assemble :attr:`A`, and :attr:`P_mat` if there is one. Collective."""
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
        self._solver.outdated = True
        return self.A

    def assemble_vector(self) -> PETSc.Vec:
        """Assemble :attr:`b`, with the current values of the conditions. Collective."""
        self._missing.add("vector")
        self._L.assemble(self.b)
        require_finite(self._system, self.b, "right-hand side")
        self._reaction.remember(1)
        self._missing.remove("vector")
        return self.b

    def solve(self, *, assemble: bool = True) -> Solution:
        """Solve the problem. Collective.

        Args:
            assemble: Whether to follow changes of the data. The matrix is assembled again only if
                it or its data have changed. If not, both sides stay as last assembled.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails. :attr:`u` is then left as it was.
        """
        if "matrix" in self._missing or (
            assemble and not all(A.is_current() for A in self._matrices)
        ):
            self.assemble_matrix()
        elif assemble and not self._solver.is_as_left():
            self._solver.outdated = True
        if assemble or "vector" in self._missing:
            self.assemble_vector()
        self._solved = False
        solving.solve(self._solver, self.b, self.x)
        self._unknowns.assign(self.x)
        for rows, u in zip(self._system.rows, self._unknowns.functions, strict=True):
            rows.fixed.set(u.x.array)  # exactly, not to the solver's tolerance
        self._unknowns.publish()
        self._solved = True
        return self.u

    @property
    def a(self) -> Compiled:
        """The compiled form ``a``, without the boundary terms. Collective on first use."""
        return self._compile("a")

    @property
    def L(self) -> Compiled:
        """The compiled form ``L``, without the boundary terms. Collective on first use."""
        return self._compile("L")

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc solver."""
        self._solver.strategy.package.pin_to_mumps()
        return self._solver.ksp
