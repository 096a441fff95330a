"""No eigenvalue and no copy of one is missed, and symmetric problems have orthonormal modes."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._problems import eigen
from pefem_dolfinx._solvers import costs
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import domains

BODIES = {  # the boundary, the degree, and whether it is a free solid or a fixed membrane
    "disk": (lambda: domains.disk(0.25).boundary, 3, False),
    "ball": (lambda: domains.ball(0.5).boundary, 3, False),
    "cube": (lambda: m.flat(mesh.create_unit_cube(domains.COMM, 5, 5, 5)), 2, False),
    "cylinder": (lambda: domains.cylinder(0.55).boundary, 2, True),
}


@cache
def posed(name):
    make, k, is_solid = BODIES[name]
    boundary = make()
    V = fem.functionspace(boundary.mesh, ("Lagrange", k, (3,) if is_solid else None))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(m.stress(u) if is_solid else grad(u), grad(v)) * dx
    bcs = [] if is_solid else [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)]
    problem = pefem.EigenProblem(
        a, inner(u, v) * dx, boundary=boundary, bcs=bcs, petsc_options_prefix="all_"
    )
    problem.solve(1)
    A, M = (
        np.vstack(domains.COMM.allgather(B.convert("dense", type(B)()).getDenseArray().copy()))
        for B in (problem.A, problem.M)
    )
    inverses = scipy.linalg.eigvals(np.linalg.solve(A + M, M))
    dense = 1 / inverses[np.argsort(-np.abs(inverses))[:40]] - 1
    return problem, boundary, np.sort(dense.real)


@pytest.mark.parametrize("method", ["LU", "multigrid"])
@pytest.mark.parametrize(("name", "n"), [("disk", 7), ("ball", 6), ("cube", 9), ("cylinder", 5)])
def test_the_lowest_values_are_those_of_a_dense_solver(name, n, method, monkeypatch, caplog):
    problem, _, dense = posed(name)
    monkeypatch.setattr(eigen, "hermitian_forms", lambda *_: None)  # the values of the matrices
    if method == "multigrid":
        iterating.force(monkeypatch, caplog)
        monkeypatch.setattr(costs, "factorising", lambda _: 1e6)
    assert problem.solve(n)[0].real == pytest.approx(dense[:n], rel=1e-7, abs=1e-8)
    assert (problem.solver.getType() == "gd") == (method == "multigrid")


@pytest.mark.quick
@pytest.mark.parametrize(("name", "n"), [("disk", 10), ("cube", 4)])
def test_modes_are_real_and_orthonormal(name, n, caplog):
    problem, boundary, dense = posed(name)
    values, modes = problem.solve(n)
    assert values.dtype == float and values == pytest.approx(dense[:n], rel=2e-3)
    assert not caplog.text
    pairs = [(i, j) for i in range(n) for j in range(max(i - 2, 0), i + 1)]
    products = [pefem.integrate(inner(modes[i], modes[j]) * dx, boundary) for i, j in pairs]
    assert products == pytest.approx([float(i == j) for i, j in pairs], abs=1e-8)


def copies(count, options=None):
    """A membrane for each component, so that every eigenvalue is exactly a multiple one."""
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3, (count,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return pefem.EigenProblem(
        inner(grad(u), grad(v)) * dx,
        inner(u, v) * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)],
        petsc_options_prefix="copies_",
        petsc_options=options,
    )


@pytest.mark.parametrize(("target", "index"), [(None, 0), (31.0, 5)])
def test_all_copies_of_a_sevenfold_value(target, index):
    values = copies(7, target and {"eps_target": target}).solve(7)[0]
    assert values == pytest.approx(m.drum(6)[index], rel=1e-2) and np.ptp(values) < 1e-8


def test_a_target_that_is_an_eigenvalue_of_the_matrices():
    problem = copies(1)
    expected = problem.solve(5)[0]
    problem.solver.setTarget(problem.solver.getEigenvalue(0).real)
    assert problem.solve(5)[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("n", [1, 5])
def test_an_eigenvalue_that_every_function_has(n):
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    mass = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    problem = pefem.EigenProblem(3 * mass, mass, boundary=boundary, petsc_options_prefix="same_")
    assert problem.solve(n)[0] == pytest.approx([3] * n)


def test_all_finite_values_and_no_more():
    msh = mesh.create_unit_square(domains.COMM, 4, 4)  # it has nine interior vertices
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = pefem.EigenProblem(
        inner(grad(u), grad(v)) * dx,
        inner(u, v) * dx,
        boundary=m.flat(msh),
        bcs=[pefem.dirichletbc(0.0, domains.exterior(msh), V)],
        petsc_options_prefix="few_",
    )
    values = problem.solve(9)[0]
    assert values[0] > 2 * np.pi**2 and values[-1] < 500 and np.diff(values).min() > 0.1
    with pytest.raises(RuntimeError, match="found 9 of 10"):
        problem.solve(10)


def test_most_of_the_spectrum_of_a_free_membrane():
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = pefem.EigenProblem(
        inner(grad(u), grad(v)) * dx, inner(u, v) * dx, boundary=boundary, petsc_options_prefix="m_"
    )
    assert problem.solve(20)[0][:3] == pytest.approx([0, 3.39, 3.39], rel=0.05, abs=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plate_buckles_under_loads_of_both_signs(sign):
    """Under ``∂ₓu ∂ₓv − ⅔ ∂ᵧu ∂ᵧv``, the mode (i, j) has ``λ = (i² + j²)² π² / (i² − ⅔ j²)``."""
    msh = mesh.create_unit_square(domains.COMM, 8, 8)
    V, Q = (fem.functionspace(msh, ("Lagrange", 3)) for _ in range(2))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, moment), (v, tau) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(moment), grad(v)) + inner(grad(u), grad(tau)) - inner(moment, tau)) * dx
    prestress = sign * (inner(u.dx(0), v.dx(0)) - inner(u.dx(1), v.dx(1)) / 1.5) * dx
    values, _ = pefem.EigenProblem(
        ufl.extract_blocks(a),
        [[prestress, None], [None, None]],
        boundary=m.flat(msh),
        bcs=[pefem.dirichletbc(0.0, domains.exterior(msh), S) for S in (V, Q)],
        petsc_options_prefix="plate_",
    ).solve(4)
    exact = sign * np.pi**2 * np.array([7.5, 12, 12, -15])
    assert values == pytest.approx(np.sort(exact), rel=1e-3)


def test_a_negative_robin_term_binds_a_mode_far_below_the_others():
    """``u'(0) = −α u(0)`` gives ``u = exp(−α x)`` with ``λ = −α²``, across a narrow strip."""
    msh = mesh.create_rectangle(domains.COMM, [[0, 0], [1, 0.02]], [50, 1])
    V = fem.functionspace(msh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    alpha = ufl.conditional(ufl.lt(ufl.real(x[0]), 1e-9), 40.0, 0.0)
    a = inner(grad(u), grad(v)) * dx - alpha * inner(u, v) * ufl.ds
    problem = pefem.EigenProblem(
        a, inner(u, v) * dx, boundary=m.flat(msh), petsc_options_prefix="robin_"
    )
    assert problem.solve(1)[0] == pytest.approx(-1600, rel=1e-5)


def lowest(a, mass, boundary, n=1, bcs=()):
    problem = pefem.EigenProblem(a, mass, boundary=boundary, bcs=bcs, petsc_options_prefix="low_")
    return problem.solve(n)[0]


def on_a_square(cells, fields=1):
    """The boundary, the trial and test functions, and the coordinates of a free unit square."""
    msh = mesh.create_unit_square(domains.COMM, *cells)
    cubic = element("Lagrange", "triangle", 3)
    V = fem.functionspace(msh, mixed_element([cubic] * fields) if fields > 1 else cubic)
    return m.flat(msh), ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


@pytest.mark.quick
def test_a_corner_binds_a_mode_below_those_of_the_walls():
    """The mode ``exp(−α x − α y)`` has ``λ = −2 α²``."""
    boundary, u, v, _ = on_a_square((14, 14))
    a = inner(grad(u), grad(v)) * dx - 20 * inner(u, v) * ufl.ds
    assert lowest(a, inner(u, v) * dx, boundary) == pytest.approx(-800, rel=1e-3)


def test_a_wall_binds_a_mode_in_the_softer_material():
    boundary, u, v, x = on_a_square((40, 1))
    kappa = ufl.conditional(ufl.lt(ufl.real(x[0]), 0.5), 1, 1000)
    alpha = ufl.conditional(ufl.lt(ufl.real(x[0]), 1e-9), 40.0, 0.0)
    a = (kappa * inner(u.dx(0), v.dx(0)) + 1000 * inner(u.dx(1), v.dx(1))) * dx
    a -= alpha * inner(u, v) * ufl.ds
    assert lowest(a, inner(u, v) * dx, boundary) == pytest.approx(-1600, rel=1e-4)


@pytest.mark.parametrize(("on_the_wall", "exact"), [(False, -4900), (True, -1600)])
@settings(max_examples=3)
@example(exponents=(4, 4))
@given(exponents=st.tuples(*[st.integers(-6, 6)] * 2))
def test_a_coupling_of_two_fields_binds_a_mode(on_the_wall, exact, exponents):
    """Their difference feels a Robin term, or the well ``−2 κ² sech²(κ x)`` with ``λ = −κ²``."""
    boundary, u, v, x = on_a_square((60, 1), 2)
    u, v = (
        m.constant(boundary.mesh, np.diag([1, 10.0**exponent])) * w
        for exponent, w in zip(exponents, (u, v), strict=True)
    )
    coupling = inner(u[0], v[1]) + inner(u[1], v[0])
    a = (inner(u.dx(0), v.dx(0)) + 1000 * inner(u.dx(1), v.dx(1))) * dx
    if on_the_wall:
        a += ufl.conditional(ufl.lt(ufl.real(x[0]), 1e-9), 40.0, 0.0) * coupling * ufl.ds
    else:
        a += 2 * 70**2 / ufl.cosh(70 * x[0]) ** 2 * coupling * dx(degree=10)
    assert lowest(a, inner(u, v) * dx, boundary) == pytest.approx(exact, rel=1e-3)


def test_the_search_descends_to_values_that_no_bound_foresees():
    """With ``w = u₀ + i u₁``, the form is that of ``|∇w + i (8, 0) w|² − 64 |w|²``."""
    boundary, u, v, _ = on_a_square((6, 6), 2)
    turn = ufl.as_matrix([[0, -8], [8, 0]])
    a = (inner(grad(u), grad(v)) + inner(u.dx(0), turn * v) + inner(turn * u, v.dx(0))) * dx
    exact = np.array([0, 0, np.pi**2]) - 64
    assert lowest(a, inner(u, v) * dx, boundary, 3) == pytest.approx(exact, rel=1e-3)


def test_a_bound_far_below_the_spectrum_does_no_harm():
    """Where the membrane is very light, its reaction term gives a bound of −1e9."""
    boundary, u, v, x = on_a_square((6, 6))
    bcs = [pefem.dirichletbc(0.0, domains.exterior(boundary.mesh), u.ufl_function_space())]
    a = (inner(grad(u), grad(v)) - inner(u, v)) * dx
    light, massless = (
        ufl.conditional(ufl.lt(ufl.real(x[0]), 0.5), 1, density) * inner(u, v) * dx
        for density in (1e-9, 0)
    )
    expected = lowest(a, massless, boundary, 3, bcs)
    assert lowest(a, light, boundary, 3, bcs) == pytest.approx(expected, rel=1e-7)


def test_a_form_of_the_wrong_sign_has_no_lowest_value():
    boundary, u, v, _ = on_a_square((3, 3))
    with pytest.raises(RuntimeError, match="no lowest eigenvalue"):
        lowest(-inner(grad(u), grad(v)) * dx, inner(u, v) * dx, boundary)


@pytest.mark.skipif(iterating.IS_COMPLEX, reason="needs real scalars")
@pytest.mark.parametrize("drift", [0, 3, -5])
def test_the_functions_of_a_complex_pair_are_the_parts_of_one_mode(drift):
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    swirl = ufl.as_vector([drift - 6 * x[1], 6 * x[0]])
    problem = pefem.EigenProblem(
        (inner(grad(u), grad(v)) + ufl.dot(swirl, grad(u)) * v) * dx,
        u * v * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)],
        petsc_options_prefix="swirl_",
    )
    values, modes = problem.solve(3)
    value = values[values.imag.argmax()]
    real, imag = (modes[i].x.petsc_vec for i in (values.imag.argmax(), values.imag.argmin()))
    A, M = problem.A, problem.M
    residual = A @ real - M @ (real * value.real - imag * value.imag)
    assert value.imag > 1 and residual.norm() < 1e-9
    assert [part.dot(M @ part) for part in (real, imag)] == pytest.approx([1, 1])


def test_the_modes_of_a_multiple_value_are_orthogonal_without_the_ritz_step():
    boundary, u, v, _ = on_a_square((3, 3), 4)
    a = (inner(grad(u), grad(v)) + inner(u.dx(0), v)) * dx
    problem = pefem.EigenProblem(a, inner(u, v) * dx, boundary=boundary, petsc_options_prefix="z_")
    values, modes = problem.solve(4)
    vectors = [mode.x.petsc_vec for mode in modes]
    gram = np.array([[x.dot(problem.M @ y) for x in vectors] for y in vectors])
    assert np.abs(values).max() < 1e-9 and gram == pytest.approx(np.eye(4), abs=1e-8)


@pytest.mark.serial
def test_a_thin_plate_on_a_coarse_mesh_is_close_or_reported(caplog):
    """The matrices have spurious negative eigenvalues, which the search must not follow."""
    boundary = domains.meshed(lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 0.02, 1), 0.35).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 4, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + 1.5 * inner(ufl.div(u), ufl.div(v))) * dx
    rim = domains.facets_where(V.mesh, lambda x: np.hypot(x[0], x[1]) > 0.95)
    value = lowest(a, inner(u, v) * dx, boundary, 3, [pefem.dirichletbc(0.0, rim, V)])[0]
    kirchhoff = 10.216**2 * 2.6 * 0.02**2 / 12 / (1 - 0.3**2)
    is_reported = "Rayleigh-Ritz step changed" in caplog.text
    assert value == pytest.approx(kirchhoff, rel=10 if is_reported else 0.1)
