"""Nédélec, Raviart-Thomas, Brezzi-Douglas-Marini and DG elements, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, inner

import pefem_dolfinx as pefem
from tests.support import families as f
from tests.support import manufactured as m
from tests.support.meshes import domains

# By problem and element: how far the order of each error is above the degree.
ORDERS = {
    (f.mixed_poisson, "RT"): (0, 0),
    (f.mixed_poisson, "BDM"): (1, 0),
    (f.curl_curl, "N1curl"): (0, 0),
    (f.curl_curl, "N2curl"): (1, 0),
    (f.interior_penalty, "DG"): (1,),
    (f.upwind, "DG"): (0.5,),  # all that upwinding has on every mesh
}
SECOND_KINDS = {(2, 1), (2, 3), (3, 2)}  # the dimensions and degrees at which they are tried too
CASES = [
    pytest.param(problem, family, dim, k, id=f"{problem.__name__}-{family}-{dim}D-{k}")
    for problem, family in ORDERS
    for dim, degrees in ((2, (1, 2, 3, 4)), (3, (1, 2, 3)))
    for k in degrees
    if family not in ("BDM", "N2curl") or (dim, k) in SECOND_KINDS
]


def solved(boundary, problem, family, k, constrained="half", polynomial=False, **options):
    a, L, bcs, pairs = problem(boundary, family, k, constrained, polynomial)
    return pairs(m.problem(a, L, boundary, bcs, **options).solve())


def orders(problem, family, dim, k, constrained="half", plain=False):
    sizes = (0.2, 0.1, 0.05) if dim == 2 else (0.45, 0.3, 0.2)[: 2 if k == 3 else 3]
    meshes = [f.domain(dim, h).mesh for h in sizes]
    boundaries = map(m.flat, meshes) if plain else (f.domain(dim, h) for h in sizes)
    return m.rates(
        meshes, [f.errors(solved(b, problem, family, k, constrained), k) for b in boundaries]
    )


def errors_on_the_polygon(msh, problem, family, k):
    """Those of plain elements, if they are given the solution's data on the facets."""
    factor = f.wrongness(msh.ufl_domain())
    factor.value = 0
    try:
        return np.array(f.errors(solved(m.flat(msh), problem, family, k), k))
    finally:
        factor.value = 1


@pytest.mark.parametrize(("problem", "family", "dim", "k"), CASES)
def test_optimal_orders_with_both_kinds_of_condition(problem, family, dim, k):
    optimal = k + np.array(ORDERS[problem, family])
    assert (orders(problem, family, dim, k) > optimal - 0.25).all()
    boundary = f.domain(dim, 0.1 if dim == 2 else 0.45)
    ours = f.errors(solved(boundary, problem, family, k), k)
    assert (ours < 1.3 * errors_on_the_polygon(boundary.mesh, problem, family, k)).all()
    if k >= 3 and domains.COMM.size == 1:
        assert orders(problem, family, dim, k, plain=True)[0] < 2.5


@pytest.mark.parametrize("constrained", ["all", None])
@pytest.mark.parametrize(("problem", "family"), [(f.mixed_poisson, "RT"), (f.curl_curl, "N1curl")])
def test_optimal_orders_with_one_kind(problem, family, constrained):
    """In 3D, an L2 projection of the tangential data would give the curl the order 1.5."""
    assert (orders(problem, family, 2, 3, constrained) > 2.85).all()
    assert (orders(problem, family, 3, 2, constrained) > 1.75).all()


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("problem", "family"), ORDERS)
def test_polynomials_are_exact_with_shuffled_vertices(problem, family, dim):
    k, boundary = 5 - dim, f.domain(dim, 0.3 if dim == 2 else 0.5, shuffled=True)
    for natural in m.NATURAL:
        pairs = solved(boundary, problem, family, k, polynomial=True, natural=natural)
        assert max(f.errors(pairs, k)) < 2e-9


@pytest.mark.quick
@pytest.mark.parametrize(("dim", "family", "k"), [(2, "RT", 3), (2, "BDM", 1), (3, "RT", 2)])
def test_mixed_poisson_balances_each_cell(dim, family, k):
    boundary = f.domain(dim, 0.3)
    a, L, bcs, _ = f.mixed_poisson(boundary, family, k, "half")
    x, v = ufl.SpatialCoordinate(boundary.mesh), ufl.split(L.arguments()[0])[1]
    source = 1 + x[0] * x[1]
    L = inner(source, v) * dx + ufl.Form(L.integrals_by_type("exterior_facet"))
    sigma, u = ufl.split(m.problem(a, L, boundary, bcs).solve())
    one = ufl.TestFunction(fem.functionspace(boundary.mesh, ("DG", 0)))
    excess, supply = (
        fem.assemble_vector(fem.form(inner(s, one) * dx)).array
        for s in (div(sigma) + u - source, source)
    )
    assert m.largest(np.abs(excess)) < 1e-12 * m.largest(np.abs(supply))


def test_a_constrained_flux_is_exact_through_each_part_of_the_true_boundary():
    boundary = f.domain(3, 0.5)
    a, L, bcs, pairs = f.mixed_poisson(boundary, "RT", 2, "all")
    (sigma, exact), _ = pairs(m.problem(a, L, boundary, bcs).solve())
    x, n = ufl.SpatialCoordinate(boundary.mesh), ufl.FacetNormal(boundary.mesh)
    size = ufl.CellVolume(boundary.mesh)  # another weight for each facet
    misfit, flux = (pefem.integrate(size * dot(s, n) * ds, boundary) for s in (sigma - exact, x))
    assert abs(misfit) < 1e-7 * flux
