"""The report, the warnings, and the refusal of shapes that do not fit."""

import io
import logging

import numpy as np
import pytest
from dolfinx import mesh

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._support import reporting
from tests.support import manufactured as m
from tests.support.meshes import domains

CIRCLE = geometry.Circle((0, 0), 1)


@pytest.mark.quick
def test_the_report_of_an_octagon():
    report = domains.octagon().report()
    (row,), gap = report.rows, 1 / np.cos(np.pi / 8) - 1
    assert (row.tag, row.shape, row.facets) == (None, "Circle((0, 0), 1)", 8)
    assert (row.gap, row.angle, np.hypot(*row.worst_place)) == pytest.approx((gap, 22.5, 1))
    assert report.field.x.array == pytest.approx(gap)
    assert "22.5°" in str(report) and "<td>22.5°</td>" in report._repr_html_()


def test_the_report_has_a_row_for_each_tag():
    inner, outer = domains.hole(0.15).boundary.report().rows
    assert (inner.tag, outer.tag, outer.shape, outer.gap) == (1, 2, "flat", 0) and inner.gap > 0.05


@pytest.mark.quick
@pytest.mark.parametrize(
    "shape",
    [
        geometry.Circle((0, 0), 1.1),
        geometry.Circle((0, 0), 0.95),
        geometry.Circle((0, 0), 1000),
        geometry.Circle((0, 0), 0.001),
        geometry.Circle((0.1, 0), 1),
        geometry.Ellipse((0, 0), (1, 1.2)),
    ],
    ids=repr,
)
def test_a_shape_that_does_not_fit(shape):
    with pytest.raises(ValueError, match=r"does not fit the facets.*millimetres"):
        pefem.TrueBoundary(domains.disk(0.125).mesh, shape)


def test_one_shape_for_a_part_with_flat_faces():
    for data, shape in [
        (domains.hole(0.15), geometry.Circle((0, 0), 0.25)),
        (domains.cylinder(0.3), geometry.Cylinder((0, 0, 0), (0, 0, 1), 0.8)),
    ]:
        with pytest.raises(ValueError, match="does not fit"):
            pefem.TrueBoundary(data.mesh, shape)


class Broken:
    def __init__(self, project):
        self.project = project


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (geometry.LevelSet(lambda x: 1 + x[0] ** 2 + x[1] ** 2), "projection onto.*failed"),
        (Broken(lambda x: (np.where(x[0] > 0.99, np.nan, x), x)), "projection onto.*failed"),
        (Broken(lambda x: x), r"must return \(points, normals\)"),
    ],
)
def test_a_projection_that_fails(shape, message):
    with pytest.raises(ValueError, match=message):
        pefem.TrueBoundary(domains.disk(0.25).mesh, shape)


def test_a_projection_across_a_thin_wall():
    """The outer chords dip by 0.02, nearer to the inner circle than to their own."""
    x = np.hstack([domains.around(16, 0.97), domains.around(16, 1.0)]).T
    cells = [
        c for a in range(16) for b in [(a + 1) % 16] for c in ([a, b, a + 16], [b, a + 16, b + 16])
    ]

    def nearer_circle(x):
        r = np.linalg.norm(x, axis=0)
        return x / r * np.where(r > 0.985, 1, 0.97), x / r

    level_set = geometry.LevelSet(
        lambda x: (np.hypot(x[0], x[1]) - 1) * (np.hypot(x[0], x[1]) - 0.97)
    )
    for shape in (Broken(nearer_circle), level_set):
        with pytest.raises(ValueError, match="across a thin wall"):
            pefem.TrueBoundary(domains.from_arrays(x, cells), shape)


@pytest.mark.quick
def test_a_mesh_too_coarse_for_its_curvature():
    msh = domains.from_arrays(
        np.vstack([domains.around(3, 1.0).T, [0.2, 0]]), [[0, 1, 3], [1, 2, 3], [2, 0, 3]]
    )
    with pytest.warns(pefem.AccuracyWarning, match="too coarse for its curvature"):
        pefem.TrueBoundary(msh, CIRCLE)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(("dim", "times"), [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_refinement_without_snapping(dim, times):
    msh = domains.octagon().mesh if dim == 2 else domains.ball(0.7).mesh
    for _ in range(times):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    with pytest.warns(pefem.AccuracyWarning, match="without snapping"):
        pefem.TrueBoundary(msh, CIRCLE if dim == 2 else geometry.Sphere((0, 0, 0), 1))


def test_vertices_scattered_by_h_squared_are_accepted():
    data = domains.meshed(domains.build_ball, 0.25)
    x = data.mesh.geometry.x
    x *= 1 + 0.25 * 0.25**2 * np.sin(1e3 * x.sum(1))[:, None]
    boundary = pefem.TrueBoundary(data.mesh, geometry.Sphere((0, 0, 0), 1))
    assert m.against_interpolation(boundary, "weak") < 2


@pytest.mark.serial
@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch, caplog):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(reporting, "_QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, "pefem_dolfinx"):
        domains.octagon()
    assert ("8 of 8 facets" in stream.getvalue()) == terminal
    assert "Projecting on the true boundary took" in caplog.text
