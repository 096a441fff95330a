"""Mixed, Maxwell and DG problems with exact solutions, on domains between concentric spheres.

Boundary data are wrong off the true boundary, so only a method that finds it converges.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains

HOLE = 0.4


def _build_ring(occ):
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, HOLE, HOLE))])


GHOSTING = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


@cache
def whole(dim, h):
    """A disk with a hole, or a ball, on each rank."""
    return domains.meshed(_build_ring if dim == 2 else domains.build_ball, h, MPI.COMM_SELF).mesh


@cache
def domain(dim, h, shuffled=False):
    """Its true boundary, on a mesh of all ranks with ghost cells."""
    x, cells = whole(dim, h).geometry.x[:, :dim], whole(dim, h).geometry.dofmaps[0]
    if shuffled:
        random = np.random.default_rng(1)
        order = random.permutation(len(x))
        x, cells = x[order], random.permuted(np.argsort(order)[cells], axis=1)
    return true_boundary(domains.from_arrays(x, cells, partitioner=GHOSTING))


def true_boundary(msh):
    if msh.topology.dim == 3:
        return pefem.TrueBoundary(msh, geometry.Sphere((0, 0, 0), 1))
    facets = domains.exterior(msh)
    on_hole = np.isin(facets, domains.facets_where(msh, lambda x: np.hypot(x[0], x[1]) < 0.7))
    shapes = {0: geometry.Circle((0, 0), 1), 1: geometry.Circle((0, 0), HOLE)}
    return pefem.TrueBoundary(msh, shapes, mesh.meshtags(msh, 1, facets, on_hole.astype(np.int32)))


def phi(x):
    """Zero on the true boundary alone."""
    return (dot(x, x) - 1) * (dot(x, x) - HOLE**2 if len(x) == 2 else 1)


@cache
def wrongness(ufl_domain):
    """A factor on :func:`off`."""
    return fem.Constant(ufl_domain, default_scalar_type(1))


def off(x, shape=()):
    """What is added to boundary data."""
    size = wrongness(ufl.domain.extract_unique_domain(x)) * phi(x)
    return size * ufl.as_vector([1, -2, 1][: len(x)]) if shape else size


def scalar(x, k, polynomial):
    return m.polynomial(x, k) if polynomial else m.smooth(2 * x)


def vector(x, k, polynomial):
    if not polynomial:
        return m.smooth_vector(x)
    parts = [m.polynomial(x, k), (x[0] - 0.3 * x[1] + 0.2) ** k, (0.4 + x[0] + x[len(x) - 1]) ** k]
    return ufl.as_vector(
        [part - (x[1] if i == k == 0 else 0) for i, part in enumerate(parts[: len(x)])]
    )


def constrained_facets(boundary, constrained):
    if constrained == "half":
        return domains.facets_where(boundary.mesh, lambda x: x[0] > 0.05)
    return boundary.outer_facets


def mixed_poisson(boundary, family, k, constrained, polynomial=False):
    """``σ = −∇u`` and ``div σ + u = f``. The flux is essential where it is ``constrained``."""
    msh = boundary.mesh
    x, n, cell = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), msh.basix_cell()
    W = fem.functionspace(
        msh, mixed_element([element(family, cell, k), element("DG", cell, k - 1)])
    )
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = scalar(x, k - 1, polynomial) - (x[1] if polynomial and k == 1 else 0)
    a = (inner(sigma, tau) - inner(u, div(tau)) + inner(div(sigma) + u, v)) * dx
    L = inner(exact - div(grad(exact)), v) * dx - inner(exact + off(x), dot(tau, n)) * ds
    value = -grad(exact) + off(x, (1,))
    bcs = (
        [pefem.dirichletbc(value, constrained_facets(boundary, constrained), W.sub(0))]
        if constrained
        else []
    )
    return a, L, bcs, lambda w: [(ufl.split(w)[0], -grad(exact)), (ufl.split(w)[1], exact)]


def turned(n, curl_u):
    """``n × curl u``, also where that is a scalar."""
    return ufl.cross(n, curl_u) if len(n) == 3 else curl_u * ufl.as_vector([n[1], -n[0]])


def curl_curl(boundary, family, k, constrained, polynomial=False):
    """``curl curl u + u = f``. The tangential part is essential where it is ``constrained``."""
    msh = boundary.mesh
    x, n, V = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), fem.functionspace(msh, (family, k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = vector(x, k - (family == "N1curl"), polynomial)
    a = (inner(curl(u), curl(v)) + inner(u, v)) * dx
    L = inner(curl(curl(exact)) + exact, v) * dx
    L -= inner(turned(n, curl(exact) + off(x, curl(exact).ufl_shape)), v) * ds
    bcs = (
        [pefem.dirichletbc(exact + off(x, (1,)), constrained_facets(boundary, constrained), V)]
        if constrained
        else []
    )
    return a, L, bcs, lambda w: [(w, exact), (curl(w), curl(exact))]


def interior_penalty(boundary, family, k, constrained, polynomial=False):
    """``−Δu + u = f``, with Nitsche's terms where the boundary is ``constrained``."""
    msh = boundary.mesh
    x, n, V = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), fem.functionspace(msh, (family, k))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), scalar(x, k, polynomial)
    facets = domains.exterior(msh)
    is_constrained = np.isin(
        facets, constrained_facets(boundary, constrained) if constrained else []
    )
    side = ds(
        subdomain_data=mesh.meshtags(msh, len(x) - 1, facets, is_constrained.astype(np.int32))
    )
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx + penalised(u, v, k)
    L = inner(exact - div(grad(exact)), v) * dx
    if constrained:
        tested = penalty(msh, k) * v - dot(grad(v), n)
        a += (inner(u, tested) - inner(dot(grad(u), n), v)) * side(1)
        L += inner(exact + off(x), tested) * side(1)
    if constrained != "all":
        L += inner(dot(grad(exact), n) + off(x), v) * side(0)
    return a, L, [], lambda w: [(w, exact)]


def penalty(msh, k):
    return 10 * k**2 * msh.topology.dim / ufl.CellDiameter(msh)


def penalised(u, v, k):
    """The ``dS`` terms of the symmetric interior penalty method."""
    msh = v.ufl_function_space().mesh
    n = ufl.FacetNormal(msh)
    fluxes = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    return (avg(penalty(msh, k)) * inner(jump(u), jump(v)) - fluxes) * dS


def upwind(boundary, family, k, constrained, polynomial=False):
    """``div (b u) + u = f``, with data on the inflow."""
    msh = boundary.mesh
    x, n, V = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), fem.functionspace(msh, (family, k))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), scalar(x, k, polynomial)
    b = ufl.as_vector([1 + 0.3 * x[1], 0.4 - 0.3 * x[0], 0.2][: len(x)])
    out = (dot(b, n) + abs(dot(b, n))) / 2
    a = (inner(u, v) - inner(b * u, grad(v))) * dx + inner(jump(out * u), jump(v)) * dS
    a += inner(out * u, v) * ds
    L = inner(exact + div(b * exact), v) * dx + inner((out - dot(b, n)) * (exact + off(x)), v) * ds
    return a, L, [], lambda w: [(w, exact)]


def errors(pairs, k):
    """The L2 norms of the differences, over the straight mesh."""
    squares = [inner(u - exact, u - exact) * dx(degree=2 * k + 2) for u, exact in pairs]
    return [np.sqrt(abs(m.mesh_integral(square))) for square in squares]
