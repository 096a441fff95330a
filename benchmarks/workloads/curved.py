"""DOLFINx on gmsh's curved mesh, with PETSc's and SLEPc's stock solvers, on one rank."""

from functools import partial

from mpi4py import MPI  # noqa: F401 (PETSc needs its library)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.sparse import csr_array
from slepc4py import SLEPc

from benchmarks.harness.dolfinx_tools import (
    COMM,
    JIT,
    BoundaryValues,
    count_dofs,
    exterior,
    gmsh_mesh,
    l2_error,
    rigid_body_modes,
)
from benchmarks.workloads import data, forms
from benchmarks.workloads.curved_options import OPTIONS

__all__ = ["COMM", "prepare", "solve"]


def configure(solver, options, prefix="curved_"):
    """Give a solver its options. They stay in the database, for inner solvers to read later."""
    solver.setOptionsPrefix(prefix)
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    solver.setFromOptions()
    return solver


def clamped(V):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, exterior(V.mesh))
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


def matrix(a, bcs, kind=None, diagonal=1.0):
    A = petsc.assemble_matrix(a, bcs, diag=diagonal, kind=kind)
    A.assemble()
    return A


def describe(A, V, options):
    """Tell the solver what it can use: symmetry, and the rigid-body modes."""
    if options.get("ksp_type") != "bcgs":
        A.setOption(PETSc.Mat.Option.SPD, True)
    if V.value_size == 3 and options.get("pc_type") == "gamg":
        A.setNearNullSpace(rigid_body_modes(V, A))


def constrained_vector(L, a, bcs):
    b = petsc.assemble_vector(L)
    petsc.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    return b


def krylov(A, options, P=None, prefix="curved_"):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A, P)
    ksp.setErrorIfNotConverged(True)
    return configure(ksp, options, prefix)


def linear(form, options):
    uh, bcs = fem.Function(form.V), [BoundaryValues(form.exact, form.V).bc]
    a, L = fem.form([form.a, form.L], jit_options=JIT)
    A = matrix(a, bcs)
    describe(A, form.V, options)
    ksp = krylov(A, options)
    ksp.solve(constrained_vector(L, a, bcs), uh.x.petsc_vec)
    return lambda: (count_dofs(uh), l2_error(uh, form.exact, data.K), ksp.getIterationNumber())


def without_zeros(A):
    """A copy without the stored zeros that couple the components of a vector Laplacian."""
    rows = csr_array(A.getValuesCSR()[::-1])
    rows.eliminate_zeros()
    return PETSc.Mat().createAIJ(A.getSize(), 3, csr=(rows.indptr, rows.indices, rows.data))


def stokes(msh, options):
    """Nested blocks, preconditioned by the velocity's block and the pressure's mass."""
    form = forms.stokes_blocks(msh)
    V, Q = form.V
    uh, ph, bcs = fem.Function(V), fem.Function(Q), [BoundaryValues(form.exact, V).bc]
    a, L = fem.form(form.a, jit_options=JIT), fem.form(form.L, jit_options=JIT)
    A = matrix(a, bcs, "nest")
    mass = ufl.TrialFunction(Q) * ufl.TestFunction(Q) * forms.STIFFNESS
    blocks = [[A.getNestSubMatrix(i, j) for j in (0, 1)] for i in (0, 1)]
    blocks[0][0], blocks[1][1] = without_zeros(blocks[0][0]), None
    A = PETSc.Mat().createNest(blocks)
    blocks[0][0].setOption(PETSc.Mat.Option.SPD, True)
    blocks[1][1] = matrix(fem.form(mass, jit_options=JIT), [])
    P = PETSc.Mat().createNest(blocks)

    b = petsc.assemble_vector(L, kind="nest")
    petsc.apply_lifting(b, a, fem.bcs_by_block(fem.extract_function_spaces(a, 1), bcs))
    petsc.set_bc(b, [bcs, []])
    divergence = b.getNestSubVecs()[1].array
    divergence -= divergence.mean()  # makes the singular system consistent

    ksp = krylov(A, options, P)
    ksp.getPC().setFieldSplitIS(*zip("up", P.getNestISs()[0], strict=True))
    ksp.solve(b, PETSc.Vec().createNest([uh.x.petsc_vec, ph.x.petsc_vec]))
    return lambda: (count_dofs(uh, ph), l2_error(uh, form.exact, data.K), ksp.getIterationNumber())


def clamped_residual(F, u, bc, _, x, b):
    """DOLFINx's own callback lifts the zero boundary values, at half the cost of a Jacobian."""
    x.copy(u.x.petsc_vec)
    b.zeroEntries()
    petsc.assemble_vector(b, F)
    petsc.set_bc(b, [bc])


def neo_hooke(msh, options):
    F, u, exact = forms.neo_hooke(msh)
    bc = clamped(u.function_space)
    problem = petsc.NonlinearProblem(
        F, u, bcs=[bc], petsc_options_prefix="curved_", jit_options=JIT
    )
    residual = partial(clamped_residual, problem.F, u, bc)
    problem.solver.setFunction(residual, problem.b)
    snes = configure(problem.solver, options | {"snes_error_if_not_converged": True})
    describe(problem.A, u.function_space, options)
    problem.solve()
    iterations = f"{snes.getLinearSolveIterations()} in {snes.getIterationNumber()} steps"
    return lambda: (count_dofs(u), l2_error(u, exact, data.K), iterations)


def heat_stepper(form, old, t, options):
    """A function that takes a step and gives its iterations. Matrix and factors are kept."""
    values = BoundaryValues(form.exact, form.V)
    a, L = fem.form([form.a, form.L], jit_options=JIT)
    A = matrix(a, [values.bc])
    describe(A, form.V, options)
    ksp = krylov(A, options)

    def step():
        t.value += data.DT
        values.update()
        ksp.solve(constrained_vector(L, a, [values.bc]), old.x.petsc_vec)
        return ksp.getIterationNumber()

    return step


def heat(msh, options):
    form, old, t = forms.heat(msh)
    step = heat_stepper(form, old, t, options)
    summary = f"{sum(step() for _ in range(data.STEPS))} in {data.STEPS} steps"
    return lambda: (count_dofs(old), l2_error(old, form.exact, data.K), summary)


def modes(msh, options):
    """A tiny mass sends the eigenvalues of the clamped dofs far up."""
    V, a, m = forms.modes(msh)
    a, m, bcs = *fem.form([a, m], jit_options=JIT), [clamped(V)]
    A, M = matrix(a, bcs), matrix(m, bcs, diagonal=1e-6)
    describe(A, V, options)
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(A, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(data.MODES)
    configure(eps, options).solve()
    values = [eps.getEigenvalue(i) for i in range(data.MODES)]
    return lambda: (A.getSize()[0], data.eigenvalue_error(values), eps.getIterationNumber())


SPECIAL = {f.__name__: f for f in (stokes, neo_hooke, heat, modes)} | {"stokes_blocks": stokes}


def prepare(case, _):
    return gmsh_mesh(case, case.k)


def solve(case, variant, msh):
    if case.condition in SPECIAL:
        return SPECIAL[case.condition](msh, OPTIONS[variant])
    return linear(getattr(forms, case.condition)(msh), OPTIONS[variant])
