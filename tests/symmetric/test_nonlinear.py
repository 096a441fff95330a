"""Newton's method in the symmetric form."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem
from pytest import approx
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import materials
from tests.support import symmetric as s
from tests.support.meshes import domains, regions

pytestmark = pytest.mark.skipif(
    np.dtype(default_scalar_type).kind == "c", reason="the forms are not holomorphic"
)


def problem(F, u, data, bcs=(), **options):
    return pefem.NonlinearProblem(
        F, u, bcs=bcs, boundary=data.boundary, petsc_options_prefix="n_", petsc_options=options
    )


def neo_hooke(u):
    F = ufl.Identity(len(u)) + grad(u)
    return F - ufl.inv(F).T + 2 * ufl.ln(ufl.det(F)) * ufl.inv(F).T


def hyperelastic(data, kind):
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (data.mesh.geometry.dim,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    exact = 0.15 * s.polynomials(2)[1](ufl.SpatialCoordinate(data.mesh))
    P = neo_hooke(exact)
    F = (inner(neo_hooke(u), grad(v)) + inner(div(P), v)) * dx(degree=8)
    F += inner((1 + dot(u, u)) * u - (1 + dot(exact, exact)) * exact, v) * ds
    F -= inner(dot(P, ufl.FacetNormal(data.mesh)), v) * ds(degree=10)
    return problem(F, u, data, s.conditions(kind, exact, data.boundary.outer_facets, V)), exact


@pytest.mark.quick
@pytest.mark.parametrize(("name", "kind"), [("plate", "slip"), ("bend", "dirichlet")])
def test_a_neo_hookean_solid_from_a_guess_that_violates_the_conditions(name, kind):
    posed, exact = hyperelastic(s.part(name), kind)
    assert m.nodal_error(posed.solve(), exact) < 1e-7
    assert posed.solver.getIterationNumber() < 7
    assert s.asymmetry(posed.A) < 1e-13
    assert m.nodal_error(posed.solve(), exact) < 1e-7


def assert_exact_jacobian(posed, size):
    """Compare it with central differences of the residual, in an unconstrained direction."""
    snes, x = posed.solver, posed.x.copy()
    direction, ahead, behind = x.duplicate(), x.duplicate(), x.duplicate()
    direction.array[:] = size * np.random.default_rng(1).standard_normal(len(x.array))
    snes.computeJacobian(x, posed.A)
    posed.A.mult(direction, ahead)
    diagonal = posed.A.getDiagonal()
    direction.array[np.isclose(ahead.array, diagonal.array * direction.array, 1e-13, 0)] = 0
    snes.computeFunction(x + direction, ahead)
    snes.computeFunction(x - direction, behind)
    expected = posed.A @ direction
    assert ((ahead - behind) / 2 - expected).norm() < 1e-7 * expected.norm()


def test_the_jacobian_is_exact_on_walls_and_weak_faces():
    posed, _ = hyperelastic(s.part("dimple"), "slip")
    posed.solve()
    assert_exact_jacobian(posed, 1e-8)


def test_the_jacobian_is_exact_on_an_interface():
    data = pefem.symmetrize(regions.split_inclusion(2, 0.2).boundary)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    kappa = materials.by_region(data, {1: 1, 2: 100}) * (1 + dot(grad(u), grad(u)))
    F = inner(kappa * grad(u), grad(v)) * dx
    F += inner(u("-") ** 3, ufl.avg(v)) * materials.measures(data)[2](regions.INTERFACE)
    posed = problem(F, u, data, [pefem.dirichletbc(1 + x[0], data.boundary.outer_facets, V)])
    posed.solve()
    assert_exact_jacobian(posed, 1e-7)


@pytest.mark.parametrize("face", ["flat", "curved"])
def test_a_load_step_of_several_cell_sizes(face):
    """Setting the boundary dofs alone would invert their cells."""
    data = s.part("plate", 0.12)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    moved = data.faces(x=1) if face == "flat" else data.faces(hole=True)
    pull = m.constant(data.mesh, [0.0, 0.0])
    bcs = [pefem.dirichletbc(0.0, data.faces(x=-1), V), pefem.dirichletbc(pull, moved, V)]
    posed = problem(inner(neo_hooke(u), grad(v)) * dx(degree=4), u, data, bcs)
    for distance in 0.2, 0.4:
        pull.value = distance, 0
        posed.solve()
    length = pefem.integrate(1 * moved.ds, data.boundary)
    assert pefem.integrate(u[0] * moved.ds, data.boundary) / length == approx(0.4, rel=1e-3)
    assert posed.reaction(moved) == approx(-posed.reaction(data.faces(x=-1)), abs=1e-9)


def test_enclosed_couette_flow_with_convection():
    """The pressure is fixed only up to a constant, and all walls are weak."""
    data = pefem.symmetrize(domains.annulus(0.3).boundary)
    pair = [element("Lagrange", "triangle", 3, shape=(2,)), element("Lagrange", "triangle", 2)]
    W = fem.functionspace(data.mesh, mixed_element(pair))
    w, (v, q), x = fem.Function(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(data.mesh)
    u, p = ufl.split(w)
    exact = ufl.as_vector([-x[1], x[0]]) * (4 / dot(x, x) - 1) / 3
    F = inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - div(u) * q
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, W.sub(0))]
    problem(F * dx, w, data, bcs).solve()
    best = m.interpolant(fem.functionspace(data.mesh, pair[0]), exact)
    assert s.distance(w.sub(0), exact, data.boundary) < 1.5 * s.distance(best, exact, data.boundary)
