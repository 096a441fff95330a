"""An interface that looks curved and stays a polygon gets one warning. No other gets any."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import pefem_dolfinx as pefem
from tests.support.meshes import domains, overlaps, regions
from tests.support.meshes.domains import COMM
from tests.support.meshes.regions import INCLUSION, INTERFACE, MATRIX


@contextmanager
def warns(count, *words):
    """Expect so many warnings, the same on all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pefem.AccuracyWarning)
        yield
    messages = [str(w.message) for w in caught if w.category is pefem.AccuracyWarning]
    assert len(messages) == count, messages
    assert all(word in message for message in messages for word in ("split_regions", *words))
    assert COMM.allgather(messages) == [messages] * COMM.size


def ignorant(msh):
    """A boundary that knows nothing of the inside."""
    tags = mesh.meshtags(msh, msh.topology.dim - 1, domains.exterior(msh), 1)
    return pefem.TrueBoundary(msh, {}, tags)


def midpoints(msh):
    index_map = msh.topology.index_map(msh.topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return mesh.compute_midpoints(msh, msh.topology.dim, cells).T


def by_cell(msh, values):
    k = fem.Function(fem.functionspace(msh, ("DG", 0)), name="k")
    k.x.array[k.function_space.dofmap.list[:, 0]] = values
    return k


def arguments(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def problem(boundary, k, **options):
    u, v = arguments(boundary.mesh)
    a, L = (k * inner(grad(u), grad(v)) + inner(u, v)) * ufl.dx, inner(1.0, v) * ufl.dx
    return pefem.LinearProblem(a, L, boundary=boundary, petsc_options_prefix="k_", **options)


def assemble(boundary, values):
    problem(boundary, by_cell(boundary.mesh, values)).assemble_vector()


def wire():
    """Eight edges around, with a boundary of its own."""
    data = regions.inclusion(2, 0.4)
    return data, ignorant(data.mesh), ufl.dx(domain=data.mesh, subdomain_data=data.cell_tags)


@pytest.mark.quick
def test_a_current_in_a_wire_warns_once_and_keeps_its_result():
    data, boundary, dx = wire()
    u, v = arguments(data.mesh)
    a, L = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(1.0, v) * dx(INCLUSION)
    with warns(1, "dx(tag)", "near (0.5, 0)"):
        linear = pefem.LinearProblem(a, L, boundary=boundary, petsc_options_prefix="wire_")
        linear.solve()
        uh = linear.solve()
    assert pefem.integrate(uh * dx, boundary) == pytest.approx(np.sqrt(0.5))  # the octagon's area

    with warns(1):
        F = ufl.action(a, uh) - L
        nonlinear = pefem.NonlinearProblem(F, uh, boundary=boundary, petsc_options_prefix="wire_")
        nonlinear.solve()
        nonlinear.solve()
    with warns(1):  # for the boundary, however many forms there are
        for _ in range(2):
            pefem.petsc.assemble_vector(pefem.form(L, boundary=boundary))


def test_a_coefficient_warns_when_it_is_filled_in():
    data, boundary, _ = wire()
    k = by_cell(data.mesh, 1.0)
    with warns(0):
        early, late = problem(boundary, k), problem(boundary, k)
        early.solve()
    k.x.array[data.cell_tags.find(INCLUSION)] = 10
    for linear in (early, late):
        with warns(1, "'k'"):
            linear.solve()
            linear.solve()

    u, v = arguments(data.mesh)
    a, m = (k * inner(grad(u), grad(v)) + inner(u, v)) * ufl.dx, inner(u, v) * ufl.dx
    with warns(1):
        pefem.petsc.assemble_matrix(pefem.form(a, boundary=boundary)).assemble()
    pytest.importorskip("slepc4py")
    with warns(1):
        pefem.EigenProblem(a, m, boundary=boundary, petsc_options_prefix="k_").solve(1)


def test_what_a_form_looks_at():
    data, _, dx = wire()
    msh, v = data.mesh, arguments(data.mesh)[1]
    x, dS = ufl.SpatialCoordinate(msh), ufl.dS(domain=msh, subdomain_data=data.facet_tags)
    sub, entity_map = mesh.create_submesh(msh, 2, data.cell_tags.find(INCLUSION))[:2]
    on_submesh = fem.Function(fem.functionspace(sub, ("Lagrange", 1)))
    indicator = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    for count, L in [
        (0, inner(1.0, v) * dx),
        (0, inner(1.0, v) * dx((MATRIX, INCLUSION))),
        (0, inner(1.0, indicator) * dx(INCLUSION)),
        (1, inner(on_submesh, v) * dx(INCLUSION)),
        (1, inner(ufl.conditional(ufl.dot(x, x) < 0.22, 1.0, 0.0), v) * dx),
        *[(1, inner(1.0, v("+")) * dS(INTERFACE))] * (COMM.size == 1),  # the mesh has no ghosts
    ]:
        with warns(count):
            form = pefem.form(L, boundary=ignorant(msh), entity_maps=[entity_map])
            pefem.petsc.assemble_vector(form)


def polygon(occ, corners, z=0.0):
    angles = 2 * np.pi * np.arange(corners) / corners
    points = [occ.addPoint(0.6 * np.cos(a), 0.6 * np.sin(a), z) for a in angles]
    lines = [occ.addLine(points[i - 1], points[i]) for i in range(corners)]
    return occ.addPlaneSurface([occ.addCurveLoop(lines)])


# Whether it looks curved, the dimension, the cell size, and how to add it to a box.
BODIES = {
    "seven edges": (1, 2, 0.5, lambda occ: occ.addDisk(0, 0, 0, 0.1, 0.1)),
    "ellipse": (1, 2, 0.25, lambda occ: occ.addDisk(0, 0, 0, 0.7, 0.3)),
    "rounded": (1, 2, 0.15, lambda occ: occ.addRectangle(0, 0, 0, 0.8, 0.8, roundedRadius=0.2)),
    "rectangle": (0, 2, 0.2, lambda occ: occ.addRectangle(0, 0, 0, 0.8, 0.1)),
    "bare hexagon": (0, 2, 0.7, lambda occ: polygon(occ, 6)),
    "bare octagon": (1, 2, 0.7, lambda occ: polygon(occ, 8)),
    "octagon": (0, 2, 0.3, lambda occ: polygon(occ, 8)),
    "ball": (1, 3, 0.7, lambda occ: occ.addSphere(0, 0, 0, 0.5)),
    "coin": (1, 3, 0.7, lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 0.1, 0.5)),
    "prism": (0, 3, 0.4, lambda occ: occ.extrude([(2, polygon(occ, 8, -0.5))], 0, 0, 1)[1][1]),
}


@cache
def in_a_box(name):
    _, dim, h, add = BODIES[name]
    return domains.meshed(
        lambda occ: occ.fragment([(dim, overlaps.box(dim).add(occ))], [(dim, add(occ))]), h
    )


@pytest.mark.parametrize("name", BODIES)
def test_the_angles_tell_curves_from_polygons(name):
    data, curved = in_a_box(name), BODIES[name][0]
    with warns(curved):
        assemble(ignorant(data.mesh), data.cell_tags.values)
    with warns(curved, "no shape", "from_mesh", "None"):
        pefem.split_regions(ignorant(data.mesh), data.cell_tags)


MESHES = {
    "gmsh": lambda: domains.disk(0.15).mesh,
    "crossed": lambda: mesh.create_unit_square(COMM, 8, 8, diagonal=mesh.DiagonalType.crossed),
    "tetrahedra": lambda: regions.inclusion(3, 0.3).mesh,
}


@pytest.mark.parametrize("name", MESHES)
def test_staircases_and_smooth_data_do_not_warn(name):
    boundary, rng = ignorant(MESHES[name]()), np.random.default_rng(1)
    x = midpoints(boundary.mesh)
    seeds = rng.uniform(-1, 1, (40, 3, 1)) * (np.arange(3) < boundary.mesh.topology.dim)[:, None]
    distances = np.linalg.norm(x - seeds, axis=1)
    with warns(0):
        for values in [*(distances[:6] < 0.6), distances.argmin(0), distances[0], x[0] > 0.31]:
            assemble(boundary, 1 + values)


def test_many_materials_and_one_that_varies():
    def build(occ):
        centres = np.stack(np.meshgrid(*2 * [np.linspace(-0.8, 0.8, 6)]), -1).reshape(-1, 2)
        wires = [(2, occ.addDisk(*centre, 0, 0.1, 0.1)) for centre in centres]
        occ.fragment([(2, overlaps.box(2).add(occ))], wires)

    data = domains.meshed(build, 0.3)
    with warns(1):
        assemble(ignorant(data.mesh), np.sqrt(data.cell_tags.values))
    data, boundary, _ = wire()
    with warns(1):
        assemble(
            boundary,
            (data.cell_tags.values == INCLUSION) * np.exp([1, 0.3, 0] @ midpoints(data.mesh)),
        )


def test_a_shape_counts_where_the_angles_do_not_tell():
    data = domains.with_shape(in_a_box("bare hexagon"), {})
    inside = mesh.locate_entities(data.mesh, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.6))
    tags = mesh.meshtags(data.mesh, 1, inside, 1)
    with warns(1):
        boundary = pefem.TrueBoundary(data.mesh, {1: regions.round_shape(2, 0.6)}, tags)
        assemble(boundary, data.cell_tags.values)


def test_cad_knows_better_than_the_angles():
    data = in_a_box("bare octagon")
    with warns(0):
        assemble(data.boundary, data.cell_tags.values)
        regions.split(data)
    data = in_a_box("seven edges")
    with warns(1):  # its edges are halved, and on the circle
        fine = pefem.refine(data.boundary)
        assemble(fine.boundary, fine.cell_tags.values)


@pytest.mark.parametrize("make", [pefem.TrueBoundary, pefem.TrueBoundary.from_mesh])
def test_none_says_that_the_polygon_is_meant(make):
    data, keyword = wire()[0], "shape" if make is pefem.TrueBoundary else "shapes"
    boundary = make(data.mesh, facet_tags=data.facet_tags, **{keyword: {INTERFACE: None}})
    with warns(0):
        assemble(boundary, data.cell_tags.values)
        assemble(pefem.split_regions(boundary, data.cell_tags).boundary, data.cell_tags.values)


@pytest.mark.parametrize("meant", [False, True])
def test_a_cut_mesh_warns_of_the_interfaces_that_its_tags_hide(meant):
    whole = overlaps.whole("lenses")
    shapes = {i + 1: body.shape for i, body in enumerate(overlaps.CASES["lenses"][2])}
    boundary = domains.with_shape(whole, shapes | ({4: None} if meant else {})).boundary
    tags = whole.cell_tags
    data = pefem.split_regions(
        boundary, mesh.meshtags(whole.mesh, 2, tags.indices, tags.values % 8)
    )
    with warns(0):
        assemble(data.boundary, data.cell_tags.values)
    hidden = overlaps.region_at("lenses", midpoints(data.mesh)) > 8
    with warns(0 if meant else 1, "two tags"):
        assemble(data.boundary, data.cell_tags.values + hidden)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cut_mesh_that_was_saved_and_read_is_cracked(dim):
    data = regions.split_inclusion(dim, 0.4)
    msh, geometry = data.mesh, data.mesh.geometry
    cells = geometry.dofmaps[0][: msh.topology.index_map(dim).size_local]
    nodes = geometry.index_map().local_to_global(cells.ravel()).reshape(cells.shape)
    x = geometry.x[: geometry.index_map().size_local, :dim]
    copy = mesh.create_mesh(COMM, nodes, ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()), x)
    tags = np.concatenate(COMM.allgather(data.cell_tags.values[: len(cells)]))
    tags = tags[copy.topology.original_cell_index]
    cell_tags = mesh.meshtags(copy, dim, np.arange(len(tags)), tags)
    with warns(1, "regions 1 and 2 touch"):
        pefem.split_regions(ignorant(copy), cell_tags)
    with warns(0):  # the sides of its own cut are no crack
        regions.split(data)


def test_so_are_parts_that_gmsh_has_not_joined():
    def build(occ):
        left, right = (occ.addRectangle(x, 0, 0, 1, 1) for x in (0, 1))
        return lambda model: [model.addPhysicalGroup(2, [part], part) for part in (left, right)]

    data = domains.meshed(build, 0.25)
    with warns(1, "regions 1 and 2 touch near (1, ", "fragment"):
        pefem.split_regions(ignorant(data.mesh), data.cell_tags)


def test_where_recovery_finds_no_shape_it_is_not_the_remedy():
    def build(occ):
        angles = np.linspace(0.2, 1.2, 4)
        corners = [(0.1, 0.1), *zip(np.cos(angles), np.sin(angles), strict=True)]
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(points[i - 1], points[i]) for i in range(len(points))]
        sector = occ.addPlaneSurface([occ.addCurveLoop(lines)])
        parts, _ = occ.fragment([(2, occ.addRectangle(-1, -1, 0, 3, 3))], [(2, sector)])
        return lambda model: [model.addPhysicalGroup(2, [part], part) for _, part in parts]

    data = domains.meshed(build, 0.4)
    with warns(1, "None could be recovered"):
        pefem.split_regions(pefem.TrueBoundary.from_mesh(data.mesh), data.cell_tags)
