"""The workloads in UFL, the same on straight and on curved meshes."""

from dataclasses import dataclass

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

from benchmarks.workloads import data
from benchmarks.workloads.data import K

# Degree 2k − 2 keeps the order on curved cells, and is exact on straight ones.
STIFFNESS, MASS = dx(degree=2 * K - 2), dx(degree=2 * K)
LOAD, MATERIAL = dx(degree=data.LOAD_DEGREE), dx(degree=data.MATERIAL_DEGREE)


@dataclass
class Linear:
    """``a = L``, with the values of ``exact`` on the boundary. Of two fields, that is the first."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    exact: ufl.core.expr.Expr


def arguments(msh, shape=None):
    V = fem.functionspace(msh, ("Lagrange", K, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def vectors(solution, msh):
    return map(ufl.as_vector, solution(ufl, ufl.SpatialCoordinate(msh)))


def poisson(msh):
    V, u, v = arguments(msh)
    exact, f = data.poisson(ufl, ufl.SpatialCoordinate(msh))
    return Linear(V, inner(grad(u), grad(v)) * STIFFNESS, f * v * LOAD, exact)


def coefficient(msh):
    V, u, v = arguments(msh)
    exact, f, kappa = data.coefficient(ufl, ufl.SpatialCoordinate(msh))
    return Linear(V, kappa * inner(grad(u), grad(v)) * MATERIAL, f * v * LOAD, exact)


def convection(msh):
    V, u, v = arguments(msh)
    exact, f, advection = data.convection(ufl, ufl.SpatialCoordinate(msh))
    a = inner(grad(u), grad(v)) * STIFFNESS + dot(ufl.as_vector(advection), grad(u)) * v * MASS
    return Linear(V, a, f * v * LOAD, exact)


def hooke(u, v, lame):
    return (2 * inner(ufl.sym(grad(u)), grad(v)) + lame * div(u) * div(v)) * STIFFNESS


def elasticity(msh, lame=data.LAMBDA):
    V, u, v = arguments(msh, (3,))
    exact, f = vectors(data.elasticity, msh)
    return Linear(V, hooke(u, v, lame), inner(f, v) * LOAD, exact)


def incompressible(msh):
    return elasticity(msh, data.STIFF_LAMBDA)


def _stokes(msh, W):
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact, f = vectors(data.stokes, msh)
    a = (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * STIFFNESS
    return a, inner(f, v) * LOAD, exact


def stokes(msh):
    """Taylor-Hood as one mixed element."""
    velocity = basix.ufl.element("Lagrange", msh.basix_cell(), K, shape=(3,))
    pressure = basix.ufl.element("Lagrange", msh.basix_cell(), K - 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    return Linear(W, *_stokes(msh, W))


def stokes_blocks(msh):
    """Taylor-Hood as block forms; ``V`` is the list of spaces."""
    V, Q = (
        fem.functionspace(msh, ("Lagrange", K, (3,))),
        fem.functionspace(msh, ("Lagrange", K - 1)),
    )
    a, L, exact = _stokes(msh, ufl.MixedFunctionSpace(V, Q))
    no_load = ufl.ZeroBaseForm((ufl.TestFunction(Q),))
    return Linear([V, Q], ufl.extract_blocks(a), [ufl.extract_blocks(L)[0], no_load], exact)


def neo_hooke(msh):
    """The residual, its unknown and the exact solution, which is zero on the boundary."""
    dim = msh.geometry.dim
    V, _, v = arguments(msh, (dim,))
    x = ufl.SpatialCoordinate(msh)
    exact, f = (ufl.as_vector(vector[:dim]) for vector in data.twist(ufl, x))
    u = fem.Function(V)
    F = ufl.variable(ufl.Identity(dim) + grad(u))
    log_J = ufl.ln(ufl.det(F))
    energy = inner(F, F) / 2 - log_J + data.LAMBDA / 2 * log_J**2
    return inner(ufl.diff(energy, F), grad(v)) * MATERIAL - inner(f, v) * LOAD, u, exact


def heat(msh):
    """An implicit Euler step, the function with the old solution, and the time, which is zero."""
    V, u, v = arguments(msh)
    old, t = fem.Function(V), fem.Constant(msh, 0.0)
    exact, f = data.hot_spot(ufl, ufl.SpatialCoordinate(msh), t)
    old.interpolate(fem.Expression(exact, V.element.interpolation_points))
    a = u * v * MASS + data.DT * inner(grad(u), grad(v)) * STIFFNESS
    return Linear(V, a, (old + data.DT * f) * v * MASS, exact), old, t


def modes(msh):
    """The space, the stiffness and the mass."""
    V, u, v = arguments(msh, (3,))
    return V, hooke(u, v, data.LAMBDA), inner(u, v) * MASS
