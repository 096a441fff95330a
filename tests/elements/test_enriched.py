"""Elements that are enriched from vector elements, against the blocked enriched element."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains


def both_spellings(msh, k):
    cell, dim = msh.basix_cell(), msh.topology.dim
    degrees = ("P", k), ("Bubble", max(dim + 1, k + 1))
    vectors = [basix.ufl.element(name, cell, degree, shape=(dim,)) for name, degree in degrees]
    scalars = [basix.ufl.element(name, cell, degree) for name, degree in degrees]
    blocked = basix.ufl.blocked_element(basix.ufl.enriched_element(scalars), (dim,))
    return basix.ufl.enriched_element(vectors), blocked


def values(u, boundary):
    points = np.array([[0.1, 0.2, 0.3], [0.6, -0.799, 0.0]])[:, : boundary.mesh.topology.dim]
    return pefem.evaluate(u, points, boundary)


@pytest.mark.parametrize("condition", [pefem.dirichletbc, pefem.slipbc])
@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 2), (3, 1)])
def test_elasticity(dim, k, condition):
    data = domains.disk(0.4) if dim == 2 else domains.ball(0.7)
    x = ufl.SpatialCoordinate(data.mesh)
    facets = domains.facets_where(data.mesh, lambda x: x[0] > 0)
    found = []
    for element in both_spellings(data.mesh, k):
        V = fem.functionspace(data.mesh, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (inner(m.stress(u), grad(v)) + inner(u, v)) * dx
        L = inner(m.smooth_vector(x), v) * dx
        problem = m.problem(a, L, data.boundary, [condition(0.0, facets, V)])
        uh = problem.solve()
        energy = pefem.integrate(inner(grad(uh), grad(uh)) * dx, data.boundary)
        curved = m.largest(pefem.to_curved(uh, data.boundary).x.array)
        found.append([*values(uh, data.boundary).flat, *problem.reaction(facets), energy, curved])
    assert found[0] == pytest.approx(found[1], abs=1e-9)


def test_stokes_with_mini_reproduces_a_rotation():
    data = domains.annulus(0.4)
    x = ufl.SpatialCoordinate(data.mesh)
    pressure = basix.ufl.element("P", "triangle", 1)
    element = basix.ufl.mixed_element([both_spellings(data.mesh, 1)[0], pressure])
    W = fem.functionspace(data.mesh, element)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(2 * ufl.sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [pefem.dirichletbc(ufl.perp(x), data.facet_tags.find(domains.INNER), W.sub(0))]
    error = ufl.split(m.problem(a, None, data.boundary, bcs).solve())[0] - ufl.perp(x)
    assert abs(pefem.integrate(dot(error, error) * dx, data.boundary)) < 1e-18
