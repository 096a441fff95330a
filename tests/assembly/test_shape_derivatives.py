"""A shape derivative is refused, and the remedy in the message gives its value."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains


def test_a_shape_derivative_is_refused_with_a_remedy_that_works():
    """The unit disk grows to the radius R, and u = 1 − r² moves with it."""
    data = domains.disk(0.3)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    s, growth = fem.Function(V), fem.Function(V)
    growth.interpolate(lambda x: x[:2])
    u = m.interpolant(fem.functionspace(data.mesh, ("Lagrange", 2)), 1 - dot(x, x))

    J = (dot(x, x) + dot(grad(u), grad(u))) * dx + dot(x, n) * ds
    with pytest.raises(NotImplementedError, match=r"shape derivative.*derivative\(form, s\)"):
        pefem.integrate(ufl.derivative(J, x, growth), data.boundary)
    with pytest.raises(NotImplementedError, match="shape derivative"):
        pefem.form(ufl.derivative(J, x, ufl.TestFunction(V)), boundary=data.boundary)
    mass = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    with pytest.raises(NotImplementedError, match="shape derivative"):
        m.problem(mass, ufl.derivative(J, x, ufl.TestFunction(V)), data.boundary)

    F = ufl.Identity(2) + grad(s)
    N = ufl.cofac(F) * n
    area = ufl.sqrt(dot(N, N))
    gradient = dot(grad(u), ufl.inv(F))
    J = (dot(x + s, x + s) + dot(gradient, gradient)) * ufl.det(F) * dx
    J += dot(x + s, N / area) * area * ds
    exact = 6 * np.pi  # J = π R⁴ / 2 + 2 π + 2 π R²
    assert pefem.integrate(ufl.derivative(J, s, growth), data.boundary) == pytest.approx(exact)
    b = m.problem(mass, ufl.derivative(J, s), data.boundary).assemble_vector()
    assert b.dot(growth.x.petsc_vec) == pytest.approx(exact, rel=1e-2)
