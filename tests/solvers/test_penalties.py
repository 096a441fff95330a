"""Boundary values that a huge ``ds`` penalty imposes, on problems with polynomial solutions."""

import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains

CASES = pytest.mark.parametrize(("penalty", "unit"), [(1e12, 1.0), (1e20, 1e-9), (1e30, 1e9)])


@CASES
@pytest.mark.parametrize("nonlinear", [False, True])
def test_poisson(nonlinear, penalty, unit):
    data = domains.disk(0.1)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    c, p = m.constant(data.mesh, unit), m.constant(data.mesh, penalty)
    a = c * inner(grad(u), grad(v)) * dx + c * p * inner(u, v) * ds
    L = inner(4 * c, v) * dx + inner(c * (300 * p - 2), v) * ds
    if nonlinear:
        uh = fem.Function(V)
        F = ufl.action(a, uh) - L
        pefem.NonlinearProblem(F, uh, boundary=data.boundary, petsc_options_prefix="p_").solve()
    else:
        uh = pefem.LinearProblem(a, L, boundary=data.boundary, petsc_options_prefix="p_").solve()
    assert m.nodal_error(uh, 301 - dot(x, x)) < 1e-8


@CASES
@pytest.mark.parametrize("curved", [True, False])
def test_stokes(curved, penalty, unit):
    data = domains.disk(0.15)
    msh = data.mesh
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    W = fem.functionspace(msh, mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n, mu = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), m.constant(msh, unit)
    exact = ufl.as_vector([x[1] ** 2, x[0] ** 2])
    stress = mu * (grad(exact) - x[0] * ufl.Identity(2))
    wall = ufl.conditional(ufl.gt(ufl.real(x[0]), -0.5), mu * m.constant(msh, penalty), 0)
    a = (mu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    a += wall * inner(u, v) * ds(degree=8)
    L = -inner(div(stress), v) * dx + inner(wall * exact + stress * n, v) * ds(degree=8)
    boundary = data.boundary if curved else m.flat(msh)
    wh = pefem.LinearProblem(a, L, boundary=boundary, petsc_options_prefix="p_").solve()
    assert m.l2_error(wh.sub(0), exact) < 1e-8
