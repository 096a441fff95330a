"""Laplace eigenvalues, against the zeros of Bessel functions."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from scipy.special import jn_zeros, jnp_zeros
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.manufactured import drum
from tests.support.meshes import domains


def modes(boundary, k, n, dirichlet, potential=0.0, measure=dx, **options):
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)] if dirichlet else None
    a = inner(grad(u), grad(v)) * dx + m.constant(V.mesh, potential) * inner(u, v) * dx
    problem = pefem.EigenProblem(
        a, inner(u, v) * measure, boundary=boundary, bcs=bcs, petsc_options_prefix="e_", **options
    )
    return problem.solve(n)


@pytest.mark.quick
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


@pytest.mark.quick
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


def small_problem(options, condition="dirichlet", measure=dx):
    """Advection leaves out the Rayleigh-Ritz step, so the values are those of the matrices."""
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (2,) if condition == "slip" else None))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    make = {"dirichlet": [pefem.dirichletbc], "slip": [pefem.slipbc], "none": []}[condition]
    return pefem.EigenProblem(
        (inner(grad(u), grad(v)) + inner((9 * x[0] - 30) * u + 0.1 * u.dx(0), v)) * dx,
        inner(u, v) * measure,
        boundary=boundary,
        bcs=[bc(0.0, domains.exterior(V.mesh), V) for bc in make],
        petsc_options_prefix="e_",
        petsc_options=options,
    )


def finite_spectrum(problem):
    """By LAPACK, from the matrices."""
    A, M = (
        np.vstack(domains.COMM.allgather(B[slice(*B.getOwnershipRange()), :]))
        for B in (problem.A, problem.M)
    )
    values = scipy.linalg.eigvals(A, M)
    return values[np.abs(values) < 1e7]


PARTS = {
    "eps_largest_magnitude": lambda values: -np.abs(values),
    "eps_largest_real": lambda values: -values.real,
    "eps_smallest_magnitude": np.abs,
    "eps_smallest_real": np.real,
    "eps_gen_hermitian": np.real,
    "eps_hermitian": np.real,
    "eps_pos_gen_non_hermitian": np.real,
    "eps_gen_indefinite": np.real,
}


@pytest.mark.parametrize("condition", ["dirichlet", "slip", "none"])
@pytest.mark.parametrize("option", PARTS)
def test_parts_of_the_spectrum_and_declared_symmetry(option, condition):
    problem = small_problem({option: None}, condition)
    for n in (3, 2):
        values, spectrum = problem.solve(n)[0], finite_spectrum(problem)
        expected = spectrum[np.argsort(PARTS[option](spectrum))[:n]]
        assert values.real == pytest.approx(np.sort(expected.real), rel=1e-9)


def test_choices_on_the_solver_object_count():
    problem = small_problem({"eps_smallest_real": False})
    problem.solver.setWhichEigenpairs(problem.solver.Which.LARGEST_REAL)
    problem.solver.setProblemType(problem.solver.ProblemType.GHEP)
    assert problem.solve(1)[0][0].real == pytest.approx(finite_spectrum(problem).real.max())
    problem.solver.setWhichEigenpairs(problem.solver.Which.SMALLEST_MAGNITUDE)
    for _ in range(2):
        assert abs(problem.solve(1)[0][0]) == pytest.approx(np.abs(finite_spectrum(problem)).min())


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("eps_interval.*symmetric", {"eps_interval": "0,50"}),
        ("largest_imaginary", {"eps_largest_imaginary": None}),
        ("largest_real contradicts", {"eps_largest_real": None, "eps_target": 3}),
        ("largest_real.*sinvert", {"eps_largest_real": None, "st_type": "sinvert"}),
        ("Keep one", {"eps_largest_real": None, "eps_smallest_real": None}),
    ],
)
def test_options_that_cannot_be_met(message, options):
    with pytest.raises(ValueError, match=message):
        small_problem(options).solve(1)


@pytest.mark.parametrize(
    "options",
    [
        {"eps_type": "lanczos", "eps_gen_hermitian": None, "st_pc_type": "cholesky"},
        {"eps_type": "lobpcg", "st_type": "precond", "st_ksp_type": "preonly", "st_pc_type": "sor"},
        {"st_pc_type": "icc"},
    ],
    ids=["lanczos", "lobpcg", "icc"],
)
def test_hermitian_solvers_are_replaced(options, caplog):
    problem, expected = small_problem(options), small_problem({}).solve(3)[0]
    for _ in range(2):
        assert problem.solve(3)[0] == pytest.approx(expected, rel=1e-8)
    assert caplog.text.count("PE-FEM matrices") == (domains.COMM.rank == 0)


def test_a_hermitian_solver_set_by_hand_is_refused():
    problem = small_problem({})
    problem.solver.setType("lobpcg")
    with pytest.raises(ValueError, match=r"lobpcg.*symmetric"):
        problem.solve(1)


def test_the_largest_values_need_mass_everywhere():
    with pytest.raises(ValueError, match="largest eigenvalues are infinite"):
        small_problem({"eps_largest_magnitude": None}, "none", ds).solve(1)


def test_a_block_mass_form_may_have_an_empty_row():
    """The lowest Stokes mode of the unit disk has the square of the first zero of J₁."""
    data = domains.disk(0.25)
    V, Q = (fem.functionspace(data.mesh, e) for e in [("Lagrange", 4, (2,)), ("Lagrange", 3)])
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx
    bcs = [pefem.dirichletbc(0.0, domains.exterior(data.mesh), V)]
    mass = [[inner(u, v) * dx, None], [None, None]]
    options = {"boundary": data.boundary, "bcs": bcs, "petsc_options_prefix": "modes_"}
    values, _ = pefem.EigenProblem(ufl.extract_blocks(a), mass, **options).solve(1)
    assert values[0] == pytest.approx(14.6819706421239, rel=1e-5)
