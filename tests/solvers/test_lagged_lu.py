"""LU keeps the factors of an earlier matrix, and still gives the solution of the present one."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers.reuse import lagged_lu
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.flows import Flow
from tests.support.iterating import Transport
from tests.support.meshes import domains


@pytest.fixture(autouse=True)
def tries(monkeypatch):
    """For each try with earlier factors, whether they did."""
    found, refined = [], lagged_lu.Lagging._refined

    def recorded(*arguments):
        found.append(refined(*arguments))
        return found[-1]

    monkeypatch.setattr(lagged_lu, "WORTH_IT_ABOVE", 0)
    monkeypatch.setattr(lagged_lu.Lagging, "_refined", recorded)
    return found


@pytest.mark.quick
def test_a_matrix_that_drifts_is_seldom_factorised(tries):
    transport = Transport(advection=10, capacity=1000)
    for step in range(30):
        transport.w.value = [10 + step / 10, 5]
        assert transport.solve(1e-11) == 1
    assert transport.method == ("preonly", "lu")
    assert len(tries) == 29 and sum(tries) >= 24


@pytest.mark.parametrize("factor", [1e-9, 0.5, 1.9, 2, 1e9])
def test_a_change_in_a_few_cells_is_not_missed(factor):
    transport = Transport()
    transport.solve()
    transport.k.interpolate(lambda x: 1 + (factor - 1) * np.exp(-200 * (x[0] ** 2 + x[1] ** 2)))
    transport.solve(1e-10)


@pytest.mark.parametrize("penalty", [1e3, 1e15, 1e30])
def test_a_penalty_that_is_lifted_is_not_missed(penalty):
    transport = Transport(capacity=penalty)
    transport.g.value = 1
    transport.solve()
    transport.c.value = 0
    transport.solve(1e-11)


def test_it_gives_up_on_a_matrix_that_jumps(tries):
    transport = Transport()
    for step in range(30):
        transport.w.value = [20 * (step % 2), 0]
        transport.solve(1e-11)
    assert 2 <= len(tries) <= 9 and not any(tries)


def test_the_users_own_solves_get_the_present_matrix(tries):
    transport = Transport(advection=10)
    transport.solve()
    transport.w.value = [10.01, 5]
    transport.solve()
    assert tries == [True]
    A, ksp = transport.problem.A, transport.problem.solver
    y, image = A.createVecs()
    c = iterating.random_vector(y, 1)
    ksp.solveTranspose(c, y)
    A.multTranspose(y, image)
    assert (image - c).norm() < 1e-11 * c.norm()


def test_a_matrix_that_becomes_singular_is_an_error(tries):
    transport = Transport()
    transport.solve()
    transport.k.x.array[:] = 0
    with pytest.raises(RuntimeError, match="linear solver"):
        transport.problem.solve()
    transport.k.x.array[:] = 2
    transport.solve(1e-11)


@pytest.mark.parametrize("options", [m.DIRECT, {"pc_type": "lu"}, {"ksp_type": "preonly"}], ids=str)
def test_a_chosen_lu_always_factorises(options, tries):
    transport = Transport(**options)
    for capacity in (0, 0.001):
        transport.c.value = capacity
        transport.solve()
    assert tries == []


@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_a_flow(kind, tries):
    flows = [Flow(kind=kind, wall="outflow", **o) for o in ({}, {"petsc_options": m.DIRECT})]
    for viscosity in (1, 1.002):
        for flow in flows:
            flow.mu.value = viscosity
            flow.problem.solve()
    ours, expected = (flow.problem.x for flow in flows)
    assert tries == [True] and (ours - expected).norm() < 1e-11 * expected.norm()


def test_newton_takes_no_more_steps(tries):
    boundary = iterating.round_domain(2, 0.1)
    V, results = fem.functionspace(boundary.mesh, ("Lagrange", 2)), []
    for options in ({}, m.DIRECT):
        u, v = fem.Function(V), ufl.TestFunction(V)
        problem = pefem.NonlinearProblem(
            ((1 + u**2) * inner(grad(u), grad(v)) - inner(8, v)) * dx,
            u,
            boundary=boundary,
            bcs=[pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)],
            petsc_options_prefix="lagging_",
            petsc_options=options,
        )
        results.append((problem.solve().x.array, problem.solver.getIterationNumber()))
    (ours, steps), (expected, usual) = results
    assert any(tries) and steps == usual and m.largest(ours - expected) < 1e-11


@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_newton_spares_factorisations(kind):
    flow, states = Flow(kind=kind, wall="outflow", reynolds=3), []
    flow.ksp.setPostSolve(lambda ksp, *_: states.append(ksp.getPC().getFactorMatrix().stateGet()))
    flow.problem.solve()
    assert len(set(states)) < flow.problem.solver.getIterationNumber()
