"""What linear and nonlinear problems share.

No problem defines ``__del__``: destroying PETSc objects is collective, and a problem that is
collected on one rank alone would hang the job. petsc4py defers that destruction safely.
"""

from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._assembly.analysis.blocks import Bilinear, Linear
from .._assembly.conditions.condition import GivenCondition
from .._assembly.system import System
from .._solvers.linear_solver import Operators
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
        self._unknowns = Unknowns(system, u)
        self._u = self._unknowns.given if system.layout.blocked else self._unknowns.given[0]
        self._A = ProblemMatrix(equations, a, inverted=True)
        self._P = None if P is None else ProblemMatrix(equations, P)
        self._b = system.layout.create_vector()
        self._x = system.layout.create_vector()
        watch(system, self._b)
        self._operators = Operators(self.A, self.P_mat, self._A.forms)
        self._forms: dict[str, Linear | Bilinear] = {"a": a, "P": P}
        self._compiled: dict[str, Compiled] = {}
        self._solved = False
        for name, item in {"A_": self.A, "P_mat_": self.P_mat, "b_": self.b, "x_": self.x}.items():
            if item is not None:
                item.setOptionsPrefix(options.prefix + name)

    def reaction(
        self, facets: npt.ArrayLike, *, V: fem.FunctionSpace | None = None
    ) -> Array | float | complex:
        """The total flux or force ``∫ σ·n`` over constrained facets, from the residual. Collective.

        It is that of the last solve, even if its data have changed since.
        ``σ`` is what multiplies ``∇v`` in the form, and ``n`` points out of the domain. For heat
        conduction it is the heat that flows in; in mechanics, the force on the material.

        Args:
            facets: Exterior facets with a Dirichlet, slip or tangential condition.
            V: The space or subspace to report. Needed only if several are constrained there.

        Returns:
            A number, or an array of the field's shape.
        """
        if not self._solved:
            raise RuntimeError("There is no solution yet. Call solve() before reaction().")
        return self._reaction(self.x, facets, V)

    def _compile(self, name: str) -> Compiled:
        if name not in self._compiled:
            self._compiled[name] = self._equations.compiler(self._forms[name])
        return self._compiled[name]

    @property
    def bcs(self) -> tuple[GivenCondition, ...]:
        """The conditions."""
        return self._equations.bcs

    @property
    def preconditioner(self) -> Compiled:
        """The compiled form ``P``, without the boundary terms. Collective on first use."""
        return self._compile("P")

    @property
    def A(self) -> PETSc.Mat:
        """The matrix or Jacobian, with all boundary terms."""
        return self._A.mat

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the preconditioning form, if there is one."""
        return None if self._P is None else self._P.mat

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side or residual."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The solution as a vector."""
        return self._x

    @property
    def u(self) -> Solution:
        """The solution: a function, or a list of them for a block problem."""
        return self._u


def require_finite(system: System, item: PETSc.Mat | PETSc.Vec, what: str) -> None:
    """Refuse NaN and infinity in an assembled matrix or vector. Collective."""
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
