"""The closest-point conditions: η is on the shape, x − η is normal, and no point is closer."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pefem_dolfinx import geometry
from tests.support.meshes import domains

pytestmark = pytest.mark.serial

seeds, exponents = st.integers(0, 2**31), st.floats(-6, 6)


def assert_foot_points(shape, feet, normals, reach, rng, scale, tolerance=1e-12):
    """Points that were pushed off known feet along known normals come back to them."""
    normals = normals / np.linalg.norm(normals, axis=0)
    eta, n = shape.project(feet + reach * rng.uniform(-1, 1, feet.shape[1]) * normals)
    assert np.abs(eta - feet).max() < tolerance * (scale + np.abs(feet).max())
    assert np.abs(np.cross(n.T, normals.T)).max() < 100 * tolerance
    assert np.allclose(np.linalg.norm(n, axis=0), 1)


@pytest.mark.quick
@given(seed=seeds, exponent=exponents, dim=st.sampled_from([2, 3]), round=st.booleans())
def test_spheres_and_ellipsoids(seed, exponent, dim, round):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    a = scale * (np.ones(dim) if round else rng.uniform(0.2, 1, dim))
    center, z = (
        scale * rng.uniform(-5, 5, dim),
        np.hstack([rng.normal(size=(dim, 50)), np.eye(dim)]),
    )
    z /= np.linalg.norm(z, axis=0)
    if round:
        shape = (geometry.Circle, geometry.Sphere)[dim - 2](center, scale)
    else:
        shape = (geometry.Ellipse, geometry.Ellipsoid)[dim - 2](center, a)
    rows = ((0, 3 - dim), (0, 0))
    feet, normals = np.pad(center[:, None] + a[:, None] * z, rows), np.pad(z / a[:, None], rows)
    assert_foot_points(shape, feet, normals, 0.9 * a.min() ** 2 / a.max(), rng, scale)


@pytest.mark.quick
@given(seed=seeds, exponent=exponents)
def test_cylinders_and_tori(seed, exponent):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    R, center = Rotation.random(None, rng).as_matrix(), scale * rng.uniform(-5, 5, (3, 1))
    s, t = rng.uniform(0, 2 * np.pi, (2, 50))
    radial, axis = R @ np.array([np.cos(s), np.sin(s), 0 * s]), R[:, 2:]
    shape = geometry.Cylinder(center[:, 0], 3 * axis[:, 0], scale)
    assert_foot_points(shape, center + scale * (radial + t * axis), radial, 0.9 * scale, rng, scale)
    n = np.cos(t) * radial + np.sin(t) * axis
    shape = geometry.Torus(center[:, 0], axis[:, 0], scale, 0.3 * scale)
    assert_foot_points(shape, center + scale * (radial + 0.3 * n), n, 0.25 * scale, rng, scale)


@given(seed=seeds, exponent=exponents, kind=st.sampled_from(["curve", "phi", "gradient"]))
def test_rotated_ellipses(seed, exponent, kind):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    aspect, center = rng.uniform(0.3, 1), scale * np.vstack([rng.uniform(-5, 5, (2, 1)), [0]])
    M = scale * Rotation.from_rotvec([0, 0, rng.uniform(0, 7)]).as_matrix() * [1, aspect, 1]
    inverse = np.linalg.inv(M)[:2]

    def phi(x):  # far from a distance
        return np.expm1(((inverse @ (x - center)) ** 2).sum(0) - 1)

    def gradient(x):
        return 2 * (phi(x) + 1) * (inverse.T @ inverse @ (x - center))

    def gamma(t):
        return center + M[:, :2] @ [np.cos(t), np.sin(t)]

    if kind == "curve":
        shape = geometry.ParametricCurve(lambda t: gamma(t)[:2], (0, 2 * np.pi))
    else:
        shape = geometry.LevelSet(phi, gradient if kind == "gradient" else None)
    feet = gamma(np.append(rng.uniform(0, 2 * np.pi, 50), [0, 1e-9, -1e-9]))
    assert_foot_points(shape, feet, gradient(feet), 0.5 * scale * aspect**2, rng, scale)


def test_a_level_set_from_ufl_agrees_with_the_ellipsoid():
    x = ufl.SpatialCoordinate(domains.ball(0.7).mesh)
    shape = geometry.LevelSet(x[0] ** 2 + (x[1] / 0.7) ** 2 + (x[2] / 1.3) ** 2 - 1)
    exact, rng = geometry.Ellipsoid((0, 0, 0), (1, 0.7, 1.3)), np.random.default_rng(0)
    assert_foot_points(shape, *exact.project(rng.normal(size=(3, 200))), 0.2, rng, 1, 1e-14)


def test_no_point_of_an_ellipse_is_closer():
    """Also far away, at the centre and on the medial axis."""
    t = np.linspace(0, 2 * np.pi, 20001)
    curve = np.array([2 * np.cos(t), np.sin(t), 0 * t])
    x = np.array([[0, 0, 0], [0.7, 0, 0], [1.5, 0, 0], [1.9, 0, 0], [0, 0.3, 0], [30, -40, 0]]).T
    least = np.linalg.norm(curve[:, None] - x[:, :, None], axis=0).min(1)
    eta = geometry.Ellipse((0, 0), (2, 1)).project(x)[0]
    assert np.linalg.norm(eta - x, axis=0) == pytest.approx(least, abs=1e-6)


def test_an_open_curve_ends_at_its_ends():
    eta = geometry.ParametricCurve(lambda t: [t, t**2], (0, 1)).project([[-1, 3], [0, 2], [0, 0]])[
        0
    ]
    np.testing.assert_allclose(eta, [[0, 1], [0, 1], [0, 0]], atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: geometry.Circle((0, 0), -1), "radius must be a positive"),
        (lambda: geometry.Sphere((0, 0), 1), "center must be 3"),
        (lambda: geometry.Circle((0, np.nan), 1), "finite"),
        (lambda: geometry.Ellipse((0, 0), (1, 2, 3)), "2 positive numbers"),
        (lambda: geometry.Cylinder((0, 0, 0), (0, 0, 0), 1), "axis must not be zero"),
        (lambda: geometry.ParametricCurve(lambda t: t, (0, 1)), r"must return shape \(2"),
        (lambda: geometry.ParametricCurve(lambda t: [t, t * np.nan], (0, 1)), "not finite"),
        (lambda: geometry.ParametricCurve(np.sin, (1, 1)), "two different"),
        (lambda: geometry.LevelSet(lambda x: x).project(np.ones((3, 4))), "one number for each"),
        (lambda: geometry.Circle((0, 0), 1).project(np.ones((4, 3))), r"shape \(3, n\)"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
