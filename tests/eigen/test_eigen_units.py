"""Eigenpairs do not depend on the units of the lengths, the fields or the equations."""

from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import curl, div, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import domains

SCALAR = element("Lagrange", "triangle", 2)
ELEMENTS = {
    "stokes": [element("Lagrange", "triangle", 3, shape=(2,)), SCALAR],
    "coupled": [SCALAR, SCALAR],
    "uncoupled": [SCALAR, SCALAR],
    "advected": [SCALAR, SCALAR],
    "waveguide": [element("N1curl", "triangle", 2), SCALAR],
}
POWERS = st.integers(-9, 9).map(lambda power: 10.0**power)


def integrands(kind, u, p, v, q, length):
    """The stiffness and the mass, whose eigenvalues scale as 1 / length²."""
    x = ufl.SpatialCoordinate(length.ufl_domain()) / length
    density = 1 + 0.3 * x[0] + 0.2 * x[1] ** 2  # it separates the double eigenvalues
    if kind == "stokes":
        a = inner(grad(u), grad(v)) - inner(p, div(v)) / length - inner(div(u), q) / length
        return a, density * inner(u, v)
    if kind == "waveguide":
        a = inner(curl(u), curl(v)) - 9 * density * inner(u, v) / length**2
        mass = inner(u + length * grad(p), v + length * grad(q)) - 9 * density * inner(p, q)
        return a, mass
    a = inner(grad(u), grad(v)) + 2 * inner(grad(p), grad(q)) - 9 * inner(p, q) / length**2
    if kind != "uncoupled":
        a += (inner(u, q) + inner(p, v)) / length**2
    if kind == "advected":
        a += inner(u.dx(0), v) / length
    return a, density * (inner(u, v) + inner(p, q))


@cache
def solved(kind, length=1.0, fields=(1.0, 1.0), equations=(1.0, 1.0)):
    """The values, and each mode's fields at some points, in the units of the unscaled problem."""
    boundary = iterating.round_domain(2, 0.4, length)
    msh = boundary.mesh
    W = fem.functionspace(msh, mixed_element(ELEMENTS[kind]))
    trial = [m.constant(msh, s) * u for s, u in zip(fields, ufl.TrialFunctions(W), strict=True)]
    test = [m.constant(msh, s) * v for s, v in zip(equations, ufl.TestFunctions(W), strict=True)]
    a, mass = integrands(kind, *trial, *test, m.constant(msh, length))
    fixed = W.sub(0) if kind == "stokes" else W
    values, modes = pefem.EigenProblem(
        a * dx,
        mass * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, domains.exterior(msh), fixed)],
        petsc_options_prefix="units_",
    ).solve(3)
    points = length * np.array([[0.3, 0.1], [-0.5, 0.4], [0.1, -0.7]])
    factors = [
        fields[i] for i, e in enumerate(ELEMENTS[kind]) for _ in range(e.reference_value_size)
    ]
    shapes = [(pefem.evaluate(mode, points, boundary) * factors).ravel() for mode in modes]
    return values * length**2, np.array([shape / shape[np.abs(shape).argmax()] for shape in shapes])


@pytest.mark.parametrize("kind", ELEMENTS)
@settings(max_examples=4)
@given(POWERS, st.tuples(POWERS, POWERS), st.tuples(POWERS, POWERS))
def test_any_units_give_the_same_pairs(kind, length, fields, equations):
    values, shapes = solved(kind, length, fields, equations)
    expected_values, expected_shapes = solved(kind)
    assert values == pytest.approx(expected_values, rel=1e-7)
    if kind != "uncoupled":  # there one field of each mode is zero, and has no scale
        assert shapes == pytest.approx(expected_shapes, abs=1e-7)


def test_the_sign_of_an_equation_does_not_matter():
    assert solved("stokes", equations=(1.0, -1.0))[0] == pytest.approx(solved("stokes")[0], 1e-10)


@pytest.mark.parametrize("micron", [1.0, 1e-6])
def test_a_step_index_fibre(micron):
    """The index of HE11 is the root of the fibre's characteristic equation."""

    def build(occ):
        core, cladding = ((2, occ.addDisk(0, 0, 0, r * micron, r * micron)) for r in (3, 6))
        occ.fragment([core], [cladding])

    data = domains.meshed(build, micron)
    data = pefem.split_regions(data.boundary, data.cell_tags)
    eps = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    eps.interpolate(lambda x: np.where(np.hypot(x[0], x[1]) < 2.9 * micron, 1.45**2, 1.0))
    k0 = m.constant(data.mesh, 2 * np.pi / (1.5 * micron))
    pair = [element("N1curl", "triangle", 3), element("Lagrange", "triangle", 3)]
    W = fem.functionspace(data.mesh, mixed_element(pair))
    (et, ez), (vt, vz) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(curl(et), curl(vt)) - k0**2 * eps * inner(et, vt) + inner(grad(ez), vt)
    a += eps * inner(et, grad(vz)) - eps * inner(ez, vz)
    values, _ = pefem.EigenProblem(
        a * dx,
        inner(et, vt) * dx,
        boundary=data.boundary,
        bcs=[pefem.dirichletbc(0.0, data.boundary.outer_facets, W)],
        petsc_options_prefix="fibre_",
        petsc_options={"eps_target": -((1.45 * k0.value.real) ** 2)},
    ).solve(2)
    assert np.sqrt(-values.real) / k0.value.real == pytest.approx(1.43860421, abs=1e-5)
