"""The default PETSc options for GMRES, CG and the direct solvers."""

from petsc4py import PETSc

from .options.options import Options

RTOL = 1e-12
TOLERANCES = {"ksp_rtol": RTOL, "ksp_atol": 1e-300}  # so that no choice of units ends a solve early
GMRES = TOLERANCES | {"ksp_type": "gmres", "ksp_max_it": 300, "ksp_gmres_restart": 100}
CG = TOLERANCES | {"ksp_type": "cg"}
# The options of GMRES when an LU factorisation is its preconditioner.
AROUND_FACTORS = GMRES | {"ksp_gmres_cgs_refinement_type": "refine_always"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
FACTORISATIONS = ("lu", "cholesky")
_CHOLESKY_TAKES = ("seqaij", "mpiaij", "nest")  # the types of matrices, with MUMPS
_MUMPS_EXTRA_MEMORY = 200  # in percent of the working space that MUMPS expects to need
_LEAST_MUMPS_EXTRA_MEMORY = 20
_MOST_MUMPS_EXTRA_MEMORY = 100_000
_MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # values of its INFOG(1)
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13)


def direct_options(symmetric: bool = False) -> dict[str, object]:
    """Return the options for a direct solve, with MUMPS if PETSc has it.

    MUMPS gets extra working space for the pivoting that saddle-point problems need. For a
    ``symmetric`` matrix it computes ``L D Lᵀ``, which suits an indefinite one too.
    """
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return dict(DIRECT)
    return DIRECT | {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _MUMPS_EXTRA_MEMORY,
    }


def has_cholesky(A: PETSc.Mat, package: str | None) -> bool:
    """Return whether the user's package, if any, has a Cholesky with pivoting for such a matrix."""
    return package in (None, "mumps") and A.getType() in _CHOLESKY_TAKES


def more_workspace(pc: PETSc.PC, options: Options, prefix: str = "") -> dict[str, object]:
    """Return the defaults with which to factorise again, if MUMPS's working space was unsuitable.

    It gets more if it has run out, and less if the default's wide margin has not fitted in memory.

    Args:
        pc: A preconditioner whose set-up has failed.
        options: The problem's options. A working space that the user has chosen is not changed.
        prefix: What the preconditioner's options have after the problem's prefix, such as "st_".

    Returns:
        The options, or none if another working space cannot help. They are the same on all ranks.
    """
    key = f"{prefix}mat_mumps_icntl_14"
    if pc.getFactorSolverType() != "mumps" or options.has_any(key):
        return {}
    factors = pc.getFactorMatrix()
    percent = factors.getMumpsIcntl(14)
    if lacks_memory(pc) and percent == _MUMPS_EXTRA_MEMORY:
        return {key: _LEAST_MUMPS_EXTRA_MEMORY}
    can_help = factors.getMumpsInfog(1) in _MUMPS_OUT_OF_WORKSPACE
    return {key: 5 * percent} if can_help and 0 < percent < _MOST_MUMPS_EXTRA_MEMORY else {}


def lacks_memory(pc: PETSc.PC) -> bool:
    """Return whether ``pc`` is a factorisation by MUMPS that could not allocate its memory."""
    if pc.getType() not in FACTORISATIONS or pc.getFactorSolverType() != "mumps":
        return False
    return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY


def factor_package(pc: PETSc.PC, symmetric: bool = False) -> None:
    """Configure ``pc`` as the default LU or Cholesky, without using the options database.

    The operators of ``pc`` must be set already.
    """
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, _MUMPS_EXTRA_MEMORY)
    else:
        pc.setType("lu" if pc.comm.size == 1 else "redundant")
