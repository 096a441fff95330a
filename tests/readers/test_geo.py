"""What a .geo script asks of its mesh, compared with exact values and with gmsh itself."""

from contextlib import contextmanager

import gmsh
import numpy as np
import pytest
from ufl import ds, dx

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

OCC = 'SetFactory("OpenCASCADE");'
DISK = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;"
BALL = OCC + "Sphere(1) = {0, 0, 0, 1};"
# Two arcs of the unit circle, and the line y = -1 with its two risers.
ARCH = """
Point(1) = {0, 0, 0, 0.4}; Point(2) = {1, 0, 0, 0.4}; Point(3) = {0.6, 0.8, 0, 0.4};
Point(4) = {-1, 0, 0, 0.4}; Point(5) = {-1, -1, 0, 0.4}; Point(6) = {1, -1, 0, 0.4};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Line(4) = {5, 6}; Line(5) = {6, 2};
"""
PLATE = ARCH + "Curve Loop(1) = {1:5}; Plane Surface(1) = {1}; Physical Surface(1) = {1};"
TWO_PLATES = (
    ARCH
    + """Line(6) = {4, 2}; Curve Loop(1) = {1, 2, 6}; Curve Loop(2) = {3, 4, 5, -6};
Plane Surface(1) = {1}; Plane Surface(2) = {2}; Physical Surface(1) = {1, 2};
Compound Surface{1, 2};"""
)
# side[2] to side[6] are swept by the curves 1 to 5.
BLOCK = PLATE + "side[] = Extrude {0, 0, 1} {Surface{1};}; Physical Volume(1) = {1};"
AREA, ARC = 2 + np.pi / 2, np.arccos(0.6)


def written(folder, text, name="part.geo", encoding="utf-8"):
    if COMM.rank == 0:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text + "\n", encoding)
    COMM.barrier()
    return folder / name


def read(folder, text, **options):
    return pefem.io.read_cad(written(folder, text), COMM, **options)


@contextmanager
def in_gmsh(path, dim=None):
    with domains.gmsh_model(lambda occ: None, None) as model:
        gmsh.merge(str(path))
        if dim:
            model.mesh.generate(dim)
        yield model


def saved_by_gmsh(folder, text, dim=2):
    with in_gmsh(written(folder, text), dim):
        if COMM.rank == 0:
            gmsh.write(str(folder / "part.msh"))
    return folder / "part.msh"


def cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def volume(data):
    return pefem.integrate(1 * dx(data.mesh), data.boundary)


def area(data, tag):
    return pefem.integrate(
        1 * ds(tag, domain=data.mesh, subdomain_data=data.facet_tags), data.boundary
    )


def test_the_scaling_factor_multiplies_scale_and_h_is_in_the_units_of_the_mesh(folder):
    data = read(folder, BALL + "Mesh.ScalingFactor = 0.01;", scale=3, h=0.015)
    assert volume(data) == pytest.approx(4 * np.pi / 3 * 0.03**3, rel=1e-8)
    assert cells(data) == cells(read(folder, BALL, h=0.5))


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_scaled_mesh_file_finds_its_script(scale, folder):
    path = saved_by_gmsh(folder, DISK + "Mesh.ScalingFactor = 1e-3;")
    data = pefem.io.read_from_msh(path, COMM, cad=folder / "part.geo", scale=scale)
    assert 1e6 * volume(data) == pytest.approx(np.pi, rel=1e-10)


EDITED = {
    "loop": (DISK + "Mesh 2; For i In {1:2}\n RefineMesh; EndFor", np.pi),
    "solid": (BALL + "Mesh 3; RefineMesh; SetOrder 2;", 4 * np.pi / 3),
    "optimised": (PLATE + 'Mesh 2; RefineMesh; OptimizeMesh "Laplace2D"; PartitionMesh 2;', AREA),
    "barycentric": (PLATE + "Mesh.SubdivisionAlgorithm = 3; Mesh 2;", AREA),
    "moved": (DISK + "Mesh 2; TransformMesh{2, 0, 0, 1, 0, 2, 0, 0, 0, 0, 1, 0};", 4 * np.pi),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", EDITED)
def test_the_mesh_is_the_one_that_the_script_makes(name, folder):
    text, exact = EDITED[name]
    data = read(folder, text, cells_per_turn=0)
    assert volume(data) == pytest.approx(exact, rel=1e-8)
    with in_gmsh(folder / "part.geo") as model:
        model.mesh.setOrder(1)
        x = model.mesh.getBarycenters(2 * data.mesh.topology.dim - 2, -1, False, True)[::3]
    assert cells(data) == len(x)
    tdim = data.mesh.topology.dim
    owned = data.mesh.geometry.dofmaps[0][: data.mesh.topology.index_map(tdim).size_local]
    ours = np.concatenate(COMM.allgather(data.mesh.geometry.x[owned, 0].mean(1)))
    assert np.sort(ours) == pytest.approx(np.sort(x), abs=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ending", "factor"),
    [
        ("General.Verbosity = 0; Mesh 2; For i In {1:2}\n RefineMesh; EndFor", 16),
        ("Mesh 2; If (0) RefineMesh; EndIf // RefineMesh;", 1),
        ('Include "steps/more.inc";', 4),
        ('Include StrCat("steps/", "more.inc");', 4),
    ],
)
def test_refinements_follow_a_given_h(ending, factor, folder):
    written(folder, "Mesh 2; RefineMesh;", "steps/more.inc")
    assert cells(read(folder, DISK + ending, h=0.4)) == factor * cells(read(folder, DISK, h=0.4))


@pytest.mark.serial
def test_a_refined_cone_does_not_chase_its_tip(folder):
    cone = OCC + "Cone(1) = {0, 0, 0, 0, 0, 1, 1, 0}; Mesh 3;"
    fine = read(folder, cone + "RefineMesh;")
    assert cells(fine) == 8 * cells(read(folder, cone))


@pytest.mark.parametrize("h", [None, 0.3])
def test_coherence_mesh_joins_the_parts(h, folder):
    text = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    data = read(folder, text + "Mesh 2; Coherence Mesh;", h=h)
    assert pefem.integrate(1 * ds(data.mesh), data.boundary) == pytest.approx(6)


def test_refined_quadrilaterals_of_order_two_are_cut_up(folder):
    text = DISK + "Recombine Surface{1}; Mesh 2;"
    data = read(folder, text + "RefineMesh; SetOrder 2;")
    assert cells(data) == 4 * cells(read(folder, text)) and volume(data) == pytest.approx(np.pi)


def test_a_script_that_merges_a_mesh(folder):
    path = saved_by_gmsh(folder, DISK.replace("1}", "1, 0.5}") + "Mesh.ElementOrder = 3;")
    expected = volume(pefem.io.read_from_msh(path, COMM))
    assert volume(read(folder, 'Merge "part.msh";')) == pytest.approx(expected, rel=1e-12)


def test_scripts_that_are_refused(folder):
    for ending, options, message in [
        ("Mesh.ScalingFactor = 0;", {}, "ScalingFactor to 0"),
        ("Mesh 2; RefineMesh;", {"max_cells": 300}, "raise max_cells"),
        ("Mesh 2; RefineMesh; RefineMesh;", {"h": 0.1, "max_cells": 5000}, "raise max_cells"),
        ("Mesh 2; TransformMesh{2, 0, 0, 0, 0, 2, 0, 0, 0, 0, 1, 0};", {"h": 1}, "TransformMesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(folder, DISK + ending, **options)


ARCS = "Physical Curve(7) = {1, 2}; Compound Curve{1, 2};"
COMPOUNDS = {
    "arcs": (PLATE + ARCS, {7: np.pi}),
    "refined": (PLATE + ARCS + "Mesh 2; RefineMesh;", {7: np.pi}),
    "two groups": (
        PLATE + "Physical Curve(7) = {1}; Physical Curve(8) = {2, 3}; Compound Curve{1:3}; Mesh 2;",
        {7: ARC, 8: np.pi - ARC + 1},
    ),
    "arcs of a compound surface": (TWO_PLATES + ARCS, {7: np.pi}),
    "corner of a compound surface": (
        TWO_PLATES + "Physical Curve(7) = {3, 4}; Compound Curve{3, 4};",
        {7: 3},
    ),
    "one cylinder": (
        BLOCK + "Physical Surface(7) = {side[{2, 3}]}; Compound Surface{side[{2, 3}]};",
        {7: np.pi},
    ),
    "cylinder and plane": (
        BLOCK + "Physical Surface(7) = {side[{3, 4}]}; Compound Surface{side[{3, 4}]};",
        {7: np.pi - ARC + 1},
    ),
    "two groups on one cylinder": (
        BLOCK + "Physical Surface(7) = {side[2]}; Compound Surface{side[{2, 3}]};",
        {7: ARC},
    ),
    "that gmsh cannot mesh": (
        BLOCK + ARCS + "Physical Surface(7) = {side[{2, 3}]}; Compound Surface{side[{2, 3}]};",
        {7: np.pi},
    ),
}


@pytest.mark.parametrize("name", COMPOUNDS)
def test_compounds_keep_their_tags_and_their_shape(name, folder):
    text, exact = COMPOUNDS[name]
    data = read(folder, text)
    assert volume(data) == pytest.approx(AREA, rel=1e-8)
    assert {tag: area(data, tag) for tag in exact} == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("name", ["arcs of a compound surface", "one cylinder"])
def test_a_compound_of_one_shape_has_the_mesh_of_gmsh(name, folder):
    data = read(folder, COMPOUNDS[name][0], cells_per_turn=0)
    dim = data.mesh.topology.dim
    with in_gmsh(folder / "part.geo", dim) as model:
        assert cells(data) == len(model.mesh.getElements(dim)[1][0])


def test_a_compound_in_an_included_script(folder):
    written(folder, ARCH, "arch.geo", "utf-16")
    text = COMPOUNDS["cylinder and plane"][0].replace(ARCH, 'Include "../arch.geo";\n')
    written(folder, text, "parts/block.geo")
    assert volume(read(folder, 'Include "parts/block.geo";')) == pytest.approx(AREA, rel=1e-8)


def test_a_compound_curve_of_a_solid_keeps_its_ridge_tag(folder):
    data = read(folder, BLOCK + ARCS)
    assert m.largest(data.ridge_tags.values) == 7 and volume(data) == pytest.approx(AREA)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_compound_curve_in_a_mesh_file(version, folder):
    path = saved_by_gmsh(folder, PLATE + ARCS + f"Mesh.MshFileVersion = {version};")
    for cad in (None, folder / "part.geo"):
        assert area(pefem.io.read_from_msh(path, COMM, cad=cad), 7) == pytest.approx(np.pi)


def test_compounds_in_a_model(folder):
    def convert(text, dim):
        with in_gmsh(written(folder, text), dim) as model:
            return pefem.io.model_to_mesh(model, COMM, 0)

    assert area(convert(PLATE + ARCS, 2), 7) == pytest.approx(np.pi)
    with pytest.raises(ValueError, match="gmsh has forgotten which"):
        convert(PLATE + "Physical Curve(7) = {1}; Compound Curve{1, 2};", 2)
    with pytest.warns(pefem.AccuracyWarning, match="compound straddle"):
        convert(COMPOUNDS["two groups on one cylinder"][0], 3)
