"""What users do with an inscribed mesh: select faces, refine, cut, evaluate and draw."""

import warnings
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx._boundary.true_boundary import unpack
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

GEOMETRY = ROOT / "demos" / "geometry"


def sorted_points(msh):
    x = np.vstack(COMM.allgather(msh.geometry.x[: msh.geometry.index_map().size_local]))
    return x[np.argsort(x @ [1, 1 / np.e, 1 / np.e**2])]


def volume(data):
    return pefem.integrate(1 * ufl.dx(data.mesh), data.boundary).real


@cache
def bracket():
    plain = pefem.io.read_cad(GEOMETRY / "bracket.step", COMM)
    return plain, pefem.symmetrize(plain.boundary)


def recovered():
    return pefem.TrueBoundary.from_mesh(domains.annulus(0.4).mesh)


def curved_mesh(folder):
    path = domains.saved(domains.build_hole, folder / "hole.msh", 0.15, order=3)
    return pefem.io.read_from_msh(path, COMM).boundary


def off_the_surface():
    msh = domains.ring([1.002, 1.3, 1.6, 1.997], 2)
    facets = domains.exterior(msh)
    outer = np.linalg.norm(mesh.compute_midpoints(msh, 1, facets), axis=1) > 1.5
    circles = {i: pefem.geometry.Circle((0, 0), 1 + i) for i in (0, 1)}
    return pefem.TrueBoundary(msh, circles, mesh.meshtags(msh, 1, facets, outer.astype(np.int32)))


SOURCES = {
    "level set": lambda _: domains.star(0.25).boundary,
    "recovered": lambda _: recovered(),
    "curved mesh": curved_mesh,
    "off the surface": lambda _: off_the_surface(),
    "cut": lambda _: regions.split_inclusion(2, 0.3).boundary,
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_of_a_boundary_is_inscribed_and_refined(source, folder):
    plain = SOURCES[source](folder)
    data = pefem.symmetrize(plain)
    fine = pefem.refine(data.boundary)
    area = pefem.integrate(1 * ufl.dx(plain.mesh), plain).real
    for result in (data, fine):
        record = unpack(result.boundary)
        assert record.is_symmetric
        assert (record.slivers.depths[0] < 2e-3 * record.facets.height).all()
        assert volume(result) == approx(area, 1e-9)
    assert [row.shape for row in data.boundary.report().rows] == [
        row.shape for row in plain.report().rows
    ]
    assert s.solved(data, 3, "poisson", "dirichlet", s.polynomials(3))[1] < 1e-9


def test_faces_and_tags_carry_over():
    plain, data = bracket()
    assert data.physical_groups == plain.physical_groups
    assert (data.facet_tags.values == plain.facet_tags.values).all()
    for criteria in [
        {"z": "min"},
        {"kind": "plane"},
        {"kind": "cylinder", "hole": False},
        {"hole": True},
        {"normal": (0, 0, 1)},
        {"near": (3.0, 7.0, 11.0)},
        {"where": lambda x: x[2] > 1e-9},
    ]:
        before, after = plain.faces(**criteria), data.faces(**criteria)
        assert str(after) == str(before)
        assert (after.facets == before.facets).all()
        area = pefem.integrate(1 * before.ds, plain.boundary)
        assert pefem.integrate(1 * after.ds, data.boundary) == approx(area, 1e-8)


@pytest.mark.quick
def test_read_cad_inscribes():
    path = GEOMETRY / "annulus.geo"
    data = pefem.io.read_cad(path, COMM, h=0.5, symmetric=True)
    later = pefem.symmetrize(pefem.io.read_cad(path, COMM, h=0.5).boundary)
    assert unpack(data.boundary).is_symmetric
    assert sorted_points(data.mesh) == approx(sorted_points(later.mesh), abs=1e-14)
    assert sorted(data.physical_groups) == ["inner", "outer"]
    with pytest.raises(ValueError, match="symmetric must be True or False"):
        pefem.io.read_cad(path, COMM, symmetric="no")


def test_only_the_other_form_is_warned_of_wide_gaps(folder):
    def ring(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.99, 0.99))])

    path = domains.saved(ring, folder / "ring.brep")
    with pytest.warns(pefem.AccuracyWarning, match="thin wall"):
        pefem.io.read_cad(path, COMM, h=0.22, rounds=0)
    with warnings.catch_warnings(action="error", category=pefem.AccuracyWarning):
        data = pefem.io.read_cad(path, COMM, h=0.22, rounds=0, symmetric=True)
        pefem.refine(data.boundary, np.zeros(0, dtype=np.int32))
    _, error, best = s.solved(data, 3, "poisson", "natural")
    assert error < 2 * best


def test_marked_edges_are_those_of_the_inscribed_mesh():
    data = pefem.symmetrize(regions.split_inclusion(2, 0.3).boundary)
    fine = pefem.refine(data.boundary, mesh.locate_entities(data.mesh, 1, lambda x: x[0] > 0.2))
    old, new = (sorted_points(d.mesh)[:, 0] for d in (data, fine))
    assert (new < -0.3).sum() == (old < -0.3).sum()
    assert (new > 0.3).sum() > 3 * (old > 0.3).sum()
    dx = ufl.Measure("dx", fine.mesh, subdomain_data=fine.cell_tags)
    assert pefem.integrate(1 * dx(regions.INCLUSION), fine.boundary) == approx(np.pi / 4, 1e-10)


@pytest.mark.parametrize(("dim", "h"), [(2, 0.3), (3, 0.5)])
def test_the_cut_and_the_move_commute_and_each_side_moves_by_itself(dim, h):
    plain = regions.inclusion(dim, h)
    first = pefem.symmetrize(regions.split(plain).boundary)
    second = pefem.split_regions(pefem.symmetrize(plain.boundary).boundary, plain.cell_tags)
    assert unpack(second.boundary).is_symmetric
    assert sorted_points(second.mesh) == approx(sorted_points(first.mesh), abs=1e-14)
    radii = np.linalg.norm(first.mesh.geometry.x[first.mesh.geometry.dofmaps[0]], axis=2)
    assert m.largest(radii[first.cell_tags.find(regions.INCLUSION)]) == approx(regions.RADIUS)
    assert (radii[first.cell_tags.find(regions.MATRIX)] > 1.005 * regions.RADIUS).all()

    # The true interface decides the region, also between the two sides.
    region = fem.Function(fem.functionspace(first.mesh, ("DG", 0)))
    region.x.array[first.cell_tags.indices] = first.cell_tags.values
    rays = np.random.default_rng(0).normal(size=(200, dim))
    rays *= regions.RADIUS / np.linalg.norm(rays, axis=1)[:, None]
    for factor, tag in [(0.97, 2), (0.999, 2), (1.001, 1), (1.03, 1)]:
        assert pefem.evaluate(region, factor * rays, first.boundary) == approx(tag)


def test_every_point_of_the_true_domain_has_a_value():
    data = s.part("dimple")
    u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
    u.interpolate(lambda x: x[0] * x[1] + x[2])
    rng = np.random.default_rng(0)
    rays = np.abs(rng.normal(size=(1500, 3))) * rng.choice([0, 1e-3, 1, 1, 1], (1500, 3)) + 1e-12
    radii = 0.6 + rng.choice([-0.02, -1e-4, 0, 1e-4, 0.01, 0.04, 0.08], 1500)
    x = rays * (radii / np.linalg.norm(rays, axis=1))[:, None]
    values = pefem.evaluate(u, x, data.boundary, outside="nan")
    assert (np.isnan(values) == (radii < 0.6)).all()
    assert values[radii >= 0.6] == approx((x[:, 0] * x[:, 1] + x[:, 2])[radii >= 0.6], abs=1e-10)


def test_the_curved_copy_is_that_of_the_original():
    curved = []
    for data in (s.plain("dimple"), s.part("dimple")):
        u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 3)))
        u.interpolate(lambda x: x[0] * x[1] ** 2)
        curved.append(pefem.to_curved(u, data.boundary))
    x = [u.function_space.tabulate_dof_coordinates() for u in curved]
    assert x[1] == approx(x[0], abs=1e-12)
    assert curved[1].x.array == approx(x[1][:, 0] * x[1][:, 1] ** 2, abs=1e-11)


def test_the_plots_are_drawn(folder):
    data = pefem.symmetrize(regions.split_inclusion(2, 0.3).boundary)
    pefem.plot.boundary(data.boundary, path=folder / "boundary.png")
    pefem.plot.faces(data, data.faces(x="max"), path=folder / "faces.png")
    pefem.plot.solution(ufl.SpatialCoordinate(data.mesh), data.boundary, path=folder / "u.png")
    assert COMM.rank or len(list(folder.glob("*.png"))) == 3


def test_objects_of_the_mesh_before_the_move_are_refused():
    plain, data = s.plain("plate"), s.part("plate")
    old, new = (fem.functionspace(d.mesh, ("Lagrange", 2)) for d in (plain, data))
    u, v = ufl.TrialFunction(new), ufl.TestFunction(new)
    mistakes = [
        lambda: pefem.integrate(1 * ufl.dx(plain.mesh), data.boundary),
        lambda: pefem.integrate(1 * ufl.dx(data.mesh), plain.boundary),
        lambda: pefem.evaluate(fem.Function(old), [(0.9, 0)], data.boundary),
        lambda: pefem.dirichletbc(0.0, plain.faces(hole=True), new),
        lambda: data.faces(hole=True) | plain.faces(x="max"),
        lambda: m.problem(
            ufl.inner(u, v) * ufl.dx,
            ufl.inner(fem.Function(old), v) * ufl.dx(data.mesh),
            data.boundary,
        ),
    ]
    for mistake in mistakes:
        with pytest.raises(ValueError, match="symmetrize"):
            mistake()


def test_a_new_boundary_on_an_inscribed_mesh_is_warned_of():
    path = GEOMETRY / "annulus.geo"
    msh = pefem.symmetrize(domains.annulus(0.4).boundary).mesh
    for create in (pefem.TrueBoundary.from_mesh, lambda m: pefem.io.boundary_from_cad(m, path)):
        with pytest.warns(pefem.AccuracyWarning, match="comes from symmetrize"):
            create(msh)
