"""Problems and conditions on which the free functions are compared with the problem classes."""

from types import SimpleNamespace

import numpy as np
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
from ufl import div, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains

SAME = 1e-11


# The plate's hole is coarse enough for the fit and the blend.
MESHES = {
    "disk": lambda: domains.disk(0.25).boundary,
    "ball": lambda: domains.ball(0.5).boundary,
    "layers": lambda: domains.boundary_layers(0.4),
    "plate": lambda: domains.meshed(domains.build_plate, 0.3).boundary,
}


def setup(name, k=3, vector=False):
    boundary = MESHES[name]()
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", k, (msh.geometry.dim,) if vector else ()))
    u, v, (x, _) = ufl.TrialFunction(V), ufl.TestFunction(V), m.unit_box(msh)
    g, n = (m.smooth_vector if vector else m.smooth)(x), ufl.FacetNormal(msh)
    flux = m.stress if vector else grad
    mass, stiffness = inner(u, v) * dx, inner(flux(u), grad(v)) * dx
    a, L = stiffness + mass, inner(g, v) * dx + inner(ufl.dot(flux(g), n), v) * ds
    everywhere, left = domains.exterior(msh), domains.facets_where(msh, lambda x: x[0] < 1e-9)
    right = np.setdiff1d(everywhere, left)
    return SimpleNamespace(**locals())


def compiled(s, *forms):
    return pefem.form(forms, boundary=s.boundary)


CONDITIONS = {
    "natural": lambda s: [],
    "Dirichlet": lambda s: [pefem.dirichletbc(s.g, s.left, s.V)],
    "touching": lambda s: [
        pefem.dirichletbc(c * s.g, f, s.V) for c, f in [(1, s.left), (2, s.right)]
    ],
    "component": lambda s: [pefem.dirichletbc(s.g[1], s.everywhere, s.V.sub(1))],
    "slip": lambda s: [pefem.slipbc(s.g[0], s.right, s.V), pefem.dirichletbc(s.g, s.left, s.V)],
    "tangential": lambda s: [pefem.tangentialbc(s.g, s.everywhere, s.V)],
}


def flow(name, mixed):
    """Damped Stokes flow with a wall that slips, an inflow, and a free outflow."""
    s = setup(name, 3 if name == "plate" else 2, vector=True)
    Q = fem.functionspace(s.msh, ("Lagrange", s.k - 1))
    if mixed:
        s.W = fem.functionspace(s.msh, mixed_element([s.V.ufl_element(), Q.ufl_element()]))
        s.spaces = [s.W.sub(0), s.W.sub(1)]
    else:
        s.W, s.spaces = ufl.MixedFunctionSpace(s.V, Q), [s.V, Q]
    (u, p), (v, q) = ufl.TrialFunctions(s.W), ufl.TestFunctions(s.W)
    s.a = (inner(grad(u), grad(v)) + inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * dx
    s.L = inner(s.g, v) * dx + inner(s.g, v) * ds
    if not mixed:
        s.a = ufl.extract_blocks(s.a)
        s.L = [ufl.extract_blocks(s.L)[0], ufl.ZeroBaseForm((ufl.TestFunction(Q),))]
    top = np.intersect1d(s.right, domains.facets_where(s.msh, lambda x: x[1] > -1e-9))
    s.bcs = [pefem.dirichletbc(s.g, s.left, s.spaces[0]), pefem.slipbc(0.1, top, s.spaces[0])]
    return s
