"""Regions and their interfaces by name, against the known sizes of a cable and of strips."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx._boundary.selection.names import GroupsAndSolids
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT
from tests.support.pictures import rendered

AREAS = {"A": 36, "B": 36, "C": 36, "armour": 176, "filler": 292}  # over π
SOLIDS = {
    1: ("nut", "left", "nut"),
    2: ("nut", "left", "bolt"),
    3: ("nut", "right", "nut"),
    4: (),
}


@cache
def cable(symmetric=False):
    data = pefem.io.read_cad(ROOT / "demos/geometry/cable.geo", COMM, h=4.0)
    data = pefem.split_regions(data.boundary, data.cell_tags)
    return pefem.symmetrize(data.boundary) if symmetric else data


@cache
def strips():
    """Four strips of a unit square, numbered against x. The assembly has the name of a part."""
    msh = mesh.create_unit_square(COMM, 4, 3)
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    values = 4 - (4 * mesh.compute_midpoints(msh, 2, cells)[:, 0]).astype(np.int32)
    tags = mesh.meshtags(msh, 2, cells, values)
    return pefem.MeshData(
        msh, tags, None, GroupsAndSolids({}, SOLIDS), pefem.TrueBoundary.from_mesh(msh)
    )


@pytest.mark.parametrize(
    ("key", "tags"),
    [("nut", (1, 3)), ("left", (1, 2)), ("right/nut", (3,)), (["bolt", 4], (2, 4))],
)
def test_a_name_is_a_part_or_else_a_piece_of_a_path(key, tags):
    assert strips().regions(key).tags == tags


def test_tables_and_sets():
    data = strips()
    assert repr(data.regions() - data.regions("nut")).splitlines() == [
        "tag  name  cells  centre        size      path",
        "2    bolt  6      (0.625, 0.5)  0.25 × 1  nut/left/bolt",
        "4    -     6      (0.125, 0.5)  0.25 × 1  -",
    ]
    assert (data.regions(4) | data.regions("bolt")).names == ("bolt", "")
    assert data.between("nut").pairs == data.between().pairs == ((1, 2), (2, 3), (3, 4))
    assert (data.between() - data.between("left")).pairs == ((1, 2), (3, 4))
    assert repr(data.between(4) | data.between(1)).split()[8:12] == ["2:", "bolt", "3", "no"]


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
def test_measures_cover_the_true_regions_and_interfaces(symmetric):
    data = cable(symmetric)
    cores = data.regions("A", "B", "C")
    areas = 1 * cores.dx + 10 * data.regions("armour").dx
    assert pefem.integrate(areas, data.boundary) / np.pi == approx(108 + 1760)
    outflow = ufl.dot(ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh))("+")
    fluxes = outflow * data.between("filler", cores).dS + 10 * outflow * data.between("armour").dS
    assert pefem.integrate(fluxes, data.boundary) / np.pi == approx(2 * 108 - 10 * 2 * 400)
    tagged = pefem.integrate(
        1 * ufl.dS(2, domain=data.mesh, subdomain_data=data.facet_tags), data.boundary
    )
    assert tagged == approx(40 * np.pi)
    assert np.array_equal(data.between("armour"), data.facet_tags.find(2))


@pytest.mark.parametrize("split", [False, True])
def test_flat_interfaces_have_the_lower_tag_on_the_plus_side(split):
    data = strips()
    data = pefem.split_regions(data.boundary, data.cell_tags) if split else data
    x = ufl.SpatialCoordinate(data.mesh)[0]
    normal = ufl.FacetNormal(data.mesh)("+")[0]
    form = normal * x * data.between(1, 2).dS + 10 * normal * x * data.between(4, 3).dS
    assert pefem.integrate(form, data.boundary) == approx(-0.75 - 2.5)


def test_an_interface_takes_a_condition():
    """With u = 0 on its rim, the core A keeps its own source, and has u = (36 − r²) / 4."""
    data = cable()
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(data.coefficient({"A": 1}, default=0), v) * ufl.dx
    bcs = [pefem.dirichletbc(0.0, data.between("A"), V)]
    uh = pefem.LinearProblem(
        a, L, bcs=bcs, boundary=data.boundary, petsc_options_prefix="a"
    ).solve()
    assert pefem.evaluate(uh, [[0, 10, 0], [0, -10, 0]], data.boundary) == approx([9, 0], abs=1e-8)


@given(st.sampled_from([(), (1,), (2,), (2, 3), (2, 2, 2)]), st.integers(0, 99))
def test_a_coefficient_has_the_value_of_the_narrowest_key(shape, seed):
    data = strips()
    nut, one, rest = np.random.default_rng(seed).normal(size=(3, *shape))
    f = data.coefficient({3: one, "nut": nut.tolist()}, default=rest)
    points = [[0.9, 0.5, 0], [0.6, 0.5, 0], [0.4, 0.5, 0], [0.1, 0.5, 0]]
    assert f.ufl_shape == shape
    assert np.ravel(pefem.evaluate(f, points, data.boundary)) == approx(
        np.ravel([nut, rest, one, rest])
    )


MISTAKES = {
    "Did you mean 'bolt'": lambda data: data.regions("Bolts"),
    "No region has the tag 7. The regions are 1: nut, 2: bolt": lambda data: data.regions(7),
    "no value: 2: bolt, 4. Add": lambda data: data.coefficient({"nut": 1}),
    "No region has the name 'pin'": lambda data: data.coefficient({"pin": 1}, default=0),
    "1: nut has two values": lambda data: data.coefficient({"nut": 1, "left": 2}, default=0),
    "one shape": lambda data: data.coefficient({"nut": np.eye(2)}, default=1),
    "finite": lambda data: data.coefficient({"nut": np.nan}, default=1),
    "must be a number": lambda data: data.coefficient({"nut": "steel"}, default=1),
    "an expression that varies": lambda data: data.coefficient(
        {"nut": ufl.SpatialCoordinate(data.mesh)[0]}, default=1
    ),
    "must be a dict": lambda data: data.coefficient([1, 2, 3, 4]),
    "Expected a cell tag": lambda data: data.regions(1.5),
    "1: nut, touches 2: bolt": lambda data: data.between(1, 4),
    "another mesh": lambda data: data.between(cable().regions("A")),
    "no cell tags": lambda data: replace(data, cell_tags=None).regions(),
    "Some cells have no tag": lambda data: replace(
        data, cell_tags=mesh.meshtags(data.mesh, 2, data.cell_tags.find(1), 1)
    ).coefficient({1: 1}),
}


@pytest.mark.every_case
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message](strips())


def test_a_picture_shows_each_region_with_its_true_area():
    pytest.importorskip("matplotlib")
    figure = pefem.plot.regions(cable(), "A", "armour")
    assert (figure is None) == (COMM.rank > 0)
    if figure is not None:
        axes = figure.axes[0]
        assert sorted(text.get_text() for text in axes.texts) == ["1: A", "4: armour"]
        for artist in [*axes.texts, *axes.lines, axes.collections[1]]:
            artist.set_visible(False)
        axes.set_axis_off()
        pixels = np.ptp(axes.transData.transform([[0, 0], [1, 0]])[:, 0]) ** 2
        area = (rendered(figure)[3] > 0.5).sum() / pixels
        assert area == approx((AREAS["A"] + AREAS["armour"]) * np.pi, rel=0.025)


def test_a_picture_of_solids_lists_those_that_are_hidden():
    pytest.importorskip("matplotlib")
    msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    inside = np.abs(mesh.compute_midpoints(msh, 3, cells) - 0.5).max(1) < 1 / 6
    tags = mesh.meshtags(msh, 3, cells, 1 + inside.astype(np.int32))
    names = GroupsAndSolids({}, {1: ("case",), 2: ("core",)})
    data = pefem.MeshData(msh, tags, None, names, pefem.TrueBoundary.from_mesh(msh))
    for selected, labels in (
        ((), ["1: case", "Hidden, or too crowded to label: 2: core."]),
        ((2,), ["2: core"]),
    ):
        figure = pefem.plot.regions(data, *selected, view=(1, 1, 1))
        texts = figure and [t.get_text() for t in figure.axes[0].texts if t.get_gid()]
        assert [text.split("\n")[0] for text in COMM.bcast(texts)] == labels
