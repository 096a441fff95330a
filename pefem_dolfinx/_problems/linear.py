"""Linear problems."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from .._assembly.reaction import Reaction, linear_residual
from .._assembly.system import System
from .._assembly.vector import Vector
from .._boundary.true_boundary import TrueBoundary, unpack
from .._solvers.failures import explained, reporting_by_reason
from .._solvers.linear import LinearSolver
from .._solvers.options import Options
from .._solvers.substitution import substitute_symmetric
from .._solvers.symmetry import refuse_symmetric
from .base import Problem, require_finite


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
        petsc_options: Options for the solver. By default it is LU for small, mixed and indefinite
            problems, and GMRES with p-multigrid for the rest.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
        entity_maps: For coefficients on a submesh of ``boundary.mesh``, or on its parent.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        boundary: TrueBoundary,
        petsc_options_prefix: str,
        natural: str = "conservative",
        bcs: Sequence[Any] | None = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        system = System(
            a,
            L,
            unpack(boundary),
            bcs,
            natural,
            kind,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        super().__init__(system, a, P, u, options)
        self._forms["L"] = L
        self._L = Vector(system, L)
        self._reaction = Reaction(system, linear_residual(a, L))
        self._missing = {"matrix", "vector"}
        ksp = PETSc.KSP().create(system.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(self.A, self.P_mat)
        substitute_symmetric(options, self.A)
        self._solver = LinearSolver(ksp, system, self._A, self._P, options)
        with options.applied(), explained("Setting up the linear solver"):
            ksp.setFromOptions()
        refuse_symmetric(ksp, options)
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

    def solve(self, *, assemble: bool = True) -> Any:
        """Solve the problem. Collective.

        Args:
            assemble: Whether to assemble both sides again. If not, those that were last assembled
                are used, and an unchanged matrix is not factorised again.

        Returns:
            The solution :attr:`u`.

        Raises:
            RuntimeError: If the solver fails. :attr:`u` is then left as it was.
        """
        if assemble or "matrix" in self._missing:
            self.assemble_matrix()
        if assemble or "vector" in self._missing:
            self.assemble_vector()
        self._solved = False
        if not (self._converges() or (self._solver.fall_back() and self._converges(again=True))):
            raise RuntimeError(self._solver.failure())
        self._solver.polish(self.b, self.x)
        if (deflation := self._solver.deflation) is not None:
            deflation.remove(self.x)
        self._unknowns.assign(self.x)
        for rows, u in zip(self._system.rows, self._unknowns.functions, strict=True):
            rows.set_fixed(u.x.array)  # exactly, not to the solver's tolerance
        self._unknowns.publish()
        self._solved = True
        return self.u

    def _converges(self, *, again: bool = False) -> bool:
        ksp = self.solver
        with self._options.applied(), explained("The linear solver"), reporting_by_reason(ksp):
            if self._solver.outdated or again:
                self._solver.prepare()
            if again:  # what the failed solve has left is no guess
                self.x.zeroEntries()
            ksp.solve(self.b, self.x)
        return self._solver.succeeded(self.b, self.x)

    @property
    def a(self) -> Any:
        """The compiled form ``a``, without the boundary terms. Collective on first use."""
        return self._compile("a")

    @property
    def L(self) -> Any:
        """The compiled form ``L``, without the boundary terms. Collective on first use."""
        return self._compile("L")

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc solver."""
        return self._solver.ksp
