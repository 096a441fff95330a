"""Our default options for GMRES and for LU."""

from petsc4py import PETSc

RTOL = 1e-12
GMRES = {"ksp_type": "gmres", "ksp_rtol": RTOL, "ksp_max_it": 300, "ksp_gmres_restart": 100}
AROUND_FACTORS = GMRES | {"ksp_gmres_cgs_refinement_type": "refine_always"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_ROOM = 200  # in percent of what MUMPS expects to need


def direct_options() -> dict[str, object]:
    """LU by MUMPS, with room for the pivoting that saddle points need."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": _ROOM}


def factor_package(pc: PETSc.PC) -> None:
    """Make a preconditioner with operators the same LU, without the options' database."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, _ROOM)
    else:
        pc.setType("lu" if pc.comm.size == 1 else "redundant")
