"""The NumPy evaluation of UFL, against FFCx."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import pefem_dolfinx as pefem
from pefem_dolfinx._extension.points import CellPoints
from pefem_dolfinx._pointwise import Program
from tests.support import manufactured as m
from tests.support.meshes import domains


def function(msh, element, seed):
    u = fem.Function(fem.functionspace(msh, element))
    u.x.array[:] = np.random.default_rng(seed).uniform(0.2, 0.8, u.x.array.shape)
    u.x.scatter_forward()
    return u


def every_operator(dim):
    msh = domains.disk(0.5).mesh if dim == 2 else domains.ball(0.7).mesh
    cell, x = msh.basix_cell(), ufl.SpatialCoordinate(msh)
    scalar, vector = (basix.ufl.element("P", cell, 2, shape=s) for s in (None, (dim,)))
    w, f = ufl.split(function(msh, basix.ufl.mixed_element([vector, scalar]), 1))
    g, T = function(msh, ("DG", 1), 2), function(msh, ("P", 1, (dim, dim), True), 3)
    c, F = m.constant(msh, np.arange(dim * dim).reshape(dim, dim)), ufl.variable(ufl.grad(w))
    r = ufl.real(g)
    parts = [
        *(op(g) for op in (ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.tan, ufl.cosh, ufl.sinh)),
        *(op(g) for op in (ufl.tanh, ufl.acos, ufl.asin, ufl.atan, abs, ufl.cos)),
        *(ufl.erf(r), ufl.bessel_J(1, r), ufl.bessel_Y(0, r), ufl.atan2(x[0], x[1])),
        *(ufl.sign(x[0]), ufl.max_value(r, 0.5), ufl.min_value(r, x[0]), g**f, g**-2, f**3 / g),
        ufl.conditional(ufl.And(x[0] > 0, ufl.Not(ufl.Or(x[1] <= 0, r >= 0.6))), w, 2 * x)[1],
        *(ufl.det(F), ufl.inner(ufl.inv(T + 3 * ufl.Identity(dim)), c), ufl.tr(ufl.dev(c.T * F))),
        *(ufl.div(ufl.grad(f)), ufl.grad(ufl.div(w))[0], ufl.diff(ufl.tr(F * F), F)[0, 1], T[1, 0]),
        *(ufl.CellDiameter(msh), ufl.Circumradius(msh), ufl.CellVolume(msh)),
        *(ufl.MinCellEdgeLength(msh), ufl.JacobianInverse(msh)[0, 1]),
        ufl.cross(w, ufl.curl(w))[2] if dim == 3 else ufl.perp(w)[0] + ufl.curl(w),
    ]
    return msh, parts


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
def test_operators_and_terminals(dim):
    msh, parts = every_operator(dim)
    expr, cells = (
        ufl.as_vector(parts),
        np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32),
    )
    expected = fem.Expression(expr, np.full((1, dim), 1 / (dim + 1))).eval(msh, cells)[:, 0]
    found = pefem.evaluate(expr, mesh.compute_midpoints(msh, dim, cells), m.flat(msh))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-11)


def at_midpoints(program, msh):
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    x = mesh.compute_midpoints(msh, msh.topology.dim, cells).T[: msh.topology.dim, :, None]
    return program(CellPoints(msh, cells, x))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_strong_residual_is_that_of_ufl(dim):
    msh, parts = every_operator(dim)
    r = ufl.real(function(msh, ("P", 2), 5))
    parts += [ufl.bessel_I(1, r), ufl.bessel_K(0, r), ufl.conj(r)]
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for part in parts:
        flux = part * (u + u.dx(0))
        weak = Program.of_integrand(ufl.inner(flux, v.dx(1)) + ufl.inner(part * u, v))
        strong = Program.of_integrand(ufl.inner(part * u - flux.dx(1), v))
        found, expected = (at_midpoints(p, msh) for p in (weak.strong_residual(), strong))
        for key in {*found, *expected}:
            np.testing.assert_allclose(found.get(key, 0), expected.get(key, 0), 1e-9, 1e-9)


def test_the_strong_residual_of_a_power_law_at_rest_is_finite():
    msh = domains.disk(0.5).mesh
    V = fem.functionspace(msh, ("Lagrange", 2))
    g, u, v = ufl.grad(fem.Function(V)), ufl.TrialFunction(V), ufl.TestFunction(V)
    weak = Program.of_integrand(ufl.sqrt(ufl.inner(g, g)) * ufl.inner(ufl.grad(u), ufl.grad(v)))
    assert all(not np.any(value) for value in at_midpoints(weak.strong_residual(), msh).values())


@pytest.mark.parametrize("dim", [2, 3])
def test_on_a_flat_boundary_ds_terms_equal_those_of_ffcx(dim):
    msh = domains.disk(0.5).mesh if dim == 2 else domains.ball(0.7).mesh
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    h = ufl.FacetArea(msh) + (ufl.MinFacetEdgeLength(msh) if dim == 3 else 0)
    g = function(msh, ("DG", 1), 4)
    a = ufl.inner(u, v) * ufl.dx + ufl.inner(g / h * u, v) * ufl.ds
    a += (ufl.inner(u, m.stress(v) * n) + ufl.inner(ufl.div(ufl.grad(u)), 2 * v)) * ufl.ds
    expected = m.petsc.assemble_matrix(fem.form(a))
    expected.assemble()
    ours = m.problem(a, None, m.flat(msh)).assemble_matrix()
    ours.axpy(-1.0, expected)
    assert ours.norm() < 1e-12 * expected.norm()
