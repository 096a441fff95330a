"""The largest and smallest values on the true domain, against exact ones."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import materials
from tests.support.meshes import domains, regions

ROUND = {2: lambda: domains.disk(0.5), 3: lambda: domains.ball(0.6)}
HOLLOW = {2: lambda: domains.annulus(0.6), 3: lambda: domains.shell(0.9)}


def squared_distance(data, centre):
    x = ufl.SpatialCoordinate(data.mesh)
    r = x - m.constant(data.mesh, centre[: len(x)])
    return ufl.dot(r, r)


def in_form(data, symmetric):
    return pefem.symmetrize(data.boundary) if symmetric else data


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
@given(direction=st.tuples(st.floats(0.1, 1), st.floats(-1, 1), st.floats(-1, 1)))
def test_a_linear_function_peaks_on_the_true_boundary(dim, direction):
    data, a = ROUND[dim](), np.array(direction[:dim])
    u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: a @ x[:dim])
    peak = pefem.maximum(u, data.boundary)
    assert peak.value == approx(np.linalg.norm(a), rel=1e-8)
    assert peak.point[:dim] == approx(a / np.linalg.norm(a), abs=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radius", [0.37, 0.9, 0.995], ids=["inside", "outer cells", "sliver"])
def test_a_peak_between_the_nodes_is_found(dim, radius):
    data = ROUND[dim]()
    centre = np.array([0.48, 0.6, 0.64] if dim == 3 else [0.96, 0.28, 0]) * radius
    low = pefem.minimum(1 + squared_distance(data, centre), data.boundary)
    assert low.value == approx(1, abs=1e-12)
    assert low.point == approx(centre, abs=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_part_of_a_hole_that_the_mesh_covers_does_not_count(dim, symmetric):
    data = in_form(HOLLOW[dim](), symmetric)
    low = pefem.minimum(squared_distance(data, [0.06, 0.08, 0]), data.boundary)
    assert low.value == approx(0.81, rel=1e-8)
    assert low.point == approx([0.6, 0.8, 0], abs=1e-3)


def test_a_narrow_oblique_ridge():
    data = ROUND[3]()
    x = ufl.SpatialCoordinate(data.mesh)
    across = (x[0] - 0.7 * x[1] - 0.1) ** 2 + (x[2] + 0.3 * x[1]) ** 2
    assert pefem.maximum(2 - 100 * across - (x[1] - 0.3) ** 2, data.boundary).value == approx(2)


def test_faces_have_their_true_normal():
    data = domains.cylinder(0.6)
    n, x = ufl.FacetNormal(data.mesh), ufl.SpatialCoordinate(data.mesh)
    for where in data.faces(1), data.facet_tags.find(1):
        peak = pefem.maximum(3 * n[0] + 4 * n[1] + x[2], data.boundary, where=where)
        assert peak.value == approx(6, rel=1e-8)
    assert pefem.maximum(x[2], data.boundary, where=data.faces(z="min")).value == approx(0)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_peak_on_the_rim_of_a_region(dim):
    data = ROUND[dim]()
    x = ufl.SpatialCoordinate(data.mesh)
    inner = pefem.maximum(3 * x[0] + 4 * x[1], data.boundary, where=lambda x: (x**2).sum(0) < 0.25)
    assert inner.value == approx(2.5, rel=1e-4)
    below = pefem.maximum(3 * x[0] + 4 * x[1], data.boundary, where=lambda x: x[1] < 0.6)
    assert below.value == approx(4.8, rel=1e-4)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_each_material_ends_at_its_true_interface(dim, symmetric):
    data = in_form(regions.split_inclusion(dim, 0.4), symmetric)
    dx = ufl.Measure("dx", domain=data.mesh, subdomain_data=data.cell_tags)
    r2 = squared_distance(data, [0, 0, 0])
    assert pefem.maximum(r2, data.boundary, where=dx(regions.INCLUSION)).value == approx(
        0.25, rel=1e-4
    )
    assert pefem.minimum(r2, data.boundary, where=dx(regions.MATRIX)).value == approx(
        0.25, rel=1e-4
    )
    factor = materials.by_region(data, {regions.MATRIX: 7, regions.INCLUSION: 0})
    assert pefem.maximum(factor / (1 + r2), data.boundary).value == approx(5.6, rel=1e-4)


def test_a_field_with_jumps_against_dense_samples():
    data = domains.hole(0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u = m.interpolant(V, m.potential_flow(ufl.SpatialCoordinate(data.mesh)))
    speed = ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)))
    angle = np.linspace(0, 2 * np.pi, 20_001)
    circle = 0.25 * np.array([np.cos(angle), np.sin(angle)]).T
    sampled = pefem.evaluate(speed, circle, data.boundary).real.max()
    on_faces = pefem.maximum(speed, data.boundary, where=data.faces(hole=True)).value
    assert sampled - 1e-9 <= on_faces < sampled + 2e-4
    assert pefem.maximum(speed, data.boundary).value >= on_faces  # a cell may touch at a vertex


def test_an_extremum_keeps_the_part_of_a_mixed_function_as_it_was():
    data = ROUND[2]()
    parts = [element("P", "triangle", 2), element("N1curl", "triangle", 1)]
    w = fem.Function(fem.functionspace(data.mesh, mixed_element(parts)))
    w.sub(0).interpolate(lambda x: x[0])
    peaks = [pefem.maximum(u, data.boundary) for u in (w.sub(0), 2 * ufl.split(w)[0])]
    w.x.array[:] = 0
    assert peaks[0] < 1.5 < peaks[1] and max(peaks) is peaks[1]
    assert pefem.evaluate(peaks[0].expr, [(0.5, 0)], data.boundary) == approx(0.5)


def test_a_constant_and_how_an_extremum_prints():
    data = ROUND[2]()
    peak = pefem.minimum(m.constant(data.mesh, 2.5), data.boundary)
    assert float(peak) == 2.5 and f"{peak:.2f}" == "2.50" and f"{peak}".startswith("2.5 at (")


@pytest.mark.parametrize(
    ("expr", "where", "error", "message"),
    [
        (lambda x: x, None, ValueError, "must be a scalar"),
        (lambda x: x[0] * ufl.dx, None, TypeError, "without a measure"),
        (lambda x: 1 / (abs(x[0]) - x[0]), None, ValueError, "Leave that place out"),
        (lambda x: x[0], lambda x: x[0] > 5, ValueError, "selects no point"),
        (lambda x: x[0], lambda x: x[0], ValueError, "one boolean for each"),
        (lambda x: x[0], 1, ValueError, r"data.faces\(1\)"),
        (lambda x: x[0], ufl.ds, ValueError, "only for cells"),
        (lambda x: x[0], ufl.dx(3), ValueError, "no cell tags"),
    ],
)
def test_refusals(expr, where, error, message):
    data = ROUND[2]()
    with pytest.raises(error, match=message):
        pefem.maximum(expr(ufl.SpatialCoordinate(data.mesh)), data.boundary, where=where)


@pytest.mark.skipif(np.dtype(default_scalar_type).kind != "c", reason="needs complex scalars")
def test_complex_values_have_no_order():
    data = ROUND[2]()
    z = m.constant(data.mesh, 3 + 4j) * ufl.SpatialCoordinate(data.mesh)[0]
    assert pefem.maximum(abs(z), data.boundary).value == approx(5)
    nearly_real = 1 - squared_distance(data, [0, 0]) + m.constant(data.mesh, 1e-14j)
    assert pefem.minimum(nearly_real, data.boundary).value == approx(0, abs=1e-8)
    with pytest.raises(ValueError, match="complex values"):
        pefem.maximum(z, data.boundary)
