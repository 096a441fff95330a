"""Rules that are inexact on purpose, measures with unusual tags, and thin plates."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner, sym

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def all_cells(msh):
    return np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)


def cavity(data, natural, wall, reduced):
    """A pressurised cavity in a nearly incompressible solid. Returns the L2 error."""
    msh, dim = data.mesh, data.mesh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    x, n, (u, v) = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), arguments(V)
    exact = x / dot(x, x) ** (dim / 2)
    a = 2 * inner(sym(grad(u)), grad(v)) * dx
    a += 1e5 * inner(div(u), div(v)) * (dx(degree=1) if reduced else dx)
    L, bore = inner(2 * sym(grad(exact)) * n, v) * ds, data.facet_tags.find(domains.INNER)
    bcs = [pefem.dirichletbc(exact, bore, V)]
    if wall == "slip":
        half = domains.facets_where(msh, lambda x: x[0] > 1.2)
        bcs.append(pefem.slipbc(dot(exact, n), half, V))
    return m.l2_error(m.problem(a, L, data.boundary, bcs, natural=natural).solve(), exact)


@pytest.mark.quick
@pytest.mark.parametrize("wall", ["free", "slip"])
@pytest.mark.parametrize("natural", m.NATURAL)
def test_reduced_integration_unlocks(natural, wall):
    data = domains.annulus(0.15)
    error = cavity(data, natural, wall, reduced=True)
    assert error < (4e-4 if natural == "conservative" else 2e-3)
    assert error < cavity(data, "conservative", wall, reduced=False)


def test_reduced_integration_unlocks_in_3d():
    data = domains.shell(0.5)
    assert cavity(data, "conservative", "free", True) < cavity(data, "conservative", "free", False)


@pytest.mark.filterwarnings("ignore:Time stepping may be unstable")
@pytest.mark.parametrize("dim", [2, 3])
def test_a_flux_that_the_rule_resolves_stays_exact(dim):
    """A quadratic's flux is linear, so degree 2 is enough for it, but not for cubic elements."""
    boundary = domains.boundary_layers(0.3, dim)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3))
    x, n, (u, v) = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh), arguments(V)
    exact = m.polynomial(x, 2)
    a = inner(grad(u), grad(v)) * dx(degree=3) + inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    L = inner(exact - 2 * div(grad(exact)), v) * dx + inner(2 * dot(grad(exact), n), v) * ds
    assert m.nodal_error(m.problem(a, L, boundary).solve(), exact) < 1e-9


def lumped_quadratics(msh):
    """Quadratics with a bubble, and the rule of degree 3 at their seven nodes."""
    parts = element("Lagrange", "triangle", 2), element("Bubble", "triangle", 3)
    V = fem.functionspace(msh, enriched_element(parts))
    weights = np.array([3] * 3 + [8] * 3 + [27]) / 120
    rule = {"quadrature_points": V.element.interpolation_points, "quadrature_weights": weights}
    return V, dx(metadata=rule | {"quadrature_rule": "custom"})


@pytest.mark.parametrize("case", ["disk", "ball", "layers", "quadratic"])
def test_a_lumped_mass_is_diagonal_and_has_the_true_volume(case):
    boundary, volume = {
        "ball": (domains.ball(0.7).boundary, 4 * np.pi / 3),
        "layers": (domains.boundary_layers(0.4), None),
    }.get(case, (domains.disk(0.4).boundary, np.pi))
    msh = boundary.mesh
    V, measure = fem.functionspace(msh, ("Lagrange", 1)), dx(scheme="vertex", degree=1)
    if case == "quadratic":
        V, measure = lumped_quadratics(msh)
    u, v = arguments(V)
    M = m.problem(inner(u, v) * measure, None, boundary).assemble_matrix()
    diagonal = M.getDiagonal()
    assert diagonal.min()[1] > 0 and M.norm() == pytest.approx(diagonal.norm(), rel=1e-13)
    assert diagonal.sum() == pytest.approx(volume or pefem.integrate(1 * dx(msh), boundary))
    load = m.problem(inner(u, v) * dx, inner(1.0, v) * measure, boundary).assemble_vector()
    assert (load - diagonal).norm() < 1e-13


def test_compiler_options_choose_no_rule_since_ffcx_ignores_them():
    msh = mesh.create_unit_square(COMM, 2, 2)
    (u, v), x = arguments(fem.functionspace(msh, ("Lagrange", 1))), ufl.SpatialCoordinate(msh)
    options = {"form_compiler_options": {"quadrature_degree": 1}}
    L = inner(x[0] ** 6, v) * ds + inner(x[1] ** 4, v) * dx
    b = m.problem(inner(u, v) * dx, L, m.flat(msh), **options).assemble_vector()
    assert b.sum() == pytest.approx(9 / 7 + 1 / 5)


def halves(msh, shuffled=False):
    """Cell tags: 1 below the x-axis and 2 above it."""
    cells = np.random.default_rng(0).permutation(all_cells(msh)) if shuffled else all_cells(msh)
    above = mesh.compute_midpoints(msh, msh.topology.dim, cells)[:, 1] > 0
    return mesh.meshtags(msh, msh.topology.dim, cells, 1 + above.astype(np.int32))


@pytest.mark.parametrize("second", ["untagged", "other tags", "shuffled", "listed"])
def test_measures_with_different_tags(second):
    boundary = domains.boundary_layers(0.1)
    msh, tags = boundary.mesh, halves(boundary.mesh)
    data = {
        "untagged": None,
        "other tags": halves(msh),
        "shuffled": halves(msh, True),
        "listed": [(2, tags.find(2))],
    }[second]
    (u, v), x = arguments(fem.functionspace(msh, ("Lagrange", 2))), ufl.SpatialCoordinate(msh)
    a = inner(u, v) * dx(1, subdomain_data=tags) + inner(x[0] * u, v) * dx
    a += (10 + x[0]) * inner(u, v) * dx(2, subdomain_data=data)
    area = np.pi * (m.largest(np.linalg.norm(msh.geometry.x, axis=1)) ** 2 - 1)
    assert m.problem(a, None, boundary).assemble_matrix().getRowSum().sum() == pytest.approx(
        5.5 * area
    )


def test_facet_tags_in_any_order():
    data = domains.annulus(0.4)
    order = np.random.default_rng(0).permutation(len(data.facet_tags.indices))
    tags = mesh.meshtags(
        data.mesh, 1, data.facet_tags.indices[order], data.facet_tags.values[order]
    )
    boundary = pefem.TrueBoundary(data.mesh, {1: pefem.geometry.Circle((0, 0), 1)}, tags)
    bore = 1 * ds(domains.INNER, domain=data.mesh, subdomain_data=tags)
    assert pefem.integrate(bore, boundary) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("dim", [2, 3])
def test_ds_over_the_rim_of_a_subdomain(dim):
    """The rim of the upper half of a ring is curved outside and straight within the mesh."""
    boundary = domains.boundary_layers(0.1, dim)
    msh, upper = boundary.mesh, halves(boundary.mesh).find(2)
    facets = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[upper]
    on_axis = mesh.locate_entities(msh, dim - 1, lambda x: np.abs(x[1]) < 1e-12)
    cell, local = np.nonzero(np.isin(facets, np.union1d(on_axis, domains.exterior(msh))))
    pairs = np.column_stack([upper[cell], local]).astype(np.int32).ravel()
    rim = ds(1, domain=msh, subdomain_data=[(1, pairs)])
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    volume = pefem.integrate(1 * dx(msh), boundary) / 2
    assert pefem.integrate((x[1] + 1) * n[1] * rim, boundary) == pytest.approx(volume)
    u, v = arguments(fem.functionspace(msh, ("Lagrange", 2)))
    A = m.problem((x[1] + 1) * n[1] * inner(u, v) * rim, None, boundary).assemble_matrix()
    assert A.getRowSum().sum() == pytest.approx(volume)


def test_the_normal_derivative_of_a_tangential_component():
    """For a rigid rotation it is 1. Along the boundary, the curvature would be needed."""
    data = domains.disk(0.4)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    u = m.interpolant(fem.functionspace(data.mesh, ("Lagrange", 2, (2,))), ufl.perp(x))
    u_t = dot(u, ufl.perp(n))
    assert pefem.integrate(dot(grad(u_t), n) * ds, data.boundary) == pytest.approx(2 * np.pi)
    with pytest.raises(NotImplementedError, match="along the boundary"):
        pefem.integrate(dot(grad(dot(u, n)), ufl.perp(n)) * ds, data.boundary)


def plate_centre(thickness, clamped=False, plain=False):
    """The deflection of a round plate under a unit load, over that of Mindlin's theory."""
    data, nu = domains.disk(0.25), 0.3
    parts = element("Lagrange", "triangle", 3), element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(data.mesh, mixed_element(parts))
    (w, theta), (v, phi) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    shear = m.constant(data.mesh, 5 * (1 - nu) / thickness**2)
    a = (1 - nu) * inner(sym(grad(theta)), grad(phi)) + nu * inner(div(theta), div(phi))
    a += shear * inner(grad(w) - theta, grad(v) - phi)
    bc = pefem.dirichletbc(0.0, domains.exterior(data.mesh), W if clamped else W.sub(0))
    boundary = m.flat(data.mesh) if plain else data.boundary
    solution = m.problem(a * dx, inner(1.0, v) * dx, boundary, [bc]).solve()
    exact = (1 if clamped else (5 + nu) / (1 + nu)) / 64 + 1 / (4 * shear.value)
    return (pefem.evaluate(solution.sub(0), [[0, 0]], boundary).item() / exact).real


def test_plates_that_are_right_get_no_warning():
    assert plate_centre(0.03) == pytest.approx(1, abs=1e-3)
    assert plate_centre(1e-3, clamped=True) == pytest.approx(1, abs=2e-3)


def test_a_supported_plate_thinner_than_the_gap_gets_one():
    with pytest.warns(pefem.AccuracyWarning, match="plate is too thin"):
        assert plate_centre(1e-3) > 1.1
    assert plate_centre(1e-3, plain=True) < 0.9, "our test functions, as trial functions, lock"


@pytest.mark.parametrize("k", [2, 3])
def test_a_rule_that_is_exact_for_the_flux_changes_nothing_at_wide_gaps(k):
    boundary = domains.boundary_layers(0.6)
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    chosen, default = (
        m.problem(
            inner(grad(u), grad(v)) * rule + inner(u, v) * dx, inner(x[0], v) * ufl.ds, boundary
        )
        .solve()
        .x.array
        for rule in (dx(degree=2 * k - 2), dx)
    )
    assert m.largest(chosen - default) < 1e-10 * m.largest(default)
