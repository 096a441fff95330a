"""What the free functions have done before does not change what they give now."""

import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry, petsc
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.by_hand import difference, finish, lu, matrix, solved
from tests.support.free_problems import CONDITIONS, SAME, compiled, setup
from tests.support.meshes import domains


def assert_solves(A, b, s, bcs, a=None, L=None):
    expected = m.problem(a or s.a, L or s.L, s.boundary, bcs).solve()
    assert difference(solved(lu(A), b, s.V), expected) < SAME


KINDS = [
    lambda s, facets: pefem.dirichletbc(s.g, facets, s.V),
    lambda s, facets: pefem.dirichletbc(s.g[0], facets, s.V.sub(1)),
    lambda s, facets: pefem.slipbc(s.g[0], facets, s.V),
    lambda s, facets: pefem.tangentialbc(s.g, facets, s.V),
]
PARTS = st.lists(st.tuples(st.sampled_from(KINDS), st.booleans()), min_size=1, max_size=3)


@settings(max_examples=12)
@given(st.lists(st.tuples(PARTS, st.booleans(), st.booleans()), min_size=2, max_size=3))
def test_any_series_of_systems_in_one_work_vector(systems):
    """Supports come and go. The vector may come first, and its conditions one by one."""
    s = setup("disk", 2, vector=True)
    a, L = compiled(s, s.a, s.L)
    load, b = petsc.assemble_vector(L), petsc.create_vector(s.V)
    for parts, vector_first, one_by_one in systems:
        bcs = [kind(s, s.left if left else s.right) for kind, left in parts]
        A = None if vector_first else matrix(a, bcs)
        load.copy(b)
        petsc.apply_lifting(b, [a], [bcs])
        for some in [[bc] for bc in bcs] if one_by_one else [bcs]:
            petsc.set_bc(b, some)
        assert_solves(A or matrix(a, bcs), b, s, bcs)


def test_conditions_that_touch_may_have_their_own_alpha():
    s = setup("disk", 2, vector=True)
    a, L = compiled(s, s.a, s.L)
    bcs, b = [pefem.dirichletbc(s.g, f, s.V) for f in (s.left, s.right)], petsc.assemble_vector(L)
    for alpha, bc in enumerate(bcs, start=1):
        petsc.set_bc(b, [bc], alpha=alpha)
    assert_solves(matrix(a, bcs), b, s, CONDITIONS["touching"](s))


def test_many_other_forms_and_another_boundary_come_between():
    s = setup("disk", 2, vector=True)
    thermal, bcs = inner(2 + s.x[0], div(s.v)) * dx, CONDITIONS["slip"](s)
    a, L = compiled(s, s.a, thermal)
    A, load = matrix(a, bcs), petsc.assemble_vector(L)
    other = pefem.TrueBoundary(s.msh, geometry.Circle((0, 0), 1))
    spaces = []
    for _ in range(20):
        Q = fem.functionspace(s.msh, ("Lagrange", 1))
        matrix(compiled(s, inner(ufl.TrialFunction(Q), ufl.TestFunction(Q)) * dx)[0]).destroy()
        spaces.append(weakref.ref(Q))
    assert spaces[0]() is None
    mass = pefem.form(s.mass, boundary=other)
    b = load.copy()
    petsc.set_bc(b, bcs)
    assert mass.rank == 2
    assert_solves(A, b, s, bcs, L=thermal)


def test_a_form_with_other_materials_does_not_change_a_system():
    s = setup("layers")
    forms = [
        s.mass + ufl.conditional(s.x[i] > 0, 1e-3, 1e-5) * inner(grad(s.u), grad(s.v)) * dx
        for i in (0, 1)
    ]
    load = inner(m.interpolant(s.V, abs(s.x[0]) + ufl.sin(9 * s.x[1])), s.v) * dx
    a, L = compiled(s, forms[0], load)
    A, _ = matrix(a), compiled(s, forms[1])
    assert_solves(A, petsc.assemble_vector(L), s, [], forms[0], load)


def test_a_matrix_of_nan_leaves_no_trace():
    s = setup("disk", 2)
    factor, bcs = m.constant(s.msh, np.nan), CONDITIONS["Dirichlet"](s)
    a, L = compiled(s, factor * s.a, s.L)
    matrix(a, bcs)
    factor.value = 1
    assert_solves(matrix(a, bcs), finish(petsc.assemble_vector(L), a, bcs), s, bcs)


@pytest.mark.quick
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_set_bc_after_the_solve_changes_nothing(value):
    s = setup("disk")
    bcs, (a, L) = [pefem.dirichletbc(value, s.everywhere, s.V)], compiled(s, 1e3 * s.a, 1e3 * s.L)
    A, uh = matrix(a, bcs), fem.Function(s.V)
    for x in (A.createVecRight(), uh.x.petsc_vec):
        lu(A).solve(finish(petsc.assemble_vector(L), a, bcs), x)
        before = x.copy()
        petsc.set_bc(x, bcs)
        assert (x - before).norm() < 1e-12 * before.norm()


def test_a_solution_follows_its_values_through_zero_and_small_changes():
    s = setup("disk")
    value, w, _ = m.constant(s.msh, 0.0), fem.Function(s.V), compiled(s, s.a)
    bcs, area = [pefem.dirichletbc(value, s.everywhere, s.V)], 2 * np.pi
    for value.value in (0.0, 300.0, 300.02, 0.0):
        petsc.set_bc(w.x.petsc_vec, bcs)
        w.x.scatter_forward()
        mean = pefem.integrate(w * ufl.ds, s.boundary) / area
        assert mean == pytest.approx(value.value, abs=1e-3)


def test_a_product_with_the_mass_is_a_load_beside_a_far_larger_field():
    s = setup("disk", 2, vector=True)
    old = m.interpolant(s.V, ufl.as_vector([300 + s.x[0], 1e-3 * (2 + s.x[1])]))
    bcs, a = [pefem.dirichletbc(0.0, s.everywhere, s.V.sub(1))], s.mass + 0.01 * s.stiffness
    A, M = (matrix(form, on) for form, on in zip(compiled(s, a, s.mass), (bcs, []), strict=True))
    b = M * old.x.petsc_vec
    petsc.set_bc(b, bcs)
    assert_solves(A, b, s, bcs, a, inner(old, s.v) * dx)


def test_a_broken_form_beside_the_load_does_not_cost_the_slip_term():
    s = setup("disk", 2, vector=True)
    a, L, broken = compiled(s, s.a, s.L, m.constant(s.msh, np.nan) * s.L)
    bcs, b, _ = CONDITIONS["slip"](s), petsc.assemble_vector(L), petsc.assemble_vector(broken)
    assert_solves(matrix(a, bcs), finish(b.copy(), a, bcs), s, bcs)


def test_newton_with_slip_on_a_residual_whose_parts_cancel():
    data = domains.disk(0.125)
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    uh, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    F, load = inner((1 + inner(uh, uh)) * grad(uh), grad(v)) * dx, inner(m.smooth_vector(x), v) * dx
    forces, loads, J = pefem.form([F, load, ufl.derivative(F, uh)], boundary=data.boundary)
    bcs, f = [pefem.slipbc(0.0, domains.exterior(data.mesh), V)], petsc.assemble_vector(loads)
    for _ in range(9):
        b = petsc.assemble_vector(forces)
        b.axpy(-1, f)
        finish(b, J, bcs, uh.x.petsc_vec, -1.0)
        uh.x.array[:] -= by_hand.solved(lu(matrix(J, bcs)), b, V).x.array
    assert b.norm() < 1e-12 * f.norm()


def test_a_function_that_is_assembled_into_its_own_form_is_freed():
    s = setup("plate", 2)
    w = fem.Function(s.V)
    petsc.assemble_vector(w.x.petsc_vec, compiled(s, inner(w, s.v) * dx)[0])
    function = weakref.ref(w)
    del s, w
    assert function() is None
