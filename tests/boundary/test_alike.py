"""refine keeps periodic faces alike, wherever the boundary has its periods from."""

from functools import cache

import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import pefem_dolfinx as pefem
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM
from tests.support.meshes.periodic_cells import (
    assert_alike,
    box_motions,
    edges_near,
    mismatch,
    shift,
    turn,
)
from tests.support.paths import ROOT


def count(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def box(dim, n, ghost_mode=mesh.GhostMode.shared_facet):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return pefem.TrueBoundary.from_mesh(create(COMM, *[n] * dim, ghost_mode=ghost_mode))


@cache
def sheared_cube():
    """The triangles on four of its faces are equilateral."""
    msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    periods = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [-0.5, 0, 0.75**0.5]])
    msh.geometry.x[:] = msh.geometry.x @ periods
    data = pefem.refine(pefem.TrueBoundary.from_mesh(msh), [], periodic=periods)
    return data, periods


@pytest.mark.quick
@settings(max_examples=4)
@given(point=st.tuples(*[st.sampled_from([0.0, 0.3, 1.0])] * 3))
def test_ties_between_edges_are_broken_alike(point):
    data, periods = sheared_cube()
    assert count(data) == 6 * 27
    areas = np.linalg.norm(np.cross(np.roll(periods, 1, 0), np.roll(periods, 2, 0)), axis=1)
    for radius in 0.35, 0.2:
        data = pefem.refine(data.boundary, edges_near(data, point @ periods, radius))
    assert count(data) > 6 * 27
    assert_alike(data, [shift(*period) for period in periods], areas)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_periods_of_a_box_are_kept(dim, folder):
    boundary = box(dim, 8 if dim == 2 else 2, mesh.GhostMode.none)
    before = boundary.mesh.geometry.x.copy()
    data = pefem.refine(boundary, edges_near(boundary, np.zeros(3), 0.6), periodic="xyz"[:dim])
    assert np.array_equal(boundary.mesh.geometry.x, before)
    pefem.io.save(folder / "cell.h5", pefem.symmetrize(data.boundary))
    data = pefem.io.load(folder / "cell.h5", COMM)
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.0, 0.3, 0.3]), 0.25))
    assert_alike(data, box_motions(dim), [1] * dim)


def test_a_pair_of_facets_gives_a_rotation_about_an_edge():
    boundary = box(3, 2)
    sides = [domains.facets_where(boundary.mesh, lambda x, i=i: x[i] < 1e-9) for i in (0, 1)]
    data = pefem.refine(boundary, [], periodic=[tuple(sides), (0, 0, 1)])
    for radius in 0.5, 0.3:
        data = pefem.refine(data.boundary, edges_near(data, np.array([0.3, 0.0, 0.1]), radius))
    assert_alike(data, [turn(np.pi / 2), shift(0, 0, 1)], [1, 1])


@pytest.mark.filterwarnings("ignore::pefem_dolfinx.AccuracyWarning")
def test_vertices_slide_together_under_a_concave_face():
    """New vertices sink through the thin top layer, so those on the two ends must give way."""
    msh = mesh.create_unit_cube(COMM, 2, 2, 3)
    on_top = domains.facets_where(msh, lambda x: x[2] > 1 - 1e-9)
    x = msh.geometry.x
    top = 2 - np.sqrt(1 - (x[:, 1] - 0.5) ** 2)
    x[:, 2] = top * np.interp(x[:, 2], [0, 1 / 3, 2 / 3, 1], [0, 0.5, 0.97, 1])
    cylinder = pefem.geometry.Cylinder((0, 0.5, 2), (1, 0, 0), 1)
    boundary = pefem.TrueBoundary(msh, {1: cylinder}, mesh.meshtags(msh, 2, on_top, 1))
    free, tied = (pefem.refine(boundary, periodic=periodic) for periodic in (None, "x"))
    area = 2 - 2 * np.sin(np.pi / 12) - np.sqrt(3) / 4  # under four chords of 15 degrees
    assert mismatch(free, shift(1))[0] < 0.99 * area
    assert_alike(tied, [shift(1)], [area])


def test_a_rank_may_have_no_cell():
    data = pefem.refine(box(2, 1), [], periodic="xy")
    data = pefem.refine(data.boundary, domains.facets_where(data.mesh, lambda x: x[0] < 1e-9))
    assert COMM.allreduce(len(data.faces(x=1).facets)) == 2
    assert_alike(data, box_motions(2), [1, 1])


def periodic_in_gmsh(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    return lambda model: model.mesh.setPeriodic(1, [2], [4], shift(1, 0).ravel())


@pytest.mark.parametrize("source", ["model", "4.1", "2.2"])
def test_the_periodic_entities_of_gmsh_are_known(source, folder):
    if source == "model":
        data = domains.meshed(periodic_in_gmsh, 0.3)
    else:
        version = {"Mesh.MshFileVersion": float(source)}
        path = domains.saved(periodic_in_gmsh, folder / "cell.msh", 0.3, version, order=2)
        data = pefem.io.read_from_msh(path, COMM)
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.0, 0.5]), 0.3))
    assert_alike(data, [shift(1, 0)], [1])


def test_a_file_of_version_2_knows_its_period():
    data = pefem.io.load(ROOT / "tests/files/version_2.h5", COMM)
    data = pefem.refine(data.boundary, edges_near(data, np.array([0.5, 0.0]), 0.3))
    assert_alike(data, [shift(0, 1)], [1])


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        ("xz", "the mesh is 2D"),
        ("left", "takes axes"),
        (True, "takes axes"),
        ([(1, 2, 3, 4, 5)], "takes axes"),
        ([(0, 0)], "not zero"),
        ([(np.nan, 0)], "finite"),
        ([np.diag([-1, 1, 1, 1])], "not a rigid motion"),
        ([(7, 9)], r"carries no face .* \(\[7\], \[9\]\)"),
        ([(1, 0.1)], "facets do not match.*read_cad"),
        ([([], [])], "empty list"),
    ],
)
def test_wrong_periods_are_refused(periodic, message):
    with pytest.raises(ValueError, match=message):
        pefem.refine(box(2, 3), periodic=periodic)
