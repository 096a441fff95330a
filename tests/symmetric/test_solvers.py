"""The linear and nonlinear solvers use the symmetry that a matrix has, and no other."""

import logging
from copy import copy
from functools import cache

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from pefem_dolfinx._solvers import costs
from pefem_dolfinx._solvers.multigrid import exact_rows
from pefem_dolfinx._solvers.saddle.schur import saddle_of
from tests.support import by_hand, iterating, materials
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.iterating import method, needs_complex
from tests.support.meshes import domains, regions

CHOLESKY, LU = ("preonly", "cholesky"), ("preonly", "lu")
CG, GMRES = ("cg", "mg"), ("gmres", "mg")
needs_hypre = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")


@pytest.fixture
def iterate(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)
    monkeypatch.setattr(costs, "factorising", lambda _: 1e3)


def logged(caplog, level=logging.INFO):
    mine = [r.getMessage() for r in caplog.records if r.levelno >= level and "pefem" in r.name]
    return domains.COMM.bcast(mine)


def patch(name, equation, kind, k=2, **keywords):
    """A problem whose solution is a polynomial, and a function that returns its error."""
    data = s.part(name)
    a, L, bcs, exact = s.manufactured(data, k, equation, kind, s.polynomials(k))
    problem = m.problem(a, L, data.boundary, bcs, **keywords)

    def error():
        uh = problem.solve()
        return s.distance(uh.sub(0) if equation == "stokes" else uh, exact, data.boundary)

    return problem, error


class Transport:
    """``−Δu + w·∇u + div(z u) + c u = f``, whose solution is a polynomial for any coefficients."""

    def __init__(self, **options):
        self.data = data = s.part("plate")
        V = fem.functionspace(data.mesh, ("Lagrange", 2))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.w, self.z = m.constant(data.mesh, [0, 0]), m.constant(data.mesh, [0, 0])
        self.c = m.constant(data.mesh, 0)
        self.exact = g = m.polynomial(ufl.SpatialCoordinate(data.mesh), 2)
        flux = grad(u) - self.z * u
        self.a = (inner(flux, grad(v)) + inner(dot(self.w, grad(u)) + self.c * u, v)) * dx
        self.L = inner(-div(grad(g) - self.z * g) + dot(self.w, grad(g)) + self.c * g, v) * dx
        self.bcs = [pefem.dirichletbc(g, data.boundary.outer_facets, V)]
        self.problem = m.problem(self.a, self.L, data.boundary, self.bcs, petsc_options=options)

    def solve(self):
        """Check the solution, and return the method."""
        assert m.nodal_error(self.problem.solve(), self.exact) < 1e-8
        return method(self.problem.solver)


@pytest.mark.quick
@pytest.mark.parametrize("equation", ["poisson", "elasticity", "stokes"])
def test_a_small_symmetric_problem_takes_cholesky(equation):
    problem, error = patch("plate", equation, "dirichlet")
    assert error() < 1e-10
    assert method(problem.solver) == CHOLESKY


@pytest.mark.parametrize(
    ("name", "equation", "kind"),
    [
        ("plate", "poisson", "dirichlet"),
        ("plate", "elasticity", "slip"),
        ("dimple", "poisson", "natural"),
        ("bend", "elasticity", "dirichlet"),
    ],
)
def test_a_large_one_takes_cg_with_multigrid(name, equation, kind, iterate, caplog):
    problem, error = patch(name, equation, kind, k=3 if name == "plate" else 2)
    assert error() < 1e-9
    assert method(problem.solver) == CG and logged(caplog) == []
    assert problem.solver.getIterationNumber() < 70


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "mg_levels_ksp_max_it": 2}])
def test_the_multigrid_is_symmetric_with_hard_rows(options, iterate, monkeypatch):
    monkeypatch.setattr(exact_rows, "_WIDE", 0.3)
    problem, error = patch("plate", "elasticity", "dirichlet", petsc_options=options)
    assert error() < 1e-9
    pc = problem.solver.getPC()
    assert pc.getMGSmoother(1).getPC().getPythonContext().hard is not None
    x, y = (iterating.random_vector(problem.x, seed) for seed in (0, 1))
    assert pc(x).dot(y) == approx(x.dot(pc(y)), rel=1e-4)
    problem.solver.solveTranspose(problem.b, y)
    assert (y - problem.x).norm() < 1e-8 * y.norm()


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_cg_copes_with_an_interface(contrast, iterate, caplog):
    data = pefem.symmetrize(regions.split_inclusion(2, 0.1).boundary)
    a, bcs, _ = materials.maxwell(data, 3, contrast)
    given = a, inner(1.0, a.arguments()[0]) * dx, data.boundary, bcs
    problem = m.problem(*given)
    expected = m.problem(*given, petsc_options=m.DIRECT).solve()
    assert by_hand.difference(problem.solve(), expected) < 1e-6
    assert method(problem.solver) == CG and logged(caplog) == []
    assert problem.solver.getIterationNumber() < 60


@pytest.mark.parametrize("iterates", [False, True])
def test_the_default_follows_each_matrix(iterates, request, caplog):
    if iterates:
        request.getfixturevalue("iterate")
    transport = Transport()
    for w in (0, 1, 0, 1e-6):
        transport.w.value[0] = w
        assert transport.solve() == [[CHOLESKY, LU], [CG, GMRES]][iterates][w != 0]
    assert logged(caplog) == []


@needs_complex
@pytest.mark.parametrize("iterates", [False, True])
def test_cholesky_needs_a_symmetric_matrix_and_cg_a_hermitian_one(iterates, request):
    if iterates:
        request.getfixturevalue("iterate")
    transport = Transport()
    transport.c.value = 1j
    assert transport.solve() == (GMRES if iterates else CHOLESKY)
    transport.c.value = 1
    transport.w.value[0] = transport.z.value[0] = 1j
    assert transport.solve() == (CG if iterates else LU)


@pytest.mark.parametrize(
    ("ksp_type", "pc_type"),
    [
        ("cg", "gamg"),
        ("cg", "jacobi"),
        ("minres", "mg"),
        CHOLESKY,
        LU,
        pytest.param("cg", "icc", marks=pytest.mark.serial),
        pytest.param("cg", "hypre", marks=needs_hypre),
    ],
)
@pytest.mark.parametrize("on_the_object", [False, True])
def test_the_users_solver_is_left_alone(ksp_type, pc_type, on_the_object, caplog):
    options = {"ksp_type": ksp_type, "pc_type": pc_type}
    if on_the_object and pc_type != "mg":
        transport = Transport(ksp_rtol=1e-12)
        transport.problem.solver.setType(ksp_type)
        transport.problem.solver.getPC().setType(pc_type)
    else:
        transport = Transport(ksp_rtol=1e-12, **options)
    assert transport.solve() == (ksp_type, pc_type) and logged(caplog) == []


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"ksp_type": "cg", "pc_type": "gamg"}, ("gmres", "gamg")),
        ({"pc_type": "cholesky"}, LU),
        (
            {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "cholesky"},
            ("preonly", "redundant"),
        ),
    ],
)
def test_it_is_replaced_once_the_matrix_is_not_symmetric(options, expected, first, caplog):
    transport = Transport(ksp_rtol=1e-12, **options)
    transport.w.value[0] = first
    transport.solve()
    transport.w.value[0] = 2
    assert transport.solve() == expected
    (message,) = logged(caplog)
    assert "this matrix is not symmetric" in message


def test_minres_gives_way_to_gmres_around_indefinite_factors():
    transport = Transport(ksp_type="minres")
    for transport.c.value in (-30, -80, -200):
        assert transport.solve()[1] == "cholesky"


def test_cg_on_the_object_is_then_refused():
    transport = Transport()
    transport.problem.solver.setType("cg")
    assert transport.solve() == ("cg", "cholesky")
    transport.w.value[0] = 1
    with pytest.raises(ValueError, match="not symmetric"):
        transport.solve()


def test_the_users_own_calls_never_get_cholesky_for_an_unsymmetric_matrix():
    transport, other = Transport(), Transport()
    transport.problem.assemble_matrix()
    other.w.value[0] = 3
    A, b, x = other.problem.assemble_matrix(), other.problem.assemble_vector(), other.problem.x
    transport.problem.solver.setOperators(A)
    for ksp in (transport.problem.solver, copy(other.problem.solver)):
        x.zeroEntries()
        ksp.solve(b, x)
        assert (A @ x - b).norm() < 1e-10 * b.norm()


def test_a_cholesky_option_follows_the_users_own_operators():
    transport = Transport(ksp_type="preonly", pc_type="cholesky")
    transport.solve()
    other = Transport()
    for other.w.value[0], expected in (0, CHOLESKY), (3, LU):
        A, b, x = other.problem.assemble_matrix(), other.problem.assemble_vector(), other.problem.x
        solver = transport.problem.solver
        solver.setOperators(A)
        solver.solve(b, x)
        assert method(solver) == expected and (A @ x - b).norm() < 1e-10 * b.norm()


def test_a_problem_notices_a_sum_with_the_same_pattern():
    transport = Transport()
    problem = transport.problem
    transport.w.value[0] = 3
    C = problem.assemble_matrix().copy()
    transport.w.value[0] = 0
    transport.solve()
    problem.A.axpy(1.0, C, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    problem.solve(assemble=False)
    assert (problem.A @ problem.x - problem.b).norm() < 1e-10 * problem.b.norm()


@pytest.mark.skipif(iterating.IS_COMPLEX, reason="bounds need real scalars")
@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_an_obstacle_problem(kind):
    """The membrane touches up to the radius a, where 1 − a² + 2 a² ln a = 1 / 2."""
    boundary = pefem.symmetrize(iterating.round_domain(2, 0.1)).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    problem = pefem.NonlinearProblem(
        (inner(grad(u), grad(v)) - 4 * v) * dx,
        u,
        bcs=[pefem.dirichletbc(0.0, boundary.outer_facets, V)],
        boundary=boundary,
        petsc_options_prefix="obstacle_",
        petsc_options={"snes_type": kind},
    )
    lower, upper = problem.x.duplicate(), problem.x.duplicate()
    lower.set(-1.0)
    upper.set(0.5)
    problem.solver.setVariableBounds(lower, upper)
    problem.solve()
    exact = np.pi / 2 * (1 - 0.432067**2) ** 2
    assert pefem.integrate(u * dx, boundary) == approx(exact, rel=1e-2)


def test_create_solver_judges_a_sum_of_matrices():
    transport = Transport()
    boundary, bcs = transport.data.boundary, transport.bcs
    K = by_hand.matrix(pefem.form(transport.a, boundary=boundary, bcs=bcs), bcs)
    transport.w.value[0] = 1
    C = by_hand.matrix(pefem.form(transport.a, boundary=boundary, bcs=bcs), bcs)
    solver = petsc.create_solver(K)
    x, b = K.createVecs()
    b.set(1.0)
    for expected in (CHOLESKY, LU):
        solver.solve(b, x)
        assert method(solver) == expected and (K @ x - b).norm() < 1e-10 * b.norm()
        state = K.stateGet()
        solver.solve(b, x)
        assert K.stateGet() == state, "the factors must be kept"
        K.axpy(1.0, C, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


@pytest.mark.parametrize(
    ("ksp_type", "pc_type", "package"),
    [
        (*CHOLESKY, "mumps"),
        pytest.param(*CHOLESKY, "petsc", marks=pytest.mark.serial),
        ("cg", "gamg", None),
    ],
)
def test_a_hand_made_solver_works_on_the_problems_matrix(ksp_type, pc_type, package):
    problem, error = patch("bend", "poisson", "dirichlet")
    assert error() < 1e-10 and problem.A.isSymmetricKnown() != (True, False)
    ksp = PETSc.KSP().create(problem.A.comm)
    ksp.setOperators(problem.A)
    ksp.setType(ksp_type)
    ksp.setTolerances(rtol=1e-12)
    ksp.getPC().setType(pc_type)
    if package:
        ksp.getPC().setFactorSolverType(package)
    x = problem.x.duplicate()
    ksp.solve(problem.b, x)
    assert (x - problem.x).norm() < 1e-9 * x.norm()


@cache
def disk():
    return pefem.symmetrize(domains.meshed(domains.build_disk, 0.3).boundary)


def flow(data, condition, kind="mixed", viscosity=1.0, sign=1, wind=0.0, **options):
    """Enclosed Stokes flow with the pressure ``viscosity · x``, and a function for its errors."""
    msh = data.mesh
    x = ufl.SpatialCoordinate(msh)
    pair = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    if kind == "mixed":
        W = fem.functionspace(msh, mixed_element(pair))
        V = W.sub(0)
    else:
        V, Q = (fem.functionspace(msh, e) for e in pair)
        W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    nu, w = m.constant(msh, viscosity), m.constant(msh, wind)
    exact = ufl.as_vector([-x[1], x[0]])
    a = nu * inner(2 * ufl.sym(grad(u)), grad(v)) + nu * inner(u + w * u.dx(0), v)
    a = (a - inner(p, div(v)) - m.constant(msh, sign) * inner(div(u), q)) * dx
    L = nu * inner(exact + w * exact.dx(0) + ufl.as_vector([1, 0]), v) * dx
    bcs = s.conditions(condition, exact, data.boundary.outer_facets, V)
    if kind != "mixed":
        a, L = ufl.extract_blocks(a), [L, None]
    layout = None if kind == "mixed" else kind
    problem = m.problem(a, L, data.boundary, bcs, kind=layout, petsc_options=options)

    def error():
        uh, ph = problem.solve().split() if kind == "mixed" else problem.solve()
        slope = s.distance(ph, 0, data.boundary) and pefem.integrate(ph.dx(0) * dx, data.boundary)
        area = pefem.integrate(1 * dx(msh), data.boundary)
        return max(s.distance(uh, exact, data.boundary), abs(slope / area / viscosity - 1))

    return problem, error


@pytest.mark.parametrize("condition", ["dirichlet", "slip"])
@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
@pytest.mark.parametrize("solver", ["direct", "blocks", "minres"])
def test_an_enclosed_flow(solver, kind, condition, request, caplog):
    if solver == "blocks":
        request.getfixturevalue("iterate")
    options = {"ksp_type": "minres"} if solver == "minres" else {}
    problem, error = flow(s.part("plate"), condition, kind, **options)
    assert error() < 1e-8 and logged(caplog) == []
    assert problem._solver.matrices.deflation.count == 1
    expected = {"direct": ("gmres", "cholesky"), "blocks": ("python",) * 2}
    assert method(problem.solver) == expected.get(solver, ("minres", "python"))


def test_minres_on_the_object_gets_a_definite_preconditioner():
    problem, error = flow(disk(), "dirichlet")
    problem.solver.setType("minres")
    assert error() < 1e-8 and method(problem.solver) == ("minres", "python")


def test_a_weak_slip_wall_is_no_outflow():
    problem, _ = flow(disk(), "slip")
    saddle = saddle_of(problem._system, problem._A.forms, lambda _: True)
    assert not saddle.outflow(saddle.alone(saddle.pressure)[0]).any()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-12, 21), st.sampled_from([(1, 0.0), (-1, 0.0), (1, 1e-6)]))
def test_symmetry_is_judged_in_any_units(exponent, variant):
    sign, wind = variant
    problem, error = flow(disk(), "dirichlet", viscosity=10.0**exponent, sign=sign, wind=wind)
    assert error() < 1e-8
    assert problem._solver.matrices.symmetry.symmetric == (variant == (1, 0.0))


def test_a_stiff_region_does_not_hide_convection():
    data = pefem.symmetrize(regions.split_inclusion(2, 0.2).boundary)
    a, bcs, _ = materials.maxwell(data, 2, 1e12)
    v, u = a.arguments()
    a += 1e-3 * inner(u.dx(0), v) * dx
    problem = m.problem(a, inner(1.0, v) * dx, data.boundary, bcs)
    problem.assemble_matrix()
    assert method(problem.solver) == LU


def test_cg_solves_a_neumann_problem(iterate, caplog):
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = inner(ufl.FacetNormal(data.mesh)[0], v) * ds
    problem = m.problem(inner(grad(u), grad(v)) * dx, L, data.boundary)
    uh = problem.solve()
    assert abs(pefem.integrate((uh.dx(0) - 1) ** 2 * dx, data.boundary)) < 1e-18
    assert method(problem.solver) == CG and logged(caplog) == []


def test_an_indefinite_matrix_leaves_cg(iterate):
    data = s.part("plate")
    a, L, _, exact = s.manufactured(data, 2, "poisson", "natural", s.polynomials(2))
    v, u = a.arguments()
    problem = m.problem(a - 6 * inner(u, v) * ds, L - 6 * inner(exact, v) * ds, data.boundary)
    assert m.nodal_error(problem.solve(), exact) < 1e-8


@pytest.fixture
def thin(iterate, monkeypatch):
    monkeypatch.setattr(costs, "THIN", 10)


@pytest.mark.parametrize("kind", ["natural", "dirichlet"])
def test_a_thin_part_factorises_the_matrix_without_walls(kind, thin, caplog):
    problem, error = patch("bend", "elasticity", kind)
    assert error() < 1e-9
    A, P = problem.solver.getOperators()
    assert method(problem.solver) == ("cg", "cholesky") and logged(caplog) == []
    assert problem.solver.getIterationNumber() < 25
    assert P.getInfo()["nz_used"] < 0.8 * A.getInfo()["nz_used"]


@pytest.mark.parametrize("is_thin", [False, True])
def test_stiff_walls_beside_a_tangent_fillet_do_not_slow_cg(is_thin, iterate, monkeypatch, caplog):
    data = fillet()
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if is_thin:
        monkeypatch.setattr(costs, "is_thin_solid", lambda *_: True)
    problem = m.problem(
        (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(1, v) * dx, data.boundary
    )
    assert m.largest(problem.solve().x.array - 1) < 1e-9 and logged(caplog) == []
    assert m.largest(problem._system.wall_stiffness()) > 1
    assert method(problem.solver) == ("cg", "cholesky" if is_thin else "mg")
    assert problem.solver.getIterationNumber() < 25


@cache
def fillet():
    def build(occ):
        block = [(3, occ.addBox(0, 0, 0, 2, 2, 1))]
        hollow = [(3, occ.addBox(0.8, 0.5, 0, 2, 2, 1)), (3, occ.addBox(0.5, 0.8, 0, 2, 2, 1))]
        occ.cut(block, [*hollow, (3, occ.addCylinder(0.8, 0.8, 0, 0, 0, 1, 0.3))])

    return pefem.symmetrize(domains.meshed(build, 0.3).boundary)


def test_a_direct_solve_set_on_the_object_factorises_the_whole_matrix(thin, caplog):
    problem, error = patch("bend", "elasticity", "natural")
    problem.solver.setType("preonly")
    problem.solver.getPC().setType("cholesky")
    assert error() < 1e-9 and logged(caplog) == []
    assert problem.solver.getOperators()[1] == problem.A


def test_a_thin_part_without_supports(thin, caplog):
    data = s.part("bend")
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = inner(ufl.FacetNormal(data.mesh), v) * ds
    problem = m.problem(inner(m.stress(u), grad(v)) * dx, L, data.boundary)
    x = problem.A.createVecRight()
    x.array[:] = V.tabulate_dof_coordinates().ravel()[: x.local_size]
    problem.A.setNullSpace(PETSc.NullSpace().createRigidBody(x))
    stress = m.stress(problem.solve())
    assert s.distance(fem.Function(V), stress[0, :] - ufl.unit_vector(0, 3), data.boundary) < 1e-8
    assert problem.solver.getType() == "cg" and logged(caplog) == []
    assert problem.solver.getIterationNumber() < 25


def test_repeated_solves_on_a_thin_part_change_to_cholesky(thin, monkeypatch):
    monkeypatch.setattr(costs, "factorising", lambda _: 20)
    monkeypatch.setattr(costs, "without_walls", lambda *_: 1)
    problem, error = patch("bend", "elasticity", "natural")
    assert error() < 1e-9 and problem.solver.getType() == "cg"
    for seed in range(6):
        problem.b.array[:] = iterating.random_vector(problem.b, seed).array
        problem.solve(assemble=False)
    assert method(problem.solver) == CHOLESKY and error() < 1e-9


@pytest.mark.parametrize(
    ("options", "iterates"),
    [
        ({}, False),
        ({}, True),
        ({"ksp_type": "cg", "pc_type": "gamg"}, False),
        ({"snes_type": "vinewtonrsls"}, False),
    ],
)
@pytest.mark.parametrize("has_energy", [True, False])
def test_newtons_method_follows_its_jacobians(has_energy, options, iterates, request):
    """Without an energy, the Jacobian is symmetric at the initial guess only."""
    if iterates:
        request.getfixturevalue("iterate")
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    uh, v = fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(data.mesh)
    exact = x[0] + 0.5 * x[1]

    def source(u):
        return u**3 if has_energy else u * u.dx(0)

    F = (inner(grad(uh - exact), grad(v)) + inner(source(uh) - source(exact), v)) * dx
    problem = pefem.NonlinearProblem(
        F + inner(uh - exact, v) * ds,
        uh,
        boundary=data.boundary,
        petsc_options_prefix="n_",
        petsc_options=options,
    )
    if "snes_type" in options:
        if iterating.IS_COMPLEX:
            pytest.skip("bounds need real scalars")
        lower, upper = problem.x.duplicate(), problem.x.duplicate()
        lower.set(-9)
        upper.set(9)
        problem.solver.setVariableBounds(lower, upper)
    assert m.nodal_error(problem.solve(), exact) < 1e-9
    assert problem.solver.getIterationNumber() < 8
    expected = [[LU, CHOLESKY], [GMRES, CG]][iterates][has_energy]
    if "pc_type" in options:
        expected = "cg" if has_energy else "gmres", "gamg"
    assert method(problem.solver.getKSP()) == expected
