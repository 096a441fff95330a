"""Sizes for chosen faces, and the smaller cells that scripts get where they need them."""

import numpy as np
import pytest
import ufl
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._support.parallel import on_root
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

GEOMETRY = ROOT / "demos" / "geometry"
TUBE = """SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 10, 10}; Cylinder(2) = {0, 0, 0, 0, 0, 10, 9.9};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
"""


def cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def facet_size(data, faces):
    facets = unpack(data.boundary).facets
    sizes = facets.diameter[np.isin(facets.indices, faces.facets)]
    return np.median(np.concatenate(COMM.allgather(sizes)))


@pytest.mark.parametrize("scale", [1.0, 0.001])
def test_a_size_for_the_faces_of_a_step_file(scale):
    def window(data):
        return data.faces(hole=True, radius=9 * scale)

    coarse = pefem.io.read_cad(GEOMETRY / "bracket.step", COMM, scale=scale)
    key = window(coarse) if scale == 1 else window(coarse).tags[0]
    fine = pefem.io.read_cad(
        GEOMETRY / "bracket.step", COMM, scale=scale, face_sizes={key: 2 * scale}
    )
    assert facet_size(coarse, window(coarse)) > 4 * scale
    assert facet_size(fine, window(fine)) == approx(2 * scale, rel=0.15)
    assert facet_size(fine, fine.faces(z=0)) > 5 * scale and cells(fine) < 2.5 * cells(coarse)


@pytest.mark.quick
def test_a_size_for_a_named_group_in_2d():
    data = pefem.io.read_cad(GEOMETRY / "annulus.geo", COMM, h=0.5, face_sizes={"inner": 0.05})
    assert facet_size(data, data.faces("inner")) == approx(0.05, rel=0.02)
    assert facet_size(data, data.faces("outer")) > 0.4


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"bore": 0.1}, "no face has that tag or name.*'inner'"),
        ({"inner": 0}, "positive number"),
        ({"inner": 1e-9}, "max_cells"),
        ([0.1], "must be a dict"),
    ],
)
def test_refusals(sizes, message):
    with pytest.raises(ValueError, match=message):
        pefem.io.read_cad(GEOMETRY / "annulus.geo", COMM, face_sizes=sizes)


def read_script(folder, text, **options):
    on_root(COMM, lambda: (folder / "part.geo").write_text(text))
    return pefem.io.read_cad(folder / "part.geo", COMM, **options)


def test_a_script_without_sizes_is_refined_like_a_step_file(folder):
    with pytest.warns(pefem.AccuracyWarning, match="too coarse"):
        first = read_script(folder, TUBE, rounds=0, h=5.0)
    data = read_script(folder, TUBE, h=5.0)
    assert unpack(data.boundary).diagnosis.largest[0] < 0.45 and cells(data) > cells(first)


@pytest.mark.parametrize(
    "own", ["Mesh.MeshSizeMax = 5;", "MeshSize{:} = 5;", "Transfinite Curve{:} = 13;"]
)
def test_a_script_keeps_its_own_sizes(own, folder):
    with pytest.warns(pefem.AccuracyWarning, match="too coarse"):
        found = [cells(read_script(folder, TUBE + own, h=5.0, rounds=rounds)) for rounds in (0, 4)]
    assert found[0] == found[1]


def test_a_mesh_fits_the_loose_file_that_it_was_made_from():
    """Edges of this part miss its flat faces by a thousandth of a millimetre."""
    path = domains.shared_file("parts/fusion-54360_db08c779_0036_2.step")
    data = pefem.io.read_cad(path, COMM, rounds=1)
    again = pefem.io.boundary_from_cad(data.mesh, path)
    one = 1 * ufl.dx(data.mesh)
    assert pefem.integrate(one, again) == approx(pefem.integrate(one, data.boundary), rel=1e-5)


@pytest.mark.parametrize(("hole", "quality"), [("0.001, 0.001", 0.2), ("1, 0.02", 0.05)])
def test_cells_grow_gradually_from_a_tiny_feature_in_2d(hole, quality, folder):
    text = f"""SetFactory("OpenCASCADE");
    Rectangle(1) = {{-4, -4, 0, 8, 8}}; Disk(2) = {{0, 0, 0, {hole}}};
    BooleanDifference{{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }}"""
    geometry = read_script(folder, text).mesh.geometry
    edges = np.diff(geometry.x[geometry.dofmaps[0][:, [0, 1, 2, 0]]], axis=1)
    areas = np.abs(np.cross(edges[:, 0], edges[:, 1])[:, 2])
    assert (areas / (edges**2).sum(2).max(1) > quality).all()  # 0.87 for equal sides
