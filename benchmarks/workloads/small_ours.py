"""Our contestant on the small problems: default settings, and a plain ``solve()`` in loops."""

from functools import partial

from mpi4py import MPI  # noqa: F401 (DOLFINx needs its library)

import numpy as np
from dolfinx import mesh

import pefem_dolfinx as pefem
from benchmarks.harness.dolfinx_tools import gmsh_mesh
from benchmarks.workloads import ours
from benchmarks.workloads.flow import CENTRE, RADIUS, Flow
from benchmarks.workloads.loops import Loop, heat_loop


def stage(a, L, unknown, bcs, boundary, prefix):
    problem = pefem.LinearProblem(
        a, L, u=unknown, bcs=bcs, boundary=boundary, petsc_options_prefix=prefix
    )

    def solve_stage():
        problem.solve()
        return 1  # LU, at these sizes

    return solve_stage


def flow_loop(msh):
    flow = Flow(msh)
    cylinder = flow.facets["cylinder"]
    tags = mesh.meshtags(msh, 1, cylinder, 1)
    boundary = pefem.TrueBoundary(msh, {1: pefem.geometry.Circle(CENTRE, RADIUS)}, tags)
    velocity_bcs = [*flow.velocity_bcs, pefem.dirichletbc(np.zeros(2), cylinder, flow.V)]
    momentum, pressure, projection = flow.stages()
    stages = [
        stage(*momentum, velocity_bcs, boundary, "momentum_"),
        stage(*pressure, flow.pressure_bcs, boundary, "pressure_"),
        stage(*projection, [], boundary, "projection_"),
    ]
    return Loop(partial(flow.step, *stages), flow.figures)


def prepare(case, _):
    msh = gmsh_mesh(case, 1)
    if case.condition == "small_newton":
        return msh
    return flow_loop(msh) if case.condition == "small_flow" else heat_loop(msh, ours.heat_stepper)


def solve(case, _, given):
    return ours.neo_hooke(given) if case.condition == "small_newton" else given.run()
