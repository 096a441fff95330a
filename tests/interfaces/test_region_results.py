"""Point values, curved output, pictures and the report, on meshes that are cut into regions."""

from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, io, mesh

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured, materials
from tests.support.meshes import overlaps, regions
from tests.support.meshes.domains import COMM

# The coating is thinner than the gaps on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


@cache
def cut(name):
    return regions.split(overlaps.whole(name))


def formula(tag, x):
    """A quadratic that is another in each region."""
    return tag + (x[0] + 0.1 * tag * x[1]) ** 2 - x[2] * x[0]


def by_region(data, degree):
    """The formula, or at degree zero the tag."""
    u = fem.Function(fem.functionspace(data.mesh, ("DG", degree)))
    for tag in np.unique(data.cell_tags.values):
        f = (lambda x, t=tag: formula(t, x)) if degree else (lambda x, t=tag: t + 0 * x[0])
        u.interpolate(f, data.cell_tags.find(tag))
    u.x.scatter_forward()
    return u


def on_surface(body, x):
    """Move points (3, n) onto a body's surface."""
    for _ in range(3):
        slope = np.array(
            [body.level(x + e[:, None]) - body.level(x - e[:, None]) for e in 1e-6 * np.eye(3)]
        )
        x = x - body.level(x) * slope / 2e-6
    return x


def near_surfaces(name, count):
    """Points on each surface and each junction, and the same ones moved by 1e-4 to 0.1."""
    dim, _, bodies = overlaps.CASES[name]
    rng, in_plane = np.random.default_rng(0), (np.arange(3) < dim)[:, None]
    found = []
    for i, first in enumerate(bodies):
        for second in bodies[i:]:
            x = rng.uniform(-1, 1, (3, count if first is second else count // 3)) * in_plane
            for _ in range(1 if first is second else 20):
                x = on_surface(first, on_surface(second, x))
            found.append(x)
    x = np.hstack(found)
    return x, x + rng.normal(size=x.shape) * 10 ** rng.uniform(-4, -1, x.shape[1]) * in_plane


@pytest.mark.quick
@pytest.mark.parametrize("name", overlaps.CASES)
def test_a_point_gets_the_polynomial_of_its_true_region(name):
    data, x = cut(name), near_surfaces(name, 300)[1]
    x = x[:, np.min([np.abs(body.level(x)) for body in overlaps.CASES[name][2]], axis=0) > 1e-5]
    tag = overlaps.region_at(name, x)
    both = ufl.as_vector([by_region(data, 0), by_region(data, 2)])
    values = pefem.evaluate(both, x.T, data.boundary, outside="nan").T
    exact = np.where(tag % 2, [tag, formula(tag, x)], np.nan)
    np.testing.assert_allclose(values, exact, atol=1e-9)


@pytest.mark.parametrize("name", overlaps.CASES)
def test_a_point_on_interfaces_gets_the_lowest_tag(name):
    data, x = cut(name), near_surfaces(name, 60)[0]
    levels = np.array([body.level(x) for body in overlaps.CASES[name][2]])
    clear = ((np.abs(levels) < 1e-8) | (np.abs(levels) > 1e-5)).all(0) & (levels[0] < 1e-8)
    lowest = 1 + 2 ** np.arange(1, len(levels)) @ (levels[1:, clear] < -1e-8)
    assert (pefem.evaluate(by_region(data, 0), x.T[clear], data.boundary) == lowest).all()


def test_a_thin_layer_between_equal_tags():
    """The true core reaches through the layer into straight cells of the matrix."""
    whole = overlaps.whole("coating")
    tags = whole.cell_tags
    layer = mesh.meshtags(whole.mesh, 2, tags.indices, (tags.values == 3).astype(np.int32))
    data, x = pefem.split_regions(whole.boundary, layer), near_surfaces("coating", 300)[1]
    u = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    u.interpolate(lambda x: np.hypot(x[0], x[1]) < 0.47)
    x = x[:, np.abs(np.hypot(x[0], x[1]) - 0.495) < 0.0049]
    assert len(x.T) > 100 and (pefem.evaluate(u, x.T, data.boundary) == 1).all()


def test_the_field_of_maxwells_inclusion_jumps_at_the_true_interface():
    data, angle = regions.split_inclusion(2, 0.1), np.arange(50)
    a, bcs, _ = materials.maxwell(data, 3, 10)
    uh = manufactured.problem(a, None, data.boundary, bcs).solve()
    n = np.array([np.cos(angle), np.sin(angle)]).T
    for radius, slope in [(0.49999, 2 / 11), (0.5, 20 / 11), (0.50001, 20 / 11)]:
        radial = (pefem.evaluate(ufl.grad(uh), radius * n, data.boundary) * n).sum(1)
        assert radial == pytest.approx(slope * n[:, 0], abs=0.01)


def test_the_uncut_mesh_goes_by_its_cells():
    data, angle = regions.inclusion(2, 0.3), np.arange(100)
    x = 0.499 * np.array([np.cos(angle), np.sin(angle)]).T
    assert set(pefem.evaluate(by_region(data, 0), x, data.boundary)) == {1, 2}


def test_ranks_without_cells(folder):
    """An octagon in an octagon, all on rank 0."""
    i, angle = np.arange(8), np.arange(8) * np.pi / 4
    j, ring = (i + 1) % 8, np.array([np.cos(angle), np.sin(angle)]).T
    cells = np.hstack([[0 * i + 16, i, j], [i, i + 8, j + 8], [i, j, j + 8]]).T
    x, mine = np.vstack([ring, 2 * ring, [0, 0]]), slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))

    def on_rank_0(comm, size, types, lists):
        return graph.adjacencylist(np.zeros((len(cells[mine]), 1), dtype=np.int32))._cpp_object

    msh = mesh.create_mesh(COMM, cells[mine].copy(), domain, x[mine], on_rank_0)
    inner = mesh.locate_entities(msh, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    core = mesh.locate_entities(msh, 2, lambda x: np.hypot(x[0], x[1]) < 1.1)
    shapes = {5: geometry.Circle((0, 0), 1)}
    boundary = pefem.TrueBoundary(msh, shapes, mesh.meshtags(msh, 1, inner, 5))
    data = pefem.split_regions(boundary, mesh.meshtags(msh, 2, core, 3))
    u, ray = by_region(data, 0), np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)])
    assert pefem.evaluate(u, np.outer([0.99, 1, 1.01], ray), data.boundary).tolist() == [3, 0, 0]
    with pytest.raises(ValueError, match="outside the true domain"):
        pefem.evaluate(u, [1.9 * ray], data.boundary)
    outer, interface = data.boundary.report().rows
    assert (outer.facets, interface.facets) == (8, 8) and "interface -1|3" in interface.shape
    assert interface.gap == pytest.approx(1 / np.cos(np.pi / 8) - 1)
    pefem.to_curved(u, data.boundary)
    pytest.importorskip("matplotlib")
    pefem.plot.solution(u, data.boundary)
    pefem.plot.boundary(data.boundary)


@pytest.mark.parametrize("name", ["chord", "coating", "bubbles"])
def test_curved_output_keeps_each_region_to_itself(name, folder):
    data = cut(name)
    curved = pefem.to_curved(by_region(data, 2), data.boundary)
    V, tags = curved.function_space, data.cell_tags
    dofs, tag = V.dofmap.list[tags.indices], tags.values[:, None]
    x = V.tabulate_dof_coordinates()[dofs].transpose(2, 0, 1)  # (3, cells, nodes)
    assert curved.x.array[dofs] == pytest.approx(formula(tag, x))
    for i, body in enumerate(overlaps.CASES[name][2]):
        level = body.level(x.reshape(3, -1)).reshape(dofs.shape)
        astray = np.where(tag & 2**i, level, -level) > 1e-9
        assert COMM.allreduce(astray.sum()) <= (8 if name == "bubbles" else 0)  # it has a flat cell
    if hasattr(io, "VTXWriter"):
        with io.VTXWriter(COMM, folder / "u.bp", curved) as file:
            file.write(0.0)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_report_has_a_row_for_the_interface(dim):
    whole, data = regions.inclusion(dim, 0.3), regions.split_inclusion(dim, 0.3)
    wall, interface = data.boundary.report().rows
    assert wall[:3] == whole.boundary.report().rows[0][:3]
    owned = whole.mesh.topology.index_map(dim - 1).size_local
    count = COMM.allreduce(np.sum(whole.facet_tags.find(regions.INTERFACE) < owned))
    shape = f"interface 1|2: {regions.round_shape(dim, regions.RADIUS)!r}"
    assert interface[:3] == (regions.INTERFACE, shape, count)
    if dim == 2:
        assert interface.angle == pytest.approx(180 / count)


def test_pictures_show_the_true_interfaces_once():
    pytest.importorskip("matplotlib")
    data, bodies = cut("chord"), overlaps.CASES["chord"][2]
    pictures = (
        pefem.plot.boundary(data.boundary),
        pefem.plot.solution(by_region(data, 2), data.boundary),
    )
    if COMM.rank:
        return
    lines = {c.get_label(): c for c in pictures[0].axes[0].collections}
    exact = np.pi + 2 * np.sqrt(1 - 0.55**2)
    for drawn, length in [
        (lines["true boundary"], 2 * np.pi),
        (lines["true interface"], exact),
        (pictures[1].axes[0].collections[-1], exact),
    ]:
        x = np.array(drawn.get_segments())
        assert np.linalg.norm(np.diff(x, axis=1), axis=2).sum() == pytest.approx(length, rel=1e-3)
        points = np.pad(x.reshape(-1, 2).T, ((0, 1), (0, 0)))
        assert np.min([np.abs(body.level(points)) for body in bodies], axis=0).max() < 1e-9


def test_a_hidden_region_does_not_colour_the_surface():
    pytest.importorskip("matplotlib")
    data = regions.split_inclusion(3, 0.3)
    x = ufl.SpatialCoordinate(data.mesh)
    figure = pefem.plot.solution(x[0] + 100 * (by_region(data, 0) - 1), data.boundary)
    pefem.plot.boundary(data.boundary)
    assert COMM.rank or figure.axes[1].get_ylim() == pytest.approx((-1, 1))
