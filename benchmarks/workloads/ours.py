"""Our contestant: default settings and public names only, so that earlier commits run it too."""

from mpi4py import MPI  # noqa: F401 (PETSc needs its library)
from petsc4py import PETSc

import numpy as np

import pefem_dolfinx as pefem
from benchmarks.harness.dolfinx_tools import COMM, count_dofs, exterior, gmsh_mesh, l2_error
from benchmarks.workloads import data, forms

__all__ = ["COMM", "prepare", "solve"]


def true_boundary(msh):
    shape = pefem.geometry.Circle if msh.geometry.dim == 2 else pefem.geometry.Sphere
    return pefem.TrueBoundary(msh, shape((0, 0, 0), 1))


def settings(V, value):
    """The arguments that all problems share: the unit sphere, with a condition on all of it."""
    return {
        "boundary": true_boundary(V.mesh),
        "bcs": [pefem.dirichletbc(value, exterior(V.mesh), V)],
        "petsc_options_prefix": "ours_",
    }


def linear(form):
    problem = pefem.LinearProblem(form.a, form.L, **settings(form.V, form.exact))
    uh, iterations = problem.solve(), problem.solver.getIterationNumber()
    return lambda: (count_dofs(uh), l2_error(uh, form.exact, data.K), iterations)


def stokes(msh):
    form = forms.stokes(msh)
    problem = pefem.LinearProblem(form.a, form.L, **settings(form.V.sub(0), form.exact))
    wh, iterations = problem.solve(), problem.solver.getIterationNumber()
    return lambda: (count_dofs(wh), l2_error(wh.sub(0), form.exact, data.K), iterations)


def stokes_blocks(msh):
    form = forms.stokes_blocks(msh)
    problem = pefem.LinearProblem(form.a, form.L, **settings(form.V[0], form.exact))
    (uh, ph), iterations = problem.solve(), problem.solver.getIterationNumber()
    return lambda: (count_dofs(uh, ph), l2_error(uh, form.exact, data.K), iterations)


def neo_hooke(msh):
    F, u, exact = forms.neo_hooke(msh)
    problem = pefem.NonlinearProblem(F, u, **settings(u.function_space, np.zeros(len(u))))
    problem.solve()
    snes = problem.solver
    iterations = f"{snes.getLinearSolveIterations()} in {snes.getIterationNumber()} Newton steps"
    return lambda: (count_dofs(u), l2_error(u, exact, data.K), iterations)


def heat_stepper(form, old, t, counts=False):
    """A function that takes a step, and gives its iterations if it ``counts`` them, or else 1."""
    problem = pefem.LinearProblem(form.a, form.L, **settings(form.V, form.exact))

    def step():
        t.value += data.DT
        old.x.array[:] = problem.solve().x.array
        return problem.solver.getIterationNumber() if counts else 1

    return step


def heat(msh):
    form, old, t = forms.heat(msh)
    step = heat_stepper(form, old, t, counts=True)
    summary = f"{sum(step() for _ in range(data.STEPS))} in {data.STEPS} steps"
    return lambda: (count_dofs(old), l2_error(old, form.exact, data.K), summary)


def modes(msh):
    V, a, m = forms.modes(msh)
    problem = pefem.EigenProblem(a, m, **settings(V, np.zeros(3)))
    (values, functions), iterations = problem.solve(data.MODES), problem.solver.getIterationNumber()
    return lambda: (count_dofs(functions[0]), data.eigenvalue_error(values), iterations)


SPECIAL = {f.__name__: f for f in (stokes, stokes_blocks, neo_hooke, heat, modes)}


def prepare(case, _):
    return gmsh_mesh(case, 1)


def solve(case, variant, msh):
    if variant == "loose":  # the peers' tolerance
        key = "snes_rtol" if case.condition == "neo_hooke" else "ksp_rtol"
        PETSc.Options("ours_")[key] = data.TOLERANCE
    if case.condition in SPECIAL:
        return SPECIAL[case.condition](msh)
    return linear(getattr(forms, case.condition)(msh))
