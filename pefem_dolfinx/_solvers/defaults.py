"""Our default options for GMRES and for LU."""

from petsc4py import PETSc

RTOL = 1e-12
GMRES = {"ksp_type": "gmres", "ksp_rtol": RTOL, "ksp_max_it": 300, "ksp_gmres_restart": 100}
AROUND_FACTORS = GMRES | {"ksp_gmres_cgs_refinement_type": "refine_always"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


def direct_options() -> dict[str, object]:
    """LU by MUMPS, with room for the pivoting that saddle points need."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
