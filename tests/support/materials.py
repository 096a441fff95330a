"""Problems with several materials, and their exact solutions."""

from functools import cache
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains, regions
from tests.support.meshes.regions import INCLUSION, MATRIX, RADIUS


def measures(data):
    """``dx``, ``ds`` and ``dS``, with the tags."""
    pairs = ("dx", data.cell_tags), ("ds", data.facet_tags), ("dS", data.facet_tags)
    return [ufl.Measure(name, domain=data.mesh, subdomain_data=tags) for name, tags in pairs]


def by_region(data, values):
    """A DG0 function."""
    f = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    for tag, value in values.items():
        f.x.array[data.cell_tags.find(tag)] = value
    return f


def piecewise(data, exact):
    """One expression for all regions, so that forms compile once."""
    return sum(by_region(data, {tag: 1}) * u for tag, u in exact.items())


def error(data, uh, exact):
    """The L2 error on the true regions."""
    dx = measures(data)[0]
    degree = 2 * uh.ufl_element().embedded_superdegree + 2
    squares = [inner(uh - u, uh - u) * dx(tag, degree=degree) for tag, u in exact.items()]
    return np.sqrt(abs(pefem.integrate(sum(squares), data.boundary)))


def interpolant(data, V, exact):
    """Of each region's solution in its cells."""
    uh = fem.Function(V)
    for tag, u in exact.items():
        uh.interpolate(fem.Expression(u, V.element.interpolation_points), data.cell_tags.find(tag))
    uh.x.scatter_forward()
    return uh


def maxwell(data, k, contrast):
    """Maxwell's inclusion under a uniform far field: the forms, the conditions, the solution."""
    msh, dim = data.mesh, data.mesh.topology.dim
    x, c = ufl.SpatialCoordinate(msh), m.constant(msh, contrast)
    dipole = (1 - c) / (c + dim - 1) * (RADIUS**2 / dot(x, x)) ** (dim / 2)
    exact = {MATRIX: x[0] * (1 + dipole), INCLUSION: dim / (c + dim - 1) * x[0]}
    V = fem.functionspace(msh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(by_region(data, {MATRIX: 1, INCLUSION: contrast}) * grad(u), grad(v)) * ufl.dx
    return a, [pefem.dirichletbc(exact[MATRIX], data.boundary.outer_facets, V)], exact


# Two bodies that cut each other and the walls. A cell's tag is 1 + (in the first)
# + 2 (in the second).
WALL, FIRST, SECOND, FLAT = 1, 2, 3, 4
AXIS = (0, 0, 1)
SHAPES = {
    2: {
        WALL: geometry.Circle((0, 0), 1),
        FIRST: geometry.Circle((0, 0), 0.45),
        SECOND: geometry.Circle((0.7, 0.1), 0.55),
    },
    3: {
        WALL: geometry.Cylinder((0, 0, 0), AXIS, 1),
        FIRST: geometry.Cylinder((0, 0, 0), AXIS, 0.45),
        SECOND: geometry.Sphere((0.7, 0.1, 0.8), 0.55),
    },
}


def level_sets(x):
    """Quadratics that vanish on the first and on the second body."""
    centre = ufl.as_vector((0.7, 0.1, 0.8)[: len(x)])
    return x[0] ** 2 + x[1] ** 2 - 0.45**2, dot(x - centre, x - centre) - 0.55**2


def _build_crossing(dim):
    def build(occ):
        if dim == 2:
            whole, first, second = (
                occ.addDisk(x, y, 0, r, r)
                for x, y, r in ((0, 0, 1), (0, 0, 0.45), (0.7, 0.1, 0.55))
            )
        else:
            whole, first = (occ.addCylinder(0, 0, 0, 0, 0, 0.8, r) for r in (1, 0.45))
            second = occ.addSphere(0.7, 0.1, 0.8, 0.55)
        _, (inside, *bodies) = occ.fragment([(dim, whole)], [(dim, first), (dim, second)])
        occ.remove([part for part in bodies[1] if part not in inside], recursive=True)

        def groups(model):
            tags = [1 + (part in bodies[0]) + 2 * (part in bodies[1]) for part in inside]
            for tag, (_, part) in zip(tags, inside, strict=True):
                model.addPhysicalGroup(dim, [part], tag)
            faces = {}
            for _, face in model.getEntities(dim - 1):
                x = model.getClosestPoint(dim - 1, face, occ.getCenterOfMass(dim - 1, face))[0]
                on = [t for t, shape in SHAPES[dim].items() if _is_on(shape, x)]
                faces.setdefault(on[0] if on else FLAT, []).append(face)
            for tag, members in faces.items():
                model.addPhysicalGroup(dim - 1, members, tag)

        return groups

    return build


def _is_on(shape, x):
    return np.linalg.norm(shape.project(x[:, None] + 1e-9)[0][:, 0] - x) < 1e-6


@cache
def crossing(dim, h, alone=False):
    comm = MPI.COMM_SELF if alone else None
    return domains.with_shape(domains.meshed(_build_crossing(dim), h, comm), SHAPES[dim])


@cache
def split_crossing(dim):
    return regions.split(crossing(dim, 0.25 if dim == 2 else 0.35))


def kinked(x, k):
    """For each region of :func:`crossing` a polynomial. Together they are continuous."""
    first, second = level_sets(x)
    kinks = first * (1 + x[0]) ** (k - 2), second * (0.5 - x[1]) ** (k - 2)
    return {
        1 + i + 2 * j: m.polynomial(x, k) + i * kinks[0] - j * kinks[1]
        for j in (0, 1)
        for i in (0, 1)
    }


def outer_where(data, marker):
    """The outer facets whose midpoints are marked."""
    facets = data.boundary.outer_facets
    return facets[marker(mesh.compute_midpoints(data.mesh, data.mesh.topology.dim - 1, facets).T)]


def concentric(msh, radii):
    """A ring or tube with a region between each two radii, from tag 1. Walls count from tag 0."""
    dim = msh.topology.dim

    def within(codim, low, high):
        def marker(x):
            return np.abs(np.hypot(x[0], x[1]) - (low + high) / 2) < (high - low) / 2 + 1e-9

        return mesh.locate_entities(msh, dim - codim, marker)

    def tags(codim, found, first):
        entities = np.concatenate(found)
        values = first + np.repeat(np.arange(len(found)), [*map(len, found)]).astype(np.int32)
        return mesh.meshtags(msh, dim - codim, np.sort(entities), values[np.argsort(entities)])

    cell_tags = tags(0, [within(0, *pair) for pair in pairwise(radii)], 1)
    facet_tags = tags(1, [within(1, r, r) for r in radii], 0)
    shapes = [
        geometry.Circle((0, 0), r) if dim == 2 else geometry.Cylinder((0, 0, 0), AXIS, r)
        for r in radii
    ]
    boundary = pefem.TrueBoundary(msh, dict(enumerate(shapes)), facet_tags)
    return pefem.MeshData(msh, cell_tags, facet_tags, {}, boundary)


def interface_layers(gap, dim=2, inside=False, comm=None):
    """Two regions with boundary layers of this gap outside their interface, and maybe inside."""
    outer = domains.layer_radii(gap, dim)
    inner = [2 - r for r in outer[1:] if r < 1.45] if inside else [0.65]
    radii = [0.35, *inner[::-1], *outer]
    return concentric(domains.ring(radii, dim, comm), [radii[0], 1, radii[-1]])


def coated(gap, dim=2, comm=None):
    """Three regions, of which the middle one is a single layer of cells with this gap."""
    thick = domains.layer_radii(gap, dim)[1]
    radii = [0.4, 0.7, 1, thick, thick + 0.3, thick + 0.6]
    return concentric(domains.ring(radii, dim, comm), [0.4, 1, thick, radii[-1]])


def heat_patch(data, k):
    """Every kind of term, for a polynomial in each of four"""
    msh, (dx, ds, dS) = data.mesh, measures(data)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact, kappa = kinked(x, k), by_region(data, {1: 1, 2: 30, 3: 0.1, 4: 4})
    V = fem.functionspace(msh, ("Lagrange", k))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), interpolant(data, V, exact)

    def form(w):
        across = inner(w("-") + 0.1 * dot(grad(w)("-"), n("+")), v("+")) + inner(avg(w), v("-"))
        return inner(w, v) * ds + across * dS(FIRST)

    a = inner(kappa * grad(u), grad(v)) * dx + form(u)
    L = -inner(kappa * div(grad(g)), v) * dx + inner(kappa * dot(grad(g), n), v) * ds + form(g)
    L += inner(jump(kappa * grad(g), n), avg(v)) * dS((FIRST, SECOND))
    # The constrained wall ends within the second body, and on one side of its interface.
    constrained = outer_where(data, lambda x: x[1] > 0.1)
    return a, L, [pefem.dirichletbc(g, constrained, V)], g
