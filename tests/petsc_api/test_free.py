"""The free functions solve what the problem classes solve, in the sequences that scripts use."""

import gc
import weakref

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from dolfinx.fem import petsc as upstream
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.by_hand import difference, finish, lu, matrix, solved
from tests.support.free_problems import CONDITIONS, SAME, compiled, flow, setup
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


@pytest.mark.quick
@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", ["ball", "plate"])
def test_the_solution_is_that_of_a_problem(name, condition):
    s = setup(name, 2 if name == "ball" else 4, vector=True)
    bcs = CONDITIONS[condition](s)
    expected = m.problem(s.a, s.L, s.boundary, bcs).solve()
    assert difference(by_hand.solve(s.a, s.L, s.boundary, bcs, solver=lu), expected) < SAME


@pytest.mark.parametrize("natural", m.NATURAL)
def test_so_it_is_with_two_materials_and_a_nodal_condition(natural):
    s = setup("layers")
    a = ufl.conditional(s.x[1] > 0, 10.0, 1.0) * inner(grad(s.u), grad(s.v)) * dx + s.mass
    bcs = [pefem.dirichletbc(s.g, s.left, s.V, enforce="nodal")]
    found = by_hand.solve(a, s.L, s.boundary, bcs, natural=natural)
    assert difference(found, m.problem(a, s.L, s.boundary, bcs, natural=natural).solve()) < SAME


@pytest.mark.quick
@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
@pytest.mark.parametrize("name", ["ball", "plate"])
def test_blocks_nests_and_mixed_spaces(name, kind):
    s = flow(name, mixed=kind is None)
    expected = m.problem(s.a, s.L, s.boundary, s.bcs, kind=kind).solve()
    assert difference(by_hand.solve(s.a, s.L, s.boundary, s.bcs, kind), expected) < SAME


def test_a_nest_of_blocks_that_were_assembled_one_by_one():
    s = flow("plate", mixed=False)
    a, L = ([pefem.form(f, boundary=s.boundary) for f in forms] for forms in (s.a, s.L))
    A = PETSc.Mat().createNest([[f and matrix(f, s.bcs) for f in row] for row in a], comm=COMM)
    parts = [petsc.assemble_vector(form) for form in L]
    for part, row in zip(parts, a, strict=True):
        petsc.apply_lifting(part, row, [s.bcs, []])
    petsc.set_bc(parts[0], s.bcs)
    found = solved(lu(A), PETSc.Vec().createNest(parts, comm=COMM), s.spaces)
    assert difference(found, m.problem(s.a, s.L, s.boundary, s.bcs).solve()) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("condition", ["Dirichlet", "slip", "DOLFINx"])
def test_newton_with_x0_and_alpha(condition, sign):
    """Scripts solve for the step or for its negative, and reuse their matrix and vector."""
    s = setup("plate", vector=True)
    bcs = CONDITIONS.get(condition, dolfinx_and_ours)(s)
    uh, step = fem.Function(s.V), fem.Function(s.V)
    F = inner((1 + inner(uh, uh) / 4) * grad(uh), grad(s.v)) * dx + inner(uh, s.v) * dx - s.L
    residual, jacobian = compiled(s, F, ufl.derivative(F, uh))
    A, b = petsc.create_matrix(jacobian), petsc.create_vector(s.V)
    ksp, norms = petsc.create_solver(A), []
    for _ in range(7):
        b.zeroEntries()
        petsc.assemble_vector(b, residual)
        b.scale(-sign)
        norms.append(finish(b, jacobian, bcs, uh.x.petsc_vec, sign).norm())
        A.zeroEntries()
        petsc.assemble_matrix(A, jacobian, bcs)
        A.assemble()
        ksp.solve(b, step.x.petsc_vec)
        step.x.scatter_forward()
        uh.x.array[:] += sign * step.x.array
    assert norms[-1] < 1e-12 * norms[0]  # in so few steps only with the exact Jacobian
    found = uh.copy()
    uh.x.array[:] = 0
    problem = pefem.NonlinearProblem(F, uh, bcs=bcs, boundary=s.boundary, petsc_options_prefix="n_")
    assert difference(found, problem.solve()) < SAME


def dolfinx_and_ours(s):
    """DOLFINx's condition on the plate's flat left side and at the nodes around its hole."""
    g = m.interpolant(s.V, s.g)
    side = domains.facets_where(s.msh, lambda x: x[0] < -1 + 1e-9)
    near = fem.locate_dofs_geometrical(s.V, lambda x: (abs(x[0] - 0.3) < 0.04) & (abs(x[1]) < 0.2))
    theirs = [
        fem.dirichletbc(g, dofs) for dofs in (fem.locate_dofs_topological(s.V, 1, side), near)
    ]
    return [*theirs, pefem.dirichletbc(s.g, np.setdiff1d(s.left, side), s.V)]


@pytest.mark.parametrize("structure", [None, PETSc.Mat.Structure.SAME_NONZERO_PATTERN])
@pytest.mark.parametrize("condition", ["Dirichlet", "slip"])
def test_a_sum_of_matrices_and_a_product_with_the_mass(condition, structure):
    """The mass matrix of the right-hand side knows no conditions."""
    s = setup("plate", 4, vector=True)
    bcs, old = CONDITIONS[condition](s), m.interpolant(s.V, 2 * s.g)
    a, L = s.mass + 0.01 * s.stiffness, inner(old, s.v) * dx
    mass, stiffness = compiled(s, s.mass, s.stiffness)
    A, M = matrix(mass, bcs), matrix(mass)
    A.axpy(0.01, matrix(stiffness, bcs, diag=0), structure)
    b = M.createVecLeft()
    M.mult(old.x.petsc_vec, b)
    petsc.set_bc(b, bcs)
    expected = m.problem(a, L, s.boundary, bcs).solve()
    assert difference(solved(petsc.create_solver(A), b, s.V), expected) < SAME
    # PETSc may have moved the sum to other arrays. Two forms can also be added by assembly.
    A.zeroEntries()
    for form in compiled(s, s.mass, 0.01 * s.stiffness):
        petsc.assemble_matrix(A, form, bcs)
    assert difference(solved(petsc.create_solver(A.copy()), b, s.V), expected) < SAME


@settings(max_examples=6)
@given(st.lists(st.sampled_from([-3.0, -1.0, 0.0, 0.5, 1e4]), min_size=2, max_size=2, unique=True))
def test_vectors_may_be_scaled_summed_and_copied(factors):
    """A slip wall adds a term to each load, which ``set_bc`` must find the factor of."""
    s = setup("disk", 2, vector=True)
    bcs, loads = CONDITIONS["slip"](s), [s.L, inner(ufl.outer(s.x, s.g), grad(s.v)) * dx]
    a, *forms = compiled(s, s.a, *loads)
    b = petsc.create_vector(s.V)
    b.maxpy(factors, [petsc.assemble_vector(form) for form in forms])
    petsc.set_bc(finish(b, a, bcs), bcs)  # and a second call changes nothing
    L = sum(m.constant(s.msh, factor) * load for factor, load in zip(factors, loads, strict=True))
    expected = m.problem(s.a, L, s.boundary, bcs).solve()
    assert difference(solved(lu(matrix(a, bcs)), b, s.V), expected) < SAME


@pytest.mark.parametrize("condition", ["touching", "slip"])
def test_conditions_may_be_set_one_by_one_and_made_anew(condition):
    s = setup("disk", 2, vector=True)
    a, L = compiled(s, s.a, s.L)
    A, b = matrix(a, CONDITIONS[condition](s)), petsc.assemble_vector(L)
    bcs = CONDITIONS[condition](s)
    petsc.apply_lifting(b, [a], [bcs])
    for bc in bcs:
        petsc.set_bc(b, [bc])
    assert difference(solved(lu(A), b, s.V), m.problem(s.a, s.L, s.boundary, bcs).solve()) < SAME


@pytest.mark.parametrize("condition", ["Dirichlet", "slip"])
@pytest.mark.parametrize("name", ["ball", "plate"])
def test_set_bc_makes_a_solution_meet_the_conditions(name, condition):
    """So that a step with homogeneous conditions keeps them."""
    s = setup(name, 2, vector=True)
    bcs, uh = CONDITIONS[condition](s), fem.Function(s.V)
    a, residual = compiled(s, s.a, s.L - ufl.action(s.a, uh))
    petsc.set_bc(uh.x.petsc_vec, bcs)
    uh.x.scatter_forward()
    b = petsc.assemble_vector(residual)
    petsc.set_bc(b, bcs, alpha=0.0)
    uh.x.array[:] += solved(lu(matrix(a, bcs)), b, s.V).x.array
    assert difference(uh, m.problem(s.a, s.L, s.boundary, bcs).solve()) < SAME


@pytest.mark.parametrize("modulus", [1e-9, 2e11])
def test_slip_and_multigrid_in_any_units(modulus):
    s = setup("ball", 2, vector=True)
    E, bcs = m.constant(s.msh, modulus), CONDITIONS["slip"](s)
    a, L = compiled(s, E * s.a, E * s.L)
    ksp = petsc.create_solver(matrix(a, bcs), petsc_options=m.MULTIGRID)
    found = solved(ksp, finish(petsc.assemble_vector(L), a, bcs), s.V)
    problem = m.problem(s.a, s.L, s.boundary, bcs, petsc_options=m.MULTIGRID)
    assert difference(found, problem.solve()) < 1e-9
    assert ksp.getIterationNumber() <= problem.solver.getIterationNumber() + 3


@pytest.mark.parametrize("ours", [False, True])
def test_on_a_flat_domain_all_is_as_in_dolfinx(ours):
    msh = mesh.create_unit_square(COMM, 4, 3)
    V = fem.functionspace(msh, element("Lagrange", "triangle", 2, shape=(2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    forms = [inner(m.stress(u), grad(v)) * dx + inner(u, v) * ds, inner(x, v) * ds]
    bcs = [m.strong_bc(x, domains.facets_where(msh, lambda x: x[0] < 1e-9), V)]
    x0, results = m.interpolant(V, m.smooth_vector(x)), []
    compile_ours = (lambda f: pefem.form(f, boundary=m.flat(msh))) if ours else fem.form
    for module, (a, L) in [(upstream, fem.form(forms)), (petsc, compile_ours(forms))]:
        b = finish(module.assemble_vector(L), a, bcs, x0.x.petsc_vec, -2.0, module)
        results.append((matrix(a, bcs, module, diag=3.0), b))
    for theirs, found in zip(*results, strict=True):
        assert (theirs - found).norm() < 1e-14 * theirs.norm()


@pytest.mark.parametrize("name", ["ball", "plate"])
def test_the_ranks_parts_of_a_functional_add_up(name):
    s = setup(name)
    uh = m.interpolant(s.V, s.g)
    M = uh**2 * dx + inner(grad(uh), s.n) * ds
    (form,) = compiled(s, M)
    for _ in range(3):
        uh.x.array[:] += 1
        found = COMM.allreduce(pefem.assemble_scalar(form))
        assert found == pytest.approx(pefem.integrate(M, s.boundary), rel=1e-13)
    assert pefem.assemble_scalar(fem.form(M)) == fem.assemble_scalar(fem.form(M))


def test_the_solver_is_that_of_a_problem_and_follows_its_matrix():
    """Large enough for multigrid, and made before the matrix has its conditions."""
    data = domains.disk(0.04)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), m.constant(data.mesh, 1.0)
    forms = [kappa * inner(grad(u), grad(v)) * dx, inner(4.0, v) * dx]
    bcs = [pefem.dirichletbc(0.0, domains.exterior(data.mesh), V)]
    a, L = pefem.form(forms, boundary=data.boundary)
    A, b = petsc.create_matrix(a), finish(petsc.assemble_vector(L), a, bcs)
    ksp = petsc.create_solver(A)
    assert isinstance(ksp, PETSc.KSP) and ksp.getPC().getType() == "mg"
    for kappa.value in (1.0, 3.0):
        A.zeroEntries()
        petsc.assemble_matrix(A, a, bcs)
        x = ufl.SpatialCoordinate(data.mesh)
        assert m.nodal_error(solved(ksp, b, V), (1 - inner(x, x)) / kappa) < 1e-9
        assert ksp.getIterationNumber() < 20
    ksp.setOperators(A * 2.0)
    assert m.nodal_error(solved(ksp, b, V), (1 - inner(x, x)) / 6) < 1e-9
    assert A.isSymmetricKnown() == (True, False)


def test_multigrid_follows_new_conditions():
    s = setup("disk", 2, vector=True)
    a, L = compiled(s, s.a, s.L)
    A = petsc.create_matrix(a)
    ksp = petsc.create_solver(A, petsc_options=m.MULTIGRID)
    for condition in ("Dirichlet", "slip", "natural"):
        bcs = CONDITIONS[condition](s)
        A.zeroEntries()
        petsc.assemble_matrix(A, a, bcs)
        found = solved(ksp, finish(petsc.assemble_vector(L), a, bcs), s.V)
        problem = m.problem(s.a, s.L, s.boundary, bcs, petsc_options=m.MULTIGRID)
        assert difference(found, problem.solve()) < 1e-9
        assert ksp.getIterationNumber() <= problem.solver.getIterationNumber() + 3
    ksp.destroy()


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_an_enclosed_flow_in_the_units_of_rock(kind):
    s = flow("plate", mixed=False)
    viscosity = m.constant(s.msh, 1e21)
    a, L = [[viscosity * s.a[0][0], s.a[0][1]], s.a[1]], [viscosity * s.L[0], s.L[1]]
    bcs = [pefem.dirichletbc(0.0, s.left, s.V), pefem.slipbc(0.0, s.right, s.V)]
    expected = m.problem(a, L, s.boundary, bcs, kind=kind).solve()
    assert difference(by_hand.solve(a, L, s.boundary, bcs, kind), expected) < 1e-9


def test_the_solver_treats_a_singular_system_as_a_problem_does():
    s = setup("disk")
    L = inner(s.x[0], s.v) * dx
    found = by_hand.solve(s.stiffness, L, s.boundary)
    assert difference(found, m.problem(s.stiffness, L, s.boundary).solve()) < 1e-10
    with pytest.raises(RuntimeError, match="problem is singular"):
        by_hand.solve(s.stiffness, inner(1.0, s.v) * dx, s.boundary)


def test_nothing_outlives_its_boundary():
    """Without the cycle collector, which would run on one rank at a time."""
    gc.disable()
    try:
        s = setup("plate", 2, vector=True)
        f = m.interpolant(s.V, s.g)
        by_hand.solve(s.a, inner(f, s.v) * ds, s.boundary, CONDITIONS["slip"](s))
        record = weakref.ref(s.boundary._record)
        del s, f
        s = setup("disk", 1)
        by_hand.solve(s.a, s.L, s.boundary)  # in parallel, this frees PETSc's objects
        assert record() is None
    finally:
        gc.enable()
