"""The symmetric form on a mesh that is cut along its interfaces."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from ufl import grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import materials
from tests.support import symmetric as s
from tests.support.meshes import regions


@cache
def inclusion(dim, h):
    return pefem.symmetrize(regions.split_inclusion(dim, h).boundary)


@pytest.mark.parametrize(("dim", "k"), [(2, 3), (3, 2)])
def test_kinked_polynomials_are_exact_where_interfaces_cross(dim, k):
    data = pefem.symmetrize(materials.split_crossing(dim).boundary)
    a, L, bcs, exact = materials.heat_patch(data, k)
    V = exact.function_space
    constrained = materials.outer_where(data, lambda x: x[1] > 0.1)
    bcs = [pefem.dirichletbc(exact, constrained, V, states=[exact])]
    uh = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT).solve()
    assert m.largest(uh.x.array - exact.x.array) < 1e-8


def maxwell(data, k, contrast):
    a, bcs, exact = materials.maxwell(data, k, contrast)
    v = a.arguments()[0]
    L = inner(m.constant(data.mesh, 0), v) * ufl.dx
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT)
    uh = problem.solve()
    best = materials.interpolant(data, uh.function_space, exact)
    assert s.asymmetry(problem.A) < 1e-14
    return materials.error(data, uh, exact), materials.error(data, best, exact)


@pytest.mark.parametrize("contrast", [1e-7, 0.1, 25, 1e7])
def test_an_inclusion_has_the_full_order_at_any_contrast(contrast):
    found = np.array([maxwell(inclusion(2, h), 3, contrast) for h in (0.2, 0.1)])
    assert (found[:, 0] < 1.5 * found[:, 1]).all()
    assert np.log2(found[0, 0] / found[1, 0]) > 3.5


def test_an_inclusion_in_3d():
    error, best = maxwell(inclusion(3, 0.4), 2, 1e3)
    assert error < 1.5 * best


def test_a_condition_on_an_interface_takes_the_heat_of_both_sides():
    data = inclusion(2, 0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    facets = data.facet_tags.find(regions.INTERFACE)
    a, L = inner(grad(u), grad(v)) * ufl.dx, inner(1.0, v) * ufl.dx
    problem = m.problem(a, L, data.boundary, [pefem.dirichletbc(1.0, facets, V)])
    centre = pefem.evaluate(problem.solve(), [[0.0, 0.0, 0.0]], data.boundary)
    assert centre.item() == approx(1 + regions.RADIUS**2 / 4, abs=1e-10)
    assert problem.reaction(facets) == approx(-4, abs=1e-10)
