"""Each hand-written part of the default solver, beside the stock part that it replaces.

    OMP_NUM_THREADS=1 python -m benchmarks.studies.solver_parts

The problems are on the unit ball, with cubic elements. A time is the least CPU time of three runs,
for assembly and solve together, and each row gives it relative to the default's.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

import pefem_dolfinx as pefem
from benchmarks.harness.cases import ROOT
from benchmarks.harness.report import table

RICHARDSON = {"mg_levels_ksp_type": "richardson"}
SOR = RICHARDSON | {"mg_levels_pc_type": "sor"}

FIELD_SPLIT = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 150,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "gamg",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "sor",
}


def ball(h):
    return pefem.io.read_cad(ROOT / "demos/geometry/ball.geo", MPI.COMM_SELF, h=h).boundary


def arguments(boundary, shape=()):
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3, shape))
    common = {
        "bcs": [pefem.dirichletbc(0.0, boundary.outer_facets, V)],
        "boundary": boundary,
        "petsc_options_prefix": "parts_",
    }
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), common


def poisson(boundary, options):
    _, u, v, common = arguments(boundary)
    a = inner(grad(u), grad(v)) * dx
    problem = pefem.LinearProblem(a, v * dx, petsc_options=options, **common)
    problem.solve()
    return problem.solver.getIterationNumber()


def elasticity(boundary, options):
    _, u, v, common = arguments(boundary, (3,))
    a = (2 * inner(sym(grad(u)), grad(v)) + 1.5 * div(u) * div(v)) * dx
    problem = pefem.LinearProblem(a, v[0] * dx, petsc_options=options, **common)
    problem.solve()
    return problem.solver.getIterationNumber()


def heat(boundary, options):
    V, u, v, common = arguments(boundary)
    T = fem.Function(V)
    source = fem.Constant(V.mesh, 0.0)
    a = (u * v + 0.01 * inner(grad(u), grad(v))) * dx
    problem = pefem.LinearProblem(a, (T + source) * v * dx, u=T, petsc_options=options, **common)
    iterations = 0
    for step in range(30):
        source.value = 0.01 * np.cos(0.05 * step)
        problem.solve()
        iterations += problem.solver.getIterationNumber()
    return iterations


def newton(boundary, options):
    V, _, v, common = arguments(boundary)
    u = fem.Function(V)
    F = ((1 + u**2) * inner(grad(u), grad(v)) - 6 * v) * dx(degree=6)
    problem = pefem.NonlinearProblem(F, u, petsc_options=options, **common)
    problem.solve()
    return problem.solver.getLinearSolveIterations()


def stokes(boundary, options):
    """A flow through the ball. A field split gets the usual preconditioning form."""
    V, _, _, common = arguments(boundary, (3,))
    W = ufl.MixedFunctionSpace(V, fem.functionspace(V.mesh, ("Lagrange", 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = [ufl.SpatialCoordinate(V.mesh)[1] * ufl.TestFunction(V)[0] * dx, None]
    if options:
        common |= {"P": ufl.extract_blocks(a - p * q * dx), "petsc_options": options}
    problem = pefem.LinearProblem(ufl.extract_blocks(a), L, kind="nest", **common)
    problem.solve()
    return problem.solver.getIterationNumber()


def measured(model, boundary, options):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        iterations = model(boundary, ({} if model is stokes else {"pc_type": "mg"}) | options)
        seconds.append(time.process_time() - start)
    return min(seconds), iterations


ROWS = [
    (poisson, 0.1, {"the sweep under PETSc's Richardson": RICHARDSON, "PETSc's SOR": SOR}),
    (elasticity, 0.16, {"the sweep under PETSc's Richardson": RICHARDSON, "PETSc's SOR": SOR}),
    (heat, 0.16, {"no guess": {"ksp_type": "gmres"}, "KSPGuess, POD": {"ksp_guess_type": "pod"}}),
    (newton, 0.16, {"exact steps": {"ksp_rtol": 1e-12}, "snes_ksp_ew": {"snes_ksp_ew": None}}),
    (stokes, 0.22, {"PCFIELDSPLIT with GAMG": FIELD_SPLIT}),
]

if __name__ == "__main__":
    rows = []
    for model, h, variants in ROWS:
        boundary = ball(h)
        default, iterations = measured(model, boundary, {})
        rows.append([model.__name__, "the default", iterations, f"1 ({default:.2f} s)"])
        for name, options in variants.items():
            seconds, iterations = measured(model, boundary, options)
            rows.append(["", name, iterations, f"{seconds / default:.2f}"])
    table("Hand-written parts", ["problem", "solver", "iterations", "time"], rows)
