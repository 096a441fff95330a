"""The depth buffer against rays, and pictures against the shapes that they show."""

from io import BytesIO
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st

import pefem_dolfinx as pefem
from pefem_dolfinx.plot._render.raster import rasterise
from tests.support.meshes import domains
from tests.support.pictures import bare, on_screen, rendered

matplotlib = pytest.importorskip("matplotlib")

COMM = MPI.COMM_WORLD


def labels(figure):
    return [text for text in figure.axes[0].texts if text.get_gid() == "face"]


def written(figure):
    return sorted(text.get_text() for text in labels(figure))


def missing(figure):
    return "".join(text.get_text() for text in figure.axes[0].texts if text.get_gid() == "missing")


@pytest.mark.serial
@given(seed=st.integers(0, 2**31))
def test_each_pixel_has_the_first_triangle_on_its_ray(seed):
    corners = np.random.default_rng(seed).uniform(-8, 30, (3, 12, 3))
    corners[:2, 0, 2] = corners[:2, 0, 1]  # one is seen on edge
    corners[1, 1, 2] = corners[1, 1, 1]  # and one has a level side
    row, column = np.indices((17, 23)).reshape(2, -1)
    matrices = np.stack([corners[0, 1:], corners[1, 1:], np.ones((11, 3))], axis=1)
    weights = np.linalg.solve(matrices, np.array([column, row, 1 + 0 * row])[None])
    nearness = np.einsum("tv,tvp->tp", corners[2, 1:], weights)
    nearness[(weights < 0).any(1)] = -np.inf
    hit = np.flatnonzero(np.isfinite(nearness).any(0))
    first = nearness.argmax(0)[hit]
    raster = rasterise(corners, (17, 23))
    np.testing.assert_array_equal(raster.pixels, hit)
    np.testing.assert_array_equal(raster.triangles, first + 1)
    np.testing.assert_allclose(raster.weights.T, weights[first, :, hit], atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(("view", "right"), [((0, -1, 0), 0), ((1, 0, 0), 1), ((0, 0, 2), 0)])
def test_a_coarse_ball_is_round_and_has_its_colours_in_place(view, right):
    data = domains.ball(0.5)
    x = ufl.SpatialCoordinate(data.mesh)
    with matplotlib.rc_context({"image.cmap": "bwr"}):
        figure = pefem.plot.solution(x[right], data.boundary, view=view)
    if COMM.rank:
        return
    red, _, blue, opaque = bare(figure)
    rows, columns = np.nonzero(opaque > 0.5)
    assert len(rows) == pytest.approx(
        np.pi / 4 * (np.ptp(rows) + 1) * (np.ptp(columns) + 1), rel=1e-2
    )
    off_centre = (columns - columns.mean()) / np.ptp(columns)
    clear = np.abs(off_centre) > 0.02
    assert ((red > blue)[rows, columns] == (off_centre > 0))[clear].all()


@pytest.mark.parametrize("projection", ["ortho", "persp"])
@pytest.mark.parametrize("angles", [(20, 40, 0), (-50, 200, 30)])
def test_a_solid_follows_the_axes_that_a_user_changes(projection, angles):
    """A mark is on its point of a ball, and the colour around it is that of the point's x."""
    data = domains.ball(0.5)
    with matplotlib.rc_context({"image.cmap": "bwr"}):
        figure = pefem.plot.solution(ufl.SpatialCoordinate(data.mesh)[0], data.boundary)
    if COMM.rank:
        return
    (elevation, azimuth, _), axes = np.radians(angles), figure.axes[0]
    assert axes.name == "3d" and axes.get_zlim() == pytest.approx((-1, 1), abs=0.01)
    first = rendered(figure)
    axes.view_init(*angles)
    axes.set_proj_type(projection)
    axes.set_xlim(-1.2, 1.6)
    axes.set_zlabel("z in mm")
    axes.set_title("From elsewhere")
    assert (rendered(figure) != first).any()
    figure.savefig(BytesIO(), format="pdf")

    red, _, blue, opaque = bare(figure)
    x = np.random.default_rng(0).normal(size=(3, 100_000))
    x /= np.linalg.norm(x, axis=0)
    covered, places = np.argwhere(opaque > 0.5)[:, ::-1], on_screen(axes, x)
    np.testing.assert_allclose(covered.min(0), places.min(0), atol=1.5)
    np.testing.assert_allclose(covered.max(0) + 1, places.max(0), atol=1.5)
    eye = [*np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    front = x[:, eye @ x > 0.7]
    at = tuple(on_screen(axes, front).astype(int).T[::-1])
    saturation = (red - blue)[at] / np.maximum(red, blue)[at]
    np.testing.assert_allclose(saturation, front[0], atol=0.12)  # the gloss pales it

    axes.scatter(*front[:, 0], color="lime")
    column, row = on_screen(axes, front[:, :1])[0].astype(int)
    red, green, blue, _ = rendered(figure)[:, row, column]
    assert green > max(red, blue) + 0.2


def test_the_mouse_turns_a_mesh_and_its_arrows(folder):
    from matplotlib.backend_bases import MouseEvent

    figure = pefem.plot.boundary(domains.ball(0.5).boundary, path=folder / "mesh.png")
    if COMM.rank:
        return
    axes, shown = figure.axes[0], []
    (arrows,) = axes.collections
    for azimuth in (-60, 120):
        axes.view_init(0, azimuth)
        before = bare(figure)
        shown.append(np.array(arrows.get_linewidth()) > 0)
        assert 0.4 < shown[-1].mean() < 0.7
    assert (shown[0] != shown[1]).mean() > 0.8
    for name, x in [("button_press_event", 300), ("motion_notify_event", 360)]:
        figure.canvas.callbacks.process(name, MouseEvent(name, figure.canvas, x, 250, 1))
    assert abs(axes.azim - 120) > 5 and (rendered(figure) != before).any()


@pytest.mark.filterwarnings("error")
def test_a_solid_may_reach_beyond_the_axes_or_miss_them():
    figure = pefem.plot.boundary(domains.ball(0.5).boundary)
    if COMM.rank:
        return
    axes = figure.axes[0]
    axes.set(xlim=(-0.2, 0.2), ylim=(-0.2, 0.2), zlim=(-0.2, 0.2))
    assert bare(figure)[3].sum() == pytest.approx(axes.bbox.width * axes.bbox.height, rel=0.01)
    axes.set_zlim(5, 5.4)
    assert not bare(figure)[3].any()
    axes.set(xlim=(-0.01, 0.01), ylim=(-0.01, 0.01), zlim=(-0.01, 0.01), proj_type="persp")
    rendered(figure)  # half of the ball is behind the eye


def test_labels_are_on_the_faces_that_are_seen():
    data = domains.cylinder(0.4)
    both, below = pefem.plot.faces(data), pefem.plot.faces(data, view=(0, 0, -1))
    chosen = pefem.plot.faces(data, data.faces(z=1), view=[(0, 0, 1)])
    if COMM.rank:
        assert both is None
        return
    assert written(both) == ["1", "1", "2", "3"] and not missing(both)
    assert written(below) == ["3"] and "label: 1, 2." in missing(below)
    assert written(chosen) == ["2"] and not missing(chosen)
    left, right, low, high = below.axes[0].images[0].get_extent()
    middle = (left + right) / 2, (low + high) / 2
    assert labels(below)[0].get_position() == pytest.approx(middle, abs=2)
    assert both._repr_png_().startswith(b"\x89PNG")


def test_a_cavity_is_named_as_hidden():
    figure = pefem.plot.faces(domains.shell(0.6))
    assert COMM.rank or (set(written(figure)), "1: inner" in missing(figure)) == (
        {"2: outer"},
        True,
    )


def test_groups_in_the_plane(folder):
    figure = pefem.plot.faces(domains.hole(0.2), path=folder / "faces.png")
    if COMM.rank == 0:
        assert written(figure) == ["1: inner", "2: outer"] and (folder / "faces.png").exists()
        inner, outer = (line.get_xydata()[0] for line in figure.axes[0].lines)
        assert (np.hypot(*inner), np.abs(outer).max()) == pytest.approx((0.25, 0.5))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_crowd_of_labels_makes_no_pile(dim):
    """Each facet has a tag of its own."""
    msh = mesh.create_unit_square(COMM, 60, 2) if dim == 2 else mesh.create_unit_cube(COMM, 9, 2, 2)
    facets = domains.exterior(msh)
    numbers = msh.topology.index_map(dim - 1).local_to_global(facets).astype(np.int32)
    tags = mesh.meshtags(msh, dim - 1, facets, numbers)
    data = pefem.MeshData(msh, None, tags, {}, pefem.TrueBoundary(msh, {}, tags))
    figure, count = pefem.plot.faces(data), COMM.allreduce(len(facets))
    if COMM.rank:
        return
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in labels(figure)]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(set(written(figure))) > 0.8 * count
    assert bool(missing(figure)) == (len(set(written(figure))) < count)


def test_a_mesh_without_tags_and_ranks_without_cells():
    msh = domains.from_arrays(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]])
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    figure = pefem.plot.faces(data, data.faces(z=0))
    assert COMM.rank or not (written(figure) or missing(figure))
    pefem.plot.boundary(data.boundary, view=(-1, 0, 0))
    pefem.plot.solution(ufl.CellDiameter(msh), data.boundary)


def test_refusals():
    data = domains.cylinder(0.4)
    for view in ["top", (30, 60), (0, 0, 0), (0, np.nan, 1), []]:
        with pytest.raises(ValueError, match="direction from the part to the eye"):
            pefem.plot.faces(data, view=view)
    with pytest.raises(ValueError, match="direction from the part to the eye"):
        pefem.plot.boundary(data.boundary, view=np.eye(3))
    for wrong in 1.0, "u", np.ones(3), [ufl.CellDiameter(data.mesh)], 1 * ufl.dx(data.mesh):
        with pytest.raises(TypeError, match="takes a Function or a UFL expression"):
            pefem.plot.solution(wrong, data.boundary)
    with pytest.raises(TypeError, match="must be a ConvergenceTable, not a dict"):
        pefem.plot.convergence({"L2": [1.0, 0.1]})
    with pytest.raises(TypeError, match="must be a dict of named columns"):
        pefem.plot.ConvergenceTable([0.2, 0.1], [1.0, 0.1])
    with pytest.raises(TypeError, match="needs the MeshData"):
        pefem.plot.faces(data.boundary)
    with pytest.raises(TypeError, match=r"Select them with data\.faces"):
        pefem.plot.faces(data, 3)
    with pytest.raises(ValueError, match="another mesh"):
        pefem.plot.faces(data, domains.ball(0.5).faces())
