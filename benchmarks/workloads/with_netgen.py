"""NGSolve on Netgen's curved mesh. A variant is the name of a preconditioner."""

from math import comb

import ngsolve as ng
import numpy as np
from ngsolve import Grad, InnerProduct, Sym, Trace, dx, grad
from ngsolve.solvers import LOBPCG, CGSolver, GMResSolver

from benchmarks.poisson.with_ngsolve import netgen_mesh
from benchmarks.workloads import data
from benchmarks.workloads.data import TOLERANCE, K
from benchmarks.workloads.netgen_solvers import PRECONDITIONERS, LowerTriangular, points

X = [ng.x, ng.y, ng.z]
LOAD, MATERIAL = (
    dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, degree)})
    for degree in (data.LOAD_DEGREE, data.MATERIAL_DEGREE)
)
HISTORY = 8  # the heat steps extrapolate their guess from so many solutions
LOBPCG_STEPS = 12  # it has no test of convergence; more steps barely change the error


def field(expression):
    return ng.CF(tuple(expression) if isinstance(expression, list) else expression).Compile()


def space(mesh, dim=1):
    """With ``dim=3``, matrices have 3 × 3 blocks. BDDC's coarse space gets the vertices only."""
    return ng.H1(mesh, order=K, dirichlet=".*", dim=dim, wb_withedges=False)


def symmetric(form):
    return ng.BilinearForm(form, symmetric=True, symmetric_storage=True)


def measure(dofs, uh, exact, iterations):
    def figures():
        error = ng.Integrate(InnerProduct(uh - exact, uh - exact), uh.space.mesh, order=2 * K + 3)
        return dofs, error**0.5, iterations

    return figures


def linear(a, exact, f, variant, method=CGSolver):
    pre = PRECONDITIONERS[variant](a)
    solver = method(a.mat, pre=pre, tol=TOLERANCE, maxiter=500)
    V, uh, exact = a.space, ng.GridFunction(a.space), field(exact)
    b = ng.LinearForm(field(f) * V.TestFunction() * LOAD).Assemble().vec
    uh.Set(exact, ng.BND)
    b.data -= a.mat * uh.vec
    uh.vec.data += solver * b
    return measure(V.ndof * V.dim, uh, exact, solver.iterations)


def laplacian(mesh):
    u, v = space(mesh).TnT()
    return symmetric(grad(u) * grad(v) * dx)


def poisson(mesh, variant):
    return linear(laplacian(mesh), *data.poisson(ng, X), variant)


def coefficient(mesh, variant):
    (u, v), (exact, f, kappa) = space(mesh).TnT(), data.coefficient(ng, X)
    return linear(symmetric((kappa * grad(u) * grad(v)).Compile() * MATERIAL), exact, f, variant)


def convection(mesh, variant):
    (u, v), (exact, f, advection) = space(mesh).TnT(), data.convection(ng, X)
    a = ng.BilinearForm(grad(u) * grad(v) * dx + field(advection) * grad(u) * v * MATERIAL)
    return linear(a, exact, f, variant, GMResSolver)


def hooke(V, lame):
    du, dv = map(Grad, V.TnT())
    energy = 2 * InnerProduct(Sym(du), Sym(dv)) + lame * Trace(du) * Trace(dv)
    return symmetric(energy.Compile() * dx)


def elasticity(mesh, variant, lame=data.LAMBDA):
    return linear(hooke(space(mesh, 3), lame), *data.elasticity(ng, X), variant)


def incompressible(mesh, variant):
    return elasticity(mesh, variant, data.STIFF_LAMBDA)


def each_component(V, operator):
    first, second, third = (E @ operator @ E.T for E in V.embeddings)
    return first + second + third


def net_flux(B, uh, Q):
    """A right-hand side for ``B u`` that makes the singular system consistent."""
    one = ng.GridFunction(Q).vec
    one[: Q.mesh.nv] = 1
    return (InnerProduct((B * uh.vec).Evaluate(), one) / Q.mesh.nv * one).Evaluate()


def stokes(mesh, variant):
    """GMRES on blocks. The components of the velocity share one scalar Laplacian."""
    V, Q = ng.VectorH1(mesh, order=K, dirichlet=".*"), ng.H1(mesh, order=K - 1)
    (u, v), (p, q), a = V.TnT(), Q.TnT(), laplacian(mesh)
    velocity = each_component(V, PRECONDITIONERS[variant](a))
    B = ng.BilinearForm(-ng.div(u) * q * dx).Assemble().mat
    pressure = symmetric(p * q * dx).Assemble().mat.Inverse(inverse="sparsecholesky")
    system = ng.BlockMatrix([[each_component(V, a.mat), B.T], [B, None]])
    pre = LowerTriangular(velocity, B, pressure)
    solver = GMResSolver(system, pre=pre, tol=TOLERANCE, maxiter=500)

    exact, f = map(field, data.stokes(ng, X))
    uh, ph = ng.GridFunction(V), ng.GridFunction(Q)
    uh.Set(exact, ng.BND)
    b = [ng.LinearForm(f * v * LOAD).Assemble().vec, net_flux(B, uh, Q)]
    solver.Solve(ng.BlockVector(b), ng.BlockVector([uh.vec, ph.vec]), initialize=False)
    return measure(V.ndof + Q.ndof, uh, exact, solver.iterations)


def neo_hooke(mesh, _):
    """Newton's method with rough solves, and a new Jacobian in every other step."""
    V = space(mesh, 3)
    (u, v), uh = V.TnT(), ng.GridFunction(V)
    exact, f = map(field, data.twist(ng, X))
    F = ng.Id(3) + Grad(u)
    log_J = ng.log(ng.Det(F))
    energy = InnerProduct(F, F) / 2 - log_J + data.LAMBDA / 2 * log_J**2
    a = symmetric(V)
    a += ng.Variation(energy.Compile() * MATERIAL)
    free = ng.Projector(V.FreeDofs(), True)
    load = (free * ng.LinearForm(f * v * LOAD).Assemble().vec).Evaluate()
    r, iterations = load.CreateVector(), 0
    for step in range(50):
        a.Apply(uh.vec, r)
        r.data = free * (load - r).Evaluate()
        if r.Norm() < TOLERANCE * load.Norm():
            return measure(3 * V.ndof, uh, exact, f"{iterations} in {step} steps")
        if step % 2 == 0:
            a.AssembleLinearization(uh.vec)
            solver = CGSolver(a.mat, pre=points(a), tol=0.01)
        uh.vec.data += solver * r
        iterations += solver.iterations
    raise RuntimeError("Newton's method has not converged.")


def extrapolated(earlier):
    """The next value of the polynomial through equidistant arrays, given the latest first."""
    return sum((-1) ** i * comb(len(earlier), i + 1) * old for i, old in enumerate(earlier))


def heat(mesh, variant):
    """All matrices are kept. The tolerance is relative to the first right-hand side."""
    V, t = space(mesh), ng.Parameter(0)
    (u, v), uh, values = V.TnT(), ng.GridFunction(V), ng.GridFunction(V)
    exact, f = map(field, data.hot_spot(ng, X, t))
    a, mass = symmetric(u * v * dx + data.DT * grad(u) * grad(v) * dx), symmetric(u * v * dx)
    pre, load = PRECONDITIONERS[variant](a), ng.LinearForm(f * v * LOAD)
    uh.Set(exact)
    r, free = (mass.Assemble().mat * uh.vec).Evaluate(), ng.Projector(V.FreeDofs(), True)
    size = InnerProduct((pre * r).Evaluate(), r) ** 0.5
    solver = CGSolver(a.mat, pre=pre, atol=TOLERANCE * size, maxiter=500)
    array, earlier, iterations = uh.vec.FV().NumPy(), [], 0
    for step in range(1, data.STEPS + 1):
        t.Set(step * data.DT)
        r.data = mass.mat * uh.vec + data.DT * load.Assemble().vec
        earlier = [array.copy(), *earlier][:HISTORY]
        array[:] = extrapolated(earlier)
        values.Set(exact, ng.BND)
        free.Project(uh.vec)
        uh.vec.data += values.vec
        r.data -= a.mat * uh.vec
        uh.vec.data += solver * r
        iterations += solver.iterations
    return measure(V.ndof, uh, exact, f"{iterations} in {data.STEPS} steps")


def modes(mesh, variant):
    V = space(mesh, 3)
    (u, v), a = V.TnT(), hooke(V, data.LAMBDA)
    pre, mass = PRECONDITIONERS[variant](a), symmetric(u * v * dx).Assemble()
    values, _ = LOBPCG(a.mat, mass.mat, pre, data.MODES, LOBPCG_STEPS, printrates=False)
    return lambda: (3 * V.ndof, data.eigenvalue_error(np.array(values)), LOBPCG_STEPS)


SOLVERS = {
    f.__name__: f
    for f in (poisson, coefficient, convection, elasticity, incompressible, neo_hooke, heat, modes)
} | {"stokes": stokes, "stokes_blocks": stokes}


def prepare(case, _):
    return netgen_mesh(case)


def solve(case, variant, mesh):
    mesh.Curve(K)  # a higher degree does not lower the errors
    return SOLVERS[case.condition](mesh, variant)
