"""Eigenvalues of the symmetric form, against exact values and dense solutions of its matrices."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from pytest import approx
from ufl import div, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import costs
from pefem_dolfinx._solvers.eigen.lobpcg import Lobpcg
from tests.support import iterating
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.meshes import domains

SLEPc = pytest.importorskip("slepc4py.SLEPc")
GHEP = SLEPc.EPS.ProblemType.GHEP
DISK = [scipy.special.jn_zeros(n, 1)[0] ** 2 for n in (0, 1, 1, 2, 2)]
# The lowest nonzero eigenvalue of the unit disk and ball, with a Dirichlet condition and without.
EXACT = {
    (2, True): DISK[0],
    (2, False): scipy.special.jnp_zeros(1, 1)[0] ** 2,
    (3, True): np.pi**2,
    (3, False): 2.0815759778181006**2,
}


@cache
def ball(dim, h):
    build = domains.build_disk if dim == 2 else domains.build_ball
    return pefem.symmetrize(domains.meshed(build, h).boundary)


def eigenproblem(data, a, mass, bcs=(), **options):
    return pefem.EigenProblem(
        a, mass, bcs=bcs, boundary=data.boundary, petsc_options_prefix="e_", petsc_options=options
    )


def laplace(data, k, is_fixed=True, extra=lambda u, v: 0, **options):
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)] * is_fixed
    a = inner(grad(u), grad(v)) * dx + extra(u, v)
    return eigenproblem(data, a, inner(u, v) * dx, bcs, **options)


def solid(data, k=2, clamped=None, **options):
    V = fem.functionspace(data.mesh, ("Lagrange", k, (data.mesh.geometry.dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [] if clamped is None else [pefem.dirichletbc(0.0, clamped, V)]
    return eigenproblem(data, inner(m.stress(u), grad(v)) * dx, inner(u, v) * dx, bcs, **options)


def dense(A):
    rows = A.convert("dense", A.__class__()).getDenseArray()
    return np.vstack(domains.COMM.allgather(rows))


def all_values(problem):
    """The finite eigenvalues of the problem's matrices, by LAPACK."""
    A, M = dense(problem.A), dense(problem.M)
    inverses = scipy.linalg.eigvals(np.linalg.solve(A + 0.1 * M, M)).real
    return np.sort(1 / inverses[abs(inverses) > 1e-10 * abs(inverses).max()] - 0.1)


def assert_orthonormal(problem, values, modes, tolerance=1e-11):
    assert values.dtype == float
    count = problem.M.getLocalSize()[0]
    X = np.hstack(domains.COMM.allgather(np.array([u.x.array[:count] for u in modes])))
    assert abs(X.conj() @ dense(problem.M) @ X.T) == approx(np.eye(len(X)), abs=tolerance)


def method(problem):
    return problem.solver.getProblemType(), problem.solver.getST().getKSP().getPC().getType()


@pytest.mark.parametrize("is_fixed", [True, False])
@pytest.mark.parametrize(
    ("dim", "k", "sizes"),
    [
        (2, 2, (0.2, 0.1)),
        (2, 3, (0.3, 0.15)),
        (2, 4, (0.5, 0.25)),
        (3, 2, (0.45, 0.25)),
        (3, 3, (0.4, 0.3)),
    ],
)
def test_eigenvalues_have_the_order_2k(dim, k, sizes, is_fixed):
    errors, cells = [], []
    for h in sizes:
        data = ball(dim, h)
        value = laplace(data, k, is_fixed).solve(2 - is_fixed)[0][-1]
        errors.append(abs(value / EXACT[dim, is_fixed] - 1))
        cells.append(data.mesh.topology.index_map(dim).size_global)
    order = dim * np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])
    assert order > 2 * k - 0.5, errors


@pytest.mark.quick
def test_a_drum_takes_lanczos_with_cholesky(caplog):
    problem = laplace(ball(2, 0.3), 3)
    values, modes = problem.solve(5)
    assert values == approx(DISK, rel=1e-4) and method(problem) == (GHEP, "cholesky")
    assert_orthonormal(problem, values, modes)
    assert not caplog.records


@pytest.mark.parametrize("support", ["free", "strong", "both"])
def test_a_solid_has_all_the_values_of_its_matrices(support):
    data = s.part("plate")
    facets = {"free": None, "strong": data.faces(x=-1), "both": data.boundary.outer_facets}
    problem = solid(data, clamped=facets[support])
    values, modes = problem.solve(12)
    assert values == approx(all_values(problem)[:12], abs=1e-8)
    assert method(problem) == (GHEP, "cholesky")
    assert_orthonormal(problem, values, modes)


def test_every_copy_of_a_multiple_value_is_found():
    data = ball(2, 0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (7,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = eigenproblem(data, inner(grad(u), grad(v)) * dx, inner(u, v) * dx)
    values, modes = problem.solve(14)
    assert values == approx([0] * 7 + [EXACT[2, False]] * 7, abs=1e-2)
    assert values[7] == approx(values[13], rel=1e-11)
    assert_orthonormal(problem, values, modes)


@pytest.mark.parametrize(("viscosity", "sign"), [(1.0, 1), (1e9, 1), (1.0, -1)])
def test_stokes_modes_of_a_disk(viscosity, sign):
    data = ball(2, 0.4)
    pair = [element("Lagrange", "triangle", 3, shape=(2,)), element("Lagrange", "triangle", 2)]
    W = fem.functionspace(data.mesh, mixed_element(pair))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    nu, sign_ = m.constant(data.mesh, viscosity), m.constant(data.mesh, sign)
    a = (nu * inner(grad(u), grad(v)) - inner(p, div(v)) - sign_ * inner(div(u), q)) * dx
    bcs = [pefem.dirichletbc(0.0, data.boundary.outer_facets, W.sub(0))]
    problem = eigenproblem(data, a, inner(u, v) * dx, bcs)
    values, modes = problem.solve(3)
    assert values / viscosity == approx(DISK[2:], rel=1e-3)
    assert (method(problem) == (GHEP, "cholesky")) == (sign == 1)
    assert_orthonormal(problem, values, modes)


def test_buckling_under_a_prestress_of_both_signs():
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    static = fem.Function(V)
    a = inner(m.stress(u), grad(v)) * dx
    bcs = [pefem.dirichletbc(0.0, data.faces(hole=True), V, states=[static])]
    L = inner(ufl.as_vector([0, 1]), v) * data.faces(x=1).ds
    m.problem(a, L, data.boundary, bcs, u=static).solve()
    problem = eigenproblem(data, a, -inner(grad(u) * m.stress(static), grad(v)) * dx, bcs)
    values, modes = problem.solve(6)
    expected = all_values(problem)
    assert values == approx(np.sort(expected[np.argsort(abs(expected))[:6]]), rel=1e-8)
    assert values[0] < 0 < values[-1] and method(problem) == (GHEP, "cholesky")
    assert_orthonormal(problem, values, modes)


@pytest.mark.skipif(iterating.IS_COMPLEX, reason="MUMPS counts negative pivots if they are real")
def test_the_inertia_finds_an_isolated_value_far_below_the_others():
    data = ball(2, 0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(data.mesh)
    soft = ufl.conditional(ufl.lt(ufl.dot(x, x), 0.05), -1, 1)
    problem = eigenproblem(data, soft * inner(grad(u), grad(v)) * dx, inner(u, v) * dx)
    values = problem.solve(2)[0]
    assert values == approx(all_values(problem)[:2], rel=1e-8) and values[0] < -100


def test_a_thin_clamped_plate_has_kirchhoffs_frequency():
    """The default form is 47 % too high on this mesh."""
    thickness = 0.02
    plain = domains.meshed(lambda occ: occ.addCylinder(0, 0, 0, 0, 0, thickness, 1), 0.35)
    data = pefem.symmetrize(plain.boundary)
    rim = data.faces(radius=1)
    (value,), _ = solid(data, 4, rim).solve(1)
    young, nu = 2.6, 0.3
    expected = 10.2158 * thickness * np.sqrt(young / 12 / (1 - nu**2))
    assert np.sqrt(value) == approx(expected, rel=3e-3)


def test_steklovs_mass_has_a_low_rank():
    data = ball(2, 0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = eigenproblem(data, inner(grad(u), grad(v)) * dx, inner(u, v) * ds)
    values, modes = problem.solve(7)
    assert values == approx([0, 1, 1, 2, 2, 3, 3], abs=1e-8)
    assert_orthonormal(problem, values, modes)


@pytest.mark.parametrize(
    ("options", "part"),
    [({"eps_target": 60.0}, lambda x: abs(x - 60)), ({"eps_largest_real": None}, np.negative)],
)
def test_other_parts_of_the_spectrum(options, part):
    problem = laplace(s.part("plate"), 2, **options)
    values, modes = problem.solve(4)
    expected = all_values(problem)
    assert values == approx(np.sort(expected[np.argsort(part(expected))[:4]]), rel=1e-8)
    assert method(problem) == (GHEP, "cholesky")
    assert_orthonormal(problem, values, modes)


@pytest.mark.parametrize(
    "options",
    [
        {"eps_gen_hermitian": None, "st_pc_type": "cholesky"},
        {"eps_hermitian": None},
        {"eps_gen_non_hermitian": None},
        {"eps_type": "lobpcg"},
        {"eps_type": "lobpcg", "st_pc_type": "gamg", "eps_tol": 1e-7},
        {"eps_type": "lanczos"},
        {"eps_type": "gd"},
        {"st_ksp_type": "cg", "st_pc_type": "jacobi"},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["disk", "plate"])
def test_the_users_solver_is_left_alone(name, options, caplog):
    problem = laplace(ball(2, 0.4) if name == "disk" else s.part(name), 2, **options)
    values, modes = problem.solve(3)
    assert values == approx(all_values(problem)[:3], rel=1e-8) and not caplog.records
    assert problem.solver.getType() == options.get("eps_type", "krylovschur")
    assert method(problem)[1] == options.get("st_pc_type", "cholesky")
    assert (method(problem)[0] == GHEP) == ("eps_gen_non_hermitian" not in options)
    assert_orthonormal(problem, values, modes)


def test_convection_takes_the_general_solver(caplog):
    data = ball(2, 0.3)
    w = m.constant(data.mesh, 0)
    options = {"eps_gen_hermitian": None, "st_pc_type": "cholesky"}
    for given in ({}, options):
        problem = laplace(data, 3, extra=lambda u, v: w * inner(u.dx(0), v) * dx, **given)
        for w.value in (0, 2):
            assert problem.solve(1)[0] == approx(DISK[0] + w.value**2 / 4, rel=1e-4)
            assert (method(problem) == (GHEP, "cholesky")) == (w.value == 0)
    assert domains.COMM.bcast(len(caplog.records)) == 1


@iterating.needs_complex
def test_a_magnetic_field_is_hermitian_but_not_symmetric():
    data = ball(2, 0.3)
    b = ufl.as_vector([1j, 0])  # a constant potential, which a gauge removes

    def magnetic(u, v):
        return (inner(b * u, grad(v)) + inner(grad(u) + b * u, b * v)) * dx

    problem = laplace(data, 3, extra=magnetic)
    values, modes = problem.solve(3)
    assert values == approx(DISK[:3], rel=1e-4) and method(problem) == (GHEP, "lu")
    assert_orthonormal(problem, values, modes)


@iterating.needs_complex
def test_damping_is_symmetric_but_not_hermitian():
    problem = laplace(ball(2, 0.3), 3, extra=lambda u, v: 1j * inner(u, v) * dx)
    assert problem.solve(3)[0] == approx(np.add(DISK[:3], 1j), rel=1e-4)
    assert method(problem)[0] != GHEP and method(problem)[1] == "cholesky"


@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("kind", ["surface mass", "partial mass", "magnetic"])
def test_the_block_iteration_with_unusual_forms(kind, n, monkeypatch, caplog):
    if kind == "magnetic" and not iterating.IS_COMPLEX:
        pytest.skip("needs complex scalars")
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(data.mesh)
    b = ufl.as_vector([1j * x[1] if kind == "magnetic" else 0, 0])
    density = ufl.conditional(ufl.lt(ufl.real(x[0]), 0), 1, 0) if kind == "partial mass" else 1
    mass = density * inner(u, v) * (ds if kind == "surface mass" else dx)
    given = data, inner(grad(u) + b * u, grad(v) + b * v) * dx, mass
    expected = eigenproblem(*given).solve(n)[0]
    iterating.force(monkeypatch, caplog)
    monkeypatch.setattr(costs, "factorising", lambda _: 1e6)
    problem = eigenproblem(*given)
    for solver in ("lobpcg", "lobpcg", "krylovschur"):
        if solver == "krylovschur":
            problem.solver.setTarget(-0.5)
        values, modes = problem.solve(n)
        assert values == approx(expected, abs=1e-8) and problem.solver.getType() == solver
        assert_orthonormal(problem, values, modes)


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("is_thin", [False, True])
def test_large_parts_iterate(is_thin, is_free, monkeypatch, caplog):
    data = s.part("bend")
    clamped = None if is_free else data.faces(y=0)
    expected = solid(data, clamped=clamped).solve(8)[0]
    iterating.force(monkeypatch, caplog)
    monkeypatch.setattr(costs, "factorising", lambda _: 1e6)
    monkeypatch.setattr(costs, "THIN", 10 * is_thin)
    if not is_thin:
        monkeypatch.setattr(costs, "without_walls", lambda *_: np.inf)
    names, start = [], Lobpcg.start
    monkeypatch.setattr(Lobpcg, "start", lambda self, n: names.append(self.name) or start(self, n))
    problem = solid(data, clamped=clamped)
    values, modes = problem.solve(8)
    assert values == approx(expected, rel=1e-9, abs=1e-10) and not caplog.records
    assert names == ["the preconditioner without walls" if is_thin else "multigrid"]
    assert problem.solver.getProblemType() == GHEP
    assert problem.solver.getEigenvalue(7) == approx(values[7])
    assert_orthonormal(problem, values, modes)


def test_a_breakdown_of_the_lanczos_method_leaves_the_solver_usable():
    """The mass has a derivative, so the inner product is that of a free body's stiffness."""
    data = ball(2, 0.3)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(u), grad(v)) * dx
    problem = eigenproblem(data, a, inner(u, v) * dx + 0.01 * a)
    expected = EXACT[2, False] / (1 + 0.01 * EXACT[2, False])
    for _ in range(2):
        assert problem.solve(3)[0] == approx([0, expected, expected], abs=1e-5)


def test_the_users_lobpcg_gives_way_when_convection_sets_in():
    data = ball(2, 0.3)
    speed = m.constant(data.mesh, 0)

    def convection(u, v):
        return inner(speed * u.dx(0), v) * dx

    problem = laplace(data, 3, extra=convection, eps_type="lobpcg")
    for speed.value in 0, 1, 0:
        assert problem.solve(1)[0][0] == approx(DISK[0] + speed.value**2 / 4, 1e-4)
