"""Other equations reach full order through the same mechanism, and plain elements do not."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains

SIZES = {2: [0.25, 0.125, 0.0625], 3: [0.4, 0.25, 0.2]}


def setting(boundary, k, vector=False):
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", k, (msh.geometry.dim,) if vector else None))
    x = ufl.SpatialCoordinate(msh)
    exact = m.smooth_vector(x) if vector else m.smooth(x)
    return V, ufl.TestFunction(V), x, exact, m.normal(m.sphere_phi(x))


def clamp(V, x, exact):
    facets = domains.facets_where(V.mesh, lambda x: x[0] < -0.3)
    wrong_elsewhere = exact + m.sphere_phi(x) * (x if exact.ufl_shape else 1)
    return [pefem.dirichletbc(wrong_elsewhere, facets, V)]


def newton(F, u, boundary, bcs=(), **options):
    return pefem.NonlinearProblem(
        F, u, boundary=boundary, bcs=bcs, petsc_options_prefix="n_", **options
    )


def robin(boundary, k, **options):
    V, v, x, exact, n = setting(boundary, k)
    u = ufl.TrialFunction(V)
    a = inner(grad(u), grad(v)) * dx + inner((2 + x[0]) * u, v) * ds
    L = inner(-div(grad(exact)), v) * dx + inner(dot(grad(exact), n) + (2 + x[0]) * exact, v) * ds
    return m.errors(m.problem(a, L, boundary, **options).solve(), exact)


def nitsche(boundary, k, **options):
    V, v, x, exact, _ = setting(boundary, k)
    u, n, h = ufl.TrialFunction(V), ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
    misfit = u - exact - m.sphere_phi(x)
    F = inner(grad(u), grad(v)) * dx + inner(div(grad(exact)), v) * dx
    F += (inner(50 / h * misfit - dot(grad(u), n), v) - inner(misfit, dot(grad(v), n))) * ds
    return m.errors(m.problem(*ufl.system(F), boundary, **options).solve(), exact)


def surface_diffusion(boundary, k, **options):
    """Wentzell's condition: the test function is differentiated along the boundary."""
    V, v, _, exact, n = setting(boundary, k)
    u, normal = ufl.TrialFunction(V), ufl.FacetNormal(V.mesh)
    P, exact_P = (ufl.Identity(len(n)) - ufl.outer(w, w) for w in (normal, n))
    beltrami = ufl.tr(grad(exact_P * grad(exact)) * exact_P)
    a = inner(grad(u), grad(v)) * dx + (inner(P * grad(u), P * grad(v)) + inner(u, v)) * ds
    L = inner(-div(grad(exact)), v) * dx + inner(dot(grad(exact), n) - beltrami + exact, v) * ds
    return m.errors(m.problem(a, L, boundary, **options).solve(), exact)


def supg(boundary, k, **options):
    V, v, x, exact, n = setting(boundary, k)
    u, beta, h = ufl.TrialFunction(V), m.constant(V.mesh, [1, 0.5]), ufl.CellDiameter(V.mesh)
    kappa = m.interpolant(fem.functionspace(V.mesh, ("DG", 1)), 0.5 + 0.1 * x[1])
    tau = ufl.conditional(h > 1, h / 2, h**2 / 12)

    def strong(w):
        return dot(beta, grad(w)) - div(kappa * grad(w))

    F = inner(kappa * grad(u), grad(v)) * dx + inner(dot(beta, grad(u)) - strong(exact), v) * dx
    F += inner(tau * (strong(u) - strong(exact)), dot(beta, grad(v))) * dx
    F -= inner(kappa * dot(grad(exact), n), v) * ds
    return m.errors(
        m.problem(*ufl.system(F), boundary, clamp(V, x, exact), **options).solve(), exact
    )


def elasticity(boundary, k, **options):
    V, v, x, exact, n = setting(boundary, k, vector=True)
    a = inner(m.stress(ufl.TrialFunction(V)), grad(v)) * dx
    L = inner(-div(m.stress(exact)), v) * dx(degree=2 * k + 1) + inner(m.stress(exact) * n, v) * ds
    return m.errors(m.problem(a, L, boundary, clamp(V, x, exact), **options).solve(), exact)


def radiating(u, v, exact, n, k):
    def flux(w):
        return (1 + w**2) * grad(w)

    F = (inner(flux(u), grad(v)) + inner(div(flux(exact)), v)) * dx(degree=2 * k + 2)
    return F + inner(u**4 - exact**4 - dot(flux(exact), n), v) * ds


def radiation(boundary, k, **options):
    V, v, _, exact, n = setting(boundary, k)
    u = fem.Function(V)
    u.x.array[:] = 1
    return m.errors(newton(radiating(u, v, exact, n, k), u, boundary, **options).solve(), exact)


def piola(w):
    F = ufl.Identity(len(w)) + grad(w)
    return F - ufl.inv(F).T + 2 * ufl.ln(ufl.det(F)) * ufl.inv(F).T


def neo_hookean(boundary, k, **options):
    V, v, x, exact, n = setting(boundary, k, vector=True)
    u, exact = fem.Function(V), 0.15 * exact
    F = (inner(piola(u), grad(v)) + inner(div(piola(exact)), v)) * dx(degree=2 * k + 1)
    F -= inner(piola(exact) * n, v) * ds
    u.interpolate(m.interpolant(V, 0.5 * exact))
    return m.errors(newton(F, u, boundary, clamp(V, x, exact), **options).solve(), exact)


def heat(boundary, k, **options):
    """Crank-Nicolson is exact for a solution that is quadratic in time."""
    V, v, x, shape, n = setting(boundary, k)
    u, t, dt = ufl.TrialFunction(V), m.constant(V.mesh, 0.0), 0.1
    old, new, mean = m.interpolant(V, shape), 1 + t**2, 1 + (t**2 + (t - dt) ** 2) / 2
    F = inner((u - old) / dt, v) * dx + inner(grad(u + old) / 2, grad(v)) * dx
    F -= inner((2 * t - dt) * shape - mean * div(grad(shape)), v) * dx
    F -= inner(mean * dot(grad(shape), n), v) * ds
    problem = m.problem(*ufl.system(F), boundary, clamp(V, x, new * shape), u=old, **options)
    for _ in range(5):
        t.value += dt
        problem.assemble_vector()
        problem.solve(assemble=False)
    return m.errors(old, new * shape)


CASES = [(f, 2) for f in (robin, nitsche, supg, elasticity, radiation, neo_hookean, heat)]
CASES += [(elasticity, 3)]


def study(equation, dim, k, plain=False, **options):
    data = [(domains.disk if dim == 2 else domains.ball)(h) for h in SIZES[dim]]
    found = [equation(m.flat(d.mesh) if plain else d.boundary, k, **options) for d in data]
    return [d.mesh for d in data], np.array(found)


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize(("equation", "dim"), CASES)
def test_full_order_with_both_solvers(equation, dim, k, natural):
    meshes, found = study(equation, dim, k, natural=natural, petsc_options=m.DIRECT)
    m.assert_full_order(meshes, found, k)
    if domains.COMM.size == 1 or k == 2:
        iterative = study(equation, dim, k, natural=natural, petsc_options=m.MULTIGRID)[1]
        assert np.allclose(iterative, found, rtol=0.05, atol=0)


@pytest.mark.serial
@pytest.mark.parametrize(("equation", "dim"), CASES)
def test_plain_elements_stall(equation, dim):
    m.assert_second_order(*study(equation, dim, 3, plain=True))


@pytest.mark.parametrize("symmetric", [False, True])
def test_tensor_unknowns_and_their_components(symmetric):
    data = domains.disk(0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2, 2), symmetric))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    exact = ufl.outer(x, x + ufl.as_vector([0, not symmetric]))
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    L = inner(exact - div(grad(exact)), v) * dx
    L += inner(dot(grad(exact), ufl.FacetNormal(data.mesh)), v) * ds
    left, top = (
        domains.facets_where(data.mesh, f) for f in (lambda x: x[0] < 0, lambda x: x[1] > 0)
    )
    bcs = [pefem.dirichletbc(exact, left, V), pefem.dirichletbc(exact[0, 1], top, V.sub(1))]
    assert m.l2_error(m.problem(a, L, data.boundary, bcs).solve(), exact) < 1e-10


@pytest.mark.parametrize("natural", m.NATURAL)
def test_pressure_along_the_normal_compresses_a_cylinder_uniformly(natural):
    """Slip on the bottom, and DOLFINx's conditions and ours on single components."""
    data = domains.cylinder(0.4)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    exact, top, bottom = -x / 6.5, data.facet_tags.find(2), data.facet_tags.find(3)
    g = m.interpolant(V.sub(0).collapse()[0], exact[0])
    dofs = fem.locate_dofs_topological((V.sub(0), g.function_space), 2, bottom)
    bcs = [
        pefem.slipbc(0.0, bottom, V),
        fem.dirichletbc(g, dofs, V.sub(0)),
        pefem.dirichletbc(lambda x: -x[1] / 6.5, top, V.sub(1)),
    ]
    a, L = inner(m.stress(u), grad(v)) * dx, -inner(ufl.FacetNormal(data.mesh), v) * ds
    problem = m.problem(a, L, data.boundary, bcs, natural=natural)
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert problem.reaction(bottom) == pytest.approx([0, 0, 0.64 * np.pi], abs=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
def test_newton_converges_quadratically(natural):
    boundary = domains.disk(0.25).boundary
    V, v, x, exact, n = setting(boundary, 2)
    u, history = fem.Function(V), []
    u.x.array[:] = 1.5
    problem = newton(radiating(u, v, exact, n, 2), u, boundary, clamp(V, x, exact), natural=natural)
    problem.solver.setMonitor(lambda _, __, residual: history.append(residual))
    problem.solve()
    r = np.log([value for value in history if value > 1e-13][-3:])
    assert (r[2] - r[1]) / (r[1] - r[0]) > 1.8, history


@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("term", ["flux", "follower load", "nitsche", "weak", "nodal", "slip"])
def test_taylor_remainder_of_each_boundary_jacobian(term, natural):
    boundary = domains.disk(0.5).boundary
    V, v, x, exact, _ = setting(boundary, 2, vector=True)
    u, n = m.interpolant(V, 0.1 * exact), ufl.FacetNormal(V.mesh)
    F = (inner(piola(u), grad(v)) + inner(dot(u, u) * u, v)) * dx(degree=4)
    facets, bcs = domains.facets_where(V.mesh, lambda x: x[0] < 0.3), []
    if term in ("follower load", "slip"):
        F += inner(ufl.cofac(ufl.Identity(2) + grad(u)) * n * dot(u, u), v) * ds
    if term == "nitsche":
        F += inner(ufl.outer(u, piola(u) * n), grad(v)) * ds
    if term in ("weak", "nodal", "slip"):
        bcs = [
            pefem.slipbc(x[0], facets, V)
            if term == "slip"
            else pefem.dirichletbc(x, facets, V, enforce=term)
        ]
    problem = newton(F, u, boundary, bcs, natural=natural)
    snes, (x0, step), (r0, r, slope) = (
        problem.solver,
        problem.A.createVecs(),
        (problem.b.duplicate() for _ in range(3)),
    )
    x0.array[:] = u.x.array[: x0.getLocalSize()]
    step.array[:] = np.random.default_rng(0).uniform(-1, 1, x0.getLocalSize())
    snes.computeFunction(x0, r0)
    snes.computeJacobian(x0, problem.A, problem.A)
    problem.A.mult(step, slope)
    remainders = []
    for eps in (1e-4, 1e-5, 1e-6):
        snes.computeFunction(x0 + eps * step, r)
        remainders.append((r - r0 - eps * slope).norm())
    assert -np.diff(np.log10(remainders)) == pytest.approx([2, 2], abs=0.02)


@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("dim", [2, 3])
def test_surface_diffusion_reaches_full_order(dim, natural):
    m.assert_full_order(*study(surface_diffusion, dim, 2, natural=natural), 2)


def test_a_failed_newton_solve_raises_and_restores_the_guess():
    boundary = domains.disk(0.5).boundary
    V, v, _, exact, n = setting(boundary, 2)
    u = fem.Function(V)
    u.x.array[:] = 3
    problem = newton(radiating(u, v, exact, n, 2), u, boundary, petsc_options={"snes_max_it": 1})
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert (u.x.array == 3).all()


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("how", ["multiplier", "lu", "mg", "gamg", "newton"])
def test_pure_neumann(how, natural):
    found, meshes = [], [domains.disk(h).mesh for h in SIZES[2]]
    for boundary in (domains.disk(h).boundary for h in SIZES[2]):
        V, v, x, exact, n = setting(boundary, 3)
        exact, area = exact + ufl.sin(x[0]), dx(V.mesh, degree=8)
        a = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
        L = inner(-div(grad(exact)), v) * dx + inner(dot(grad(exact), n), v) * ds
        if how == "multiplier":  # the mean is that over the true domain
            R = fem.functionspace(V.mesh, basix.ufl.real_element("triangle"))
            lam, mu = ufl.TrialFunction(R), ufl.TestFunction(R)
            blocks = [[a, inner(lam, v) * dx], [inner(ufl.TrialFunction(V), mu) * dx, None]]
            right = [L, inner(exact, mu) * area]
            uh = m.problem(blocks, right, boundary, natural=natural, kind="mpi").solve()[0]
        else:
            if how == "newton":
                uh = fem.Function(V)
                problem = newton(ufl.action(a, uh) - L, uh, boundary, natural=natural)
            else:
                options = {"pc_type": how, "ksp_rtol": 1e-12}
                problem = m.problem(a, L, boundary, natural=natural, petsc_options=options)
            problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=V.mesh.comm))
            uh = problem.solve()
            uh.x.array[:] += pefem.integrate((exact - uh) * area, boundary) / np.pi
        found.append(m.errors(uh, exact))
    m.assert_full_order(meshes, found, 3)
