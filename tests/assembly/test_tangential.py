"""``tangentialbc`` gives the tangential part, and leaves the normal traction natural."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains


def elastic(boundary, k, exact, phi, *, with_slip=False, natural="conservative"):
    """The value's normal part and the load's tangential part are wrong, and must not count."""
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", k, (msh.geometry.dim,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    u_exact, walls = exact(x), domains.exterior(msh)
    n, off = (ufl.FacetNormal(msh), 0 * x) if phi is None else (m.normal(phi(x)), phi(x) * x.dx(0))
    a = inner(m.stress(u), grad(v)) * dx + inner(u, v) * dx
    L = inner(u_exact - div(m.stress(u_exact)), v) * dx(degree=2 * k + 1)
    L += inner(dot(dot(m.stress(u_exact), n), n) * n, v) * ds(degree=2 * k + 2)
    bcs = [pefem.tangentialbc(u_exact + off + 3 * n, walls, V)]
    if with_slip:
        bcs.append(pefem.slipbc(dot(u_exact, n), walls, V))
    problem = m.problem(a, L, boundary, bcs, natural=natural)
    return problem.solve(), u_exact, problem


@pytest.mark.quick
@pytest.mark.parametrize(
    "domain, sizes, k, natural",
    [
        (domains.disk, (0.25, 0.125, 0.0625), 3, "conservative"),
        (domains.disk, (0.25, 0.125, 0.0625), 2, "pointwise"),
        (domains.ball, (0.5, 0.25), 2, "conservative"),
    ],
)
def test_full_order(domain, sizes, k, natural):
    meshes = [domain(h) for h in sizes]
    options = m.smooth_vector, m.sphere_phi
    found = [elastic(data.boundary, k, *options, natural=natural)[:2] for data in meshes]
    m.assert_full_order([data.mesh for data in meshes], [m.errors(*pair) for pair in found], k)
    on_polygon = elastic(m.flat(meshes[-1].mesh), k, *options)[:2]
    assert m.l2_error(*on_polygon) > 20 * m.l2_error(*found[-1])


def quadratic(x):
    return ufl.as_vector([m.polynomial(x, 2) + i * x[0] * x[1] for i in range(len(x))])


@pytest.mark.parametrize("with_slip", [False, True])
@pytest.mark.parametrize("domain", [lambda: domains.hole(0.15), lambda: domains.cylinder(0.5)])
def test_polynomials_are_exact_also_at_edges_and_with_slip(domain, with_slip):
    boundary = domain().boundary
    uh, exact, problem = elastic(boundary, 2, quadratic, None, with_slip=with_slip)
    assert m.nodal_error(uh, exact) < 1e-8
    traction = dot(m.stress(exact), ufl.FacetNormal(boundary.mesh))
    force = [pefem.integrate(traction[i] * ds, boundary) for i in range(len(exact))]
    assert np.allclose(problem.reaction(domains.exterior(boundary.mesh)), force, atol=1e-7)


def test_a_pressure_drives_flow_straight_through_curved_openings():
    """Radial Stokes flow ``u = x / r²`` through a ring has the normal stress ``−p − 2 / r²``."""
    data = domains.annulus(0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    Q = fem.functionspace(data.mesh, ("Lagrange", 2))
    W, x = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(data.mesh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(2 * ufl.sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = inner(-(5 + 2 / dot(x, x)) * ufl.FacetNormal(data.mesh), v) * ds
    bcs = [pefem.tangentialbc(0.0, domains.exterior(data.mesh), V)]
    uh, ph = m.problem(ufl.extract_blocks(a), [L, None], data.boundary, bcs).solve()
    exact = x / dot(x, x)
    assert m.l2_error(uh, exact) < 1.5 * m.l2_error(m.interpolant(V, exact), exact)
    assert m.l2_error(ph, 5) < 1e-3
