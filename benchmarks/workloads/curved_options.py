"""PETSc's and SLEPc's best options on the curved mesh, by name.

At these sizes an incomplete factorisation beats GAMG, which is slow to set up on cubic elements.
Also tried, and slower: SOR; GAMG with Chebyshev's smoother; block matrices; MUMPS, except at ν =
0.499; for Stokes GMRES with a triangular split; for convection GMRES, ILU(1) and reordering; for
Newton's method Eisenstat and Walker's tolerances and a lagged Jacobian; for the heat steps the last
solution or Fischer's method as a guess; LOBPCG with GAMG.
"""

from benchmarks.workloads.data import TOLERANCE


def prefixed(prefix, options):
    return {prefix + key: value for key, value in options.items()}


CG = {"ksp_type": "cg", "ksp_rtol": TOLERANCE}
ICC = {"pc_type": "icc"}
GAMG = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
SMALL_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
NEWTON = {"snes_rtol": TOLERANCE, "snes_linesearch_type": "basic"}
EIGEN = {"eps_tol": TOLERANCE**0.5}  # an eigenvalue's error is the square of the residual

OPTIONS = {
    "icc": CG | ICC,
    "gamg": CG | GAMG,
    "cholesky": CHOLESKY,
    "bcgs-ilu": {"ksp_type": "bcgs", "ksp_rtol": TOLERANCE, "pc_type": "ilu"},
    "bcgs-jacobi": {
        "ksp_type": "bcgs",
        "ksp_rtol": TOLERANCE,
        "pc_type": "jacobi",
        "ksp_initial_guess_nonzero": True,
    },
    "petsc-cholesky": SMALL_CHOLESKY,  # in 2D, it substitutes faster than MUMPS or LU
    "icc-pod": CG | ICC | {"ksp_guess_type": "pod"},
    "minres-icc": {
        "ksp_type": "minres",
        "ksp_rtol": TOLERANCE,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        **prefixed("fieldsplit_u_", ICC),
        **prefixed("fieldsplit_p_", ICC),
    },
    # L-BFGS, which starts from the first Jacobian and assembles no other.
    "bfgs-icc": NEWTON
    | ICC
    | {
        "snes_type": "qn",
        "snes_qn_scale_type": "jacobian",
        "snes_qn_restart_type": "none",
        "snes_qn_m": 30,
        "ksp_type": "cg",
        "ksp_rtol": 0.1,
    },
    "newton-cholesky": NEWTON | CHOLESKY,
    "lobpcg-icc": EIGEN
    | {"eps_type": "lobpcg", "eps_smallest_real": None}
    | prefixed("st_", ICC | {"ksp_type": "cg", "ksp_max_it": 5}),
    "shift-invert": EIGEN | {"st_type": "sinvert", "eps_target": 0} | prefixed("st_", CHOLESKY),
}
