"""Every source of a boundary knows its interfaces too."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support import materials
from tests.support.meshes import assemblies as parts
from tests.support.meshes import domains, regions
from tests.support.meshes.assemblies import leak, masses, volumes
from tests.support.meshes.domains import COMM
from tests.support.meshes.regions import split
from tests.support.meshes.sources import read


def refined_left(data):
    edges = mesh.locate_entities(data.mesh, 1, lambda x: x[0] < 0.1)
    return pefem.refine(data.boundary, edges, data.cell_tags)


def conduction_error(data, level_sets, k):
    """The relative L2 error of ``u = φ / κ``, where φ vanishes on all interfaces.

    It is continuous, and so is its flux ∇φ, whatever the conductivities κ are.
    """
    tags = parts.tags_in(data.cell_tags)
    kappa = materials.by_region(data, dict(zip(tags, [1, 30, 0.1, 4], strict=False)))
    V, phi = (
        fem.functionspace(data.mesh, ("Lagrange", k)),
        level_sets(ufl.SpatialCoordinate(data.mesh)),
    )
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), phi / kappa
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = -ufl.inner(ufl.div(ufl.grad(phi)), v) * ufl.dx
    bcs = [pefem.dirichletbc(exact, data.boundary.outer_facets, V)]
    uh = m.problem(a, L, data.boundary, bcs).solve()
    scale = fem.Constant(data.mesh, uh.x.array.dtype.type(1))
    square = ufl.inner(scale * uh - exact, scale * uh - exact) * ufl.dx(degree=2 * k + 2)
    error, scale.value = pefem.integrate(square, data.boundary), 0
    return np.sqrt(abs(error / pefem.integrate(square, data.boundary)))


def of_the_cable(x):
    wire = (x[0] + 0.45) ** 2 + x[1] ** 2 - 0.3**2
    oval = ((x[0] - 0.2) / 0.35) ** 2 + ((x[1] - 0.45) / 0.25) ** 2 - 1
    return wire * oval * ((x[0] - 0.7) ** 2 + (x[1] + 0.6) ** 2 - 0.5**2)


def of_the_rod(x):
    return (x[0] ** 2 + x[1] ** 2 - 0.45**2) * (x[2] - 0.6 - np.tan(0.25) * x[0])


def assert_true(data, expected, error):
    assert volumes(data) == pytest.approx(expected, rel=error)
    assert leak(data) < 1e-13


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("model", 1e-11),
        ("brep", 1e-11),
        ("matched", 1e-11),
        ("from_cad", 1e-11),
        ("curved", 1e-6),
        ("linear", 1e-5),
        ("from_mesh", 1e-5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*split_regions:pefem_dolfinx.AccuracyWarning")
def test_a_cable_keeps_its_areas_and_its_digits_however_it_is_refined(source, error, folder):
    data, exact = read(source, parts.cable, folder), masses(parts.cable)
    assert_true(cut := split(data), exact, error)
    ours, plain = (conduction_error(d, of_the_cable, 4) for d in (cut, data))
    assert ours < plain / 3000
    for _ in range(2):
        data, cut = refined_left(data), refined_left(cut)
    assert_true(cut, exact, error)
    assert_true(split(data), exact, error)
    assert conduction_error(cut, of_the_cable, 4) < ours


@pytest.mark.parametrize(
    ("source", "error"), [("matched", 1e-7), ("saved faces", 1e-7), ("curved", 1e-4)]
)
def test_oblique_and_curved_interfaces_meet_each_other_and_the_walls(source, error, folder):
    cut = split(read(source, parts.rod, folder))
    assert_true(cut, masses(parts.rod), error)
    assert_true(pefem.refine(cut.boundary), masses(parts.rod), error)


@pytest.mark.parametrize(
    ("suffix", "build"), [("step", parts.loose_rod), ("iges", parts.loose_rod), ("iges", parts.can)]
)
def test_an_assembly_has_its_volumes_and_passes_the_patch_test(suffix, build, folder):
    data = pefem.io.read_cad(domains.saved(build, folder / f"a.{suffix}"), COMM, h=0.5)
    assert_true(cut := split(data), masses(build), 1e-6)
    # They are glued: what they share is no outer boundary.
    outer = pefem.integrate(1 * ufl.ds(cut.mesh), cut.boundary)
    assert outer == pytest.approx(3.78 * np.pi if build is parts.loose_rod else 25.5)
    if suffix == "step":
        assert conduction_error(cut, of_the_rod, 3) < 1e-9


@pytest.mark.serial
def test_a_script_with_groups_that_leave_the_interface_out(folder):
    (path := folder / "a.geo").write_text("""
        SetFactory("OpenCASCADE");
        Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.25};
        Coherence;
        Physical Surface("fibre", 7) = {2}; Physical Surface("matrix", 8) = {3};
        Physical Curve("wall", 1) = CombinedBoundary{ Surface{:}; };
    """)
    cut = split(pefem.io.read_cad(path, COMM, h=0.2))
    assert_true(cut, [np.pi / 16, 1 - np.pi / 16], 1e-11)
    shapes = {row.tag: row.shape for row in cut.boundary.report().rows}
    assert shapes[1] == "flat" and "Circle" in shapes[None]


IN_A_CUSP = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


@pytest.mark.quick
@pytest.mark.parametrize("source", ["model", "from_mesh"])
@pytest.mark.parametrize(
    "build", [parts.sectors, parts.strand, parts.coated, pytest.param(parts.wire, marks=IN_A_CUSP)]
)
def test_crossings_contacts_and_coatings(build, source, folder):
    assert_true(split(read(source, build, folder)), masses(build), 1e-10)


def test_touching_wires_of_one_tag_are_recovered_apart(folder):
    data = read("from_mesh", parts.strand, folder)
    tags = data.cell_tags
    wires = mesh.meshtags(data.mesh, 2, tags.indices, np.isin(tags.values, [2, 3]).astype(np.int32))
    cut = pefem.split_regions(data.boundary, wires)
    assert_true(cut, [5 * np.pi / 16, 11 * np.pi / 16], 1e-10)


def test_a_fitted_surface_is_the_same_from_both_sides():
    data = domains.meshed(parts.egg, 0.16)
    boundary = pefem.TrueBoundary.from_mesh(data.mesh)
    egg = np.pi * np.prod(parts.EGG) / 6
    assert_true(pefem.split_regions(boundary, data.cell_tags), [egg, 1 - egg], 2e-4)
    # The sides keep their roles if the tags change places after the surface was fitted.
    edges = mesh.locate_entities(data.mesh, 1, lambda x: x[2] > 0.35)
    fine = pefem.refine(boundary, edges, data.cell_tags)
    swapped = mesh.meshtags(fine.mesh, 3, fine.cell_tags.indices, -fine.cell_tags.values)
    cut = pefem.split_regions(fine.boundary, swapped)
    assert leak(cut) < 1e-13
    (row,) = (row for row in cut.boundary.report().rows if "fitted surface" in row.shape)
    assert 0 < row.error < 1e-3


def all_on_rank_zero(comm, ranks, types, cells):
    return graph.adjacencylist(np.zeros((len(cells[0]) // 3, 1), dtype=np.int32))._cpp_object


@pytest.mark.parametrize("source", ["model", "matched", "curved", "linear"])
def test_merged_regions_and_tags_of_ones_own(source, folder):
    """The round wire alone, and a staircase across the sheath. Files leave other ranks empty."""
    data = read(source, parts.cable, folder, all_on_rank_zero)
    tags = parts.by_midpoint(
        data.mesh, lambda x: np.where(np.hypot(x[0] + 0.45, x[1]) < 0.3, 9, x[1] < -x[0] - 1.05)
    )
    cut = pefem.split_regions(data.boundary, tags)
    wire, *rest = sorted(volumes(cut), key=lambda area: abs(area - 0.09 * np.pi))
    assert [wire, sum(rest)] == pytest.approx([0.09 * np.pi, 0.91 * np.pi], rel=1e-6)
    on_the_wire = 2 * np.pi * 0.3 / 0.12
    assert parts.count(cut.mesh, 0) - parts.count(data.mesh, 0) == np.ceil(on_the_wire)


@cache
def plain(name):
    if name in ("square", "cube"):
        create = mesh.create_unit_square if name == "square" else mesh.create_unit_cube
        return pefem.TrueBoundary.from_mesh(create(COMM, *[6] * (2 if name == "square" else 3)))
    data = domains.disk(0.1) if name == "disk" else domains.ball(0.35)
    return data.boundary if name == "given ball" else pefem.TrueBoundary.from_mesh(data.mesh)


@pytest.mark.parametrize("name", ["square", "cube", "disk", "ball", "given ball"])
def test_a_staircase_stays_as_it_is(name):
    def blob(x):
        return np.linalg.norm(x - [[0.6], [0.5], [0.1]], axis=0) < 0.55

    boundary = plain(name)
    tags = parts.by_midpoint(boundary.mesh, blob)
    assert pefem.split_regions(boundary, tags).mesh is boundary.mesh
    fine = pefem.refine(boundary, cell_tags=tags)
    assert split(fine).mesh is fine.mesh


def test_overrides_for_interior_tags():
    data = regions.inclusion(2, 0.25)

    def cut(shape):
        shapes = {regions.INTERFACE: shape}
        boundary = pefem.TrueBoundary.from_mesh(data.mesh, data.facet_tags, shapes=shapes)
        return pefem.split_regions(boundary, data.cell_tags)

    assert cut(None).mesh is data.mesh
    assert volumes(cut(geometry.Circle((0, 0), 0.501)))[0] == pytest.approx(np.pi * 0.501**2)
    with pytest.raises(ValueError, match="does not fit the facets"):
        cut(geometry.Circle((0, 0), 0.7))


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_the_shapes_of_a_coating_must_not_cross():
    data = domains.meshed(parts.coated, 0.2)
    tag_of = {
        round(float(np.linalg.norm(parts.points_of(data, tag)[0])), 2): tag
        for tag in parts.tags_in(data.facet_tags)
    }
    shapes = {tag_of[r]: geometry.Circle((0, 0), 1.01 - r) for r in (0.5, 0.51)}
    with pytest.raises(ValueError, match="shapes cross"):
        split(domains.with_shape(data, shapes))


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["quadrilateral", "prism"])
def test_curved_cells_that_were_cut_into_simplices(cell, folder):
    def build(occ):
        occ.addDisk(0, 0, 0, 1, 1)
        occ.addDisk(0, 0, 0, 0.5, 0.5)
        parts.glued(occ)
        if cell == "prism":
            occ.extrude(occ.getEntities(2), 0, 0, 1, [2], recombine=True)
            return None
        return lambda model: [model.mesh.setRecombine(*face) for face in model.getEntities(2)]

    path = domains.saved(build, folder / "a.msh", 0.3, order=3)
    assert_true(split(pefem.io.read_from_msh(path, COMM)), [np.pi / 4, 3 * np.pi / 4], 2e-4)
