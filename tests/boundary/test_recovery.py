"""The true boundary from the vertices alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from ufl import ds, dx

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx.geometry._rounding import rounding_of
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains
from tests.support.meshes.domains import COMM


def recovered(data, **options):
    return replace(data, boundary=pefem.TrueBoundary.from_mesh(data.mesh, **options))


def volume(data):
    return pefem.integrate(1 * dx(data.mesh), data.boundary)


def test_both_circles_of_a_real_mesh_file():
    data = pefem.io.read_from_msh(domains.shared_file("annulus.msh"), COMM, gdim=2)
    for name, radius in [("inter", 0.1), ("exter", 0.5)]:
        circle = ds(
            data.physical_groups[name].tag, domain=data.mesh, subdomain_data=data.facet_tags
        )
        assert pefem.integrate(1 * circle, data.boundary) == pytest.approx(
            2 * np.pi * radius, abs=1e-9
        )
    assert volume(data) == pytest.approx(0.24 * np.pi, abs=1e-9)
    assert all(
        row.shape.startswith("Circle") and row.error < 1e-9 for row in data.boundary.report().rows
    )


def test_seven_segments_are_a_circle_only_within_a_tag():
    data = domains.polygon(domains.around(7, 1.0))
    tags, polygon = (
        mesh.meshtags(data.mesh, 1, domains.exterior(data.mesh), 4),
        3.5 * np.sin(2 * np.pi / 7),
    )
    assert volume(recovered(data, facet_tags=tags)) == pytest.approx(np.pi, abs=1e-10)
    assert volume(recovered(data)) == pytest.approx(polygon)
    assert volume(recovered(data, facet_tags=tags, shapes={4: None})) == pytest.approx(polygon)


def test_an_override_names_the_shape():
    data = domains.polygon(domains.around(6, 1.0))
    tags = mesh.meshtags(data.mesh, 1, domains.exterior(data.mesh), 4)
    assert volume(
        recovered(data, facet_tags=tags, shapes={4: geometry.Circle((0, 0), 1)})
    ) == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("sides", "h"), [(4, None), (4, 0.3), (6, None), (6, 0.3), (12, 0.2), (20, 0.1)]
)
def test_polygons_stay_polygons(sides, h):
    data = domains.polygon(domains.around(sides, 1.0), h)
    tags = mesh.meshtags(data.mesh, 1, domains.exterior(data.mesh), 1)
    for found in (recovered(data), recovered(data, facet_tags=tags)):
        assert volume(found) == pytest.approx(sides / 2 * np.sin(2 * np.pi / sides), abs=1e-12)


def test_a_rough_outline_stays_flat_and_says_so():
    data = domains.polygon(
        domains.around(40, 1 + 0.02 * np.random.default_rng(1).uniform(-1, 1, 40))
    )
    with pytest.warns(pefem.AccuracyWarning, match="40 facets.*stay flat"):
        assert volume(recovered(data)) == pytest.approx(m.mesh_integral(1 * dx(data.mesh)))


def nut(occ):
    corners = [occ.addPoint(x, y, 0) for x, y in domains.around(6, 1.0).T]
    loop = occ.addCurveLoop([occ.addLine(corners[i - 1], corners[i]) for i in range(6)])
    prism = occ.extrude([(2, occ.addPlaneSurface([loop]))], 0, 0, 0.8)[1]
    occ.cut([prism], [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 0.5))])


def capsule(occ):
    occ.fuse(
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 1.5, 1))], [(3, occ.addSphere(0, 0, 0, 1, angle2=0))]
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "h", "exact"),
    [
        (nut, 0.25, 0.8 * (1.5 * np.sqrt(3) - np.pi / 4)),
        (lambda occ: occ.addRectangle(0, 0, 0, 2, 1.5, roundedRadius=0.5), 0.1, 2 + np.pi / 4),
        (capsule, 0.25, np.pi * (1.5 + 2 / 3)),
        (domains.build_cut_cylinder, 0.3, 1.5 * np.pi),
    ],
)
def test_exact_shapes_are_found_without_tags(build, h, exact):
    assert volume(recovered(domains.meshed(build, h))) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("condition", ["weak", "conservative"])
def test_a_ball_and_a_cylinder_give_the_errors_of_the_exact_shapes(condition):
    for data, phi in [(domains.ball(0.5), m.sphere_phi), (domains.cylinder(0.4), None)]:
        if phi:
            found = [m.poisson(d, 3, condition) for d in (data, recovered(data))]
        else:
            found = [
                m.errors(*m.on_part(d.boundary, 3, condition, m.smooth))
                for d in (data, recovered(data))
            ]
        assert found[1] == pytest.approx(found[0], rel=1e-3)


SMOOTH = {
    "ellipse": (
        lambda h: domains.meshed(lambda occ: occ.addDisk(0, 0, 0, 1, 0.6), h),
        [0.16, 0.08, 0.04],
        lambda x: x[0] ** 2 + (x[1] / 0.6) ** 2 - 1,
    ),
    "star": (domains.star, [0.14, 0.07, 0.035], m.star_phi),
    "ellipsoid": (
        lambda h: domains.meshed(corpus.ellipsoid, h),
        [0.25, 0.19, 0.14],
        lambda x: x[0] ** 2 + (x[1] / 0.8) ** 2 + (x[2] / 0.65) ** 2 - 1,
    ),
}


@cache
def fitted(name):
    return [recovered(SMOOTH[name][0](h)) for h in SMOOTH[name][1]]


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("name", SMOOTH)
def test_fitted_shapes_keep_the_order(name, k):
    for condition in ("weak", "conservative"):
        found = [m.poisson(data, k, condition, phi=SMOOTH[name][2]) for data in fitted(name)]
        assert m.rates([data.mesh for data in fitted(name)], found)[0] >= k + 0.5


def test_a_surface_that_is_no_quadric_and_its_estimated_error():
    data = [recovered(domains.torus(h)) for h in (0.25, 0.14)]
    errors = [abs(volume(d) - np.pi**2 / 2) for d in data]
    assert errors[1] < errors[0] * (0.14 / 0.25) ** 4
    for d, error in zip(data, errors, strict=True):
        (row,) = d.boundary.report().rows
        assert row.shape == "fitted surface"
        assert (
            error < 2 * np.pi**2 * row.error < abs(m.mesh_integral(1 * dx(d.mesh)) - np.pi**2 / 2)
        )


def test_coordinates_with_six_digits():
    data = domains.meshed(domains.build_cylinder, 0.3)
    data.mesh.geometry.x[:] = np.round(data.mesh.geometry.x, 6)
    assert volume(recovered(data)) == pytest.approx(0.64 * np.pi, rel=1e-6)


def pencil(occ):
    point, shaft = occ.addCone(0, 0, 0, 0, 0, 0.9, 0.6, 0), occ.addCylinder(0, 0, 0, 0, 0, -1, 0.6)
    occ.fuse([(3, point)], [(3, shaft)])


def countersink(occ):
    occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1.3))], [(3, occ.addCone(0, 0, 0, 0, 0, 1, 0.7, 0))])


CONES = {
    "tilted": (lambda occ: occ.addCone(1, 2, 3, 0.5, 1, 1, 1, 0), np.pi / 2),
    "halved": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0, angle=np.pi), np.pi / 6),
    "truncated": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0.5), np.pi * 1.75 / 3),
    "shallow": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 0.2, 1, 0.5), np.pi * 0.35 / 3),
    "one row": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 0.1, 1, 0.9), np.pi * 0.271 / 3),
    "pencil": (pencil, np.pi * 0.36 * 1.3),
    "countersink": (countersink, 5.2 - np.pi * 0.49 / 3),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CONES)
def test_cones_are_found_with_and_without_tags(name):
    build, exact = CONES[name]
    data = domains.meshed(build, 0.25)
    for tags in (None, data.facet_tags):
        found = recovered(data, facet_tags=tags)
        assert volume(found) == pytest.approx(exact, rel=3e-6)
        assert any("cone of" in row.shape for row in found.boundary.report().rows)


@pytest.mark.filterwarnings("ignore:.*stay flat")
def test_a_truncated_hexagonal_pyramid_is_no_cone():
    rims = [np.vstack([domains.around(6, r), np.full(6, z)]).T for r, z in [(1, 0), (0.5, 0.3)]]
    x = np.vstack([*rims, [[0, 0, 0], [0, 0, 0.3], [0, 0, 0.15]]])
    cells = [
        [*facet, 14]
        for a in range(6)
        for b in [(a + 1) % 6]
        for facet in ([a, b, 12], [a + 6, b + 6, 13], [a, b, a + 6], [b, a + 6, b + 6])
    ]
    msh = domains.from_arrays(x, cells)
    sides = mesh.meshtags(msh, 2, domains.facets_where(msh, lambda x: abs(x[2] - 0.15) < 0.1), 1)
    assert "cone" not in str(pefem.TrueBoundary.from_mesh(msh, sides).report())


def joukowski(centre, span=0.0):
    """A cusped section, as a solid or a wing, and its exact measure."""
    z = centre + (1 - centre) * np.exp(2j * np.pi * np.arange(240) / 240)

    def build(occ):
        points = [occ.addPoint(w.real, w.imag, 0) for w in z + 1 / z]
        sides = [occ.addSpline(points[:121]), occ.addSpline(points[120:] + points[:1])]
        section = occ.addPlaneSurface([occ.addCurveLoop(sides)])
        if span:
            occ.extrude([(2, section)], 0, 0, span)

    r = abs(1 - centre)
    return build, (span or 1) * np.pi * r**2 * (1 - 1 / (r**2 - abs(centre) ** 2) ** 2)


@pytest.mark.parametrize(
    ("centre", "span", "h", "per_turn"),
    [(-0.12 + 0.08j, 0, 0.05, 0), (-0.05 + 0.15j, 0, 0.1, 30), (-0.2 + 0.1j, 0.4, 0.1, 0)],
    ids=["cusp", "thin and graded", "wing"],
)
def test_the_sides_of_a_trailing_edge_are_told_apart(centre, span, h, per_turn):
    build, exact = joukowski(centre, span)
    data = recovered(domains.meshed(build, h, per_turn=per_turn))
    assert abs(volume(data) - exact) < 0.03 * abs(m.mesh_integral(1 * dx(data.mesh)) - exact)


def test_a_loop_with_one_corner_keeps_it():
    t = np.linspace(0, np.pi, 60, endpoint=False)
    data = recovered(domains.polygon(np.array([np.sin(t), np.sin(2 * t) / 3])))
    assert volume(data) == pytest.approx(4 / 9, rel=1e-5)


def test_a_nose_that_is_too_coarse_stays_flat_alone():
    data = domains.meshed(joukowski(-0.1 + 0.1j)[0], 0.1)
    with pytest.warns(pefem.AccuracyWarning, match=r"^[1-4] facets.*stay flat"):
        recovered(data)


@given(
    st.floats(1e-3, 1e3),
    st.sampled_from(["{:.4e}", "{:.7g}", "{:.8f}", "width", "single"]),
    st.integers(0, 99),
)
def test_the_digits_bound_the_rounding(size, style, seed):
    x = size * np.random.default_rng(seed).uniform(-1, 1, 300)
    if style == "single":
        rounded = x.astype(np.float32).astype(float)
    else:
        texts = [f"{value:.9f}"[:8] if style == "width" else style.format(value) for value in x]
        rounded = np.array(texts, dtype=float)
    error = np.abs(rounded - x).max()
    if error < 1e-4 * size:
        assert error <= rounding_of(rounded) <= 50 * error
    assert rounding_of(x) == 0 and rounding_of(np.arange(40) / 10) == 0


@pytest.mark.parametrize("stretch", [1, 1.5])
def test_five_digits_hide_no_circle_and_invent_none(stretch):
    msh = pefem.io.read_cad("demos/geometry/disk.geo", COMM, h=0.1).mesh
    msh.geometry.x[:] = np.round(msh.geometry.x * [stretch, 1, 1], 4)
    boundary = pefem.TrueBoundary.from_mesh(msh)
    assert pefem.integrate(1 * dx(msh), boundary) == pytest.approx(stretch * np.pi, rel=5e-5)
    assert any("Circle" in row.shape for row in boundary.report().rows) == (stretch == 1)


def test_a_vertex_off_its_shape_is_refused_however_large_the_part():
    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [4, 4])
    msh.geometry.x[msh.geometry.x[:, 1] > 0.9, 1] = 1e5
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-9)
    tags = mesh.meshtags(msh, 1, bottom, 1)
    with pytest.raises(ValueError, match="does not fit"):
        pefem.TrueBoundary(msh, {1: geometry.Circle((0.5, -100.2), 100)}, tags)
