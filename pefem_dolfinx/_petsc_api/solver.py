"""``create_solver``: the linear solver of the problem classes, for a matrix assembled by hand."""

from collections.abc import Mapping
from copy import copy

from petsc4py import PETSc

from .._assembly.algebra.sparsity import set_options
from .._solvers import solving
from .._solvers.ksp import PreparedKSP
from .._solvers.linear_solver import LinearSolver
from .._solvers.options.options import Options
from .._support.garbage import free_dropped, watch
from .state.origin import Origin, origin_of


class CheckedKSP(PreparedKSP):
    """A ``KSP`` whose ``solve`` follows its matrices, falls back to LU, and raises on failure."""

    def setOperators(self, A: PETSc.Mat | None = None, P: PETSc.Mat | None = None) -> None:
        """Switch to other matrices on the same spaces. Collective."""
        if self.linear is None:
            super().setOperators(A, P)
            return
        origin = _checked_origin(A)
        if list(origin.system.spaces) != list(self.linear.task.system.spaces):
            raise ValueError(
                "This matrix is on different function spaces from the matrix that the solver was "
                "created for. Make a new solver with create_solver."
            )
        self.linear.replace(origin.system, A, None if P == A else P)
        if self.linear.is_outdated():
            for matrix in filter(None, (A, P)):
                set_options(matrix, origin.layout, origin.system.is_symmetric_form)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``, or raise ``RuntimeError``. Collective."""
        if self.linear is None:
            super().solve(b, x)
        else:
            self.before_solve(b)
            solving.solve(self.linear, b, x)

    def before_solve(self, b: PETSc.Vec) -> None:
        """Take up the conditions that the matrix was last assembled with. Any vector suits."""
        assert self.linear is not None
        self.linear.notice_sums()
        self.setOperators(self.linear.matrices.A, self.linear.matrices.P)

    def destroy(self) -> "CheckedKSP":
        """Free the solver and its factors. Collective."""
        if self.linear is not None:
            self.linear.ksp.destroy()
            self.linear = None
        return super().destroy()


def _checked_origin(A: PETSc.Mat | None) -> Origin:
    """Return the origin of ``A``, which must be a square matrix from the free functions."""
    if not isinstance(A, PETSc.Mat) or (origin := origin_of(A)) is None:
        raise TypeError(
            "create_solver needs a matrix that pefem_dolfinx.petsc has created for forms from "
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
    """Create the ``KSP`` that a problem class would use, for a matrix assembled by hand.

    The solver's ``solve(b, x)`` notices when the matrix has changed, and reuses the LU factors or
    the multigrid until then. It handles singular systems as :class:`~pefem_dolfinx.LinearProblem`
    does, and raises ``RuntimeError`` if it fails. Creating it and solving are collective.

    Args:
        A: A matrix that :func:`create_matrix` or :func:`assemble_matrix` made for forms from
            :func:`pefem_dolfinx.form`, or a copy or a sum of such matrices.
        P: A matrix to build the preconditioner from, in place of ``A``.
        petsc_options_prefix: The prefix of this solver's PETSc options.
        petsc_options: Options for the ``KSP``, without the prefix, as for
            :class:`~pefem_dolfinx.LinearProblem`.

    Returns:
        The solver, with its operators set.

    Raises:
        TypeError: If ``A`` is not such a matrix.
        ValueError: If the test and trial spaces of ``A`` differ, or the prefix or the chosen
            preconditioner is invalid.
        RuntimeError: If PETSc rejects the options.

    Example:
        Solve ``−Δu = 4`` in the unit disk. The solution is ``1 − r²``, whose integral is π / 2:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> a = pefem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, boundary=data.boundary)
        >>> L = pefem.form(ufl.inner(4.0, v) * ufl.dx, boundary=data.boundary)
        >>> bcs = [pefem.dirichletbc(0.0, data.faces("circle"), V)]
        >>> A = pefem.petsc.assemble_matrix(a, bcs=bcs)
        >>> A.assemble()
        >>> b = pefem.petsc.assemble_vector(L)
        >>> pefem.petsc.apply_lifting(b, [a], [bcs])
        >>> pefem.petsc.set_bc(b, bcs)
        >>> pefem.petsc.create_solver(A).solve(b, uh.x.petsc_vec)
        >>> uh.x.scatter_forward()
        >>> print(f"{pefem.integrate(uh * ufl.dx, data.boundary).real:.6f}")
        1.570796
    """
    options = Options(petsc_options_prefix, petsc_options)
    origin = _checked_origin(A)
    free_dropped(origin.system.comm)
    solver = CheckedKSP().create(origin.system.comm)
    watch(solver, solver)
    solver.linear = LinearSolver(
        copy(solver), origin.system, origin.forms, (A, P), options, is_from_forms=False
    )
    solver.linear.name_blocks(["f"] * len(origin.system.spaces))
    solver.linear.follow_symmetry()
    return solver
