"""With ``form(..., bcs=)`` and ``enforce``, the free functions guess nothing."""

import logging

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support import materials
from tests.support.by_hand import difference, finish, lu, matrix, solved
from tests.support.free_problems import CONDITIONS, SAME, compiled, flow, setup
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM


@pytest.fixture
def guesses(caplog):
    """A function that returns the guesses that ``set_bc`` has logged on the first rank."""
    caplog.set_level(logging.INFO, "pefem_dolfinx")
    return lambda: COMM.bcast([text for text in caplog.messages if "guessed" in text])


def declared(s, bcs, *forms):
    return pefem.form(forms, boundary=s.boundary, bcs=bcs)


@pytest.mark.quick
@pytest.mark.parametrize("condition", ["slip", "tangential", "Dirichlet"])
@pytest.mark.parametrize("name", ["plate", "ball"])
def test_newmark_steps_with_matrix_products(name, condition, guesses):
    """The trapezoidal rule, against a problem whose right-hand side is written as forms."""
    s = setup(name, 2, vector=True)
    bcs, c = CONDITIONS[condition](s), 0.2**2 / 4
    uh, rate = m.interpolant(s.V, s.g), m.interpolant(s.V, s.x)
    step = s.mass + c * s.stiffness
    L = inner(uh + 0.2 * rate, s.v) * dx - c * ufl.action(s.stiffness, uh) + 2 * c * s.L
    problem = m.problem(step, L, s.boundary, bcs)
    mass, stiffness, load = declared(s, bcs, s.mass, s.stiffness, s.L)
    M, K, f = matrix(mass), matrix(stiffness), petsc.assemble_vector(load)
    A = matrix(mass, bcs)
    A.axpy(c, matrix(stiffness, bcs, diag=0))
    ksp = lu(A)
    pefem.enforce(uh, bcs, s.boundary)
    for _ in range(3):
        x = uh.x.petsc_vec
        b = M * (x + 0.2 * rate.x.petsc_vec) - c * (K * x) + 2 * c * f
        petsc.set_bc(b, bcs)
        new = solved(ksp, b, s.V)
        assert difference(new, problem.solve()) < SAME
        rate.x.array[:] = 10 * (new.x.array - uh.x.array) - rate.x.array
        uh.x.array[:] = new.x.array
    assert not guesses()


@settings(max_examples=6)
@given(st.lists(st.sampled_from([-3.0, 0.0, 0.5, 1e4]), min_size=2, max_size=2, unique=True))
def test_vectors_outlast_the_data_of_their_forms(factors):
    s = setup("disk", 2, vector=True)
    bcs, f = CONDITIONS["slip"](s), m.interpolant(s.V, s.g)
    a, L = declared(s, bcs, s.a, inner(f, s.v) * ufl.ds)
    first, before = petsc.assemble_vector(L), f.copy()
    f.x.array[:] **= 2
    b = factors[0] * first + factors[1] * petsc.assemble_vector(L)
    petsc.set_bc(b, CONDITIONS["slip"](s))  # equal conditions, made anew
    load = inner(factors[0] * before + factors[1] * f, s.v) * ufl.ds
    expected = m.problem(s.a, load, s.boundary, bcs).solve()
    assert difference(solved(lu(matrix(a, bcs)), b, s.V), expected) < SAME


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_a_block_residual_from_a_product(kind, guesses):
    """A DOLFINx condition is lifted, and neither ``b`` nor ``x0`` has DOLFINx's block attribute."""
    s = flow("plate", mixed=False)
    side = domains.facets_where(s.msh, lambda x: x[0] < -1 + 1e-9)
    bcs = [m.strong_bc(s.g, side, s.V), s.bcs[1]]
    a, L = declared(s, bcs, s.a, s.L)
    f = petsc.assemble_vector(L, kind=kind)
    x0, b = f.duplicate(), f.duplicate()
    x0.set(0.25)
    matrix(a, kind=kind).mult(x0, b)
    b.aypx(-1, f)
    found = solved(lu(matrix(a, bcs, kind=kind)), finish(b, a, bcs, x0), s.spaces)
    for uh in found:
        uh.x.array[:] += 0.25
    assert difference(found, m.problem(s.a, s.L, s.boundary, bcs).solve()) < 1e-10
    assert not guesses()


def test_another_system_on_the_space_does_not_bring_back_the_guess(guesses):
    s = setup("disk", 2, vector=True)
    bcs, old = CONDITIONS["slip"](s), m.interpolant(s.V, s.g)
    matrix(*declared(s, [], s.a))
    (a,) = declared(s, bcs, s.a)
    b = matrix(a) * old.x.petsc_vec
    petsc.set_bc(b, bcs)
    expected = m.problem(s.a, ufl.action(s.a, old), s.boundary, bcs).solve()
    assert difference(solved(lu(matrix(a, bcs)), b, s.V), expected) < SAME
    assert not guesses()


def test_a_form_without_its_conditions_is_completed_by_a_logged_guess(guesses):
    s = setup("disk", 2, vector=True)
    bcs, uh = CONDITIONS["slip"](s), fem.Function(s.V)
    (a,), (L,) = declared(s, bcs, s.a), compiled(s, s.L + inner(uh, s.v) * dx)
    found = solved(lu(matrix(a, bcs)), finish(petsc.assemble_vector(L), a, bcs), s.V)
    assert difference(found, m.problem(s.a, s.L, s.boundary, bcs).solve()) < SAME
    petsc.set_bc(uh.x.petsc_vec, CONDITIONS["Dirichlet"](s))
    slip, solution = guesses()
    assert "bcs=" in slip and "enforce" in solution


@pytest.mark.parametrize("condition", [name for name in CONDITIONS if name != "natural"])
@pytest.mark.parametrize("name", ["ball", "plate"])
def test_after_enforce_a_homogeneous_step_gives_the_solution(name, condition):
    s = setup(name, 2, vector=True)
    bcs, uh = CONDITIONS[condition](s), m.interpolant(s.V, s.x)
    pefem.enforce(uh, bcs, s.boundary)  # before any form exists
    a, residual = declared(s, bcs, s.a, s.L - ufl.action(s.a, uh))
    b = petsc.assemble_vector(residual)
    petsc.set_bc(b, bcs, alpha=0.0)
    uh.x.array[:] += solved(lu(matrix(a, bcs)), b, s.V).x.array
    assert difference(uh, m.problem(s.a, s.L, s.boundary, bcs).solve()) < SAME


@settings(max_examples=5)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_enforce_restores_a_polynomial_in_each_field_s_own_scale(first, second):
    s = setup("disk", 2)
    W = fem.functionspace(s.msh, mixed_element([s.V.ufl_element()] * 2))
    x = ufl.SpatialCoordinate(s.msh)
    values = [m.constant(s.msh, 10.0**power) * (1 + x[0] * x[1]) for power in (first, second)]
    w, other = fem.Function(W), m.interpolant(s.V, values[0])
    for i, value in enumerate(values):
        w.sub(i).interpolate(fem.Expression(value, s.V.element.interpolation_points))
    expected = [w.copy(), other.copy()]
    for f in (w, other):
        f.x.array[fem.locate_dofs_topological(f.function_space, 1, s.everywhere)] = 0
    places = [W.sub(0), W.sub(1), s.V]
    bcs = [pefem.dirichletbc(values[i % 2], s.everywhere, V) for i, V in enumerate(places)]
    pefem.enforce([w, other], bcs, s.boundary)
    for found, exact in zip([w, other], expected, strict=True):
        assert m.largest(found.x.array / exact.x.array - 1) < 1e-12


def test_enforce_on_a_cut_mesh_keeps_a_state_that_meets_the_conditions():
    data = regions.split(materials.interface_layers(0.1))
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(data.mesh)
    uh, outer = m.interpolant(V, 2 + x[0] * x[1]), data.boundary.outer_facets
    expected = uh.copy()
    uh.x.array[fem.locate_dofs_topological(V, 1, outer)] = 0
    pefem.enforce(uh, [pefem.dirichletbc(2 + x[0] * x[1], outer, V)], data.boundary)
    assert difference(uh, expected) < 1e-12


@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
def test_a_linear_problem_takes_compiled_forms(kind):
    s = flow("plate", mixed=kind is None)
    a, L = declared(s, s.bcs, s.a, s.L)
    plain = m.problem(s.a, s.L, s.boundary, s.bcs, kind=kind)
    problem = m.problem(a, L, s.boundary, s.bcs, kind=kind, P=a)
    assert difference(problem.solve(), plain.solve()) < SAME
    assert problem.reaction(s.left) == pytest.approx(plain.reaction(s.left))
    assert np.shape(problem.a) == np.shape(plain.a)


def test_so_do_nonlinear_and_eigenvalue_problems():
    s = setup("disk", 2)
    bcs, uh = CONDITIONS["Dirichlet"](s), fem.Function(s.V)
    common = {"bcs": bcs, "boundary": s.boundary, "petsc_options_prefix": "c_"}
    F, a, mass = compiled(s, ufl.action(s.a, uh) - s.L, s.a, s.mass)
    newton, linear = (
        pefem.NonlinearProblem(F, uh, J=a, **common),
        m.problem(s.a, s.L, s.boundary, bcs),
    )
    assert difference(newton.solve(), linear.solve()) < 1e-10
    assert newton.reaction(s.left) == pytest.approx(linear.reaction(s.left))
    found, expected = (
        pefem.EigenProblem(*forms, **common).solve(2)[0] for forms in [(a, mass), (s.a, s.mass)]
    )
    assert found == pytest.approx(expected)


def test_a_problem_uses_the_entity_maps_of_its_compiled_forms():
    s = setup("disk", 2)
    cells = np.arange(s.msh.topology.index_map(2).size_local, dtype=np.int32)
    part, entity_map, *_ = mesh.create_submesh(s.msh, 2, cells)
    f = fem.Function(fem.functionspace(part, ("DG", 0)))
    f.x.array[:] = 4
    L = pefem.form(inner(f, s.v) * dx(s.msh), boundary=s.boundary, entity_maps=[entity_map])
    problem = m.problem(s.stiffness, L, s.boundary, [pefem.dirichletbc(0.0, s.everywhere, s.V)])
    problem.solve()
    assert problem.reaction(s.everywhere) == pytest.approx(-4 * np.pi)


def enforcing(s, u, value=0.0):
    pefem.enforce(u, [pefem.dirichletbc(value, s.left, s.V)], s.boundary)


def with_slip(s):
    return declared(s, s.bcs, s.a)[0]


OTHER = "other slip or tangential conditions"
REFUSED = [
    (OTHER, lambda s: matrix(with_slip(s), CONDITIONS["Dirichlet"](s))),
    (OTHER, lambda s: matrix(with_slip(s), CONDITIONS["tangential"](s))),
    (OTHER, lambda s: petsc.set_bc(petsc.assemble_vector(*declared(s, [], s.L)), s.bcs)),
    ("enforce", lambda s: (with_slip(s), petsc.set_bc(s.uh.x.petsc_vec, s.bcs))),
    ("must be a list", lambda s: declared(s, s.bcs[0], s.a)),
    ("does not have", lambda s: m.problem(with_slip(s), s.L, s.boundary)),
    ("another boundary", lambda s: m.problem(with_slip(s), s.L, m.flat(s.msh), s.bcs)),
    ("natural=", lambda s: m.problem(with_slip(s), s.L, s.boundary, s.bcs, natural="pointwise")),
    ("must be a Function", lambda s: enforcing(s, s.uh.x.petsc_vec)),
    ("whole function", lambda s: enforcing(s, s.uh.sub(0))),
    ("none of the functions", lambda s: enforcing(s, fem.Function(s.V.clone()))),
    ("another mesh", lambda s: enforcing(s, fem.Function(setup("plate").V))),
    ("finite|NaN", lambda s: enforcing(s, s.uh, m.constant(s.msh, [np.nan, 0]))),
]


@pytest.mark.parametrize("message, case", REFUSED)
def test_refused(message, case):
    s = setup("disk", 2, vector=True)
    s.bcs, s.uh = CONDITIONS["slip"](s), fem.Function(s.V)
    with pytest.raises((ValueError, TypeError), match=message):
        case(s)
