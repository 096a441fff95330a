"""Complex scalars. ``make test-complex`` runs these in an environment with a complex PETSc."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from ufl import cross, curl, div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import by_hand, families
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.skipif(np.dtype(default_scalar_type).kind != "c", reason="PETSc is real")


def helmholtz(boundary, k, **options):
    """A plane wave, with an impedance condition on one side and its value on the other."""
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact, n = ufl.exp(3j * (0.6 * x[0] + 0.8 * x[1])), m.normal(m.sphere_phi(x))
    a = inner(grad(u), grad(v)) * dx - 9 * inner(u, v) * dx + inner(u, 3j * v) * ds
    L = inner(dot(grad(exact), n) - 3j * exact, v) * ds
    bcs = [
        pefem.dirichletbc(
            exact + 1j * m.sphere_phi(x), domains.facets_where(V.mesh, lambda x: x[0] < -0.5), V
        )
    ]
    return m.errors(m.problem(a, L, boundary, bcs, **options).solve(), exact)


@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("k", [2, 3])
def test_helmholtz_with_an_impedance_condition(k, natural):
    data = [domains.disk(h) for h in (0.25, 0.125, 0.0625)]
    meshes, found = (
        [d.mesh for d in data],
        [helmholtz(d.boundary, k, natural=natural) for d in data],
    )
    m.assert_full_order(meshes, found, k)
    iterative = [helmholtz(d.boundary, k, natural=natural, petsc_options=m.MULTIGRID) for d in data]
    assert np.allclose(iterative, found, rtol=0.05, atol=0)
    if k == 3:
        m.assert_second_order(meshes, [helmholtz(m.flat(msh), k) for msh in meshes])


def test_complex_coefficients_and_results_in_3d():
    data = domains.cylinder(0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    exact, p = (1 + 2j) * x[2] ** 2 + 1j * x[0], m.constant(data.mesh, 2 - 1j)
    a, top = inner(p * grad(u), grad(v)) * dx, data.facet_tags.find(2)
    L = (
        inner(-p * div(grad(exact)), v) * dx
        + inner(p * dot(grad(exact), ufl.FacetNormal(data.mesh)), v) * ds
    )
    problem = m.problem(a, L, data.boundary, [pefem.dirichletbc(exact, top, V)])
    uh, area = problem.solve(), 0.64 * np.pi
    assert problem.reaction(top) == pytest.approx((2 - 1j) * (2 + 4j) * area, rel=1e-9)
    assert pefem.integrate(uh * dx, data.boundary) == pytest.approx((1 + 2j) * area / 3, rel=1e-9)
    assert pefem.evaluate(uh, [[0.8, 0, 0.5]], data.boundary)[0] == pytest.approx(0.25 + 1.3j)


def test_free_functions_with_complex_loads_and_values():
    data = domains.hole(0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, L = inner(grad(u), grad(v)) * dx + 2j * inner(u, v) * dx, (1 - 2j) * inner(x, v) * ds
    hole, box = (data.facet_tags.find(tag) for tag in (domains.INNER, domains.OUTER))
    bcs = [pefem.slipbc(1j * x[0], hole, V), m.strong_bc(1j * x, box, V)]
    expected = m.problem(a, L, data.boundary, bcs).solve()
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), expected) < 1e-11


def test_maxwell_waves_with_an_impedance_wall():
    def error(boundary, k):
        V = fem.functionspace(boundary.mesh, ("N1curl", k))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        n, polarisation = ufl.FacetNormal(V.mesh), ufl.as_vector((0.8, -0.6, 1j))
        exact = polarisation * ufl.exp(2j * (0.6 * x[0] + 0.8 * x[1]))
        data = exact + families.off(x, (3,))

        def impedance(u):
            return -2j * inner(cross(n, u), cross(n, v)) * ds

        a = (inner(curl(u), curl(v)) - 4 * inner(u, v)) * dx + impedance(u)
        L = impedance(data) - inner(cross(n, curl(exact)), v) * ds
        bcs = [pefem.dirichletbc(data, families.constrained_facets(boundary, "half"), V)]
        uh = m.problem(a, L, boundary, bcs).solve()
        assert by_hand.difference(by_hand.solve(a, L, boundary, bcs), uh) < 1e-9
        loss = pefem.integrate(inner(uh - exact, uh - exact) * dx, boundary)
        return np.sqrt(abs(loss))

    ball = families.domain(3, 0.5, shuffled=True)
    assert error(ball, 3) < min(error(ball, 2) / 8, error(m.flat(ball.mesh), 3) / 10)


@pytest.mark.parametrize(
    ("problem", "family"), [(families.mixed_poisson, "BDM"), (families.interior_penalty, "DG")]
)
def test_mixed_and_dg_methods_are_exact_for_a_complex_multiple(problem, family):
    boundary = families.domain(2, 0.3, shuffled=True)
    a, L, bcs, pairs = problem(boundary, family, 2, None, polynomial=True)
    uh = m.problem((1 - 2j) * a, (3 + 1j) * L, boundary, bcs).solve()
    uh.x.array[:] *= (1 - 2j) / (3 + 1j)
    assert max(families.errors(pairs(uh), 2)) < 1e-9


def test_a_lossy_cavity_with_a_complex_target():
    boundary = domains.disk(0.25).boundary
    V = fem.functionspace(boundary.mesh, ("N1curl", 3))
    u, v, eps = ufl.TrialFunction(V), ufl.TestFunction(V), 2 + 0.5j
    values, _ = pefem.EigenProblem(
        inner(curl(u), curl(v)) * dx,
        inner(eps * u, v) * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, boundary.outer_facets, V)],
        petsc_options_prefix="lossy_",
        petsc_options={"eps_target": 1 - 0.3j},
    ).solve(2)
    assert values == pytest.approx(3.38995771667189 / eps, rel=1e-5)
