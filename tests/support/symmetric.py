"""Domains and manufactured problems for the symmetric form."""

from functools import cache

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains


def _build_plate(occ):
    """Convex corners, a concave hole, and flat sides."""
    occ.cut(
        [(2, occ.addRectangle(-1, -1, 0, 2, 2, -1, 0.5))], [(2, occ.addDisk(0.1, 0, 0, 0.5, 0.5))]
    )


def _build_bend(occ):
    """A quarter of a torus: convex and saddle-shaped walls, and two flat ends."""
    occ.addTorus(0, 0, 0, 1, 0.5, angle=np.pi / 2)


def _build_dimple(occ):
    """A cube with a concave spherical corner."""
    occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0, 0, 0, 0.6))])


BUILDS = {"plate": _build_plate, "bend": _build_bend, "dimple": _build_dimple}
SIZES = {"plate": 0.35, "bend": 0.45, "dimple": 0.45}


@cache
def plain(name, h=None):
    return domains.meshed(BUILDS[name], h or SIZES[name])


@cache
def part(name, h=None):
    return pefem.symmetrize(plain(name, h).boundary)


def asymmetry(A):
    """The norm of ``A − Aᴴ`` over that of ``A``."""
    A = A.convert("aij", A.__class__())
    difference = A.copy().hermitianTranspose()
    difference.axpy(-1.0, A)
    return difference.norm() / A.norm()


def distance(uh, exact, boundary):
    """The L2 distance on the true domain."""
    degree = 2 * uh.ufl_element().embedded_superdegree + 2
    return np.sqrt(
        abs(pefem.integrate(inner(uh - exact, uh - exact) * dx(degree=degree), boundary))
    )


def polynomials(k):
    """A scalar and a vector of this degree, as functions of the coordinates."""

    def vector(x):
        turned = [ufl.as_vector(np.roll(list(x), i)) for i in range(len(x))]
        return ufl.as_vector([m.polynomial(y, k) for y in turned])

    return lambda x: m.polynomial(x, k), vector


SMOOTH = m.smooth, m.smooth_vector


def conditions(kind, exact, facets, V, **keywords):
    n = ufl.FacetNormal(V.mesh)
    if kind == "natural":
        return []
    if kind == "slip":
        return [pefem.slipbc(dot(exact, n), facets, V, **keywords)]
    make = pefem.dirichletbc if kind == "dirichlet" else pefem.tangentialbc
    return [make(exact, facets, V, **keywords)]


def manufactured(data, k, equation, kind, solutions=SMOOTH):
    """Poisson, elasticity or Stokes, with a Robin term and with ``kind`` on the whole boundary.

    Returns ``a``, ``L``, the conditions and the exact value of the first field.
    """
    msh = data.mesh
    gdim = msh.geometry.dim
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = solutions[equation != "poisson"](x)
    first = element("Lagrange", msh.basix_cell(), k, shape=exact.ufl_shape or None)
    if equation == "stokes":
        W = fem.functionspace(
            msh, mixed_element([first, element("Lagrange", msh.basix_cell(), k - 1)])
        )
        V = W.sub(0)
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        pressure = 0.5 - x[0]
        flux = 2 * ufl.sym(grad(exact)) - pressure * ufl.Identity(gdim)
        # The small compressibility fixes the constant of the pressure.
        a = (
            inner(2 * ufl.sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u) + 0.1 * p, q)
        ) * dx
        L = -inner(div(exact) + 0.1 * pressure, q) * dx
    else:
        V = fem.functionspace(msh, first)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        sigma = grad if equation == "poisson" else m.stress
        flux = sigma(exact)
        a = inner(sigma(u), grad(v)) * dx
        L = 0
    a += inner(u, v) * ds
    L += (
        inner(-div(flux) + 0 * exact, v) * dx(degree=2 * k + 2)
        + inner(dot(flux, n) + exact, v) * ds
    )
    return a, L, conditions(kind, exact, data.boundary.outer_facets, V), exact


def solved(data, k, equation, kind, solutions=SMOOTH):
    """The solved problem of :func:`manufactured`, its error and that of the interpolant."""
    a, L, bcs, exact = manufactured(data, k, equation, kind, solutions)
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT)
    uh = problem.solve()
    uh = uh.sub(0) if equation == "stokes" else uh
    best = m.interpolant(fem.functionspace(data.mesh, uh.ufl_element()), exact)
    return problem, distance(uh, exact, data.boundary), distance(best, exact, data.boundary)
