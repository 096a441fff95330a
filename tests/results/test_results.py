"""Integrals, reactions, point values and curved output on the true domain."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ellipe
from ufl import dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM, INNER, OUTER


def measures(boundary):
    return [pefem.integrate(1 * d(boundary.mesh), boundary) for d in (dx, ds)]


def paraboloid(boundary, source=4.0):
    """``-Δu = 4`` with ``u = 0``: on the unit disk, ``1 − r²``."""
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)]
    L = inner(m.constant(V.mesh, source), v) * dx
    problem = m.problem(inner(grad(u), grad(v)) * dx, L, boundary, bcs)
    problem.solve()
    return problem


@pytest.mark.quick
def test_the_small_problems_of_the_disk():
    boundary = domains.disk(0.2).boundary
    problem, x, n = (
        paraboloid(boundary),
        ufl.SpatialCoordinate(boundary.mesh),
        ufl.FacetNormal(boundary.mesh),
    )
    assert m.nodal_error(problem.u, 1 - dot(x, x)) < 1e-13
    assert measures(boundary) == pytest.approx([np.pi, 2 * np.pi], abs=1e-12)
    assert pefem.integrate(dot(grad(problem.u), n) * ds, boundary) == pytest.approx(
        -4 * np.pi, abs=1e-11
    )
    assert problem.reaction(domains.exterior(boundary.mesh)) == pytest.approx(-4 * np.pi, abs=1e-11)
    values = pefem.evaluate(problem.u, domains.around(97, 0.9999).T, boundary)
    assert values == pytest.approx(np.full(97, 1 - 0.9999**2), abs=1e-13)


def test_an_octagon_refined_four_times():
    boundary = domains.octagon()
    for _ in range(4):
        boundary = pefem.refine(boundary).boundary
    assert pefem.integrate(paraboloid(boundary, 1.0).u * dx, boundary) == pytest.approx(
        np.pi / 8, abs=1e-12
    )


OBLIQUE = [1.5 * np.pi, np.pi * (4 + np.sqrt(1.25))]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (domains.build_ball, [4 * np.pi / 3, 4 * np.pi]),
        (lambda occ: occ.addTorus(0, 0, 0, 1, 0.4), [0.32 * np.pi**2, 1.6 * np.pi**2]),
        (domains.build_cut_cylinder, OBLIQUE),
        (lambda occ: occ.addDisk(0, 0, 0, 2, 1), [2 * np.pi, 8 * ellipe(0.75)]),
    ],
)
def test_volume_and_surface_at_16_cells_per_turn(build, exact):
    assert measures(domains.meshed(build, 1.0, per_turn=16).boundary) == pytest.approx(
        exact, rel=1e-6
    )


def test_a_tagged_shape_meets_flat_faces_at_an_angle():
    data = domains.meshed(domains.build_cut_cylinder, 1.0, per_turn=16)
    side = next(row.tag for row in data.boundary.report().rows if row.shape != "flat")
    boundary = domains.with_shape(data, {side: geometry.Cylinder((0, 0, 0), (0, 0, 1), 1)}).boundary
    assert measures(boundary) == pytest.approx(OBLIQUE, rel=1e-10)
    assert m.patch_error(boundary, 3, "conservative") < 1e-9


@pytest.mark.parametrize("distance", [0.3, 1.0, 1.5])
def test_two_tagged_spheres_meet_at_any_angle(distance):
    def build(occ):
        occ.fuse([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, distance, 1))])

    msh = domains.meshed(build, 0.35).mesh
    facets = domains.exterior(msh)
    upper = mesh.compute_midpoints(msh, 2, facets)[:, 2] > distance / 2
    shapes = {i: geometry.Sphere((0, 0, i * distance), 1) for i in (0, 1)}
    boundary = pefem.TrueBoundary(
        msh, shapes, mesh.meshtags(msh, 2, facets, upper.astype(np.int32))
    )
    cap = 1 + distance / 2
    exact = [2 * np.pi * cap**2 * (1 - cap / 3), 4 * np.pi * cap]
    assert measures(boundary) == pytest.approx(exact, rel=1e-10)


def test_a_fillet_touches_its_neighbours():
    def build(occ):
        body = occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.fillet([body], [1], [0.4])

    data = domains.meshed(build, 0.25)
    torus, side = (
        geometry.Torus((0, 0, 0.6), (0, 0, 1), 0.6, 0.4),
        geometry.Cylinder((0, 0, 0), (0, 0, 1), 1),
    )
    rows = [row for row in data.boundary.report().rows if row.shape != "flat"]
    boundary = domains.with_shape(
        data, {r.tag: torus if "torus" in r.shape else side for r in rows}
    ).boundary
    volume = np.pi * (0.6 + 0.36 * 0.4 + 0.6 * np.pi * 0.08 + 2 * 0.064 / 3)
    assert measures(boundary)[0] == pytest.approx(volume, rel=1e-9)
    assert measures(boundary) == pytest.approx(measures(data.boundary), rel=1e-8)


def test_a_corner_whose_vertex_is_off_both_faces():
    """A circumscribed half disk."""
    theta = np.linspace(0, np.pi, 13)
    msh = domains.polygon(np.array([np.cos(theta), np.sin(theta)]) / np.cos(np.pi / 24)).mesh
    tags = mesh.meshtags(msh, 1, domains.facets_where(msh, lambda x: x[1] > 1e-9), 1)
    boundary = pefem.TrueBoundary(msh, {1: geometry.Circle((0, 0), 1)}, tags)
    assert measures(boundary) == pytest.approx([np.pi / 2, np.pi + 2], rel=1e-11)


@pytest.mark.parametrize("name", ["screw", "nafems-le10"])
def test_volumes_match_opencascade(name):
    path = domains.shared_file(f"{name}.step")
    with domains.gmsh_model(lambda occ: occ.importShapes(str(path)), None):
        exact = gmsh.model.occ.getMass(3, 1)
    assert measures(pefem.io.read_cad(path, COMM).boundary)[0] == pytest.approx(exact, rel=1e-5)


def test_integrals_by_tag():
    data = domains.hole(0.15)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    d = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    forms = [1 * d(INNER), 1 * d(OUTER), 1 * d((INNER, OUTER)), dot(x, n) * d(INNER)]
    left = mesh.meshtags(data.mesh, 1, domains.facets_where(data.mesh, lambda x: x[0] < -0.49), 1)
    forms.append(1 * d(1) + 10 * d(1, subdomain_data=left))  # one tag of two sets of tags
    forms.append(x[0] ** 2 * dx(7, subdomain_data=data.cell_tags))
    exact = [np.pi / 2, 4, 4 + np.pi / 2, -np.pi / 8, np.pi / 2 + 10, 1 / 12 - np.pi / 1024]
    assert [pefem.integrate(form, data.boundary) for form in forms] == pytest.approx(
        exact, abs=1e-12
    )


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
def test_sources_and_fluxes_balance(dim):
    data = domains.star(0.14) if dim == 2 else domains.meshed(domains.build_cut_cylinder, 0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    f, g = 1 + x[0] ** 2 * x[1], x[1] ** 2
    a = inner((2 + x[0]) * grad(u), grad(v)) * dx + inner(u, v) * dx + inner(3 * u, v) * ds
    uh = m.problem(a, inner(f, v) * dx + inner(g, v) * ds, data.boundary).solve()
    assert abs(pefem.integrate((f - uh) * dx + (g - 3 * uh) * ds, data.boundary)) < 1e-10

    sides = [
        domains.facets_where(data.mesh, test) for test in (lambda x: x[0] < 0, lambda x: x[1] < 0)
    ]
    constrained = np.union1d(*sides)
    problem = m.problem(a, inner(f, v) * dx, data.boundary, [pefem.dirichletbc(g, constrained, V)])
    uh, free = problem.solve(), np.setdiff1d(domains.exterior(data.mesh), constrained)
    d = ds(1, subdomain_data=mesh.meshtags(data.mesh, dim - 1, free, 1))
    reaction = problem.reaction(sides[0]) + problem.reaction(np.setdiff1d(constrained, sides[0]))
    assert abs(pefem.integrate((f - uh) * dx - 3 * uh * d, data.boundary) + reaction) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_an_insulated_body_keeps_its_heat(dim):
    data = domains.disk(0.25) if dim == 2 else domains.cylinder(0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    old = m.interpolant(V, ufl.exp(2 * x[0] + x[1]))
    a = inner(u, v) * dx + 0.05 * inner(grad(u), grad(v)) * dx
    problem, heat = (
        m.problem(a, inner(old, v) * dx, data.boundary, u=old),
        pefem.integrate(old * dx, data.boundary),
    )
    for _ in range(100):
        problem.assemble_vector()
        problem.solve(assemble=False)
    assert pefem.integrate(old * dx, data.boundary) == pytest.approx(heat, abs=1e-10)
    assert m.largest(old.x.array - heat / measures(data.boundary)[0]) < 1e-4


def test_the_reaction_of_a_time_step_outlives_its_data():
    data = domains.disk(0.25)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, uh, f = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        m.constant(data.mesh, 3),
    )
    a, facets = (inner(u, v) + inner(grad(u), grad(v))) * dx, domains.exterior(data.mesh)
    bcs = [pefem.dirichletbc(1.0, facets, V)]
    problem = m.problem(a, inner(uh + f, v) * dx, data.boundary, bcs, u=uh)
    gained = pefem.integrate(problem.solve() * dx, data.boundary)
    f.value = 7
    assert problem.reaction(facets) == pytest.approx(gained - 3 * np.pi, abs=1e-10)
    assert f.value == 7 and pefem.integrate(uh * dx, data.boundary) == gained


def test_the_reaction_of_one_face_leaves_out_its_neighbours():
    data = domains.cylinder(0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    bcs = [pefem.dirichletbc(dot(x, x), domains.exterior(data.mesh), V)]
    problem = m.problem(inner(grad(u), grad(v)) * dx, inner(-6.0, v) * dx, data.boundary, bcs)
    problem.solve()
    found = [problem.reaction(data.facet_tags.find(tag)) for tag in (1, 2, 3)]
    assert found == pytest.approx([2.56 * np.pi, 1.28 * np.pi, 0], abs=1e-10)


@given(seed=st.integers(0, 2**31), dim=st.sampled_from([2, 3]))
def test_points_are_inside_exactly_when_they_are_in_the_true_domain(seed, dim):
    """Around the hole the mesh covers points that are outside, and at the rim it misses some."""
    data, rng = (
        domains.annulus(0.6) if dim == 2 else domains.shell(0.6),
        np.random.default_rng(seed),
    )
    radius = rng.choice([1, 2], 60) + rng.choice([-1, 0, 1], 60) * 10 ** rng.uniform(-4, -0.5, 60)
    points = rng.normal(size=(60, dim))
    points *= (radius / np.linalg.norm(points, axis=1))[:, None]
    x = ufl.SpatialCoordinate(data.mesh)
    uh = m.interpolant(fem.functionspace(data.mesh, ("Lagrange", 2)), dot(x, x))
    expected = np.where(((radius >= 1) & (radius <= 2))[:, None], 2 * points, np.nan)
    np.testing.assert_allclose(
        pefem.evaluate(grad(uh), points, data.boundary, outside="nan"), expected, atol=1e-11
    )


def test_points_at_a_sharp_edge():
    data = domains.cylinder(0.4)
    x, (c, s) = ufl.SpatialCoordinate(data.mesh), domains.around(31, 0.8)
    for scale, z, inside in [
        (1, 1, True),
        (0.999, 1, True),
        (1.001, 1, False),
        (0.999, 1.001, False),
    ]:
        points = np.column_stack([scale * c, scale * s, np.full(31, z)])
        assert (
            np.isfinite(pefem.evaluate(x[0], points, data.boundary, outside="nan")) == inside
        ).all()
    with pytest.raises(ValueError, match=r"\(0, 0, 7\) is outside the true domain"):
        pefem.evaluate(x, [[0, 0, 0.5], [0, 0, 7]], data.boundary)


def test_each_rank_gets_its_own_points():
    boundary = domains.disk(0.25).boundary
    points = np.linspace([0, 0, 0], [0.6, 0.8, 0], 3 * COMM.rank + 2 * (COMM.size == 1))
    found = pefem.evaluate(ufl.SpatialCoordinate(boundary.mesh), points, boundary)
    np.testing.assert_allclose(found, points[:, :2], atol=1e-15)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_curved_copy_is_round_and_carries_the_function(dim, folder):
    data = domains.disk(0.25) if dim == 2 else domains.ball(0.5)
    x = ufl.SpatialCoordinate(data.mesh)
    u = m.interpolant(fem.functionspace(data.mesh, ("Lagrange", 3, (dim,))), dot(x, x) * x)
    curved = pefem.to_curved(u, data.boundary)
    msh = curved.function_space.mesh
    nodes = mesh.entities_to_geometry(msh, dim - 1, domains.exterior(msh))
    assert m.largest(np.linalg.norm(msh.geometry.x[nodes], axis=2) - 1) < 1e-14
    y = ufl.SpatialCoordinate(msh)
    assert m.nodal_error(curved, dot(y, y) * y) < 1e-13
    with io.VTXWriter(COMM, folder / "u.bp", curved) as writer:
        writer.write(0.0)
    assert pefem.to_curved(u.sub(0), data.boundary).function_space.mesh is msh
