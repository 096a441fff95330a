"""CAD files and gmsh models as the true boundary."""

import gmsh
import numpy as np
import pytest
from dolfinx import io
from scipy.special import ellipe
from ufl import ds, dx

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains
from tests.support.meshes.domains import COMM


def volume(data):
    return pefem.integrate(1 * dx(data.mesh), data.boundary)


def assert_accurate(boundary, factor):
    for condition in ("weak", *m.NATURAL):
        assert m.patch_error(boundary, 3, condition) < 1e-9, condition
    for condition in ("weak", "conservative"):
        assert m.against_interpolation(boundary, condition) < factor, condition


@pytest.mark.quick
@pytest.mark.parametrize("part", corpus.PARTS)
def test_generated_parts(part, folder):
    data = pefem.io.read_cad(domains.saved(part, folder / "part.step"), COMM, h=0.3)
    assert_accurate(data.boundary, 3)
    with domains.gmsh_model(part, None) as model:
        dim = model.getDimension()
        exact = sum(model.occ.getMass(*entity) for entity in model.getEntities(dim))
    plain = m.mesh_integral(1 * dx(data.mesh))
    assert abs(volume(data) - exact) < 0.03 * abs(plain - exact)


@pytest.mark.parametrize("name", domains.SOLIDS)
def test_real_parts(name):
    path = domains.shared_file(f"{name}.step")
    data = pefem.io.read_cad(path, COMM, cells_per_turn=8)
    assert_accurate(data.boundary, 2)

    def on_the_surface_only(tag, exact):
        """Adds the distance to the face, as OpenCASCADE measures it."""

        def value(x):
            closest = np.reshape(gmsh.model.getClosestPoint(2, tag, x.T.ravel())[0], (-1, 3)).T
            return exact(x) + np.linalg.norm(x - closest, axis=0) / size

        return value

    size = float(m.unit_box(data.mesh)[1].value.real)
    corners = np.array(COMM.allgather([data.mesh.geometry.x.min(0), data.mesh.geometry.x.max(0)]))
    center = (corners[:, 0].min(0) + corners[:, 1].max(0))[:, None] / 2

    def exact(x):
        y = 2 * (x - center) / size
        return np.cos(y[0]) * np.cos(y[1]) * np.exp(y[2] / 2)

    def bcs(V):
        tags = [row.tag for row in data.boundary.report().rows]
        return [
            pefem.dirichletbc(on_the_surface_only(t, exact), data.facet_tags.find(t), V)
            for t in tags
        ]

    with domains.gmsh_model(lambda occ: occ.importShapes(str(path)), None):
        assert m.against_interpolation(data.boundary, "weak", bcs=bcs) < 2
        assert m.against_interpolation(m.flat(data.mesh), "weak", bcs=bcs) > 5


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["step", "STP", "iges", "IGS", "brep"])
def test_formats(suffix, folder):
    written = domains.saved(
        domains.build_cut_cylinder, folder / f"a.{suffix.lower()}".replace("igs", "iges")
    )
    path = folder / f"pièce n° 1.{suffix}"
    if COMM.rank == 0:
        path.write_bytes(b"\xef\xbb\xbf" + written.read_bytes().replace(b"\n", b"\r\n"))
    assert volume(pefem.io.read_cad(path, COMM, h=0.6)) == pytest.approx(1.5 * np.pi, rel=1e-6)


@pytest.mark.quick
def test_an_assembly_is_meshed_as_one_body(folder):
    data = pefem.io.read_cad(domains.saved(corpus.assembly, folder / "a.step"), COMM, h=0.4)
    parts = [
        pefem.integrate(1 * dx(t, domain=data.mesh, subdomain_data=data.cell_tags), data.boundary)
        for t in (1, 2)
    ]
    assert parts == pytest.approx([0.6 * np.pi, 0.2 * np.pi], rel=1e-9)
    assert pefem.integrate(1 * ds(data.mesh), data.boundary) == pytest.approx(4 * np.pi, rel=1e-9)


def test_a_round_patch_within_a_flat_face(folder):
    def padded_block(occ):
        occ.fragment(
            [(3, occ.addBox(-1, -1, -1, 2, 2, 1))], [(2, occ.addDisk(0.1, 0, 0, 0.5, 0.5))]
        )

    data = pefem.io.read_cad(domains.saved(padded_block, folder / "a.brep"), COMM, h=0.5)
    for level in (data, pefem.refine(data.boundary)):
        patch = level.faces(near=(0.1, 0, 0))
        assert pefem.integrate(1 * patch.ds, level.boundary) == pytest.approx(np.pi / 4, rel=1e-9)
        assert pefem.integrate(1 * ds(level.mesh), level.boundary) == pytest.approx(16, rel=1e-9)
    assert_accurate(data.boundary, 2)


def test_patches_with_straight_sides_or_narrow_rims(folder):
    def patterned_block(occ):
        cut_disk = occ.intersect(
            [(2, occ.addDisk(5, 0, 0, 1, 1))], [(2, occ.addRectangle(4.5, -2, 0, 1, 4))]
        )[0]
        disks = [(2, occ.addDisk(0, 0, 0, r, r)) for r in (1, 1.01)]
        occ.rotate(disks[:1], 0, 0, 0, 0, 0, 1, 0.25)
        occ.fragment([(3, occ.addBox(-10, -10, -3, 20, 20, 3))], [*cut_disk, *disks])

    path = domains.saved(patterned_block, folder / "a.brep")
    exact = np.pi / 3 + np.sqrt(0.75), 0.0201 * np.pi
    for rounds in (0, 4):  # the first mesh has facets that fold
        data = pefem.io.read_cad(path, COMM, rounds=rounds)
        on = ds(domain=data.mesh, subdomain_data=data.facet_tags)
        found = [
            pefem.integrate(1 * on(row.tag), data.boundary) for row in data.boundary.report().rows
        ]
        for area in exact:
            assert min(abs(np.array(found) - area)) < 1e-9
        assert volume(pefem.refine(data.boundary)) == pytest.approx(1200)


def test_h_may_be_coarser_than_gmsh_would_choose(folder):
    data = pefem.io.read_cad(
        domains.saved(domains.build_disk, folder / "a.brep"), COMM, h=0.9, cells_per_turn=0
    )
    assert data.boundary.report().rows[0].facets == 7


def test_scale_gives_metres(folder):
    path = domains.saved(domains.build_cut_cylinder, folder / "a.step")
    data = pefem.io.read_cad(path, COMM, h=5e-4, scale=1e-3)
    assert volume(data) == pytest.approx(1.5e-9 * np.pi, rel=1e-6)
    assert 5e-4 < m.largest_diameter(data.mesh) < 1.2e-3


QUARTER = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {2, 0, 0, 0.3}; Point(3) = {0, 1, 0, 0.3};
Line(1) = {1, 2}; Ellipse(2) = {2, 1, 2, 3}; Line(3) = {3, 1};
Curve Loop(1) = {-3, -2, -1}; Plane Surface(1) = {1};
"""
OCTANT = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {0, 0, 1};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 2};
Line(4) = {1, 2}; Line(5) = {1, 3}; Line(6) = {1, 4};
Curve Loop(1) = {1, 2, 3}; Surface(1) = {1};
Curve Loop(2) = {4, 1, -5}; Plane Surface(2) = {2};
Curve Loop(3) = {5, 2, -6}; Plane Surface(3) = {3};
Curve Loop(4) = {6, 3, -4}; Plane Surface(4) = {4};
Surface Loop(1) = {1:4}; Volume(1) = {1};
"""
OCC = 'SetFactory("OpenCASCADE");'
SCRIPTS = {
    "built-in": (QUARTER, np.pi / 2),
    "second order, recombined": (
        QUARTER + "Recombine Surface{1}; Mesh.ElementOrder = 2; Mesh 2;",
        np.pi / 2,
    ),
    "extruded hexahedra": (
        QUARTER + "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{3}; Recombine;}",
        np.pi / 2,
    ),
    "extruded prisms": (
        QUARTER + "Extrude {0, 0, 1} {Surface{1}; Layers{3}; Recombine;}",
        np.pi / 2,
    ),
    "octant": (OCTANT, np.pi / 6),
    "recombine all": (OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1;", np.pi),
    "sphere": (OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.SubdivisionAlgorithm = 2;", 4 * np.pi / 3),
}


def script(folder, text, name="part.geo"):
    if COMM.rank == 0:
        (folder / name).write_bytes(text if isinstance(text, bytes) else (text + "\n").encode())
    return folder / name


@pytest.mark.parametrize("name", SCRIPTS)
def test_geo_scripts(name, folder):
    text, exact = SCRIPTS[name]
    data = pefem.io.read_cad(script(folder, text), COMM, h=0.4)
    assert volume(data) == pytest.approx(exact, rel=1e-8)


def test_a_three_sided_filling_surface(folder):
    text = OCTANT.replace("Circle(1) = {2, 1, 3}", "Point(5) = {1, 1, 0}; Bezier(1) = {2, 5, 3}")
    coarse, fine = (pefem.io.read_cad(script(folder, text), COMM, h=h) for h in (0.3, 0.15))
    assert volume(coarse) == pytest.approx(volume(fine), rel=1e-7)
    assert m.patch_error(coarse.boundary, 3, "conservative") < 1e-9


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_physical_names_and_includes(encoding, folder):
    script(folder, QUARTER, "shape.geo")
    text = 'Include "shape.geo";\r\nPhysical Curve("côté courbe", 5) = {2};\r\n'
    text += 'Physical Point("tip") = {2};\r\n'
    data = pefem.io.read_cad(script(folder, text.encode(encoding), "Main.GEO"), COMM)
    tag = data.physical_groups["côté courbe"].tag
    arc = ds(tag, domain=data.mesh, subdomain_data=data.facet_tags)
    assert pefem.integrate(1 * arc, data.boundary) == pytest.approx(2 * ellipe(0.75), rel=1e-9)
    assert m.largest(data.ridge_tags.values) == data.physical_groups["tip"].tag


def test_the_gmsh_session_is_left_as_it_was(folder):
    path = domains.saved(domains.build_ball, folder / "ball.brep")
    with domains.gmsh_model(corpus.ellipsoid, 0.3) as model:

        def state():
            nodes = model.mesh.getNodes()[1].tolist()
            return (
                model.list(),
                model.getEntities(),
                nodes,
                gmsh.option.getNumber("Mesh.MeshSizeMax"),
            )

        before = state()
        data = pefem.io.model_to_mesh(model, COMM, COMM.size - 1)
        pefem.io.read_cad(path, COMM, h=0.7)
        assert state() == before
        gmsh.clear()
    assert not gmsh.isInitialized()
    assert volume(pefem.refine(data.boundary)) == pytest.approx(0.52 * 4 * np.pi / 3, rel=1e-9)


@pytest.mark.parametrize(
    "part", [corpus.fillet, corpus.crossing_holes, corpus.thin_shell, corpus.spline]
)
def test_an_existing_mesh_is_matched_to_its_cad(part, folder):
    cad = domains.saved(part, folder / "part.step")
    path = domains.saved(part, folder / "part.msh", 0.4, per_turn=12)
    expected = volume(domains.meshed(part, 0.4, per_turn=12))
    data = pefem.io.read_from_msh(path, COMM, cad=cad)
    assert volume(data) == pytest.approx(expected, rel=1e-7)

    data.mesh.geometry.x[:] *= 1e-3
    with io.XDMFFile(COMM, folder / "part.xdmf", "w") as file:
        file.write_mesh(data.mesh)
    with io.XDMFFile(COMM, folder / "part.xdmf", "r") as file:
        msh = file.read_mesh()
    boundary = pefem.io.boundary_from_cad(msh, cad, scale=1e-3)
    found = pefem.integrate(1 * dx(msh), boundary)
    assert found == pytest.approx(expected * 1e-3**msh.topology.dim, rel=1e-7)
    with pytest.raises(ValueError, match=r"does not fit the mesh.*scale=0.001"):
        pefem.io.boundary_from_cad(msh, cad)


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["step", "iges", "brep", "msh"])
@pytest.mark.parametrize(
    ("kept", "message"), [(None, "no file"), (0, "empty"), (0.5, "truncated"), (0.98, "truncated")]
)
def test_damaged_files(suffix, kept, message, folder):
    whole = domains.saved(
        domains.build_cylinder, folder / f"whole.{suffix}", 0.5 if suffix == "msh" else None
    )
    path, content = folder / f"cut.{suffix}", whole.read_bytes()
    if kept is not None:
        script(folder, content[: int(kept * len(content))], path.name)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        (pefem.io.read_from_msh if suffix == "msh" else pefem.io.read_cad)(path, COMM)


def open_surface(occ):
    occ.remove([(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1))])
    occ.remove([(2, 2)])


def test_what_cannot_be_meshed_is_refused(folder):
    ball = domains.saved(domains.build_ball, folder / "ball.step")
    cases = [
        (domains.saved(open_surface, folder / "open.iges"), {}, "open surface"),
        (domains.saved(domains.build_ball, folder / "ball.stl", 0.7), {}, "STL"),
        (folder / "ball.msh", {}, "read_from_msh"),
        (script(folder, "<html></html>", "page.step"), {}, "not in the STEP format"),
        (script(folder, "Point(1) = {0, 0, 0", "a.geo"), {}, "gmsh failed on a.geo"),
        (script(folder, "Point(1) = {0, 0, 0};", "b.geo"), {}, "no surface"),
        (script(folder, QUARTER + "Exit;", "c.geo"), {}, "gmsh failed on c.geo"),
        (script(folder, QUARTER.replace("0.3", "1e-6"), "d.geo"), {}, "more than the limit"),
        (ball, {"h": 1e-3}, "more than the limit of 5000000"),
        (ball, {"h": 0.2, "max_cells": 500}, "raise max_cells"),
        (ball, {"cells_per_turn": 100_000}, "more than the limit"),
        (ball, {"h": -1}, "h must be a positive"),
    ]
    for path, options, message in cases:
        with pytest.raises((ValueError, RuntimeError), match=message):
            pefem.io.read_cad(path, COMM, **options)


@pytest.mark.parametrize(
    ("name", "message"), [("DTMB-5415_bulbous_bow.iges", "open surface"), ("t13_data.stl", "STL")]
)
def test_real_files_that_are_no_solids(name, message):
    with pytest.raises(ValueError, match=message):
        pefem.io.read_cad(domains.shared_file(name), COMM)


def test_a_model_without_cells_is_refused_on_all_ranks():
    with pytest.raises(ValueError, match=r"mesh\.generate first"):
        domains.meshed(domains.build_disk, None)


@pytest.mark.serial
def test_gmsh_does_not_see_the_mpi_launcher(folder, monkeypatch):
    names = ["PMI_RANK", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_SIZE", "PART_NAME"]
    for name in names:
        monkeypatch.setenv(name, name)
    seen = ", ".join(f'GetEnv("{name}")' for name in names)
    text = QUARTER + f'Physical Surface(StrCat("seen: ", {seen})) = {{1}};'
    assert list(pefem.io.read_cad(script(folder, text), COMM).physical_groups) == [
        "seen: PART_NAME"
    ]
