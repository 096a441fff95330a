"""Laplace eigenvalues, against the zeros of Bessel functions."""

import domains
import manufactured as m
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import jn_zeros, jnp_zeros
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem


def modes(boundary, k, n, dirichlet, potential=0.0, measure=dx, **options):
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)] if dirichlet else None
    a = inner(grad(u), grad(v)) * dx + m.constant(V.mesh, potential) * inner(u, v) * dx
    problem = pefem.EigenProblem(
        a, inner(u, v) * measure, boundary=boundary, bcs=bcs, petsc_options_prefix="e_", **options
    )
    return problem.solve(n)


def drum(n):
    zeros = [jn_zeros(order, 6) for order in range(12) for _ in range(1 + (order > 0))]
    return np.sort(np.concatenate(zeros))[:n] ** 2


def test_the_disk_has_its_modes_and_no_others():
    boundary = domains.disk(0.1).boundary
    values, functions = modes(boundary, 4, 30, True)
    assert values[0] == pytest.approx(5.78318596294678, rel=1e-8)
    assert values == pytest.approx(drum(30), rel=1e-5)
    assert pefem.integrate(inner(functions[0], functions[0]) * dx, boundary) == pytest.approx(
        1, rel=1e-4
    )
    assert abs(pefem.integrate(inner(functions[1], functions[2]) * dx, boundary)) < 0.5
    assert modes(m.flat(boundary.mesh), 4, 1, True)[0][0] != pytest.approx(values[0], rel=1e-4)


@pytest.mark.parametrize("natural", m.NATURAL)
def test_neumann_values_converge(natural):
    data, exact = [domains.disk(h) for h in (0.25, 0.125, 0.0625)], jnp_zeros(1, 1)[0] ** 2
    values = np.array([modes(d.boundary, 3, 3, False, natural=natural)[0] for d in data])
    assert np.abs(values[:, 0]).max() < 1e-9
    assert (m.rates([d.mesh for d in data], np.abs(values[:, 1:] - exact)) >= 3.7).all()


def test_the_first_value_of_the_ball_converges():
    data = [domains.ball(h) for h in (0.5, 0.3, 0.22)]
    errors = [abs(modes(d.boundary, 3, 1, True)[0][0] - np.pi**2) for d in data]
    assert m.rates([d.mesh for d in data], errors) >= 3.7 and errors[-1] < 1e-4 * np.pi**2


def test_negative_values_come_first():
    values = modes(domains.disk(0.25).boundary, 4, 3, True, potential=-200.0)[0]
    assert values == pytest.approx(drum(3) - 200, abs=1e-3)


def test_a_deep_well_given_by_cell_tag_has_the_lowest_value():
    data = domains.disk(0.25)
    cells = np.arange(data.mesh.topology.index_map(2).size_local, dtype=np.int32)
    well = mesh.compute_midpoints(data.mesh, 2, cells)[:, 0] > 0.3
    d = dx(subdomain_data=mesh.meshtags(data.mesh, 2, cells, well.astype(np.int32)))
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(u), grad(v)) * d + 1e4 * inner(u, v) * d(0) - 1e4 * inner(u, v) * d(1)
    problem = pefem.EigenProblem(
        a, inner(u, v) * d, boundary=data.boundary, petsc_options_prefix="e_"
    )
    assert -1e4 < problem.solve(1)[0][0] < -1e4 + 20


def test_a_target_selects_values():
    values = modes(domains.disk(0.1).boundary, 4, 1, True, petsc_options={"eps_target": 450})[0]
    assert values[0] == pytest.approx(jn_zeros(0, 7)[6] ** 2, rel=1e-3)


def test_steklov_values_are_the_integers():
    values = modes(domains.disk(0.25).boundary, 3, 5, False, measure=ds)[0]
    assert values == pytest.approx([0, 1, 1, 2, 2], abs=1e-8)
