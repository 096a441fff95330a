"""The base class of linear and nonlinear problems.

No problem defines ``__del__``. Destroying PETSc objects is collective, so the job would hang if a
problem were garbage-collected on one rank alone. petsc4py defers that destruction safely.
"""

from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._assembly.analysis.blocks import Bilinear, Linear, uncompiled
from .._assembly.conditions.condition import GivenCondition
from .._assembly.system import System
from .._solvers.options.options import Options
from .._support.arrays import Array
from .._support.garbage import watch
from .._support.parallel import anywhere
from .equations import Equations
from .matrix import ProblemMatrix
from .reaction import Reaction
from .unknowns import Solution, Unknowns

Compiled: TypeAlias = fem.Form | list[fem.Form] | list[list[fem.Form]] | None


class Problem:
    """The matrices, vectors and unknowns of a problem."""

    _reaction: Reaction

    def __init__(
        self, equations: Equations, a: Bilinear, P: Bilinear, u: Solution | None, options: Options
    ) -> None:
        self._equations = equations
        self._options = options
        self._system = system = equations.system
        self._unknowns = Unknowns(equations, u)
        self._u = self._unknowns.given if system.layout.blocked else self._unknowns.given[0]
        self._A = ProblemMatrix(equations, a, inverted=True)
        self._P = None if P is None else ProblemMatrix(equations, P)
        self._b = system.layout.create_vector()
        self._x = system.layout.create_vector()
        watch(system, self._b)
        self._forms: dict[str, Linear | Bilinear] = {"a": a, "P": P}
        self._compiled: dict[str, Compiled] = {}
        self._solved = False
        for name, item in {"A_": self.A, "P_mat_": self.P_mat, "b_": self.b, "x_": self.x}.items():
            if item is not None:
                item.setOptionsPrefix(options.prefix + name)

    def reaction(
        self,
        facets: npt.ArrayLike,
        *,
        V: fem.FunctionSpace | None = None,
        about: npt.ArrayLike | None = None,
    ) -> Array | float | complex:
        """Compute the total flux or force ``∫ σ·n`` through facets that have a boundary condition.

        ``σ`` is the term that multiplies ``∇v`` in the form, and ``n`` points out of the domain.
        In heat conduction the result is the heat that flows in, and in mechanics the force on the
        material. It is computed from the residual, and belongs to the last solve, even if the
        coefficients have changed since. Collective.

        Args:
            facets: Exterior facets with a Dirichlet, slip or tangential condition, as local facet
                indices or as a selection from :meth:`MeshData.faces`.
            V: The space or subspace of the field whose reaction is wanted. It is needed only if
                several fields are constrained on these facets.
            about: A point. If it is given, the result is the moment ``∫ (x − about) × σ·n``, where
                ``x`` is on the true, undeformed boundary.

        Returns:
            A number for a scalar field, or an array of the field's shape. A moment is a vector in
            3D, and in 2D a number that is positive counterclockwise. The result is the same on
            every rank.

        Raises:
            RuntimeError: If the problem has not been solved, or its last solve failed.
            ValueError: If ``facets`` are not exterior facets of the mesh, or ``V`` is not a space
                of the problem. Without ``V``, also if no field or several fields are constrained
                on the facets. With ``about``, also if that is not a point, or the field does not
                have one component for each coordinate.
            NotImplementedError: If the field has H(curl) or H(div) elements.

        Example:
            All the heat that a unit source generates in the unit disk, π, flows out at its edge:

            >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
            >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
            >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
            >>> problem = pefem.LinearProblem(
            ...     a, L, bcs=[bc], boundary=data.boundary, petsc_options_prefix="heat_"
            ... )
            >>> uh = problem.solve()
            >>> print(f"{problem.reaction(data.faces('circle')).real:.6f}")
            -3.141593
        """
        if not self._solved:
            raise RuntimeError("There is no solution yet. Call solve() before reaction().")
        self._equations.assembler.check_unmoved()
        return self._reaction(self.x, facets, V, about)

    def _compile(self, name: str) -> Compiled:
        """Return the named form as DOLFINx compiles it. It is compiled on first use."""
        if name not in self._compiled:
            self._compiled[name] = self._equations.compiler(uncompiled(self._forms[name]))
        return self._compiled[name]

    @property
    def bcs(self) -> tuple[GivenCondition, ...]:
        """The boundary conditions that the problem was given, as a tuple."""
        return self._equations.bcs

    @property
    def preconditioner(self) -> Compiled:
        """The form ``P`` as DOLFINx compiles it, without the boundary terms, or ``None``.

        The first access is collective.
        """
        return self._compile("P")

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, or the Jacobian of a nonlinear problem, including all boundary terms."""
        return self._A.mat

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the preconditioning form ``P``, or ``None`` if there is no such form."""
        return None if self._P is None else self._P.mat

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side vector, or the residual vector of a nonlinear problem."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The solution as a PETSc vector. The solver works on it, and :attr:`u` gets its values."""
        return self._x

    @property
    def u(self) -> Solution:
        """The solution as a ``Function``, or as a list of them for a block problem."""
        return self._u


def require_finite(system: System, item: PETSc.Mat | PETSc.Vec, what: str) -> None:
    """Raise ``ValueError`` if an assembled matrix or vector has NaN or infinity. Collective."""
    if isinstance(item, PETSc.Mat):
        ones, sums = item.createVecs()
        ones.set(1.0)
        item.mult(ones, sums)
        item = sums
    if anywhere(system.comm, ~np.isfinite(np.concatenate(system.layout.read(item)))):
        raise ValueError(
            f"The {what} holds NaN or infinity. Check the coefficients and boundary values: they "
            "must be finite in the mesh, on the true boundary, and between the two."
        )
