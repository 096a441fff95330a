"""Coefficients that are stored at quadrature points."""

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from ufl import div, dot, dS, ds, dx, grad, inner, sym

import pefem_dolfinx as pefem
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.filterwarnings("ignore:Time stepping may be unstable")


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def stored(msh, expression, **rule):
    """The expression at the points of a rule."""
    e = quadrature_element(msh.basix_cell(), expression.ufl_shape, **rule)
    q = fem.Function(fem.functionspace(msh, e))
    q.interpolate(fem.Expression(expression, e.custom_quadrature()[0]))
    return q


def outer_wall(msh):
    return domains.facets_where(msh, lambda x: np.hypot(x[0], x[1]) > 1.4)


def diffusion(data, k, natural="conservative", plain=False):
    """The conductivity and the source are known at the fewest points that keep the order."""
    msh = data.mesh
    x, (u, v) = ufl.SpatialCoordinate(msh), arguments(fem.functionspace(msh, ("Lagrange", k)))
    exact, kappa = m.smooth(x), 2 + ufl.sin(x[0] + x[1])
    source = exact - div(kappa * grad(exact))
    kappa_q, source_q = (stored(msh, f, degree=2 * k - 2) for f in (kappa, source))
    a = (kappa_q * inner(grad(u), grad(v)) + inner(u, v)) * dx
    L = inner(source_q, v) * dx
    L += inner(kappa * dot(grad(exact), m.normal(m.sphere_phi(x))), v) * ds(degree=2 * k + 2)
    boundary = m.flat(msh) if plain else data.boundary
    return m.errors(m.problem(a, L, boundary, natural=natural).solve(), exact)


@pytest.mark.quick
@pytest.mark.parametrize("k, natural", [(2, "conservative"), (3, "conservative"), (3, "pointwise")])
def test_smooth_data_keep_the_order(k, natural):
    data = [domains.disk(h) for h in (0.4, 0.2, 0.1)]
    meshes = [d.mesh for d in data]
    m.assert_full_order(meshes, [diffusion(d, k, natural) for d in data], k)
    m.assert_second_order(meshes, [diffusion(d, k, plain=True) for d in data])


@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("dim, gap", [(2, 0.1), (2, 0.5), (3, 0.4)])
def test_a_stored_polynomial_prestress_is_exact(dim, gap, natural):
    """The stress is the elastic one plus a stored part. The bore is free above, and slips below."""
    boundary = domains.boundary_layers(gap, dim)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    x, n, (u, v) = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), arguments(V)
    exact = ufl.as_vector([(i + 1) * m.polynomial(x, 2) + x[i] for i in range(dim)])
    prestress = sym(ufl.outer(x, ufl.as_vector([1.0, 2.0, 3.0][:dim])))
    sigma, sigma_0 = m.stress(exact) + prestress, stored(msh, prestress, degree=2, symmetry=True)
    a = inner(m.stress(u), grad(v)) * dx
    L = -(inner(sigma_0, grad(v)) + inner(div(sigma), v)) * dx + inner(sigma * n, v) * ds
    lower = domains.facets_where(msh, lambda x: (np.hypot(x[0], x[1]) < 1) & (x[1] < 0))
    bcs = [pefem.dirichletbc(exact, outer_wall(msh), V), pefem.slipbc(dot(exact, n), lower, V)]
    assert m.nodal_error(m.problem(a, L, boundary, bcs, natural=natural).solve(), exact) < 1e-8
    assert m.nodal_error(by_hand.solve(a, L, boundary, bcs, natural=natural), exact) < 1e-8


@pytest.mark.parametrize("dim, gap, degree", [(2, 0.1, 4), (2, 0.5, 2), (3, 0.4, 2)])
def test_a_stored_elastic_stress_is_in_equilibrium(dim, gap, degree):
    """So a step of the modified Newton method, with constant moduli, changes nothing."""
    boundary = domains.boundary_layers(gap, dim)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    n, (u, v), volume = ufl.FacetNormal(msh), arguments(V), dx(degree=degree)
    a, load = inner(m.stress(u), grad(v)) * volume, inner(m.smooth_vector(n), v) * ds
    bcs = [pefem.dirichletbc(0.0, outer_wall(msh), V)]
    stress = stored(msh, m.stress(fem.Function(V)), degree=degree)
    residual = load - inner(stress, grad(v)) * volume
    elastic = m.problem(a, residual, boundary, bcs).solve()
    stress.x.array[:] = stored(msh, m.stress(elastic), degree=degree).x.array
    step = m.problem(a, residual, boundary, bcs).solve()
    assert m.largest(step.x.array) < 1e-9 * m.largest(elastic.x.array)
    step = by_hand.solve(a, residual, boundary, bcs)
    assert m.largest(step.x.array) < 1e-9 * m.largest(elastic.x.array)


@pytest.mark.parametrize("degree, natural", [(2, "pointwise"), (4, "conservative")])
def test_a_stored_flux_and_tangent_converge_quadratically(degree, natural):
    boundary = domains.boundary_layers(0.5)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 2))
    x, uh, (u, v) = ufl.SpatialCoordinate(msh), fem.Function(V), arguments(V)
    g = grad(uh)
    laws = (1 + dot(g, g)) * g, (1 + dot(g, g)) * ufl.Identity(2) + 2 * ufl.outer(g, g)
    flux, tangent = state = [stored(msh, law, degree=degree) for law in laws]
    points = flux.ufl_element().custom_quadrature()[0]
    updates = [fem.Expression(law, points) for law in laws]
    a, L = inner(tangent * grad(u), grad(v)) * dx, inner(m.smooth(x), v) * ds
    bcs = [pefem.dirichletbc(0.0, outer_wall(msh), V)]
    problem = m.problem(a, L - inner(flux, grad(v)) * dx, boundary, bcs, natural=natural)
    steps = []
    for _ in range(6):
        uh.x.array[:] += problem.solve().x.array
        steps.append(m.largest(problem.u.x.array))
        for q, update in zip(state, updates, strict=True):
            q.interpolate(update)
    assert steps[1] > 1e-2 and steps[-1] < 1e-11, steps


def test_a_derived_jacobian_has_the_rule_of_its_residual_and_the_balance_closes():
    """The stored source drops out of the Jacobian. What it puts in leaves through the wall."""
    boundary = domains.boundary_layers(0.5)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 2))
    x, u, v = ufl.SpatialCoordinate(msh), fem.Function(V), ufl.TestFunction(V)
    s = u - stored(msh, ufl.exp(x[0] * x[1]), degree=4)
    F = (inner(grad(u), grad(v)) + inner(s, v)) * dx
    bcs = [pefem.dirichletbc(0.0, outer_wall(msh), V)]
    problem = pefem.NonlinearProblem(F, u, boundary=boundary, bcs=bcs, petsc_options_prefix="q_")
    problem.solve()
    assert problem.solver.getIterationNumber() == 1
    total = pefem.integrate(s * dx, boundary)
    assert problem.reaction(outer_wall(msh)) == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mass_term_beside_stored_values_cancels_with_one_alone(dim):
    """A time step of no length changes nothing, even a rough function where the gap is wide."""
    boundary = domains.boundary_layers(0.4, dim)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 2))
    x, (u, v) = ufl.SpatialCoordinate(msh), arguments(V)
    old, dt_kappa = m.interpolant(V, ufl.sin(1e3 * x[0])), stored(msh, 1e-18 * x[0] ** 2, degree=4)
    a = (inner(u, v) + dt_kappa * inner(grad(u), grad(v))) * dx
    new = m.problem(a, inner(old, v) * dx, boundary, petsc_options=m.DIRECT).solve()
    assert m.largest(new.x.array - old.x.array) < 1e-8


def test_eigenvalues_of_a_drum_with_stored_tension_and_density():
    data = domains.disk(0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    (u, v), two = arguments(V), stored(data.mesh, m.constant(data.mesh, 2.0), degree=4)
    forms = two * inner(grad(u), grad(v)) * dx, two * inner(u, v) * dx
    problem = pefem.EigenProblem(*forms, boundary=data.boundary, petsc_options_prefix="e_")
    assert problem.solve(2)[0][1] == pytest.approx(1.8411837813406593**2, rel=1e-6)


def test_one_point_is_one_point_in_the_mesh_too():
    msh = domains.disk(0.4).mesh
    x, (u, v) = ufl.SpatialCoordinate(msh), arguments(fem.functionspace(msh, ("Lagrange", 1)))
    a, f = (
        stored(msh, 2 + x[0], degree=1) * inner(u, v) * dx,
        m.interpolant(u.ufl_function_space(), x[0]),
    )
    A = m.problem(a, None, m.flat(msh)).assemble_matrix()
    energy = (A * f.x.petsc_vec).dot(f.x.petsc_vec)
    assert energy == pytest.approx(m.mesh_integral(ufl.replace(a, {u: f, v: f})))


RULES = {
    "default": {"degree": 4},
    "Gauss-Jacobi": {"degree": 4, "scheme": "Gauss-Jacobi"},
    "custom": dict(
        zip(["points", "weights"], basix.make_quadrature(basix.CellType.triangle, 5), strict=True)
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_integrals_and_values_on_the_true_domain(rule):
    data = domains.disk(0.4)
    x = ufl.SpatialCoordinate(data.mesh)
    q = stored(data.mesh, dot(x, x), **RULES[rule])
    assert pefem.integrate(q * dx(degree=1), data.boundary) == pytest.approx(np.pi / 2, rel=1e-11)
    assert pefem.evaluate(q, domains.around(7, 1.0).T, data.boundary) == pytest.approx(1)


def test_a_law_is_applied_before_the_extension():
    """A state that is positive at its points has a root, though its polynomial is negative too."""
    data = domains.disk(0.4)
    q = stored(data.mesh, m.constant(data.mesh, 1.0), degree=2)
    q.x.array[::3] = 0
    assert pefem.integrate((ufl.sqrt(q) - q) * dx, data.boundary) == 0


def test_parts_of_a_mixed_element_on_a_subdomain():
    """The values outside the subdomain are never read."""
    boundary = domains.boundary_layers(0.4)
    msh = boundary.mesh
    parts = [
        element("Lagrange", "triangle", 1),
        quadrature_element("triangle", (2, 2), degree=2, symmetry=True),
        quadrature_element("triangle", degree=2),
    ]
    W, x = fem.functionspace(msh, mixed_element(parts)), ufl.SpatialCoordinate(msh)
    w = fem.Function(W)
    w.x.array[:] = np.nan
    upper = mesh.locate_entities(msh, 2, lambda x: x[1] > -1e-12)
    vertices = msh.geometry.x[msh.geometry.dofmaps[0][upper], 1]
    X = parts[2].custom_quadrature()[0]
    y = vertices @ np.column_stack([1 - X.sum(1), X]).T
    tensor = (y[:, :, None] * [2, 3, 4]).reshape(len(y), 9)
    w.x.array[W.dofmap.list[upper]] = np.hstack([vertices, tensor, 5 * y])
    half = dx(1, domain=msh, subdomain_data=[(1, upper)])
    factors = np.array([1, 10, 100, 1000, 10_000, 100_000.0])
    f = dot(w, ufl.as_vector(factors))
    factor = m.mesh_integral(f * half) / m.mesh_integral(x[1] * half)
    assert factor == pytest.approx(factors @ [1, 2, 3, 3, 4, 5])
    moment = 2 / 3 * (m.largest(msh.geometry.x[:, 0]) ** 3 - 1)
    assert pefem.integrate(f * half, boundary) == pytest.approx(factor * moment)
    mine = pefem.assemble_scalar(pefem.form(f * half, boundary=boundary))
    assert msh.comm.allreduce(mine) == pytest.approx(factor * moment)
    u, v = arguments(fem.functionspace(msh, ("Lagrange", 2)))
    b = m.problem(inner(u, v) * dx, inner(f, v) * half, boundary).assemble_vector()
    assert b.sum() == pytest.approx(factor * moment)


def test_a_picture(folder):
    pytest.importorskip("matplotlib")
    data = domains.disk(0.4)
    q = stored(data.mesh, ufl.SpatialCoordinate(data.mesh), degree=2)
    pefem.plot.solution(q, data.boundary, path=folder / "q.png")
    curved = pefem.to_curved(q, data.boundary)
    assert m.nodal_error(curved, ufl.SpatialCoordinate(curved.function_space.mesh)) < 1e-12


REFUSED = {
    "dx integrals only": lambda q, other: q * ds,
    "points lie inside": lambda q, other: q("+") * dS,
    "differentiates the Function": lambda q, other: q.dx(0) * dx,
    "different rules": lambda q, other: q * dx + other * dx,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_dolfinx_cannot_compile_is_refused(message):
    data = domains.disk(0.4)
    spaces = [
        fem.functionspace(data.mesh, quadrature_element("triangle", degree=q)) for q in (2, 4)
    ]
    with pytest.raises(ValueError, match=message):
        pefem.integrate(REFUSED[message](*map(fem.Function, spaces)), data.boundary)
