"""The free functions of the symmetric form, against the problem classes and exact solutions."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support import materials
from tests.support import symmetric as s
from tests.support.meshes import regions


def by_hand(a, L, bcs, boundary, package="cholesky"):
    """Solve with a KSP that knows nothing of this package."""
    a, L = pefem.form([a, L], boundary=boundary, bcs=bcs)
    A = petsc.assemble_matrix(a, bcs)
    A.assemble()
    b = petsc.assemble_vector(L)
    petsc.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    return solve(A, b, fem.Function(a.function_spaces[0].original), package)


def solve(A, b, u, package):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType(package)
    ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    return u


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["dirichlet", "slip"])
@pytest.mark.parametrize("name", ["plate", "bend"])
def test_a_hand_made_cholesky_solver_is_exact_for_polynomials(name, kind):
    data = s.part(name)
    a, L, bcs, exact = s.manufactured(data, 2, "elasticity", kind, s.polynomials(2))
    assert m.nodal_error(by_hand(a, L, bcs, data.boundary), exact) < 1e-10


def test_an_interface_by_hand_equals_the_problem():
    data = pefem.symmetrize(regions.split_inclusion(2, 0.2).boundary)
    a, bcs, _ = materials.maxwell(data, 2, 1e4)
    x = ufl.SpatialCoordinate(data.mesh)
    L = inner(materials.by_region(data, {1: 1, 2: 5}) * x, grad(a.arguments()[0])) * dx
    expected = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT).solve()
    assert m.largest(by_hand(a, L, bcs, data.boundary).x.array - expected.x.array) < 1e-10


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_stokes_in_blocks(kind):
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(data.mesh, ("Lagrange", 1))
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    x = ufl.SpatialCoordinate(data.mesh)
    exact, pressure = ufl.as_vector([x[1] ** 2, x[0] ** 2]), x[0] - x[1]
    a = [
        [inner(grad(u), grad(v)) * dx, -inner(p, div(v)) * dx],
        [-inner(div(u), q) * dx, -inner(p, q) * dx],
    ]
    L = [inner(grad(pressure) - div(grad(exact)), v) * dx, -inner(pressure, q) * dx]
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, V)]
    problem = m.problem(a, L, data.boundary, bcs, kind=kind)
    uh, ph = problem.solve()
    assert max(m.nodal_error(uh, exact), m.nodal_error(ph, pressure)) < 1e-9

    a, L = pefem.form([a, L], boundary=data.boundary, bcs=bcs)
    A = petsc.assemble_matrix(a, bcs, kind=kind)
    A.assemble()
    b = petsc.assemble_vector(L, kind=kind)
    petsc.apply_lifting(b, a, [bcs, []])
    petsc.set_bc(b, [bcs, []])
    residual = b.duplicate()
    A.mult(problem.x, residual)
    assert (residual - b).norm() < 1e-9 * b.norm()


def nonlinear_diffusion(data):
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    exact = m.polynomial(ufl.SpatialCoordinate(data.mesh), 2)

    def flux(w):
        return (1 + 0.1 * dot(grad(w), grad(w))) * grad(w)

    F = (inner(flux(u), grad(v)) + inner(div(flux(exact)), v)) * dx
    return u, F, exact


def test_a_newton_loop_converges_quadratically():
    data = s.part("plate")
    u, F, exact = nonlinear_diffusion(data)
    V = u.function_space
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, V, states=[u])]
    F, J = pefem.form([F, ufl.derivative(F, u)], boundary=data.boundary, bcs=bcs)
    u.x.array[:] = 0.9 * m.interpolant(V, exact).x.array
    errors = []
    for _ in range(9):
        A = petsc.assemble_matrix(J, bcs)
        A.assemble()
        b = petsc.assemble_vector(F)
        petsc.apply_lifting(b, [J], [bcs], x0=[u.x.petsc_vec], alpha=-1)
        petsc.set_bc(b, bcs, u.x.petsc_vec, -1)
        u.x.array[:] -= solve(A, b, fem.Function(V), "cholesky").x.array
        errors.append(m.nodal_error(u, exact))
    first = next(i for i, error in enumerate(errors) if error < 1e-4)
    assert errors[first + 2] < 1e-11


def test_an_increment_from_a_state_that_is_not_in_the_load():
    """With ``x0``, the unknown's boundary value is ``g − x0``."""
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    before = m.interpolant(V, x[0] ** 2)
    bcs = [
        pefem.dirichletbc(
            x[0] ** 2 + x[0] * x[1], data.boundary.outer_facets, V, states={before: x[0] ** 2}
        )
    ]
    a = pefem.form(inner(grad(u), grad(v)) * dx, boundary=data.boundary)
    A = petsc.assemble_matrix(a, bcs)
    A.assemble()
    b = petsc.create_vector(V)
    petsc.apply_lifting(b, [a], [bcs], x0=[before.x.petsc_vec])
    petsc.set_bc(b, bcs, before.x.petsc_vec)
    assert m.nodal_error(solve(A, b, fem.Function(V), "cholesky"), x[0] * x[1]) < 1e-11


@pytest.mark.parametrize("name", ["plate", "dimple"])
def test_enforce_meets_strong_and_weak_conditions(name):
    data = s.part(name)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u = fem.Function(V)
    pefem.enforce(u, [pefem.dirichletbc(2.0, data.boundary.outer_facets, V)], data.boundary)
    area = pefem.integrate(1 * ds(data.mesh), data.boundary)
    assert np.isclose(pefem.integrate(u * ds, data.boundary), 2 * area, rtol=2e-3)


def test_a_wrong_sequence_is_refused():
    data = s.part("plate")
    a, L, bcs, _ = s.manufactured(data, 2, "poisson", "dirichlet")
    a, declared = pefem.form([a, L], boundary=data.boundary, bcs=bcs)
    with pytest.raises(ValueError, match="apply_lifting"):
        petsc.set_bc(petsc.assemble_vector(declared), bcs)
    b = petsc.assemble_vector(pefem.form(L, boundary=data.boundary))
    petsc.apply_lifting(b, [a], [bcs])
    with pytest.raises(ValueError, match="bcs=bcs"):
        petsc.set_bc(b, bcs)
    V = bcs[0].function_space
    u = fem.Function(V)
    with pytest.raises(ValueError, match="not compiled with a condition"):
        petsc.assemble_matrix(a, [pefem.dirichletbc(0.0, data.faces(hole=True), V)])
    with pytest.raises(ValueError, match="enforce"):
        petsc.set_bc(u.x.petsc_vec, bcs)


def test_a_matrix_product_without_the_conditions_is_warned_of():
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u = m.interpolant(V, ufl.SpatialCoordinate(data.mesh)[0])
    k = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    k = pefem.form(k, boundary=data.boundary)
    b = petsc.assemble_matrix(k) @ u.x.petsc_vec
    with pytest.raises(ValueError, match="apply_lifting"):
        petsc.set_bc(b, [pefem.dirichletbc(1.0, data.faces(hole=True), V)])
    with pytest.warns(pefem.AccuracyWarning, match="without the conditions"):
        petsc.set_bc(b, [pefem.dirichletbc(0.0, data.faces(hole=True), V)])
