"""Other elements, subdomains and kinds of known function, in the symmetric form."""

import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element, real_element
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.meshes import domains

MINI = enriched_element([element("Lagrange", "triangle", 1), element("Bubble", "triangle", 3)])
PAIRS = {
    "MINI": (blocked_element(MINI, shape=(2,)), element("Lagrange", "triangle", 1)),
    "P2-P0": (element("Lagrange", "triangle", 2, shape=(2,)), element("DG", "triangle", 0)),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_other_pairs_for_stokes_flow(pair):
    data = s.part("plate")
    W = fem.functionspace(data.mesh, mixed_element(list(PAIRS[pair])))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    exact = ufl.as_vector([x[0] + 2 * x[1], 1 - x[1]])
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = inner(dot(grad(exact), n) - 3 * n, v) * ds
    bcs = [pefem.dirichletbc(exact, data.faces() - data.faces(x=1), W.sub(0))]
    w = m.problem(a, L, data.boundary, bcs).solve()
    assert s.distance(w.sub(0), exact, data.boundary) < 1e-10
    assert s.distance(w.sub(1), 3, data.boundary) < 1e-9


def test_a_real_element_fixes_the_mean_on_the_true_domain():
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    R = fem.functionspace(data.mesh, real_element("triangle", ()))
    u, v, c, d = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(R),
        ufl.TestFunction(R),
    )
    exact = m.polynomial(ufl.SpatialCoordinate(data.mesh), 2)
    a = [[inner(grad(u), grad(v)) * dx, inner(c, v) * dx], [inner(u, d) * dx, None]]
    flux = inner(dot(grad(exact), ufl.FacetNormal(data.mesh)), v) * ds
    L = [flux - inner(div(grad(exact)), v) * dx, inner(exact, d) * dx]
    uh, _ = m.problem(a, L, data.boundary, kind="mpi").solve()
    assert m.nodal_error(uh, exact) < 1e-10


def test_two_materials_with_a_flat_interface_that_is_not_cut():
    """The walls at the ends of the interface lie between the two materials."""

    def build(occ):
        halves = [occ.addRectangle(x, -1, 0, 1, 2) for x in (-1, 0)]
        occ.cut([(2, half) for half in halves], [(2, occ.addDisk(0.1, 0, 0, 0.5, 0.5))])
        occ.removeAllDuplicates()

    data = pefem.symmetrize(domains.meshed(build, 0.3).boundary)
    msh = data.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    side = 1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0)
    dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, cells, side.astype(np.int32)))
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact = ufl.conditional(ufl.lt(ufl.real(x[0]), 0), 10, 1) * x[0] * (1 + x[1]) + x[1]
    a = inner(grad(u), grad(v)) * dx(1) + 10 * inner(grad(u), grad(v)) * dx(2)
    L = inner(m.constant(msh, 0), v) * dx
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, V)]
    assert m.nodal_error(m.problem(a, L, data.boundary, bcs).solve(), exact) < 1e-10


@pytest.mark.parametrize("held_in", ["whole", "part", "own space"])
def test_a_state_of_a_mixed_problem(held_in):
    """``a(w − old, ·) = 0`` gives ``old`` back only if both have the same terms."""
    data = s.part("plate")
    velocity = element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(data.mesh, mixed_element([velocity, element("Lagrange", "triangle", 1)]))
    state = fem.Function(fem.functionspace(data.mesh, velocity) if held_in == "own space" else W)
    part = state if held_in == "own space" else state.sub(0)
    part.interpolate(lambda x: np.sin(3 * x[:2]))
    old = ufl.split(state)[0] if held_in == "whole" else part
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    F = (inner(m.stress(u - old), grad(v)) + inner(u - old, v) + inner(p, q)) * dx
    bcs = [pefem.slipbc(0.3, data.faces(hole=True), W.sub(0), states=[state])]
    w = m.problem(*ufl.system(F), data.boundary, bcs).solve()
    assert s.distance(w.sub(0), part, data.boundary) < 1e-11


def test_a_condition_of_dolfinx_on_a_flat_face():
    data = s.part("dimple")
    a, L, _, exact = s.manufactured(data, 2, "poisson", "natural", s.polynomials(2))
    V = a.arguments()[0].ufl_function_space()
    facets = domains.facets_where(data.mesh, lambda x: np.isclose(x[0], 0))
    bcs = [m.strong_bc(exact, facets, V), pefem.dirichletbc(exact, data.faces(kind="sphere"), V)]
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT)
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert s.asymmetry(problem.A) < 1e-14


def test_an_axisymmetric_sphere_that_slides_on_its_axis():
    """Lamé's thick sphere with a prescribed expansion of its bore."""

    def build(occ):
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
        occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 3, 3))])

    data = pefem.symmetrize(domains.meshed(build, 0.2).boundary)
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)

    def strain(u):
        g = grad(u)
        rows = [[g[0, 0], g[0, 1], 0], [g[1, 0], g[1, 1], 0], [0, 0, u[0] / x[0]]]
        return ufl.sym(ufl.as_tensor(rows))

    exact = x * (1 / 4 + 1 / dot(x, x) ** 1.5)  # free at r = 2, for λ = 0
    mirrors = pefem.slipbc(0.0, data.faces(x=0) | data.faces(y=0), V)
    bcs = [mirrors, pefem.slipbc(-1.25, data.faces(radius=1), V)]
    a, L = inner(strain(u), strain(v)) * x[0] * dx, inner(fem.Function(V), v) * dx
    uh = m.problem(a, L, data.boundary, bcs).solve()
    best = s.distance(m.interpolant(V, exact), exact, data.boundary)
    assert s.distance(uh, exact, data.boundary) < 1.5 * best


def test_convection_with_complex_coefficients_and_a_streamline_term():
    data = s.part("bend")
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    c = m.constant(data.mesh, 1 + 0.5j if np.dtype(default_scalar_type).kind == "c" else 1.5)
    wind = ufl.as_vector([-x[1], x[0], 1])
    exact = c * m.polynomial(x, 2)

    def residual(w):
        return dot(wind, grad(w)) - c * div(grad(w))

    a = (c * inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), v)) * dx
    a += 0.02 * inner(residual(u), dot(wind, grad(v))) * dx
    L = inner(residual(exact), v + 0.02 * dot(wind, grad(v))) * dx
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, V)]
    assert m.nodal_error(m.problem(a, L, data.boundary, bcs).solve(), exact) < 1e-10
