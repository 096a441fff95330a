"""Deformed shapes, modes, sections, colour limits, marks and lines, against what they show."""

import numpy as np
import pytest
import ufl
from pytest import approx

import pefem_dolfinx as pefem
from tests.support import materials
from tests.support.meshes import domains, regions
from tests.support.pictures import bare, on_screen

matplotlib = pytest.importorskip("matplotlib")


def coordinates(data):
    return ufl.SpatialCoordinate(data.mesh)


def pixels_for_one(axes):
    """The length of a unit vector along x on the screen."""
    return np.linalg.norm(np.diff(on_screen(axes, np.array([[0, 1], [0, 0], [0, 0]])), axis=0))


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_section_shows_the_true_area(symmetric):
    data = domains.shell(0.9)
    data = pefem.symmetrize(data.boundary) if symmetric else data
    x = coordinates(data)
    plane = (0, 0, 0.5), (0, 0, 1)
    figure = pefem.plot.solution(
        x[2], data.boundary, section=plane, view=(0, 0, 1), limits=(0.4, 0.5)
    )
    if figure:
        red, _, _, opacity = bare(figure)
        unit = pixels_for_one(figure.axes[0])
        assert opacity.sum() / unit**2 == approx(4 * np.pi, rel=0.01)
        column, row = on_screen(
            figure.axes[0], np.array([[0, 0.82, 0.91, 1.88], [0] * 4, [0.5] * 4])
        ).T
        # The cut face is the yellow ring between the radii 0.866 and 1.936.
        assert (red[row.astype(int), column.astype(int)] > 0.6).tolist() == [
            False,
            False,
            True,
            True,
        ]


def test_a_section_shows_the_materials_inside():
    data = regions.split_inclusion(3, 0.4)
    kappa = materials.by_region(data, {regions.MATRIX: 1, regions.INCLUSION: 5})
    outside = pefem.plot.solution(kappa, data.boundary)
    inside = pefem.plot.solution(kappa, data.boundary, section=((0, 0, 0), (1, 0, 0)))
    if inside:
        assert outside.axes[1].get_ylim()[1] < 2 and inside.axes[1].get_ylim() == approx((1, 5))


def test_a_deformed_ball_is_an_ellipsoid():
    data = domains.ball(0.5)
    x = coordinates(data)
    stretch = ufl.as_vector([0.01 * x[0], 0, 0])
    figure = pefem.plot.solution(
        x[0], data.boundary, displacement=stretch, scale=50, view=(0, 0, 1)
    )
    natural = pefem.plot.solution(x[0], data.boundary, displacement=stretch, title="a")
    if figure:
        assert natural.axes[0].get_title() == "a\n(deformation magnified × 20)"
        assert bare(figure)[3].sum() / pixels_for_one(figure.axes[0]) ** 2 == approx(
            1.5 * np.pi, rel=0.02
        )


def test_a_mark_moves_with_a_plane_part_and_the_limits_hold():
    data = domains.disk(0.4)
    x = coordinates(data)
    f = 3 * x[0] + 4 * x[1]
    peak = pefem.maximum(f, data.boundary)
    options = {"mark": peak, "displacement": x, "scale": 0.5, "limits": (None, 2)}
    if figure := pefem.plot.solution(f, data.boundary, **options):
        axes = figure.axes[0]
        assert axes.lines[0].get_xydata()[0] == approx([0.9, 1.2], abs=1e-4)
        assert figure.legends[0].get_texts()[0].get_text() == "5 at (0.6, 0.8)"
        assert axes.collections[0].get_clim() == approx((-5, 2), rel=0.01)
        assert axes.collections[0].colorbar.extend == "max"


def test_the_view_faces_a_mark_and_a_hidden_mark_is_pale():
    data = domains.ball(0.5)
    x = coordinates(data)
    peak = pefem.maximum(x[1] - x[2], data.boundary)
    for view, opacity in (None, 1), ((0, -1, 1), 0.35):
        if figure := pefem.plot.solution(x[0], data.boundary, mark=peak, view=view):
            bare(figure)
            assert figure.axes[0].lines[0].get_alpha() == opacity


@pytest.mark.parametrize("dim", [2, 3])
def test_modes_have_a_panel_each(dim, folder):
    data = domains.disk(0.4) if dim == 2 else domains.ball(0.6)
    x = coordinates(data)
    shapes = [x[0], 1e-9 * x, ufl.as_vector([x[1]] + [0] * (dim - 1))]
    figure = pefem.plot.modes(
        shapes, data.boundary, labels=[1.5, 2 + 0j, "shear"], path=folder / "m.png"
    )
    if figure:
        assert [axes.get_title() for axes in figure.axes] == ["1.5", "2", "shear"]
        widths = [np.ptp(axes.get_xlim()) for axes in figure.axes]
        assert widths[1] / widths[0] == approx(1.2, rel=0.01)


def test_a_line_has_a_gap_at_a_hole():
    data = domains.annulus(0.5)
    x = coordinates(data)
    if figure := pefem.plot.line({"r": x, "x": x[0]}, (-2, 0), (2, 0), data.boundary):
        (s, r), (_, along) = (curve.get_data() for curve in figure.axes[0].lines)
        assert along == approx(np.where(abs(s - 2) < 0.999, np.nan, s - 2), nan_ok=True)
        assert r == approx(abs(along), nan_ok=True)
    with pytest.raises(ValueError, match="misses the domain"):
        pefem.plot.line(x[0], (5, 0), (6, 0), data.boundary)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (2, 1)}, "lower and a higher"),
        ({"limits": 3}, "lower and a higher"),
        ({"scale": 2}, "Pass displacement"),
        ({"displacement": ufl.as_vector([1, 2])}, "3 components"),
        ({"section": (0, 0, 1)}, "a point and a normal"),
        ({"section": ((0, 0, -2), (0, 0, 1))}, "removes the whole part"),
        ({"mark": "peak"}, "one point"),
        ({"mark": (5, 5, 5)}, "outside the true domain"),
    ],
)
def test_refusals(options, message):
    data = domains.ball(0.6)
    with pytest.raises(ValueError, match=message):
        pefem.plot.solution(coordinates(data)[0], data.boundary, **options)
