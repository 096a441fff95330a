"""Refinement that follows the true boundary."""

import warnings

import numpy as np
import pytest
from dolfinx import mesh
from ufl import ds, dx

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM, INNER, OUTER


def refined(data, times):
    levels = [data]
    for _ in range(times):
        levels.append(pefem.refine(levels[-1].boundary))
    return levels


@pytest.mark.parametrize("condition", ["weak", "conservative"])
def test_a_coarse_ball_keeps_the_full_rate(condition):
    levels = refined(domains.ball(0.5), 2)
    found = [m.poisson(data, 3, condition, options=None) for data in levels]
    m.assert_full_order([data.mesh for data in levels], found, 3)


@pytest.mark.parametrize("name", ["cut cylinder", "screw", "nafems-le10"])
def test_a_coarse_step_part_keeps_the_full_rate(name, folder):
    if name == "cut cylinder":
        path = domains.saved(domains.build_cut_cylinder, folder / "part.step")
    else:
        path = domains.shared_file(f"{name}.step")
    levels = refined(pefem.io.read_cad(path, COMM, cells_per_turn=8), 2)
    for condition in ("weak", "conservative"):
        found = [
            m.errors(*m.on_part(d.boundary, 2, condition, lambda x: m.smooth(2 * x)))
            for d in levels
        ]
        m.assert_full_order([data.mesh for data in levels], found, 2)
    volumes = [pefem.integrate(1 * dx(data.mesh), data.boundary) for data in levels]
    assert volumes[1:] == pytest.approx([volumes[0]] * 2, rel=1e-5)


@pytest.mark.quick
def test_new_vertices_land_on_faces_and_edges():
    fine = pefem.refine(domains.cylinder(0.4).boundary)
    side, top = (
        fine.mesh.geometry.x[mesh.entities_to_geometry(fine.mesh, 2, fine.facet_tags.find(t))]
        for t in (1, 2)
    )
    assert m.largest(np.hypot(side[..., 0], side[..., 1]) - 0.8) < 1e-13
    assert m.largest(top[..., 2] - 1) < 1e-13
    assert pefem.integrate(
        1 * ds(2, domain=fine.mesh, subdomain_data=fine.facet_tags), fine.boundary
    ) == pytest.approx(0.64 * np.pi)


@pytest.mark.quick
def test_marked_refinement_carries_the_tags():
    data = domains.meshed(domains.build_hole, 0.15)
    cells = np.arange(data.mesh.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(data.mesh, 2, cells)[:, 0] > 0.35
    tags = mesh.meshtags(data.mesh, 2, cells, right.astype(np.int64))
    before, area = (
        data.mesh.geometry.x.copy(),
        m.mesh_integral(1 * dx(1, domain=data.mesh, subdomain_data=tags)),
    )
    fine = pefem.refine(data.boundary, data.facet_tags.find(INNER), tags)
    counts = [
        [COMM.allreduce(len(d.facet_tags.find(t))) for t in (INNER, OUTER)] for d in (data, fine)
    ]
    assert counts[1][0] == 2 * counts[0][0] and counts[1][1] < 2 * counts[0][1]
    assert m.mesh_integral(
        1 * dx(1, domain=fine.mesh, subdomain_data=fine.cell_tags)
    ) == pytest.approx(area)
    assert fine.physical_groups == data.physical_groups and (data.mesh.geometry.x == before).all()
    assert COMM.allreduce(len(pefem.refine(data.boundary).cell_tags.find(7))) == 4 * COMM.allreduce(
        len(cells)
    )


def ring(thickness):
    """Six pairs of triangles around the unit circle, thin enough that snapping folds them."""
    x = np.hstack(
        [domains.around(6, 1.0), domains.around(6, 1 + thickness), domains.around(6, 3.0)]
    ).T
    cells = [
        c
        for j in (0, 6)
        for i in range(6)
        for a, b in [(j + i, j + (i + 1) % 6)]
        for c in ([a, b, a + 6], [b, a + 6, b + 6])
    ]
    return x, cells


def around_the_hole(msh):
    tags = mesh.meshtags(
        msh, 1, domains.facets_where(msh, lambda x: np.hypot(x[0], x[1]) < 0.87), 1
    )
    with warnings.catch_warnings(action="ignore"):
        return pefem.TrueBoundary(msh, {1: geometry.Circle((0, 0), 1)}, tags)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_cells_that_would_invert_are_repaired():
    fine = pefem.refine(around_the_hole(domains.from_arrays(*ring(0.1))))
    # The unsigned areas add up to the true area only if no cell is folded over.
    assert pefem.integrate(1 * dx(fine.mesh), fine.boundary) == pytest.approx(
        13.5 * np.sqrt(3) - np.pi
    )


def test_a_mesh_beyond_repair_is_refused_and_left_alone():
    x, cells = ring(0.1)
    msh = domains.from_arrays(x[:12], cells[:12])
    before = msh.geometry.x.copy()
    with pytest.raises(ValueError, match="would invert cells"):
        pefem.refine(around_the_hole(msh))
    assert (msh.geometry.x == before).all()


def marked_box(occ):
    """Ridges: an edge, and a wire inside. Peaks: a corner, and the wire's end."""
    occ.addBox(0, 0, 0, 1, 1, 1)
    ends = [occ.addPoint(0.5, 0.5, z) for z in (0.25, 0.75)]
    wire = occ.addLine(*ends)

    def groups(model):
        model.mesh.embed(1, [wire], 3, 1)
        for dim, entity, tag in [(1, 1, 3), (1, wire, 4), (0, 2, 5), (0, ends[0], 6)]:
            model.addPhysicalGroup(dim, [entity], tag)

    return groups


def tagged_points(msh, tags, tag):
    """The vertices of all ranks' entities with a tag, ``(entities, vertices, 3)``."""
    entities = tags.find(tag)
    entities = entities[entities < msh.topology.index_map(tags.dim).size_local]
    x = msh.geometry.x[mesh.entities_to_geometry(msh, tags.dim, entities)]
    return np.concatenate(COMM.allgather(x))


@pytest.mark.parametrize("everywhere", [True, False])
def test_ridge_and_peak_tags_stay_in_place(everywhere):
    data = domains.meshed(marked_box, 0.4)
    for _ in range(2):
        low = mesh.locate_entities(data.mesh, 1, lambda x: x[2] < 0.55)
        before = len(tagged_points(data.mesh, data.ridge_tags, 3))
        data = pefem.refine(data.boundary, None if everywhere else low)
        assert len(tagged_points(data.mesh, data.ridge_tags, 3)) > before
    for tag, xy, length in [(3, 0.0, 1.0), (4, 0.5, 0.5)]:
        x = tagged_points(data.mesh, data.ridge_tags, tag)
        assert x[..., :2] == pytest.approx(xy)
        assert np.ptp(x[..., 2], axis=1).sum() == pytest.approx(length)
    for tag, point in [(5, [0, 0, 0]), (6, [0.5, 0.5, 0.25])]:
        assert tagged_points(data.mesh, data.peak_tags, tag).ravel() == pytest.approx(point)


def test_tagged_points_of_a_plane_mesh_are_carried():
    def build(occ):
        domains.build_disk(occ)
        return lambda model: model.addPhysicalGroup(0, [1], 9)

    fine = refined(domains.meshed(build, 0.5), 2)[-1]
    assert tagged_points(fine.mesh, fine.ridge_tags, 9).ravel() == pytest.approx([1, 0, 0])
    assert fine.peak_tags is None
