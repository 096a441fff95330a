"""Curved DOLFINx on the small problems. Constant matrices are factorised once."""

from functools import partial

from mpi4py import MPI  # noqa: F401 (DOLFINx needs its library)

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from benchmarks.harness.dolfinx_tools import JIT, gmsh_mesh
from benchmarks.workloads import curved
from benchmarks.workloads.curved_options import OPTIONS
from benchmarks.workloads.flow import Flow
from benchmarks.workloads.loops import Loop, heat_loop


def stage(a, L, unknown, bcs, options, prefix, changes=False):
    a, L = fem.form([a, L], jit_options=JIT)
    A = curved.matrix(a, bcs)
    ksp = curved.krylov(A, options, prefix=prefix)

    def solve_stage():
        if changes:
            A.zeroEntries()
            petsc.assemble_matrix(A, a, bcs).assemble()
        ksp.solve(curved.constrained_vector(L, a, bcs), unknown.x.petsc_vec)
        return ksp.getIterationNumber()

    return solve_stage


def flow_loop(msh, direct):
    flow = Flow(msh)
    cylinder = fem.dirichletbc(np.zeros(2), flow.dofs(flow.V, "cylinder"), flow.V)
    velocity_bcs, iterative = [*flow.velocity_bcs, cylinder], OPTIONS["bcgs-jacobi"]
    momentum, pressure, projection = flow.stages()
    stages = [
        stage(*momentum, velocity_bcs, iterative, "momentum_", changes=True),
        stage(*pressure, flow.pressure_bcs, direct, "pressure_"),
        stage(*projection, [], direct, "projection_"),
    ]
    return Loop(partial(flow.step, *stages), flow.figures)


def prepare(case, variant):
    msh, options = gmsh_mesh(case, case.k), OPTIONS[variant]
    if case.condition == "small_newton":
        return msh
    if case.condition == "small_flow":
        return flow_loop(msh, options)
    return heat_loop(msh, partial(curved.heat_stepper, options=options))


def solve(case, variant, given):
    if case.condition == "small_newton":
        return curved.neo_hooke(given, OPTIONS[variant])
    return given.run()
