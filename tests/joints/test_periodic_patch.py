"""Periodic conditions reproduce polynomials, whatever else meets them.

The polynomial is not periodic. Its offset and the loads on both faces make up for that.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.iterating import IS_COMPLEX
from tests.support.jointed import periodic

SIZE = {2: 0.25, 3: 0.35}
PHASE = np.exp(0.7j) if IS_COMPLEX else -1.0


def wall_conditions(kind, exact, walls, V):
    n = ufl.FacetNormal(V.mesh)
    if kind == "slip":
        return [pefem.slipbc(ufl.dot(exact, n), walls, V)]
    if kind == "component":
        return [pefem.dirichletbc(exact[0], walls, V.sub(0))]
    return [pefem.dirichletbc(exact, walls, V)] * (kind == "dirichlet")


def patch_error(cell, equation, wall="natural", phase=1.0, k=2, **options):
    """The largest error at the dofs. Both faces' loads are wrong by a flux that must cancel."""
    msh = cell.data.mesh
    V = periodic.space(msh, equation, k)
    solution = periodic.polynomial(equation, k)
    x = ufl.SpatialCoordinate(msh)
    a, L = periodic.forms(V, equation, solution(x))
    for one, other, motion in cell.pairs if equation in ("heat", "elastic") else ():
        flux = np.array([1.0, 2.0, 3.0][: len(x)] if V.value_shape else 1.0)
        turned = motion[: len(x), : len(x)] @ flux if V.value_shape else flux
        loads = [manufactured.constant(msh, t) for t in (phase * turned, -flux)]
        v = ufl.TestFunction(V)
        L += ufl.inner(loads[0], v) * one.ds + ufl.inner(loads[1], v) * other.ds
    bcs = periodic.with_offsets(cell, V, solution, phase)
    bcs += wall_conditions(wall, solution(x), cell.walls, V) if wall != "natural" else []
    uh = manufactured.problem(a, L, cell.data.boundary, bcs, **options).solve()
    return manufactured.nodal_error(uh, solution(x))


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("name", "dim", "equation", "wall", "phase"),
    [
        ("crossed", 2, "elastic", "natural", PHASE),
        ("void", 2, "heat", "dirichlet", 0.5),
        ("wavy", 2, "elastic", "slip", 1.0),
        ("sector", 2, "elastic", "component", PHASE),
        ("sector", 2, "elastic", "natural", np.exp(1j * periodic.ANGLE) if IS_COMPLEX else 1.0),
        ("crossed", 3, "heat", "natural", PHASE),
        ("void", 3, "elastic", "slip", 1.0),
        ("wavy", 3, "heat", "dirichlet", 1.0),
        ("sector", 3, "elastic", "natural", 1.0),
        ("sector", 3, "elastic", "slip", 1.0),
    ],
)
def test_lagrange_elements(name, dim, equation, wall, phase, symmetric):
    cell = periodic.cell(name, dim, SIZE[dim], symmetric)
    assert patch_error(cell, equation, wall, phase) < 1e-7


@pytest.mark.parametrize(
    ("name", "dim", "equation", "wall", "phase"),
    [
        ("crossed", 2, "curl", "natural", PHASE),
        ("wavy", 2, "div", "natural", 1.0),
        ("crossed", 3, "curl", "natural", PHASE),
        ("sector", 3, "curl", "dirichlet", PHASE),
        ("wavy", 3, "curl", "natural", 1.0),
        ("sector", 3, "div", "dirichlet", 1.0),
    ],
)
def test_piola_elements(name, dim, equation, wall, phase):
    assert patch_error(periodic.cell(name, dim, SIZE[dim]), equation, wall, phase) < 1e-7


@pytest.mark.parametrize("options", [{"kind": "baij"}, {"natural": "pointwise"}], ids=str)
def test_other_settings(options):
    assert patch_error(periodic.cell("ring", 2, 0.25), "elastic", "slip", **options) < 1e-8


@settings(max_examples=6)
@given(st.floats(0.2, 5), st.floats(0, 2 * np.pi), st.integers(1, 4))
def test_any_phase_and_degree(size, angle, k):
    phase = size * (np.exp(1j * angle) if IS_COMPLEX else np.sign(angle - np.pi) or 1)
    assert patch_error(periodic.cell("crossed", 2, 0.25), "heat", phase=phase, k=k) < 1e-7


@pytest.mark.parametrize("side", [0, 1])
def test_a_pin_in_one_component_on_either_face_of_a_sector(side):
    cell = periodic.cell("ring", 2, 0.25)
    V = periodic.space(cell.data.mesh, "elastic", 2)
    solution = periodic.polynomial("elastic", 2)
    exact = solution(ufl.SpatialCoordinate(V.mesh))
    corner = [np.cos(side * periodic.ANGLE), np.sin(side * periodic.ANGLE), 0]
    W = V.sub(1).collapse()[0]
    at = fem.locate_dofs_geometrical((V.sub(1), W), lambda x: np.isclose(x.T, corner).all(1))
    pin = fem.dirichletbc(manufactured.interpolant(W, exact[1]), at, V.sub(1))
    bcs = [*periodic.with_offsets(cell, V, solution), pin]
    uh = manufactured.problem(*periodic.forms(V, "elastic", exact), cell.data.boundary, bcs).solve()
    assert manufactured.nodal_error(uh, exact) < 1e-9
