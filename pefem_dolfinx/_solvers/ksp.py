"""The ``KSP`` that users get, from a problem or from ``create_solver``."""

from collections.abc import Callable

from petsc4py import PETSc

from .._assembly.algebra.layout import is_scaled_by_set_bc
from .linear_solver import LinearSolver


class PreparedKSP(PETSc.KSP):
    """A ``KSP`` whose solves first bring its preconditioner up to date with the matrix.

    A ``copy.copy`` of it is another handle to the same ``KSP``, with PETSc's unmodified methods.

    Attributes:
        linear: Its set-up, which has such a second handle, so that the two form no reference cycle.
    """

    linear: LinearSolver | None = None

    def setType(self, ksp_type: str) -> None:
        """Set the Krylov method, which the package's defaults will then leave alone."""
        super().setType(ksp_type)
        if self.linear is not None:
            self.linear.settings.mark("ksp_type")

    def setTolerances(
        self,
        rtol: float | None = None,
        atol: float | None = None,
        divtol: float | None = None,
        max_it: int | None = None,
    ) -> None:
        """Set tolerances, which the package's defaults will then leave alone."""
        super().setTolerances(rtol, atol, divtol, max_it)
        given = {"ksp_rtol": rtol, "ksp_atol": atol, "ksp_max_it": max_it}
        if self.linear is not None:
            self.linear.settings.mark(*(key for key, value in given.items() if value is not None))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b`` as PETSc does, without checks or a fall-back. Collective."""
        self._run(super().solve, b, x)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``Aᵀ x = b`` as PETSc does, without checks or a fall-back. Collective."""
        self._run(super().solveTranspose, b, x)

    def before_solve(self, b: PETSc.Vec) -> None:
        """Refuse a vector whose boundary values are scaled for another matrix."""
        if is_scaled_by_set_bc(b):
            raise ValueError(
                "A problem scales the rows of its conditions in its own way, so its solver "
                "cannot take a vector from set_bc. Use problem.assemble_vector(), or make the "
                "matrix with pefem_dolfinx.petsc.assemble_matrix."
            )

    def _run(
        self, solve: Callable[[PETSc.Vec, PETSc.Vec], None], b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        linear = self.linear
        if linear is None or not linear.has_own_operators():
            if linear is not None:
                linear.allow_for_foreign_operators()
            solve(b, x)
            return
        self.before_solve(b)
        linear.adopt_settings()
        linear.refresh()
        linear.guess_boundary_values(b, x)
        try:
            with linear.options.applied():
                solve(b, x)
        finally:
            linear.end_solve()
