"""Copies of vectors, earlier problems, foreign matrices and moved vertices give no wrong result."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as upstream
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry, petsc
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.by_hand import difference, lu, matrix, solved
from tests.support.free_problems import SAME, compiled, flow, setup
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def into_a_work_vector(b, V):
    return b.copy(petsc.create_vector(V))


@pytest.mark.parametrize("copy", [lambda b, _: b.copy(), into_a_work_vector])
@pytest.mark.parametrize("second", [pefem.dirichletbc, pefem.slipbc])
@pytest.mark.parametrize("value, load", [(300.0, 1.0), (0.0, 1.0), (0.0, 0.0)])
def test_conditions_one_by_one_survive_a_copy(value, load, second, copy):
    s = setup("disk", 2, vector=True)
    bcs = [pefem.dirichletbc(value, s.left, s.V), second(2.0, s.right, s.V)]
    rhs = m.constant(s.msh, load) * s.L
    a, L = compiled(s, s.a, rhs)
    ksp, steady = lu(matrix(a, bcs)), petsc.assemble_vector(L)
    petsc.set_bc(steady, bcs[:1])
    for _ in range(10):  # more often than set_bc keeps records
        b = copy(steady, s.V)
        petsc.set_bc(b, bcs[1:])
    assert difference(solved(ksp, b, s.V), m.problem(s.a, rhs, s.boundary, bcs).solve()) < SAME


def test_a_lifted_block_vector_survives_a_copy():
    s = flow("plate", mixed=False)
    side = domains.facets_where(s.msh, lambda x: x[0] < -1 + 1e-9)
    bcs = [m.strong_bc(s.g, side, s.V), s.bcs[1]]
    a, L = compiled(s, s.a, s.L)
    lifted = petsc.assemble_vector(L)
    petsc.apply_lifting(lifted, a, [bcs, []])
    b = lifted.copy()
    petsc.set_bc(b, [bcs, []])
    found = solved(lu(matrix(a, bcs)), b, s.spaces)
    assert difference(found, m.problem(s.a, s.L, s.boundary, bcs).solve()) < 1e-10


def test_x0_needs_no_block_attribute():
    s = flow("plate", mixed=False)
    bcs = [
        [m.strong_bc(value, s.left, V)] for value, V in zip((s.g, s.g[0]), s.spaces, strict=True)
    ]
    expected, found, other = (upstream.create_vector(s.spaces) for _ in range(3))
    x0 = other.duplicate()
    x0.set(0.25)
    upstream.set_bc(expected, bcs, x0, -1.0)
    petsc.set_bc(found, bcs, x0, -1.0)
    assert found.equal(expected)


def two_materials(s, axis):
    kappa = ufl.conditional(ufl.SpatialCoordinate(s.msh)[axis] > 0, 10.0, 1.0)
    return s.mass + kappa * inner(grad(s.u), grad(s.v)) * dx


@pytest.mark.quick
def test_other_problems_change_no_integral_and_no_solution():
    """The gap is wide, so the patch fits of the three problems differ."""
    s = setup("layers")
    f = m.interpolant(s.V, ufl.sin(40 * s.x[0] + 25 * s.x[1] ** 2))
    source = f.copy()
    solutions = [
        m.problem(a, inner(g, s.v) * dx, s.boundary).solve()
        for a, g in [(s.a, s.g), (two_materials(s, 0), source)]
    ]
    forms = [w * dx for w in (f, source, *solutions)]
    functionals = compiled(s, *forms)
    before = [pefem.integrate(form, s.boundary) for form in forms]
    assert before[3] == pytest.approx(before[1], abs=1e-12)  # the balance of the second problem
    assert before[0] != pytest.approx(before[1], abs=1e-9)  # which needs that problem's fits
    m.problem(two_materials(s, 1), inner(solutions[1], s.v) * dx, s.boundary).solve()
    assert [pefem.integrate(form, s.boundary) for form in forms] == before
    assert [COMM.allreduce(pefem.assemble_scalar(M)) for M in functionals] == pytest.approx(
        before, rel=1e-13
    )
    again = m.problem(s.a, inner(s.g, s.v) * dx, s.boundary).solve()
    assert difference(again, solutions[0]) < 1e-14


def test_the_balance_of_a_hand_written_solve_closes():
    s = setup("layers")
    f = m.interpolant(s.V, ufl.sin(40 * s.x[0] + 25 * s.x[1] ** 2))
    uh = by_hand.solve(two_materials(s, 0), inner(f, s.v) * dx, s.boundary)
    m.problem(two_materials(s, 1), s.L, s.boundary).solve()
    stored, supplied = (pefem.integrate(w * dx, s.boundary) for w in (uh, f))
    assert stored == pytest.approx(supplied, abs=1e-12)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_matrix_of_equal_size_and_another_layout_is_refused(mixed):
    one, other = flow("plate", mixed=mixed), flow("plate", mixed=not mixed)
    A = petsc.create_matrix(*compiled(one, one.a))
    with pytest.raises(ValueError, match="does not fit"):
        petsc.assemble_matrix(A, *compiled(other, other.a))


@pytest.mark.parametrize("by_problem", [False, True])
@pytest.mark.parametrize("vector", [False, True])
def test_assembly_after_a_transpose_in_place_is_right_or_refused(vector, by_problem):
    s = setup("disk", 2, vector=vector)
    (a,), problem = compiled(s, s.a), m.problem(s.a, s.L, s.boundary)
    A = problem.assemble_matrix() if by_problem else matrix(a)
    expected = A.copy()
    A.transpose()
    A.zeroEntries()
    try:
        problem.assemble_matrix() if by_problem else petsc.assemble_matrix(A, a)
    except ValueError as error:
        assert "transposed" in str(error)
    else:
        assert (A - expected).norm() < 1e-13 * expected.norm()


@pytest.mark.parametrize("kind", ["is", "baij", "aij"])
def test_a_problem_assembles_other_kinds_of_matrix_again(kind):
    s = setup("disk", 2, vector=True)
    problem = m.problem(s.a, s.L, s.boundary, kind=kind)
    x = m.interpolant(s.V, s.g).x.petsc_vec.copy()
    first, second = (problem.assemble_matrix() * x for _ in range(2))
    assert (first - second).norm() < 1e-13 * first.norm()


def test_the_option_mat_type_is_followed():
    s, options = setup("plate", 2), PETSc.Options()
    bcs = [pefem.dirichletbc(s.g, s.left, s.V)]
    expected = m.problem(s.a, s.L, s.boundary, bcs).solve()
    options["mat_type"] = "aijperm"
    try:
        kind = upstream.create_matrix(fem.form(s.a)).getType()
        A, problem = matrix(*compiled(s, s.a), bcs), m.problem(s.a, s.L, s.boundary, bcs)
    finally:
        del options["mat_type"]
    assert A.getType() == problem.A.getType() == kind
    assert difference(problem.solve(), expected) < SAME


def test_moved_interior_vertices_are_refused_by_what_has_been_assembled():
    square = mesh.create_rectangle(
        COMM, [[-1, -1], [1, 1]], [6, 6], diagonal=mesh.DiagonalType.crossed
    )
    x = square.geometry.x
    x[:, :2] *= np.sqrt(1 - x[:, 1::-1] ** 2 / 2)  # the unit disk
    boundary = pefem.TrueBoundary(square, geometry.Circle((0, 0), 1))
    V = fem.functionspace(square, ("Lagrange", 2))
    u, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    a, L = inner(grad(u), grad(v)) * dx, inner(4.0, v) * dx
    bcs = [pefem.dirichletbc(0.0, boundary.outer_facets, V)]
    problem, load = m.problem(a, L, boundary, bcs), pefem.form(L, boundary=boundary)
    pefem.evaluate(problem.solve(), [[0, 0, 0]], boundary)
    petsc.assemble_vector(load)
    x[:, 0] += 0.2 * np.maximum(0.99 - (x**2).sum(1), 0)
    facets = boundary.outer_facets
    for call in (
        problem.solve,
        lambda: problem.reaction(facets),
        lambda: petsc.assemble_vector(load),
    ):
        with pytest.raises(ValueError, match="Interior vertices of the mesh were moved"):
            call()
    for uh in (m.problem(a, L, boundary, bcs).solve(), by_hand.solve(a, load, boundary, bcs)):
        assert m.nodal_error(uh, 1 - inner(r, r)) < 1e-12
        assert pefem.evaluate(uh, [[0.1, 0.2, 0]], boundary) == pytest.approx(0.95)
