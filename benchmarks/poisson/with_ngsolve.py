"""NGSolve on its own curved mesh."""

import pickle
from pathlib import Path

import ngsolve as ng
from netgen import occ

from benchmarks.harness.cases import TOLERANCE, displacement, scalar_solution
from benchmarks.workloads.netgen_solvers import TwoLevels

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0


def prepare(case, method):
    if case.condition == "elasticity":  # a pickled mesh loses track of a STEP file's faces
        return ng.Mesh(occ.OCCGeometry(case.domain).GenerateMesh(maxh=case.h))
    return netgen_mesh(case)


def netgen_mesh(case):
    """Netgen's mesh of the disk or the ball, still straight."""
    path = Path(f"{case.stem('netgen')}.pickle")
    if not path.exists():
        shapes = {"disk": occ.Circle((0, 0), 1).Face(), "ball": occ.Sphere((0, 0, 0), 1)}
        geometry = occ.OCCGeometry(shapes[case.domain], dim=case.dim)
        path.write_bytes(pickle.dumps(geometry.GenerateMesh(maxh=case.h)))
    return ng.Mesh(pickle.loads(path.read_bytes()))


def forms(case, mesh):
    x, options = [ng.x, ng.y, ng.z][: case.dim], {"order": case.k}
    if case.condition != "neumann":
        options["dirichlet"] = ".*"
    V = (ng.VectorH1 if case.condition == "elasticity" else ng.H1)(mesh, **options)
    u, v = V.TnT()
    if case.condition == "elasticity":
        exact, du, dv = ng.CF(tuple(displacement(ng, x, 10 * case.h))), ng.Grad(u), ng.Grad(v)
        a = (
            2 * ng.InnerProduct(ng.Sym(du), ng.Sym(dv)) + 1.5 * ng.Trace(du) * ng.Trace(dv)
        ) * ng.dx
        return V, a, 2 / (10 * case.h) ** 2 * exact * v * ng.dx, exact
    exact, factor = scalar_solution(ng, x)
    if case.condition == "dirichlet":
        return V, ng.grad(u) * ng.grad(v) * ng.dx, factor * exact * v * ng.dx, exact
    flux = sum(exact.Diff(x_i) * x_i for x_i in x)
    L = (factor + 1) * exact * v * ng.dx + flux * v * ng.ds
    return V, (ng.grad(u) * ng.grad(v) + u * v) * ng.dx, L, exact


def preconditioner(a, solver, free):
    """Assembles the form too."""
    if solver == "gauss-seidel":
        return a.Assemble().mat.CreateSmoother(free, GS=True)
    if solver == "two-level":
        return TwoLevels(a, a.Assemble().mat.CreateSmoother(free))
    bddc = ng.Preconditioner(a, "bddc", **({"coarsetype": "h1amg"} if "amg" in solver else {}))
    a.Assemble()
    return bddc.mat


def solve(case, method, mesh):
    """The timed part. All variants but "bddc" condense the cells' interior dofs."""
    solver = method.split()[1]
    condense = solver != "bddc"
    mesh.Curve(case.k)
    V, a, L, exact = forms(case, mesh)
    a = ng.BilinearForm(a, symmetric=True, condense=condense)
    free = V.FreeDofs(condense)
    if solver == "cholesky":
        inverse = a.Assemble().mat.Inverse(free, inverse="sparsecholesky")
    else:
        pre = preconditioner(a, solver, free)
        inverse = ng.solvers.CGSolver(a.mat, pre, tol=TOLERANCE, maxiter=5000)
    f, uh = ng.LinearForm(L).Assemble().vec, ng.GridFunction(V)
    if case.condition != "neumann":
        uh.Set(exact, ng.BND)
    r = f.CreateVector()
    r.data = f - a.mat * uh.vec
    if condense:
        r.data += a.harmonic_extension_trans * f
    uh.vec.data += inverse * r
    if condense:
        uh.vec.data += a.harmonic_extension * uh.vec
        uh.vec.data += a.inner_solve * f

    def measure():
        error = ng.Integrate(ng.InnerProduct(uh - exact, uh - exact), mesh, order=2 * case.k + 3)
        return V.ndof, error**0.5, getattr(inverse, "iterations", 1)

    return measure
