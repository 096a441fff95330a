"""Coefficients on a submesh of cells or of facets, and on the parent of the problem's mesh."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from basix.ufl import quadrature_element
from dolfinx import fem, la, mesh
from ufl import div, dot, dS, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.filterwarnings("ignore:Time stepping may be unstable")


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def function(msh, element, expression):
    """The interpolant of ``expression(x)``."""
    return m.interpolant(fem.functionspace(msh, element), expression(ufl.SpatialCoordinate(msh)))


def cells_where(msh, marker):
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    return cells[marker(mesh.compute_midpoints(msh, msh.topology.dim, cells).T)]


def part(msh, dim, entities):
    """A submesh, its entity map, and the measure over it."""
    sub, entity_map = mesh.create_submesh(msh, dim, entities)[:2]
    tags = mesh.meshtags(msh, dim, entities, 1)
    measure = (dx if dim == msh.topology.dim else ds)(1, domain=msh, subdomain_data=tags)
    return sub, entity_map, measure


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("dim, gap", [(2, 0.1), (2, 0.5), (3, 0.4)])
def test_polynomials_on_a_submesh_of_cells_are_exact(dim, gap, natural):
    """One half has its own reaction, source and flux. They are stored on that half alone."""
    boundary = domains.boundary_layers(gap, dim)
    msh = boundary.mesh
    sub, entity_map, half = part(msh, dim, cells_where(msh, lambda x: x[1] > 0))
    walls = [domains.facets_where(msh, lambda x, s=s: s * x[1] > 0) for s in (1, -1)]
    upper, lower = (part(msh, dim - 1, wall)[2] for wall in walls)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    (u, v), exact = arguments(fem.functionspace(msh, ("Lagrange", 2))), m.polynomial(x, 2)
    c = function(sub, ("DG", 0), lambda x: ufl.conditional(x[0] > 0, 2.0, 3.0))
    g = function(sub, ("Lagrange", 2), lambda x: m.polynomial(x, 2))
    a = inner(grad(u), grad(v)) * dx + c * inner(u, v) * half
    L = inner(-div(grad(exact)), v) * dx + inner(c * g, v) * half
    L += inner(dot(grad(g), n), v) * upper + inner(dot(grad(exact), n), v) * lower
    problem = m.problem(a, L, boundary, natural=natural, entity_maps=[entity_map])
    assert m.nodal_error(problem.solve(), exact) < 1e-8
    uh = by_hand.solve(a, L, boundary, natural=natural, entity_maps=[entity_map])
    assert m.nodal_error(uh, exact) < 1e-8


def functional(M, boundary, entity_map):
    compiled = pefem.form(M, boundary=boundary, entity_maps=[entity_map])
    return boundary.mesh.comm.allreduce(pefem.assemble_scalar(compiled))


@pytest.mark.parametrize("dim", [2, 3])
def test_functionals_over_half_of_a_ball_and_of_its_surface(dim):
    boundary = domains.mapped_box(dim, 4)
    msh = boundary.mesh
    sub, entity_map, half = part(msh, dim, cells_where(msh, lambda x: x[0] > 0))
    f = function(sub, ("Lagrange", 1), lambda x: x[0])
    moment = {2: 2 / 3, 3: np.pi / 4}[dim]
    assert functional(f * half, boundary, entity_map) == pytest.approx(moment)
    sub, entity_map, cap = part(msh, dim - 1, domains.facets_where(msh, lambda x: x[0] > 0))
    g = fem.Function(fem.functionspace(sub, ("DG", 0)))
    g.x.array[:] = 3
    assert functional(g * cap, boundary, entity_map) == pytest.approx(3 * (dim - 1) * np.pi)


def test_a_nonlinear_problem_with_values_stored_on_a_submesh():
    """The reaction is the source of the true upper half."""
    boundary = domains.boundary_layers(0.4)
    msh = boundary.mesh
    sub, entity_map, half = part(msh, 2, cells_where(msh, lambda x: x[1] > 0))
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    source = function(sub, quadrature_element("triangle", degree=2), lambda x: x[1])
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - inner(source, v) * half
    wall = domains.facets_where(msh, lambda x: np.hypot(x[0], x[1]) > 1.4)
    options = {"bcs": [pefem.dirichletbc(0.0, wall, V)], "entity_maps": [entity_map]}
    problem = pefem.NonlinearProblem(F, u, boundary=boundary, petsc_options_prefix="s_", **options)
    problem.solve()
    moment = 2 / 3 * (m.largest(msh.geometry.x[:, 0]) ** 3 - 1)
    assert problem.reaction(wall) == pytest.approx(-moment)


def robin(data, k, *, plain=False, at_eta=True, stored=False):
    """``∂u/∂n + h u = g`` on a unit disk or ball, with ``h`` and ``g`` on a mesh of facets."""
    msh, dim = data.mesh, data.mesh.topology.dim
    sub, entity_map, wall = part(msh, dim - 1, domains.exterior(msh))
    element = quadrature_element(sub.basix_cell(), degree=2 * k) if stored else ("Lagrange", k)
    h, g = (fem.Function(fem.functionspace(sub, element)) for _ in range(2))
    y = h.function_space.tabulate_dof_coordinates().T
    y = y / np.linalg.norm(y, axis=0) if at_eta else y
    h.x.array[:] = 2 + y[0]
    g.x.array[:] = np.exp(y[0]) * ((2 + 2 * y[0]) * np.cos(y[1]) - y[1] * np.sin(y[1]))
    x, (u, v) = ufl.SpatialCoordinate(msh), arguments(fem.functionspace(msh, ("Lagrange", k)))
    a, L = inner(grad(u), grad(v)) * dx + h * inner(u, v) * wall, inner(g, v) * wall
    boundary = m.flat(msh) if plain else data.boundary
    uh = m.problem(a, L, boundary, entity_maps=[entity_map]).solve()
    return m.errors(uh, ufl.exp(x[0]) * ufl.cos(x[1]))


@pytest.mark.parametrize("stored", [False, True])
def test_data_on_facets_are_those_of_the_true_boundary(stored):
    data = [domains.disk(h) for h in (0.4, 0.2, 0.1)]
    meshes = [d.mesh for d in data]
    m.assert_full_order(meshes, [robin(d, 3, stored=stored) for d in data], 3)
    m.assert_second_order(meshes, [robin(d, 3, stored=stored, plain=True) for d in data])


def test_data_that_were_taken_on_the_straight_facets_lose_the_order():
    data = [domains.disk(h) for h in (0.4, 0.2, 0.1)]
    m.assert_second_order([d.mesh for d in data], [robin(d, 3, at_eta=False) for d in data])


def test_data_on_facets_in_3d():
    data = domains.ball(0.5)
    assert robin(data, 3)[0] < robin(data, 3, plain=True)[0] / 30


@pytest.mark.parametrize("dim", [2, 3])
def test_a_traction_on_flat_facets_is_that_of_dolfinx(dim):
    """Some ranks have none of these facets."""
    msh = domains.mapped_box(dim, 3).mesh
    sub, entity_map, wall = part(msh, dim - 1, domains.facets_where(msh, lambda x: x[0] > 0.7))
    t = fem.Function(fem.functionspace(sub, ("Lagrange", 3, (dim,))))
    t.interpolate(lambda x: np.sin(5 * x[:dim]))
    u, v = arguments(fem.functionspace(msh, ("Lagrange", 2, (dim,))))
    L, maps = inner(t, v) * wall(degree=5), [entity_map]
    b = m.problem(inner(u, v) * dx, L, m.flat(msh), entity_maps=maps).assemble_vector()
    expected = fem.assemble_vector(fem.form(L, entity_maps=maps))
    expected.scatter_reverse(la.InsertMode.add)
    assert m.largest(b.array - expected.array[: len(b.array)]) < 1e-13


@cache
def core(h):
    """The cells of the unit disk within a larger one, and their entity map."""

    def build(occ):
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1.3, 1.3))], [(2, occ.addDisk(0, 0, 0, 1, 1))])

    parent = domains.meshed(build, h).mesh
    inside = mesh.locate_entities(parent, 2, lambda x: np.hypot(x[0], x[1]) < 1 + 1e-9)
    return parent, *mesh.create_submesh(parent, 2, inside)[:2]


def on_core(h, k, plain=False):
    parent, msh, entity_map = core(h)
    kappa = function(parent, ("Lagrange", k), lambda x: 2 + ufl.sin(x[0]))
    x, (u, v) = ufl.SpatialCoordinate(msh), arguments(fem.functionspace(msh, ("Lagrange", k)))
    exact, volume = m.smooth(x), dx(msh, degree=2 * k + 1)
    a = (kappa * inner(grad(u), grad(v)) + inner(u, v)) * volume
    L = inner(exact - div((2 + ufl.sin(x[0])) * grad(exact)), v) * volume
    L += inner(kappa * dot(grad(exact), m.normal(m.sphere_phi(x))), v) * ds(msh)
    boundary = m.flat(msh) if plain else pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1))
    return m.errors(m.problem(a, L, boundary, entity_maps=[entity_map]).solve(), exact)


def test_a_problem_on_a_submesh_with_a_coefficient_on_the_parent():
    sizes = 0.4, 0.2, 0.1
    meshes = [core(h)[1] for h in sizes]
    m.assert_full_order(meshes, [on_core(h, 3) for h in sizes], 3)
    m.assert_second_order(meshes, [on_core(h, 3, plain=True) for h in sizes])


@pytest.fixture(scope="module")
def s():
    """A square with ghost cells. ``f`` is on its left half, and ``g`` on its left side."""
    msh = mesh.create_unit_square(domains.COMM, 4, 4)
    boundary = m.flat(msh)
    left, cell_map, half = part(msh, 2, cells_where(msh, lambda x: x[0] < 0.5))
    side, facet_map, wall = part(msh, 1, domains.facets_where(msh, lambda x: x[0] == 0))
    f, g = (fem.Function(fem.functionspace(sub, ("Lagrange", 1))) for sub in (left, side))
    f.x.array[:] = g.x.array[:] = 1
    (u, v), maps = arguments(fem.functionspace(msh, ("Lagrange", 1))), [cell_map, facet_map]
    return SimpleNamespace(**locals())


def load(s, L, **options):
    options = {"entity_maps": s.maps} | options
    return m.problem(inner(s.u, s.v) * dx, L, s.boundary, **options).assemble_vector().sum()


def test_interior_facets_within_the_submesh(s):
    line = mesh.locate_entities(s.msh, 1, lambda x: x[0] == 0.25)
    measure = dS(1, domain=s.msh, subdomain_data=mesh.meshtags(s.msh, 1, line, 1))
    assert load(s, inner(ufl.avg(s.f), s.v("+")) * measure) == pytest.approx(1)


def moved_submesh(s):
    sub, entity_map, half = part(s.msh, 2, cells_where(s.msh, lambda x: x[0] < 0.5))
    sub.geometry.x[:] += 0.1
    f = fem.Function(fem.functionspace(sub, ("DG", 0)))
    return load(s, inner(f, s.v) * half, entity_maps=[entity_map])


REFUSED = {
    "no entity map joins": lambda s: load(s, inner(s.f, s.v) * s.half, entity_maps=None),
    "Pass the map": lambda s: load(s, inner(s.g, s.v) * s.wall, entity_maps=s.maps[:1]),
    "to pefem_dolfinx.form": lambda s: pefem.integrate(s.f * s.half, s.boundary),
    "lacks 16 of": lambda s: functional(s.f * dx(s.msh), s.boundary, s.cell_map),
    "must be a list": lambda s: load(s, inner(s.f, s.v) * s.half, entity_maps=s.cell_map),
    "lacks 16 of the 32 cells": lambda s: load(s, inner(s.f, s.v) * dx(s.msh)),
    "lacks 8 of the 16 facets": lambda s: load(s, inner(s.f, s.v) * ds(s.msh)),
    "lacks 12 of the 16 facets": lambda s: load(s, inner(s.g, s.v) * ds(s.msh)),
    "cover its dS integral": lambda s: load(s, inner(s.f("-"), s.v("+")) * dS(s.msh)),
    "no values in a dx": lambda s: load(s, inner(s.g, s.v) * s.half),
    "Interpolate its gradient": lambda s: load(s, inner(s.g.dx(1), s.v) * s.wall),
    "from boundary.mesh instead": lambda s: load(
        s, inner(ufl.SpatialCoordinate(s.side)[1], s.v) * s.wall
    ),
    "A measure belongs": lambda s: load(s, inner(s.f, s.v) * dx(s.left)),
    "A test or trial function belongs": lambda s: load(
        s, inner(1.0, ufl.TestFunction(s.f.function_space)) * s.half
    ),
    "Interpolate it on boundary.mesh": lambda s: pefem.evaluate(s.f, [[0.1, 0.1]], s.boundary),
    "does not lie where": moved_submesh,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(s, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        REFUSED[message](s)
