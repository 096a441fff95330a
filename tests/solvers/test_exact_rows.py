"""Multigrid on meshes with flat cells and wide gaps, as real parts have."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers.multigrid import exact_rows, multigrid
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains, faulty

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

MESHES = {
    "sheet metal": lambda: domains.meshed(faulty.slender_frame, 1.0).boundary,
    "thin tube": lambda: (
        domains.meshed(lambda occ: corpus.thin_shell(occ, 0.005), 0.3, per_turn=12).boundary
    ),
    "layers in 2D": lambda: domains.boundary_layers(8.0, 2),
    "layers in 3D": lambda: domains.boundary_layers(4.0, 3),
}


@cache
def boundary_of(name):
    return MESHES[name]()


def posed(name, k, condition, options):
    return m.posed_on_part(boundary_of(name), k, condition, m.smooth, options=options)[0]


def without_hard_rows(monkeypatch):
    monkeypatch.setattr(multigrid, "hard_nodes", lambda V, by_cell: None)


@pytest.mark.quick
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("condition", ["weak", "conservative"])
@pytest.mark.parametrize("name", MESHES)
def test_multigrid_converges_to_the_solution_of_lu(name, condition, k):
    problem = posed(name, k, condition, m.MULTIGRID)
    found, expected = problem.solve(), posed(name, k, condition, m.DIRECT).solve()
    assert problem.solver.getIterationNumber() <= 40
    assert m.largest(found.x.array - expected.x.array) < 1e-7


@pytest.mark.parametrize(
    ("name", "condition"), [("sheet metal", "conservative"), ("thin tube", "weak")]
)
def test_the_sweep_alone_stalls_there(name, condition, monkeypatch):
    without_hard_rows(monkeypatch)
    with pytest.raises(RuntimeError):
        posed(name, 2, condition, m.MULTIGRID | {"ksp_max_it": 60}).solve()


def test_a_good_mesh_has_no_hard_rows():
    V = fem.functionspace(iterating.round_domain(3, 0.25).mesh, ("Lagrange", 2))
    cells = V.mesh.topology.index_map(3).size_local
    assert exact_rows.hard_nodes(V, exact_rows.hardness(V, np.zeros(cells))) is None


def test_only_the_hardest_rows_are_taken_if_there_are_too_many(monkeypatch):
    V = fem.functionspace(boundary_of("layers in 3D").mesh, ("Lagrange", 2))
    hardness = exact_rows.hardness(V, np.zeros(V.mesh.topology.index_map(3).size_local))
    every = exact_rows.hard_nodes(V, hardness)
    count = domains.COMM.allreduce(every.sum())
    monkeypatch.setitem(exact_rows._MOST, 3, 0.8 * count)
    some = exact_rows.hard_nodes(V, hardness)
    assert 0 < domains.COMM.allreduce(some.sum()) <= 0.8 * count and every[some].all()


@pytest.mark.quick
def test_elasticity_on_sheet_metal():
    boundary = boundary_of("sheet metal")
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    end = domains.mesh.locate_entities_boundary(boundary.mesh, 2, lambda x: x[0] < 1e-9)
    a, L = inner(m.stress(u), grad(v)) * dx, inner(ufl.as_vector([0, 0, 1e-4]), v) * dx
    ours, direct = (
        m.problem(a, L, boundary, [pefem.dirichletbc(0.0, end, V)], petsc_options=options)
        for options in (m.MULTIGRID | {"ksp_rtol": 1e-8}, m.DIRECT)
    )
    found, expected = ours.solve().x.array, direct.solve().x.array
    assert ours.solver.getIterationNumber() <= 60
    assert m.largest(found - expected) < 1e-4 * m.largest(expected)


@pytest.mark.parametrize("factor", [1.0, 1.3, 1.9])  # each has another round-off
@pytest.mark.parametrize("options", [m.MULTIGRID, m.DIRECT])
def test_a_singular_problem_on_sheet_metal(options, factor):
    boundary = boundary_of("sheet metal")
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(boundary.mesh)[0]
    a, L = factor * inner(grad(u), grad(v)) * dx, factor * inner(x - 10, v) * dx
    uh = m.problem(a, L, boundary, petsc_options=options).solve()
    error = uh.x.array - m.interpolant(V, 5 * x**2 - x**3 / 6).x.array
    assert m.largest(error - domains.COMM.bcast(error[:1])) < 1e-4  # of a range of 667


def test_flow_past_a_few_flat_cells(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)
    boundary = domains.meshed(faulty.nicked_coin, 0.2, per_turn=12).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (3,)))
    Q = fem.functionspace(boundary.mesh, ("Lagrange", 1))
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    a = [
        [inner(grad(u), grad(v)) * dx, -inner(p, ufl.div(v)) * dx],
        [-inner(ufl.div(u), q) * dx, None],
    ]
    L = [inner(m.smooth_vector(ufl.SpatialCoordinate(V.mesh)), v) * dx, ufl.ZeroBaseForm((q,))]
    top = domains.mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[2] > 0.3299)
    bcs = [pefem.dirichletbc(0.0, np.setdiff1d(boundary.outer_facets, top), V)]
    assert m.largest(exact_rows.hardness(V, np.zeros(V.mesh.topology.index_map(3).size_local))) > 1
    ours, direct = (m.problem(a, L, boundary, bcs, petsc_options=o) for o in (None, m.DIRECT))
    found, expected = ours.solve()[0].x.array, direct.solve()[0].x.array
    assert iterating.method(ours.solver) == ("python", "python") and not iterating.changes(caplog)
    assert m.largest(found - expected) < 1e-7 * m.largest(expected)


@cache
def solved_cycle():
    problem = posed("layers in 3D", 2, "weak", m.MULTIGRID)
    problem.solve()
    return problem


@settings(max_examples=4)
@given(iterating.SEEDS)
def test_the_transposed_cycle_is_the_transpose(seed):
    problem = solved_cycle()
    x, y = (iterating.random_vector(problem.b, seed + i) for i in (0, 1))
    images, pc = (x.duplicate(), x.duplicate()), problem.solver.getPC()
    pc.apply(x, images[0])
    pc.applyTranspose(y, images[1])
    assert abs(y.tDot(images[0]) - x.tDot(images[1])) < 1e-5 * y.norm() * images[0].norm()
