"""The linear solver of a problem: the default choice, the refusals, and the fall-back."""

from typing import Any

from petsc4py import PETSc

from .._assembly.matrix import Matrix
from .._assembly.system import System
from .._support.reporting import logger
from . import multigrid
from .character import looks_definite
from .options import Options
from .singular import Deflation, attached_null_vectors, constant_null_vectors

DIRECT_UP_TO = {2: 20_000, 3: 10_000}
"""By dimension, the number of dofs that LU solves in a fraction of a second."""

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_ITERATIVE = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 300, "ksp_gmres_restart": 100}
_AROUND_FACTORS = _ITERATIVE | {"ksp_gmres_cgs_refinement_type": "refine_always"}
_RESIDUAL = 1e-4  # a larger relative residual is a failure, whatever the solver says
_COMPATIBLE = 1e-3  # the same for a singular problem, whose data carry a discretisation error
_NEED_SYMMETRY = {
    *("cg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipelcg", "pipeprcg", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr", "qcg", "cholesky", "icc"),
}


def direct_options() -> dict[str, Any]:
    """LU by MUMPS, with room for the pivoting that saddle points need."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def refuse_symmetric(*names: str | None) -> None:
    """Refuse solvers that would quietly solve another system."""
    for name in _NEED_SYMMETRY.intersection(names):
        raise ValueError(
            f'The solver "{name}" (like CG, MINRES and Cholesky) needs a symmetric matrix, and the '
            'PE-FEM matrix is not symmetric. Use "gmres" and "lu", or leave the options out.'
        )


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a convergence code."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class LinearSolver:
    """Configures a KSP for a problem. All methods are collective.

    Call :meth:`update` after each assembly of the matrix.
    """

    def __init__(
        self, ksp: PETSc.KSP, system: System, A: Matrix, P: Matrix | None, options: Options
    ) -> None:
        self.ksp, self._system, self._options = ksp, system, options
        self._multigrid: multigrid.Multigrid | None = None
        self.deflation: Deflation | None = None
        self._shell: PETSc.Mat | None = None
        self._A, self._residual, self._guessed = A.mat, 0.0, False
        method, preconditioner = options.chosen("ksp_type"), options.chosen("pc_type")
        refuse_symmetric(method, preconditioner)
        if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
            raise ValueError('This PETSc has no hypre. Use pc_type "gamg", or leave it out.')
        if preconditioner == "mg" and not multigrid.applies(system):
            raise ValueError(
                'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed '
                'and block problems use "lu" or "fieldsplit".'
            )
        self._method_is_ours = method is None
        self._automatic = preconditioner is None and method != "preonly"
        if preconditioner == "mg" or (self._automatic and self._suits_multigrid(A)):
            rows = system.rows[0]
            Q = system.slip_projector() if rows.slips else None
            ksp.getPC().setOptionsPrefix(options.prefix)
            self._multigrid = multigrid.Multigrid(ksp.getPC(), rows.V, rows.replaced, Q)
            options.defaults |= _ITERATIVE | multigrid.options(rows.V)
        elif preconditioner in (None, "lu"):
            # The factors of another form than the problem's are only a preconditioner.
            options.defaults |= direct_options() | ({} if P is None else _AROUND_FACTORS)

    def _suits_multigrid(self, A: Matrix) -> bool:
        form, gdim = A.forms[0, 0], self._system.spaces[0].mesh.geometry.dim
        return (
            multigrid.applies(self._system)
            and A.mat.getSize()[0] > DIRECT_UP_TO[gdim]
            and form is not None
            and looks_definite(form)
        )

    def name_blocks(self, names: list[str]) -> None:
        """Tell a field split where the blocks are, under the names that DOLFINx gives them."""
        layout, pc = self._system.layout, self.ksp.getPC()
        if not layout.blocked or pc.getType() != "fieldsplit":
            return
        comm = self._system.comm
        first = comm.exscan(int(layout.offsets[-1])) or 0
        for i, (name, V) in enumerate(zip(names, layout.spaces, strict=True)):
            start, stop = layout.offsets[i : i + 2].tolist()
            rows = PETSc.IS().createStride(stop - start, first + start, 1, comm)
            rows.setBlockSize(V.dofmap.index_map_bs)
            pc.setFieldSplitIS((f"{i}" if name == "f" else f"{name}_{i}", rows))

    def find_null_space(self, A: PETSc.Mat, *, constants: bool) -> bool:
        """Take up the user's null space, or else look for ``constants``. Says if there is one."""
        vectors = attached_null_vectors(A)
        self._guessed = constants and not vectors
        if self._guessed:
            vectors = constant_null_vectors(self._system, A)
        self.deflation = Deflation(A, vectors) if vectors else None
        self._shell = None if self.deflation is None else self.deflation.shell()
        return bool(vectors)

    def update(self, A: PETSc.Mat, P: PETSc.Mat | None) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator and the preconditioning matrix to solve with."""
        pc = self.ksp.getPC()
        refuse_symmetric(self.ksp.getType(), pc.getType())
        operator, P = A, A if P is None else P
        if self.deflation is not None:
            operator = self._shell
            if pc.getType() != "fieldsplit":
                P = self.deflation.pinned(P)
        # One application is no longer a solve if the matrix is singular, or LU was replaced.
        replaced = self._method_is_ours and pc.getType() != "lu"
        if self.ksp.getType() == "preonly" and (replaced or self.deflation is not None):
            krylov = _AROUND_FACTORS | {"pc_type": pc.getType()}
            with Options(self._options.prefix, krylov).applied():
                self.ksp.setFromOptions()
        if self._multigrid is not None and pc.getType() == "mg":
            self._multigrid.update(pc, P)
        return operator, P

    def fall_back(self) -> bool:
        """After a failure of the multigrid that we chose ourselves, change to LU."""
        if not self._automatic or self._multigrid is None or self.ksp.getPC().getType() != "mg":
            return False
        if self._system.comm.rank == 0:
            logger.warning(
                "%s: multigrid stalled after %d iterations; falling back to LU.",
                self._options.prefix,
                self.ksp.getIterationNumber(),
            )
        self._multigrid = None
        self._options.defaults |= direct_options() | _AROUND_FACTORS
        with self._options.applied():
            self.ksp.setFromOptions()
        return True

    def succeeded(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Whether the last solve did. On a singular matrix LU and multigrid may only think so."""
        ksp = self.ksp
        if ksp.getConvergedReason() <= 0:
            return False
        direct = ksp.getType() == "preonly" and ksp.getPC().getType() == "lu"
        # A null space that we found ourselves is no licence for data that admit no solution.
        guessed = self._guessed and self.deflation is not None
        if not (direct or guessed or self._automatic or self._multigrid is not None):
            return True
        r = b.duplicate()
        (self._A if guessed else ksp.getOperators()[0]).mult(x, r)
        r.axpy(-1.0, b)
        self._residual = r.norm() / max(b.norm(), 1e-300)
        r.destroy()
        iterative = 0.0 if direct else 1e3 * ksp.getTolerances()[0]
        return self._residual <= (_COMPATIBLE if guessed else _RESIDUAL) + iterative

    def failure(self) -> str:
        """Why the last solve failed."""
        reason = self.ksp.getConvergedReason()
        what = f"a relative residual of {self._residual:.1e}"
        if reason <= 0:
            what = reason_name(PETSc.KSP.ConvergedReason, reason)
        return (
            f"The linear solver failed with {what} after {self.ksp.getIterationNumber()} "
            "iterations. If the problem is singular (pure Neumann, enclosed flow), add a condition "
            "or a multiplier, or attach the null space with problem.A.setNullSpace. Otherwise try "
            "other petsc_options, or none."
        )
