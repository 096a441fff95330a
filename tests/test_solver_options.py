"""Options that need symmetry, strict options, BiCG's breakdown, and errors inside PETSc."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

from petsc4py import PETSc

import domains
import manufactured as m
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import linear


def made(kind, options, wind=0.0):
    """A problem whose solution is quadratic, and that solution."""
    boundary = domains.disk(0.25).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact, wind = ufl.as_vector([x[0] * x[1], x[0]]), m.constant(V.mesh, wind)
    a = (inner(grad(u), grad(v)) + wind * inner(u.dx(0), v)) * dx
    L = wind * inner(exact.dx(0), v) * dx
    shared = {"boundary": boundary, "bcs": [pefem.dirichletbc(exact, domains.exterior(V.mesh), V)]}
    shared["petsc_options_prefix"] = "o_"
    if kind == "eigen":
        options = {f"st_{key}": value for key, value in options.items()}
        return pefem.EigenProblem(a, inner(u, v) * dx, petsc_options=options, **shared), exact
    if kind == "linear":
        return pefem.LinearProblem(a, L, petsc_options=options, **shared), exact
    w = fem.Function(V)
    return pefem.NonlinearProblem(ufl.action(a, w) - L, w, petsc_options=options, **shared), exact


def error(kind, options, wind=0.0):
    problem, exact = made(kind, options, wind)
    if kind == "eigen":
        return abs(problem.solve(1)[0][0] - 5.78318596)
    return m.nodal_error(problem.solve(), exact)


@pytest.fixture
def command_line():
    database = PETSc.Options()
    before = database.getAll()
    yield database
    for key in database.getAll().keys() - before.keys():
        del database[key]


NESTED = [
    {"pc_type": "asm", "sub_pc_type": "icc"},
    {"pc_type": "ksp", "ksp_ksp_type": "minres"},
    {"pc_type": "telescope", "telescope_pc_type": "cholesky"},
    {"pc_type": "gamg", "mg_coarse_sub_pc_type": "cholesky"},
    {"pc_type": "fieldsplit", "fieldsplit_1_pc_type": "asm", "fieldsplit_1_sub_ksp_type": "cg"},
    {"pc_type": "ksp", "ksp_ksp_type": "cg", "ksp_type": "gmres"},
]


@pytest.mark.parametrize("kind", ["linear", "newton", "eigen"])
@pytest.mark.parametrize("options", NESTED, ids=lambda options: "-".join(options.values()))
def test_nested_symmetric_solvers_are_refused(options, kind, command_line):
    options = {"ksp_type": "preonly"} | options
    with pytest.raises(ValueError, match="needs a symmetric matrix"):
        error(kind, options)
    for key, value in options.items():
        command_line[f"o_{'st_' * (kind == 'eigen')}{key}"] = value
    with pytest.raises(ValueError, match="needs a symmetric matrix"):
        error(kind, {})


def test_a_symmetric_solver_in_a_nonlinear_preconditioner_is_refused():
    with pytest.raises(ValueError, match="needs a symmetric matrix"):
        error("newton", {"npc_snes_type": "newtonls", "npc_pc_type": "cholesky"})


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "icc"},
        {"ksp_type": "fgmres", "pc_type": "mg", "mg_levels_esteig_ksp_type": "cg"},
        {"pc_type": "lu", "sub_pc_type": "cholesky"},
    ],
)
def test_symmetric_solvers_that_cannot_change_the_answer_stay(options, command_line):
    command_line["o_mass_ksp_type"] = "cg"  # another problem's
    assert error("linear", options | {"ksp_rtol": 1e-12}) < 1e-9


STRICT = {"ksp_error_if_not_converged": True, "snes_error_if_not_converged": None}


@pytest.mark.parametrize("kind", ["linear", "newton"])
def test_strict_options_leave_the_fall_back_and_our_errors(kind, monkeypatch):
    monkeypatch.setattr(linear, "DIRECT_UP_TO", {2: 0})
    problem, exact = made(kind, STRICT | {"ksp_max_it": 5}, wind=1e4)
    assert m.nodal_error(problem.solve(), exact) < 1e-9
    ksp = problem.solver if kind == "linear" else problem.solver.getKSP()
    assert ksp.getPC().getType() == "lu"
    assert ksp.getErrorIfNotConverged() and problem.solver.getErrorIfNotConverged()
    with pytest.raises(RuntimeError, match="linear solver failed with DIVERGED_MAX_IT"):
        error(kind, STRICT | {"pc_type": "none", "ksp_max_it": 2})


@pytest.mark.parametrize("kind", ["linear", "newton", "eigen"])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "no_such_name"},
        {"pc_type": "bjacobi", "sub_pc_type": "no_such_name"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "no_such_name"},
    ],
    ids=["outer", "inner", "package"],
)
def test_errors_of_petsc_become_ours(options, kind):
    with pytest.raises(RuntimeError, match=r"failed: .*no_such_name") as caught:
        error(kind, options)
    assert type(caught.value) is RuntimeError and caught.value.__cause__ is not None


@pytest.mark.parametrize("kind", ["linear", "newton", "eigen"])
def test_an_error_in_a_monitor_comes_through(kind):
    problem = made(kind, {"ksp_type": "gmres"})[0]
    problem.solver.setMonitor(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        problem.solve(*[1] * (kind == "eigen"))


@pytest.mark.parametrize("kind", ["linear", "newton"])
def test_the_solvers_hooks_close_no_cycle(kind):
    problem = made(kind, {"pc_type": "mg"})[0]
    problem.solve()
    gc.disable()
    try:
        system = weakref.ref(problem._system)
        del problem
        assert system() is None or domains.COMM.size > 1  # there petsc4py defers destruction
    finally:
        gc.enable()


@pytest.mark.parametrize("method", ["bcgs", "bcgsl", "bicg", "cgs", "tfqmr"])
@pytest.mark.parametrize("condition", ["dolfinx", "weak", "nodal"])
@pytest.mark.parametrize("newton", [False, True])
def test_bicg_methods_on_a_problem_that_boundary_values_drive(method, condition, newton):
    msh = mesh.create_unit_square(domains.COMM, 8, 8)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact, facets = 1 + x[0] - 2 * x[1], domains.exterior(msh)
    bc = m.strong_bc(exact, facets, V)
    if condition != "dolfinx":
        bc = pefem.dirichletbc(exact, facets, V, enforce=condition)
    options = {"ksp_type": method, "pc_type": "jacobi", "ksp_rtol": 1e-11}
    shared = {"boundary": m.flat(msh), "bcs": [bc], "petsc_options": options}
    F = inner(grad(u), grad(v)) * dx
    if newton:
        problem = pefem.NonlinearProblem(F, u, petsc_options_prefix="o_", **shared)
    else:
        problem = pefem.LinearProblem(
            ufl.derivative(F, u), None, petsc_options_prefix="o_", **shared
        )
    assert m.nodal_error(problem.solve(), exact) < 1e-8
    assert not (problem.solver.getKSP() if newton else problem.solver).getInitialGuessNonzero()


WITH_A_CACHE = """
import sys
import domains, manufactured as m, test_solvers
options = {"jit_options": {"cache_dir": sys.argv[1]}, "petsc_options": m.MULTIGRID}
test_solvers.scalar(domains.disk(0.5), 1, **options).solve()
"""


@pytest.mark.serial
def test_the_kernels_are_built_in_the_cache_dir_alone(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "default")}
    command = [sys.executable, "-c", WITH_A_CACHE, str(tmp_path / "given")]
    subprocess.run(command, env=environment, cwd=Path(__file__).parent, check=True)
    assert {path.parent.name for path in tmp_path.rglob("*.so")} == {"given"}
    assert len(list(tmp_path.rglob("libpefem_*.so"))) == 1
