"""Repeated solves see new data, and reuse all else."""

import ctypes
import gc
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._support import simplex
from tests.support import manufactured as m
from tests.support.meshes import domains


@pytest.mark.quick
def test_changed_constants_and_functions_are_picked_up():
    data = domains.disk(0.25)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    p, f, g = m.constant(data.mesh, 1.0), fem.Function(V), fem.Function(V)
    bcs = [pefem.dirichletbc(g, domains.facets_where(data.mesh, lambda x: x[0] < 0), V)]
    problem = m.problem(
        p * inner(grad(u), grad(v)) * dx,
        inner(f, v) * dx - inner(f / 2, v) * ds,
        data.boundary,
        bcs,
    )
    for coefficient, level in [(1.0, 0.0), (1e9, 2.0), (3.0, -1.0)]:
        p.value, f.x.array[:], g.x.array[:] = coefficient, 4 * coefficient, level
        problem.assemble_vector()  # before the matrix, which changes the scale of the rows
        problem.assemble_matrix()
        assert m.nodal_error(problem.solve(assemble=False), 1 - ufl.dot(x, x) + g) < 1e-10


def memory():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux to read the memory")
@pytest.mark.parametrize("kind", ["factorised once", "linear", "multigrid", "nonlinear"])
def test_200_steps_project_and_compile_nothing_and_keep_no_memory(kind, monkeypatch):
    circle, data = geometry.Circle((0, 0), 1), domains.disk(0.125)
    boundary, V = pefem.TrueBoundary(data.mesh, circle), fem.functionspace(data.mesh, ("P", 2))
    old, t, v = fem.Function(V), m.constant(data.mesh, 0.0), ufl.TestFunction(V)
    u = fem.Function(V) if kind == "nonlinear" else ufl.TrialFunction(V)
    F = (
        inner(u - old, v) * dx
        + inner(grad(u), grad(v)) * dx
        + inner(u - t, v) * ds
        - inner(0.01, v) * dx
    )
    bcs = [pefem.dirichletbc(t, domains.facets_where(data.mesh, lambda x: x[0] < 0), V)]
    if kind == "nonlinear":
        problem = pefem.NonlinearProblem(
            F, u, boundary=boundary, bcs=bcs, petsc_options_prefix="r_"
        )
    else:
        problem = m.problem(
            *ufl.system(F),
            boundary,
            bcs,
            petsc_options=m.MULTIGRID if kind == "multigrid" else None,
        )

    def steps(count):
        for _ in range(count):
            t.value += 0.01
            if kind == "factorised once":
                problem.assemble_vector()
                problem.solve(assemble=False)
            else:
                problem.solve()
            old.x.array[:] = problem.u.x.array

    steps(10)
    state, before = problem.A.stateGet(), memory()
    for owner, name in [(circle, "project"), (jit, "ffcx_jit"), (simplex, "modes")]:
        monkeypatch.setattr(owner, name, None)  # calling one now would raise
    steps(200)
    assert memory() - before < 1e6
    assert problem.A.stateGet() == state  # the matrix has no data that change
    np.testing.assert_allclose(old.x.array, 2.1, rtol=1e-8)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux to read the memory")
def test_problems_on_meshes_that_are_gone_keep_no_memory():
    def solve_and_drop(count):
        for _ in range(count):
            m.poisson(pefem.refine(domains.disk(0.125).boundary), 3, "weak")

    solve_and_drop(3)
    before = memory()
    solve_and_drop(6)
    assert memory() - before < 5e6  # one problem takes more
