"""The default PETSc options for GMRES and for LU."""

from petsc4py import PETSc

RTOL = 1e-12
GMRES = {"ksp_type": "gmres", "ksp_rtol": RTOL, "ksp_max_it": 300, "ksp_gmres_restart": 100}
# The options of GMRES when an LU factorisation is its preconditioner.
AROUND_FACTORS = GMRES | {"ksp_gmres_cgs_refinement_type": "refine_always"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_MUMPS_EXTRA_MEMORY = 200  # in percent of the working space that MUMPS expects to need


def direct_options() -> dict[str, object]:
    """Return the options for a direct solve, with MUMPS if PETSc has it.

    MUMPS gets extra working space for the pivoting that saddle-point problems need.
    """
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _MUMPS_EXTRA_MEMORY,
    }


def factor_package(pc: PETSc.PC) -> None:
    """Configure ``pc`` as the default LU, without using the options database.

    The operators of ``pc`` must be set already.
    """
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, _MUMPS_EXTRA_MEMORY)
    else:
        pc.setType("lu" if pc.comm.size == 1 else "redundant")
