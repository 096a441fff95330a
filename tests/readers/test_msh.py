"""Mesh files, straight and curved, as people save them."""

import inspect
import re

import gmsh
import numpy as np
import pytest
from dolfinx.io import gmsh as dolfinx_gmsh
from ufl import FacetNormal, SpatialCoordinate, ds, dx

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains
from tests.support.meshes.domains import COMM

NAME = "trou intérieur"


def named(occ):
    groups = domains.build_hole(occ)

    def rename(model):
        groups(model)
        model.removePhysicalName("inner")
        model.setPhysicalName(1, domains.INNER, NAME)

    return rename


def unnamed(occ):
    domains.build_hole(occ)


SAVED_AS = {
    "clean": lambda data: data,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "windows-1252": lambda data: data.decode().encode("cp1252"),
    "no last newline": lambda data: data.rstrip(),
}


@pytest.mark.quick
@pytest.mark.parametrize("build", [named, unnamed])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_every_variant_reads_like_the_clean_file(version, binary, build, folder):
    settings = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    content = domains.saved(build, folder / "clean.msh", 0.15, settings).read_bytes()
    for how in ["clean", "byte-order mark"] if binary or build is unnamed else SAVED_AS:
        path = folder / f"plaque percée {how}.MSH"
        if COMM.rank == 0:
            path.write_bytes(SAVED_AS[how](content))
        data = pefem.io.read_from_msh(str(path) if binary else path, COMM, gdim=2)
        assert pefem.integrate(1 * dx(data.mesh), data.boundary) == pytest.approx(
            1 - np.pi / 16, abs=1e-12
        )
        if build is named:
            hole = ds(
                data.physical_groups[NAME].tag, domain=data.mesh, subdomain_data=data.facet_tags
            )
            assert pefem.integrate(1 * hole, data.boundary) == pytest.approx(np.pi / 2, abs=1e-12)
        else:
            assert len(data.boundary.report().rows) == 5 and not data.physical_groups


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_other_sections_may_come_first(version, binary, folder):
    settings = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    content = domains.saved(named, folder / "clean.msh", 0.3, settings).read_bytes()
    names = re.search(rb"\$PhysicalNames.*\$EndPhysicalNames\n", content, re.DOTALL)[0]
    comments = b"$Comments\r\n" + b"Caf\xe9: $MeshFormat follows.\r\n" * 200 + b"$EndComments\r\n"
    leading = comments + b"\n$Solver\nnone\n$EndSolver\n" + names
    path = folder / "commented.msh"
    if COMM.rank == 0:
        path.write_bytes(leading + content.replace(names, b""))
    data = pefem.io.read_from_msh(path, COMM)
    assert NAME in data.physical_groups
    assert pefem.integrate(1 * dx(data.mesh), data.boundary) == pytest.approx(1 - np.pi / 16)
    if COMM.rank == 0:
        path.write_bytes(comments)
    with pytest.raises(ValueError, match="not in the MSH format"):
        pefem.io.read_from_msh(path, COMM)


def test_the_readers_take_the_keywords_of_dolfinx(folder):
    def defaults(reader):
        parameters = inspect.signature(reader).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    path = domains.saved(named, folder / "a.msh", 0.3)
    upstream = defaults(dolfinx_gmsh.read_from_msh)
    assert NAME in pefem.io.read_from_msh(filename=path, comm=COMM, **upstream).physical_groups
    with pytest.raises(TypeError, match="only one of the two"):
        pefem.io.read_from_msh(path, COMM, filename=path)
    upstream = defaults(dolfinx_gmsh.model_to_mesh)
    with domains.gmsh_model(named, 0.3) as model:
        by_name = pefem.io.model_to_mesh(model=model, comm=COMM, rank=0, **upstream)
        in_order = pefem.io.model_to_mesh(model, COMM, 0, *upstream.values())
        with pytest.raises(ValueError, match=r"dtype is float32.*double precision"):
            pefem.io.model_to_mesh(model, COMM, 0, dtype=np.float32)
    assert by_name.mesh.geometry.x.dtype == in_order.mesh.geometry.x.dtype == np.float64
    assert all(hasattr(by_name, name) for name in dolfinx_gmsh.MeshData._fields)


def test_a_scale_without_cad_is_reported(folder, caplog):
    data = pefem.io.read_from_msh(domains.saved(named, folder / "a.msh", 0.3), COMM, scale=1e-3)
    assert COMM.rank or "scale=0.001 has no effect without cad=" in caplog.text
    assert pefem.integrate(1 * dx(data.mesh), data.boundary) == pytest.approx(1 - np.pi / 16)


def test_cells_in_two_groups_are_read_once(folder):
    def build(occ):
        domains.build_disk(occ)
        return lambda model: [model.addPhysicalGroup(2, [1], tag) for tag in (3, 4)]

    data = pefem.io.read_from_msh(
        domains.saved(build, folder / "a.msh", 0.3, {"Mesh.MshFileVersion": 2.2}), COMM
    )
    assert pefem.integrate(1 * dx(data.mesh), data.boundary) == pytest.approx(np.pi, abs=1e-12)


def test_a_script_named_msh_is_not_run(folder):
    if COMM.rank == 0:
        (folder / "a.msh").write_text("Point(1) = {0, 0, 0};\n")
    with pytest.raises(ValueError, match="not in the MSH format"):
        pefem.io.read_from_msh(folder / "a.msh", COMM)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("part", [corpus.spline, domains.build_cut_cylinder])
def test_a_curved_mesh_is_its_own_geometry(part, order, folder):
    def build(occ):
        part(occ)
        return lambda model: model.addPhysicalGroup(
            dim := model.getDimension(), [model.getEntities(dim)[0][1]]
        )

    path = domains.saved(build, folder / "curved.msh", 0.4, order=order)
    data = pefem.io.read_from_msh(path, COMM)
    assert data.mesh.geometry.cmaps[0].degree == 1
    curved = dolfinx_gmsh.read_from_msh(path, COMM, gdim=data.mesh.geometry.dim).mesh
    expected = [m.mesh_integral(1 * d(curved, degree=14)) for d in (dx, ds)]
    for level in (data, pefem.refine(data.boundary)):
        found = [pefem.integrate(1 * d(level.mesh), level.boundary) for d in (dx, ds)]
        assert found == pytest.approx(expected, rel=1e-8)
    for condition in ("weak", "conservative"):
        assert m.patch_error(data.boundary, 3, condition) < 1e-9
        assert m.against_interpolation(data.boundary, condition) < 2


def test_inverted_curved_cells_do_no_harm(folder):
    """A thin ring: the bulge of the inner edges passes through the cells."""

    def ring(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 1.06, 1.06))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        return lambda model: [
            model.mesh.setTransfiniteCurve(t, 17) for _, t in model.getEntities(1)
        ]

    path = domains.saved(ring, folder / "ring.msh", 0.4, order=3)
    with domains.gmsh_model(ring, 0.4, order=3):
        cells = gmsh.model.mesh.getElements(2)[1][0]
        assert gmsh.model.mesh.getElementQualities(cells, "minDetJac").min() < 0
    data = pefem.io.read_from_msh(path, COMM)
    assert pefem.integrate(1 * dx(data.mesh), data.boundary) == pytest.approx(
        0.1236 * np.pi, rel=1e-4
    )
    assert m.against_interpolation(data.boundary, "conservative") < 3


def saved_with_nodes(build, path, h, order, incomplete):
    def with_option(occ):
        build(occ)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)

    return pefem.io.read_from_msh(domains.saved(with_option, path, h, order=order), COMM)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_incomplete_triangles_have_the_boundary_of_complete_ones(order, folder):
    both = [saved_with_nodes(corpus.spline, folder / f"{i}.msh", 0.5, order, i) for i in (0, 1)]
    areas = [pefem.integrate(1 * dx(data.mesh), data.boundary) for data in both]
    assert areas[1] == pytest.approx(areas[0], rel=1e-12)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_incomplete_tetrahedra_give_a_closed_surface_near_the_true_one(order, folder):
    data = saved_with_nodes(domains.build_ball, folder / "ball.msh", 0.5, order, 1)
    volume, area = (pefem.integrate(1 * d(data.mesh), data.boundary) for d in (dx, ds))
    assert (volume, area) == pytest.approx((4 * np.pi / 3, 4 * np.pi), rel=1e-3)
    x, n = SpatialCoordinate(data.mesh), FacetNormal(data.mesh)
    flux = pefem.integrate((x[0] + 5) * n[0] * ds, data.boundary)
    assert flux == pytest.approx(volume, rel=1e-9)
