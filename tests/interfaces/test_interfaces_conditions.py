"""Conditions on an interface, and the sequences of free functions on a cut mesh."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.materials import by_region, interpolant, measures
from tests.support.meshes.regions import INCLUSION, INTERFACE, MATRIX, RADIUS, split_inclusion

SIDES = ["both", "inside", "outside"]


@pytest.fixture
def data():
    return split_inclusion(2, 0.2)


def facets_of(data, sides):
    both = data.facet_tags.find(INTERFACE)
    cells = data.cell_tags.find(INCLUSION)
    inside = np.intersect1d(both, mesh.compute_incident_entities(data.mesh.topology, cells, 2, 1))
    return {"both": both, "inside": inside, "outside": np.setdiff1d(both, inside)}[sides]


def scalars(data):
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)


@pytest.mark.quick
@pytest.mark.parametrize("sides", SIDES)
def test_the_reaction_of_an_electrode_is_the_flux_into_both_sides(data, sides):
    V, u, v, x = scalars(data)
    g = interpolant(data, V, {MATRIX: x[0], INCLUSION: x[0] + dot(x, x) - RADIUS**2})
    facets, dS = facets_of(data, sides), measures(data)[2]
    L = -inner(div(grad(g)), v) * dx + inner(5, v("+")) * dS(INTERFACE)
    bcs = [pefem.dirichletbc(g, on, V) for on in (data.boundary.outer_facets, facets)]
    problem = m.problem(inner(grad(u), grad(v)) * dx, L, data.boundary, bcs)
    assert by_hand.difference(problem.solve(), g) < 1e-11
    assert problem.reaction(facets) == pytest.approx(4 * np.pi * RADIUS**2, rel=1e-10)


@pytest.mark.parametrize(("sides", "kind"), [("both", None), ("inside", "baij"), ("outside", None)])
def test_slip_on_an_interface_has_the_normal_of_the_lower_region(data, sides, kind):
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, v, dS = ufl.TrialFunction(V), ufl.TestFunction(V), measures(data)[2]
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    outside = ufl.as_vector([1 + x[1], x[0] * x[1]])
    inside = outside + ufl.as_vector([1, 2]) * (dot(x, x) - RADIUS**2)
    g = interpolant(data, V, {MATRIX: outside, INCLUSION: inside})
    kappa = by_region(data, {MATRIX: 1, INCLUSION: 7})
    # The load has a normal part too much, which the condition takes up.
    load = ufl.jump(kappa * grad(g), n) + (1 + x[0]) * x
    L = -inner(kappa * div(grad(g)), v) * dx + inner(load, v("+")) * dS(INTERFACE)
    bcs = [
        pefem.dirichletbc(g, data.boundary.outer_facets, V),
        pefem.slipbc(dot(g, n), facets_of(data, sides), V),
    ]
    a = inner(kappa * grad(u), grad(v)) * dx
    assert by_hand.difference(m.problem(a, L, data.boundary, bcs, kind=kind).solve(), g) < 1e-11
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), g) < 1e-11


@pytest.mark.parametrize("closed", [True, False])
def test_the_pressure_behind_a_constrained_interface_has_a_level_of_its_own(data, closed):
    cell = data.mesh.basix_cell()
    elements = [element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)]
    W, x = fem.functionspace(data.mesh, mixed_element(elements)), ufl.SpatialCoordinate(data.mesh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    constrained = [facets_of(data, "both"), *[data.boundary.outer_facets] * closed]
    bcs = [pefem.dirichletbc(np.zeros(2), facets, W.sub(0)) for facets in constrained]
    weight = inner(by_region(data, {INCLUSION: 1}), v[0]) * dx
    pressure = m.problem(a, weight, data.boundary, bcs).solve().sub(1)
    misfit = (pressure - x[0]) * measures(data)[0](INCLUSION)
    assert abs(pefem.integrate(misfit, data.boundary)) < 0.05  # of order one, and not 1e8
    slope = pefem.evaluate(grad(pressure), [[0.1, 0.2]], data.boundary)
    np.testing.assert_allclose(slope, [[1, 0]], atol=1e-8)


def hot_inclusion(data, V):
    u = fem.Function(V)
    u.interpolate(lambda x: 1 + 0 * x[0], data.cell_tags.find(INCLUSION))
    u.x.scatter_forward()
    return u


def test_a_product_with_a_state_that_has_a_jump(data):
    V, u, v, _ = scalars(data)
    old, bcs = hot_inclusion(data, V), [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)]
    a = (inner(u, v) + 1e-3 * inner(grad(u), grad(v))) * dx
    step, mass = pefem.form([a, inner(u, v) * dx], boundary=data.boundary)
    b = petsc.create_vector(V)
    by_hand.matrix(mass).mult(old.x.petsc_vec, b)
    petsc.set_bc(b, bcs)
    expected = m.problem(a, inner(old, v) * dx, data.boundary, bcs).solve()
    found = by_hand.solved(by_hand.lu(by_hand.matrix(step, bcs)), b, V)
    assert by_hand.difference(found, expected) < 1e-11


def test_set_bc_leaves_the_jump_of_a_state_alone(data):
    V, _, v, _ = scalars(data)
    state, bcs = hot_inclusion(data, V), [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)]
    _form_with_it = pefem.form(inner(state, v) * dx, boundary=data.boundary)
    petsc.set_bc(state.x.petsc_vec, bcs)
    state.x.scatter_forward()
    assert by_hand.difference(state, hot_inclusion(data, V)) < 1e-13


def test_a_residual_finds_its_jacobian_among_other_forms_or_asks_for_it(data):
    V, u, v, _ = scalars(data)
    w = hot_inclusion(data, V)
    F = (inner(grad(w), grad(v)) + inner(w - 2, v)) * dx
    forms = [F, ufl.derivative(F, w), 1e3 * inner(u, v) * dx]
    F, J, other = pefem.form(forms, boundary=data.boundary)
    A, _ = by_hand.matrix(J), by_hand.matrix(other)
    b = petsc.assemble_vector(F)
    petsc.set_bc(b, [], w.x.petsc_vec, -1.0)
    assert m.largest(w.x.array - by_hand.solved(by_hand.lu(A), b, V).x.array - 2) < 1e-10
    _again = pefem.form(forms[1], boundary=data.boundary)
    with pytest.raises(ValueError, match="cannot tell which bilinear form"):
        petsc.set_bc(petsc.assemble_vector(F), [], w.x.petsc_vec, -1.0)


def test_coefficients_may_shrink_between_assemblies(data):
    V, u, v, x = scalars(data)
    kappa, w, exact = m.constant(data.mesh, 1), fem.Function(V), m.interpolant(V, x[0] * x[1])
    bcs = [pefem.dirichletbc(x[0] * x[1], data.boundary.outer_facets, V)]
    a = pefem.form(kappa * inner(grad(u), grad(v)) * dx, boundary=data.boundary)
    newton = pefem.NonlinearProblem(
        kappa * inner(grad(w), grad(v)) * dx,
        w,
        boundary=data.boundary,
        bcs=bcs,
        petsc_options_prefix="k_",
    )
    for kappa.value in (1, 1e-12):
        w.x.array[:], b = 0, petsc.create_vector(V)
        found = by_hand.solved(by_hand.lu(by_hand.matrix(a, bcs)), by_hand.finish(b, a, bcs), V)
        assert by_hand.difference(found, exact) < 1e-11
        assert by_hand.difference(newton.solve(), exact) < 1e-11
