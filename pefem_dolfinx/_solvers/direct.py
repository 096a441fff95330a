"""The options for LU."""

from petsc4py import PETSc

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


def direct_options() -> dict[str, object]:
    """LU by MUMPS, with room for the pivoting that saddle points need."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
