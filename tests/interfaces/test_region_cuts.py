"""Cutting a mesh open: what is cut, and what carries over."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import graph, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._boundary.interfaces.sides import sides_between
from pefem_dolfinx._regions.cutting import cut_open
from tests.support.meshes import assemblies as parts
from tests.support.meshes import domains, regions
from tests.support.meshes.assemblies import by_midpoint, count, leak, volumes
from tests.support.meshes.domains import COMM
from tests.support.meshes.regions import INCLUSION, INTERFACE, MATRIX, WALL, split

AREAS = [np.pi / 4, 4 - np.pi / 4]


def owned(msh, tags, tag):
    """How many entities have a tag."""
    return COMM.allreduce(int((tags.find(tag) < msh.topology.index_map(tags.dim).size_local).sum()))


def marked_wire(occ):
    """Ridges: the rim of the wire's top. Peaks: the vertex on that rim."""
    occ.addCylinder(0, 0, 0, 0, 0, 0.5, 1)
    occ.addCylinder(0, 0, 0, 0, 0, 0.5, 0.5)
    parts.glued(occ)

    def groups(model):
        top, whole = (-0.6, -0.6, 0.4, 0.6, 0.6, 0.6), (-0.6, -0.6, -0.1, 0.6, 0.6, 0.6)
        for dim, name in enumerate(["peak", "ridge", "facet", "cell"]):
            found = model.getEntitiesInBoundingBox(*(top if dim < 2 else whole), dim)
            found = [t for d, t in found if dim != 2 or model.getType(d, t) == "Cylinder"]
            model.addPhysicalGroup(dim, found, 10 + dim, name)
        model.addPhysicalGroup(3, [t for _, t in model.getEntities(3) if t not in found], 1)

    return groups


@pytest.mark.quick
def test_all_tags_and_names_carry_over():
    data = domains.meshed(marked_wire, 0.35)
    data.mesh.name, before = "wire", data.mesh.geometry.x.copy()
    cut = split(data)
    for dim, name in enumerate(["peak_tags", "ridge_tags", "facet_tags", "cell_tags"]):
        old, new = getattr(data, name), getattr(cut, name)
        copies = 1 if dim == 3 else 2
        assert owned(cut.mesh, new, 10 + dim) == copies * owned(data.mesh, old, 10 + dim) > 0
        assert new.name == old.name
    assert np.hypot(*parts.points_of(cut, 12).T[:2]) == pytest.approx(0.5)
    assert cut.physical_groups == data.physical_groups and cut.mesh.name == "wire"
    assert (data.mesh.geometry.x == before).all()
    assert volumes(cut) == pytest.approx([np.pi / 8, 3 * np.pi / 8])


def halved(radial):
    def build(occ):
        for i in (0, 1):
            if radial:
                half = occ.addCylinder(0, 0, 0, 0, 0, 0.6, 0.5, angle=np.pi)
                occ.rotate([(3, half)], 0, 0, 0, 0, 0, 1, i * np.pi)
            else:
                occ.addCylinder(0, 0, 0.3 * i, 0, 0, 0.3, 0.5)
        parts.glued(occ)

    return domains.meshed(build, 0.3)


@pytest.mark.parametrize("straight_rim", [True, False])
def test_a_flat_interface_is_cut_only_if_its_rim_is_curved(straight_rim):
    data = halved(straight_rim)
    cut = split(data)
    assert (cut.mesh is data.mesh) == straight_rim
    assert volumes(cut) == pytest.approx([0.075 * np.pi] * 2)


def test_flat_interfaces_beside_a_cut_stay_joined():
    data = domains.meshed(parts.sectors, 0.2)
    cut = split(data)
    x = data.mesh.geometry.x[: data.mesh.geometry.index_map().size_local]
    on_the_circle = COMM.allreduce(int(np.isclose(np.hypot(*x.T[:2]), 0.5).sum()))
    assert count(cut.mesh, 0) == count(data.mesh, 0) + on_the_circle
    assert volumes(cut) == pytest.approx(parts.masses(parts.sectors))


def test_a_checkerboard_is_cut_along_its_flat_sides_too():
    data = domains.meshed(parts.sectors, 0.2)
    tags = by_midpoint(data.mesh, lambda x: (np.hypot(*x[:2]) < 0.5) ^ (x[1] > 0.47))
    cut = pefem.split_regions(data.boundary, tags)
    cap = 0.25 * np.arccos(0.94) - 0.47 * np.sqrt(0.25 - 0.47**2)
    black = np.pi / 4 - 2 * cap + 2 * 0.53
    assert volumes(cut) == pytest.approx([black, 4 - black]) and leak(cut) < 1e-14


def copies_of_vertices(x, cells, labels):
    """By brute force: cells of one label that share a facet share the copies of its vertices."""
    copies = 0
    for vertex in range(len(x)):
        patches = []
        for i in np.flatnonzero((cells == vertex).any(1)):
            joined = [
                patch
                for patch in patches
                if any(
                    labels[j] == labels[i] and len({*cells[i]} & {*cells[j]}) == x.shape[1]
                    for j in patch
                )
            ]
            patches = [p for p in patches if p not in joined] + [{i}.union(*joined)]
        copies += len(patches)
    return copies


@settings(max_examples=12)
@given(dim=st.sampled_from([2, 3]), colours=st.integers(2, 4), seed=st.integers(0, 2**16))
def test_random_regions_come_apart(dim, colours, seed):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    whole = create(MPI.COMM_SELF, *[5 - dim] * dim)
    x, cells = whole.geometry.x[:, :dim], whole.geometry.dofmaps[0].astype(np.int64)
    labels = np.random.default_rng(seed).integers(-1, colours - 1, len(cells))
    msh = domains.from_arrays(x, cells)
    mine = msh.topology.original_cell_index
    cut, parent = cut_open(msh, sides_between(msh, labels[mine]))
    assert count(cut, 0) == copies_of_vertices(x, cells, labels)
    old, new = (m.geometry.x[m.geometry.dofmaps[0]] for m in (msh, cut))
    assert (new == old[parent]).all()


def placed(owner_of):
    """The inclusion with ghost cells, and each cell on the rank that its tag decides."""
    data = domains.meshed(regions.build_inclusion(2), 0.3, MPI.COMM_SELF)
    x, cells = data.mesh.geometry.x[:, :2], data.mesh.geometry.dofmaps[0].astype(np.int64)
    owner = owner_of(data.cell_tags.values) % COMM.size

    def partitioner(comm, *_):
        ranks = []
        for cell, rank in zip(cells, owner, strict=True) if comm.rank == 0 else ():
            beside = np.isin(cells, cell).sum(1) == 2
            ranks.append([rank, *({*owner[beside]} - {rank})])
        offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
        flat = np.array([rank for row in ranks for rank in row], dtype=np.int32)
        return graph.adjacencylist(flat, offsets)._cpp_object

    msh = domains.from_arrays(x, cells, partitioner=partitioner)
    tags = by_midpoint(msh, lambda x: np.hypot(*x[:2]) < 0.5)
    return pefem.split_regions(pefem.TrueBoundary.from_mesh(msh), tags)


@pytest.mark.parametrize(
    "owner_of",
    [lambda tags: tags, lambda tags: 0 * tags, lambda tags: np.arange(len(tags))],
    ids=["by region", "one rank has all", "scattered"],
)
def test_any_partition_with_ghost_cells(owner_of):
    cut = placed(owner_of)
    uniform = pefem.refine(cut.boundary)
    marked = pefem.refine(cut.boundary, mesh.locate_entities(cut.mesh, 1, lambda x: x[0] < 0))
    for data in (cut, uniform, marked):
        assert volumes(data) == pytest.approx(AREAS) and leak(data) < 1e-14
        # With ghost cells, each facet that a rank owns has all its cells there.
        topology = data.mesh.topology
        cells = np.diff(topology.connectivity(1, 2).offsets)[: topology.index_map(1).size_local]
        assert np.array_equal(np.flatnonzero(cells == 1), domains.exterior(data.mesh))


def test_splitting_again_starts_from_the_whole_mesh():
    data, cut = regions.inclusion(2, 0.25), regions.split_inclusion(2, 0.25)
    again = split(cut)
    assert count(again.mesh, 0) == count(cut.mesh, 0) and volumes(again) == pytest.approx(AREAS)
    one = pefem.split_regions(cut.boundary, by_midpoint(cut.mesh, lambda x: 0 * x[0]))
    assert one.mesh is data.mesh
    with pytest.warns(pefem.AccuracyWarning, match="open cracks"):
        pefem.TrueBoundary.from_mesh(cut.mesh)


def test_cells_without_a_tag_are_a_region():
    data = regions.inclusion(2, 0.25)
    tags = mesh.meshtags(data.mesh, 2, data.cell_tags.find(INCLUSION), INCLUSION)
    cut = pefem.split_regions(data.boundary, tags)
    assert volumes(cut) == pytest.approx(AREAS[:1]) and owned(cut.mesh, cut.cell_tags, MATRIX) == 0
    assert COMM.allreduce(len(cut.boundary.outer_facets)) == owned(data.mesh, data.facet_tags, WALL)


def test_bad_input_is_refused_on_all_ranks():
    data, other = regions.inclusion(2, 0.25), regions.split_inclusion(2, 0.25)
    tags = data.cell_tags
    halves = mesh.meshtags(data.mesh, 2, tags.indices, tags.values + 0.5 * (COMM.rank == 0))
    for boundary, cell_tags, message in [
        (data, tags, "must be a TrueBoundary"),
        (data.boundary, None, "needs cell_tags"),
        (data.boundary, tags.values, "must be MeshTags"),
        (data.boundary, data.facet_tags, "dimension 2"),
        (data.boundary, other.cell_tags, "another mesh"),
        (data.boundary, halves, "whole numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pefem.split_regions(boundary, cell_tags)


@pytest.mark.parametrize("cut_first", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_refined_vertices_land_on_the_interface(dim, cut_first):
    data = regions.inclusion(dim, 0.25 if dim == 2 else 0.4)
    fine = split(data) if cut_first else data
    fine = pefem.refine(fine.boundary, cell_tags=fine.cell_tags)
    fine = fine if cut_first else split(fine)
    assert np.linalg.norm(parts.points_of(fine, INTERFACE), axis=1) == pytest.approx(0.5, 1e-14)
    facets = owned(data.mesh, data.facet_tags, INTERFACE)
    assert owned(fine.mesh, fine.facet_tags, INTERFACE) == 2**dim * facets
    assert volumes(fine)[0] == pytest.approx(np.pi / (2 * dim))


def test_an_edge_marked_on_one_side_is_split_on_both():
    cut = regions.split_inclusion(2, 0.25)
    inside = cut.cell_tags.find(INCLUSION)
    edges = mesh.compute_incident_entities(cut.mesh.topology, inside, 2, 1)
    right = by_midpoint(cut.mesh, lambda x: x[0] > 0.1)
    fine = pefem.refine(cut.boundary, np.intersect1d(edges, cut.facet_tags.find(INTERFACE)), right)
    counts = [owned(data.mesh, data.facet_tags, INTERFACE) for data in (cut, fine)]
    assert counts[1] == 2 * counts[0] and leak(fine) < 1e-14
    # Other cell tags are carried over, and the cut stays where it is.
    assert volumes(fine) == pytest.approx(volumes(replace(cut, cell_tags=right)))
    finer = pefem.refine(fine.boundary)
    assert owned(finer.mesh, finer.facet_tags, INTERFACE) == 4 * counts[0]
    assert volumes(finer) == pytest.approx(volumes(fine))


def test_a_wrong_interface_does_not_stop_the_refinement_of_a_whole_mesh():
    data = domains.with_shape(regions.inclusion(2, 0.25), {INTERFACE: geometry.Circle((0, 0), 0.7)})
    fine = pefem.refine(data.boundary, cell_tags=data.cell_tags)
    assert volumes(fine) == pytest.approx(volumes(data))
    with pytest.raises(ValueError, match="does not fit"):
        split(fine)


def test_the_gaps_in_a_thin_coating_halve_with_each_refinement():
    data = domains.meshed(parts.coated, 0.3)
    with pytest.warns(pefem.AccuracyWarning, match="thin wall"):
        coarse = split(data)
    for _ in range(3):
        data = pefem.refine(data.boundary)  # which has no reason to warn
    fine = split(data)
    before, after = (max(row.gap for row in d.boundary.report().rows) for d in (coarse, fine))
    assert after == pytest.approx(before / 8, rel=0.15)
    assert volumes(fine) == pytest.approx(parts.masses(parts.coated))


def test_an_interface_that_was_refined_without_its_cell_tags_is_reported():
    fine = pefem.refine(regions.inclusion(2, 0.25).boundary)
    tags = by_midpoint(fine.mesh, lambda x: np.hypot(*x[:2]) < 0.49)
    with pytest.warns(pefem.AccuracyWarning, match="without snapping.*after split_regions"):
        pefem.split_regions(fine.boundary, tags)


def layered_box(dim, n=4):
    """A box of DOLFINx with the regions 1, 2 and 3, which meet at x = 0.25 and x = 0.5."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(COMM, *[n] * dim, ghost_mode=mesh.GhostMode.none)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    layer = 1 + np.digitize(mesh.compute_midpoints(msh, dim, cells)[:, 0], [0.25, 0.5])
    return pefem.TrueBoundary.from_mesh(msh), mesh.meshtags(msh, dim, cells, layer.astype(np.int32))


def cut_planes(data):
    """The x coordinates of the facets that DOLFINx takes for exterior, but that are not outer."""
    fdim = data.mesh.topology.dim - 1
    sides = np.setdiff1d(domains.exterior(data.mesh), data.boundary.outer_facets)
    x = mesh.compute_midpoints(data.mesh, fdim, sides)[:, 0].round(12)
    return sorted(set(np.concatenate(COMM.allgather(x)).tolist()))


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("cut", "planes"), [((), []), ("all", [0.25, 0.5]), ([(3, 2)], [0.5]), ((1, 2), [0.25])]
)
def test_chosen_flat_interfaces_are_cut(dim, cut, planes):
    data = pefem.split_regions(*layered_box(dim), cut=cut)
    assert cut_planes(data) == planes
    assert volumes(data) == pytest.approx([0.25, 0.25, 0.5])
    assert cut_planes(pefem.split_regions(data.boundary, data.cell_tags)) == []


@pytest.mark.parametrize("dim", [2, 3])
def test_the_choice_of_cuts_is_kept(dim, folder):
    data = pefem.split_regions(*layered_box(dim), cut=[(2, 3)])
    corner = mesh.locate_entities(data.mesh, 1, lambda x: x[1] < 0.3)  # which unbalances the ranks
    data = pefem.symmetrize(pefem.refine(data.boundary, corner).boundary)
    pefem.io.save(folder / "part.h5", data)
    data = pefem.refine(pefem.io.load(folder / "part.h5", COMM).boundary)
    assert cut_planes(data) == [0.5]
    assert volumes(data) == pytest.approx([0.25, 0.25, 0.5])


def test_regions_to_cut_have_names():
    def halves(occ):
        for x in 0, 1:
            occ.addRectangle(x, 0, 0, 1, 1)
        parts.glued(occ)
        return lambda model: [model.addPhysicalGroup(2, [i], 4 + i, "ab"[i - 1]) for i in (1, 2)]

    data = domains.meshed(halves, 0.5)
    for cut in [("a", "b")], [(data.regions("b"), [5, 6])], np.array([[5, 6]]):
        assert cut_planes(pefem.split_regions(data.boundary, data.cell_tags, cut=cut)) == [1.0]


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ("every", "list of pairs"),
        ([1, 2, 3], "list of pairs"),
        (True, "list of pairs"),
        ([(1, "steel")], "name 'steel'.* 1, 2, 3"),
        ([(1, 3)], r"no facet lies between .* \(1, 2\), \(2, 3\)"),
    ],
)
def test_a_wrong_choice_of_cuts_is_refused(cut, message):
    with pytest.raises(ValueError, match=message):
        pefem.split_regions(*layered_box(2), cut=cut)
