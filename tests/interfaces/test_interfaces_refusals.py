"""Mistakes that a cut mesh invites."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import by_hand, materials
from tests.support import manufactured as m
from tests.support.materials import measures
from tests.support.meshes import domains
from tests.support.meshes.regions import INTERFACE, RADIUS, inclusion, round_shape, split_inclusion


@pytest.fixture
def data():
    return split_inclusion(2, 0.1)


def laplace(data, k=2):
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, inner(grad(u), grad(v)) * dx, inner(1, v) * dx


def theirs(facets, V):
    return fem.dirichletbc(m.constant(V.mesh, 0), fem.locate_dofs_topological(V, 1, facets), V)


def ours(facets, V):
    return pefem.dirichletbc(0.0, facets, V)


@pytest.mark.quick
@pytest.mark.parametrize("condition", [ours, theirs])
def test_a_condition_on_all_exterior_facets(data, condition):
    V, a, L = laplace(data)
    bcs = [condition(domains.exterior(data.mesh), V)]
    with pytest.raises(ValueError, match="outer_facets"):
        m.problem(a, L, data.boundary, bcs)
    with pytest.raises(ValueError, match="outer_facets"):
        by_hand.solve(a, L, data.boundary, bcs)


def test_the_remedy_works_with_either_kind_of_condition(data):
    V, a, L = laplace(data)
    expected = m.problem(a, L, data.boundary, [ours(data.boundary.outer_facets, V)]).solve()
    bcs = [theirs(data.boundary.outer_facets, V)]
    assert by_hand.difference(m.problem(a, L, data.boundary, bcs).solve(), expected) < 1e-11
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), expected) < 1e-11


def test_dolfinx_may_hold_a_whole_region_but_that_holds_its_neighbours_too():
    data = materials.split_crossing(2)
    V, a, _ = laplace(data, 1)
    cells = np.concatenate([data.cell_tags.find(3), data.cell_tags.find(4)])
    data.mesh.topology.create_connectivity(2, 2)
    dofs = fem.locate_dofs_topological(V, 2, np.sort(cells))
    bcs = [fem.dirichletbc(m.constant(data.mesh, 2), dofs, V)]
    with pytest.warns(pefem.AccuracyWarning, match="fixes one side"):
        problem = m.problem(a, None, data.boundary, bcs)
    assert m.largest(problem.solve().x.array - 2) < 1e-12


def test_measures_that_miss_the_interface(data):
    (_, ds, dS), (V, _, _) = measures(data), laplace(data)
    with pytest.raises(ValueError, match=r"marks an interface.*dS\(2\)"):
        pefem.integrate(1 * ds(INTERFACE), data.boundary)
    with pytest.raises(ValueError, match=r"Unknown tag 1 in dS"):
        pefem.integrate(1 * dS(1), data.boundary)
    with pytest.raises(ValueError, match="cannot be listed"):
        pefem.integrate(1 * dS(3, subdomain_data=[(3, np.zeros(0, np.int32))]), data.boundary)
    with pytest.raises(ValueError, match="must be restricted"):
        pefem.form(inner(1, ufl.TestFunction(V)) * dS(INTERFACE), boundary=data.boundary)


def test_a_new_boundary_on_a_cut_mesh_would_be_a_crack(data):
    with pytest.warns(pefem.AccuracyWarning, match="open cracks"):
        pefem.TrueBoundary(data.mesh, {INTERFACE: round_shape(2, RADIUS)}, data.facet_tags)


def test_a_matrix_without_room_across_the_cut(data):
    _, a, L = laplace(data)
    with pytest.raises(NotImplementedError, match='kind "is"'):
        m.problem(a, L, data.boundary, kind="is")


def pressure_forms(data):
    V, Q = (fem.functionspace(data.mesh, e) for e in [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    u, p, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    return inner(div(u), q) * dx, inner(p, q) * dx, inner(grad(p), grad(q)) * dx


def test_a_pressure_that_was_assembled_with_a_jump_cannot_get_a_flux(data):
    divergence, _, laplacian = pressure_forms(data)
    by_hand.matrix(pefem.form(divergence, boundary=data.boundary))
    with pytest.raises(ValueError, match=r"V\.clone"):
        pefem.form(laplacian, boundary=data.boundary)


def test_one_that_was_assembled_without_cannot_get_the_jump(data):
    divergence, mass, _ = pressure_forms(data)
    by_hand.matrix(pefem.form(mass, boundary=data.boundary))
    with pytest.warns(pefem.AccuracyWarning, match="Compile all forms before"):
        pefem.form(divergence, boundary=data.boundary)


def test_what_was_made_before_the_cut(data):
    old = inclusion(2, 0.1)
    (V, _, _), (W, a, L) = laplace(data), laplace(old)
    mistakes = [
        lambda: m.problem(a, L, data.boundary),
        lambda: ours(old.boundary.outer_facets, V),
        lambda: pefem.evaluate(fem.Function(W), [[0, 0, 0]], data.boundary),
        lambda: pefem.evaluate(fem.Function(V), [[0, 0, 0]], old.boundary),
        lambda: pefem.integrate(1 * dx(old.mesh), data.boundary),
        lambda: pefem.integrate(fem.Function(W) * dx(data.mesh), data.boundary),
        lambda: pefem.integrate(1 * measures(old)[0](1, domain=data.mesh), data.boundary),
        lambda: pefem.split_regions(data.boundary, old.cell_tags),
    ]
    for mistake in mistakes:
        with pytest.raises(ValueError, match=r"split_regions .* its result"):
            mistake()


RESISTANCES = {
    "jumps": lambda u, v, n: inner(ufl.jump(u), ufl.jump(v)),
    "with normals": lambda u, v, n: inner(ufl.jump(u, n), ufl.jump(v, n)),
    "side by side": lambda u, v, n: inner(u("-") - u("+"), v("-")) + inner(ufl.jump(u), v("+")),
}


@pytest.mark.parametrize("term", RESISTANCES)
def test_a_contact_resistance_has_no_effect(data, term):
    V, a, L = laplace(data, 1)
    (v, u), n, dS = a.arguments(), ufl.FacetNormal(data.mesh), measures(data)[2]
    a += RESISTANCES[term](u, v, n) * dS(INTERFACE)
    bcs = [ours(data.boundary.outer_facets, V)]
    with pytest.warns(pefem.AccuracyWarning, match=r"dS\(2\) contains the jump"):
        m.problem(a, L, data.boundary, bcs).solve()
    fresh = pefem.split_regions(data.boundary, data.cell_tags)  # free functions warn only once
    V, a, _ = laplace(fresh, 1)
    (v, u), n, dS = a.arguments(), ufl.FacetNormal(fresh.mesh), measures(fresh)[2]
    a += RESISTANCES[term](u, v, n) * dS(INTERFACE)
    with pytest.warns(pefem.AccuracyWarning, match="contains the jump"):
        by_hand.matrix(pefem.form(a, boundary=fresh.boundary))


def test_jumps_of_a_pressure_and_of_gradients_get_no_warning(data):
    cell, dS = data.mesh.basix_cell(), measures(data)[2](INTERFACE)
    parts = [element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)]
    W = fem.functionspace(data.mesh, mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) + inner(div(u), q)) * dx
    a += inner(ufl.jump(p), ufl.jump(q)) * dS + inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * dS
    m.problem(a, inner(1, q) * dx, data.boundary).assemble_vector()
    a += inner(ufl.jump(u), ufl.jump(v)) * dS
    with pytest.warns(pefem.AccuracyWarning, match="contains the jump"):
        m.problem(a, inner(1, q) * dx, data.boundary).assemble_vector()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_conditional_that_switches_on_the_interface(dim):
    data = split_inclusion(dim, 0.4)
    (V, a, _), x = laplace(data, 1), ufl.real(ufl.SpatialCoordinate(data.mesh))

    def assemble(condition):
        L = inner(ufl.conditional(condition, 1.0, 0.0), ufl.TestFunction(V)) * dx
        m.problem(a, L, data.boundary).assemble_vector()

    assemble(x[0] < 2)
    with pytest.warns(pefem.AccuracyWarning, match="conditional .* switches on the interface"):
        assemble(ufl.real(ufl.dot(x, x)) < RADIUS**2)


def test_a_functional_with_such_a_conditional(data):
    x = ufl.SpatialCoordinate(data.mesh)
    area = ufl.conditional(ufl.real(ufl.dot(x, x)) < RADIUS**2, 1.0, 0.0) * dx
    with pytest.warns(pefem.AccuracyWarning, match="switches on the interface"):
        pefem.integrate(area, data.boundary)
    with pytest.warns(pefem.AccuracyWarning, match="switches on the interface"):
        pefem.assemble_scalar(pefem.form(area, boundary=data.boundary))
