"""read_cad meshes periodic faces alike."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx._support.parallel import on_root
from tests.support.meshes import domains
from tests.support.meshes import periodic_cells as cells
from tests.support.meshes.assemblies import glued, volumes
from tests.support.meshes.domains import COMM
from tests.support.meshes.periodic_cells import assert_alike, box_motions, edges_near, shift, turn
from tests.support.paths import ROOT

SQUARE = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {1, 0, 0, 0.05}; Point(3) = {1, 1, 0, 0.3};
Point(4) = {0, 1, 0, 0.3};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


def read(build, folder, **options):
    return pefem.io.read_cad(domains.saved(build, folder / "cell.step"), COMM, **options)


def script(text, folder, **options):
    on_root(COMM, lambda: (folder / "cell.geo").write_text(text))
    return pefem.io.read_cad(folder / "cell.geo", COMM, **options)


def facets_on(faces):
    return COMM.allreduce(len(faces.facets))


@pytest.mark.quick
def test_a_fibre_that_crosses_the_corner_of_its_cell(folder):
    data = read(cells.crossed(2, (0.1, 0.15), 0.3), folder, h=0.2, periodic="xy", symmetric=True)
    data = pefem.refine(pefem.split_regions(data.boundary, data.cell_tags).boundary)
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.9, 0.3]), 0.2))
    assert_alike(data, box_motions(2), [1, 1])
    assert sum(sorted(volumes(data))[:-1]) == approx(np.pi * 0.3**2)


def test_pieces_of_a_ball_whose_seams_differ(folder):
    def build(occ):
        box = (3, occ.addBox(0, 0, 0, 1, 1, 1))
        for i, (x, y) in enumerate([(0.1, 0.1), (1.1, 0.1), (0.1, 1.1), (1.1, 1.1)]):
            ball = (3, occ.addSphere(x, y, 0.5, 0.3))
            occ.rotate([ball], x, y, 0.5, 1, 2 + i, 3 * i, 1 + i)
            occ.intersect([ball], [box], removeTool=False)
        glued(occ)

    data = read(build, folder, h=0.4, periodic=np.eye(3), rounds=0)
    plain = pefem.io.read_cad(folder / "cell.step", COMM, h=0.4, rounds=0)
    for axis, end in product("xyz", (0, 1)):
        assert data.faces(**{axis: end}).tags == plain.faces(**{axis: end}).tags
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.9, 0.1, 0.3]), 0.2))
    assert_alike(data, box_motions(3), [1, 1, 1])


def test_curved_sides_are_found_from_their_tags(folder):
    data = read(cells.wavy(3), folder, h=0.4, periodic=[([2], [4]), (0, 1, 0)], rounds=0)
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.0, 0.1, 0.3]), 0.3))
    area = pefem.integrate(1 * data.faces(2).ds, data.boundary).real
    assert_alike(data, box_motions(2), [area, 0.5], rel=1e-2)


@pytest.mark.parametrize("angle", [2.2, np.pi])
def test_a_sector_about_an_oblique_axis_on_its_boundary(angle, folder):
    axis = np.array([2, 3, 6]) / 7
    origin = np.array([0.1, 0.2, 0.3])
    path = domains.saved(
        lambda occ: occ.addCylinder(*origin, *axis, 1, angle=angle), folder / "s.brep"
    )
    first = pefem.io.read_cad(path, COMM, h=0.6)
    data = pefem.io.read_cad(path, COMM, h=0.5, periodic=(first.faces(5), first.faces(4)))
    data = pefem.refine(data.boundary, edges_near(data, origin, 0.5))
    assert_alike(data, [turn(angle, axis, origin)], [2 if angle == np.pi else 1])


def test_a_size_on_one_side_holds_on_both():
    path = ROOT / "demos/geometry/fibre_cell.geo"
    for tag in 7, 8:
        sizes = {"h": 0.4, "scale": 2, "face_sizes": {tag: 0.1}}
        data = pefem.io.read_cad(path, COMM, periodic=[(2, 0), (0, 2)], **sizes)
        assert facets_on(data.faces(x=0)) == facets_on(data.faces(x=2)) == approx(20, abs=1)
        assert_alike(data, [shift(2, 0), shift(0, 2)], [2, 2])


@pytest.mark.parametrize(
    "ending",
    [
        "Periodic Curve{2} = {-4}; Periodic Curve{3} = {1} Translate{0, 1, 0};",
        "Periodic Curve{2} = {-4}; Periodic Curve{3} = {-1}; Mesh 2; RefineMesh;",
    ],
)
def test_the_periodic_statements_of_a_script_are_known(ending, folder):
    data = script(SQUARE + ending + "Mesh.ScalingFactor = 0.5;\n", folder)
    data = pefem.refine(data.boundary, edges_near(data, np.zeros(2), 0.2))
    assert_alike(data, [shift(0.5, 0), shift(0, 0.5)], [0.5, 0.5])


def test_a_solid_of_the_built_in_kernel(folder):
    data = script(SQUARE + "Extrude{0, 0, 0.3}{Surface{1};}\n", folder, periodic=[(1, 0, 0)])
    assert_alike(data, [shift(1, 0, 0)], [0.3])


def test_sides_that_are_not_congruent_are_refused(folder):
    def notched(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0.5, 0, 0.2, 0.2))])

    with pytest.raises(ValueError, match=r"facets do not match.*cross the other too"):
        read(notched, folder, periodic=[(1, 0)])
    first = pefem.io.read_cad(folder / "cell.step", COMM)
    with pytest.raises(ValueError, match=r"not congruent.* 1 and 0\.6"):
        read(notched, folder, periodic=[(first.faces(x=1), first.faces(x=0))])
