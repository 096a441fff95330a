"""``create_solver``: the linear solver of the problem classes, for a matrix made by hand."""

from collections.abc import Mapping
from copy import copy

from petsc4py import PETSc

from .._assembly.algebra.sparsity import set_options
from .._solvers import solving
from .._solvers.linear_solver import Operators
from .._solvers.options.options import Options
from .._support.garbage import free_dropped, watch
from .._support.parallel import anywhere
from .state.origin import Origin, origin_of


class _Follower:
    """Tells a problem's linear solver when the user's matrices have changed. All is collective."""

    def __init__(self, ksp: PETSc.KSP, A: PETSc.Mat, P: PETSc.Mat | None, options: Options) -> None:
        origin = _checked_origin(A)
        self._spaces = list(origin.system.spaces)
        self._A = A
        self._P = P
        self._seen: object = None

        self.linear = solving.configured(ksp, origin.system, Operators(A, P, origin.forms), options)
        self.linear.name_blocks(["f"] * len(self._spaces))
        self.linear.strategy.package.pin_to_mumps()
        self.linear.outdated = True
        self.linear.takes_set_bc = True

    def replace(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Go on with other matrices."""
        if list(_checked_origin(A).system.spaces) != self._spaces:
            raise ValueError("The matrix is on other spaces than the solver. Make a new solver.")
        self._A = A
        self._P = None if P == A else P
        self.follow()

    def follow(self) -> None:
        """Look for changes. Without any, the solver keeps its factors."""
        origin = _checked_origin(self._A)
        matrices = [self._A] if self._P is None else [self._A, self._P]
        blocks = [part for B in matrices for part, _, _ in origin.layout.stored(B)]
        state = [(B.id, B.stateGet()) for B in matrices + blocks], self._A.getNullSpace().handle
        if anywhere(origin.system.comm, state != self._seen):
            for B in matrices:
                set_options(B, origin.layout)
            self.linear.take(origin.system, self._A, self._P)
            self._seen = state


class Solver(PETSc.KSP):
    """A ``KSP`` whose ``solve`` follows its matrices, falls back on LU, and raises if it fails.

    A copy is another handle on the same ``KSP``, with PETSc's own methods.
    """

    _follower: _Follower | None = None

    def setOperators(self, A: PETSc.Mat | None = None, P: PETSc.Mat | None = None) -> None:
        """Go on with other matrices on the same spaces. Collective."""
        if self._follower is None:
            super().setOperators(A, P)
        else:
            self._follower.replace(A, P)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``. Collective."""
        if self._follower is None:
            super().solve(b, x)
        else:
            self._follower.follow()
            solving.solve(self._follower.linear, b, x)

    def destroy(self) -> "Solver":
        """Free the solver and its factors. Collective."""
        if self._follower is not None:
            self._follower.linear.ksp.destroy()
            self._follower = None
        return super().destroy()

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc's own call, with the matrices as they are now. Collective."""
        if self._follower is not None:
            self._follower.follow()
        super().solveTranspose(b, x)


def _checked_origin(A: PETSc.Mat | None) -> Origin:
    if not isinstance(A, PETSc.Mat) or (origin := origin_of(A)) is None:
        raise TypeError(
            "create_solver needs a matrix that pefem_dolfinx.petsc has made for forms from "
            "pefem_dolfinx.form, or a copy of one. For other matrices, make a PETSc.KSP."
        )
    if not origin.layout.is_square:
        raise ValueError("The matrix needs the same spaces for its test and its trial functions.")
    return origin


def create_solver(
    A: PETSc.Mat,
    P: PETSc.Mat | None = None,
    *,
    petsc_options_prefix: str = "pefem_",
    petsc_options: Mapping[str, object] | None = None,
) -> PETSc.KSP:
    """The ``KSP`` that a problem would choose for a matrix of ours. Collective.

    Its ``solve(b, x)`` sees changes of the matrix, and keeps the factors or the multigrid while
    there are none. It treats singular systems as a problem does, and raises ``RuntimeError`` if
    it fails.

    Args:
        A: From :func:`create_matrix` or :func:`assemble_matrix`, or a copy or a sum of such.
        P: A matrix to build the preconditioner from.
        petsc_options_prefix: A name that sets this solver's PETSc options apart.
        petsc_options: As for ``LinearProblem``.
    """
    options = Options(petsc_options_prefix, petsc_options)
    comm = _checked_origin(A).system.comm
    free_dropped(comm)
    solver = Solver().create(comm)
    watch(solver, solver)
    solver._follower = _Follower(copy(solver), A, P, options)  # a copy closes no reference cycle
    return solver
