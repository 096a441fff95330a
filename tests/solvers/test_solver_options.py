"""Options that need symmetry, strict options, BiCG's breakdown, and errors inside PETSc."""

import gc
import os
import subprocess
import sys
import weakref

from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import costs
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.paths import ROOT


def made(kind, options, advection=0.0):
    """A problem whose solution is quadratic, and that solution."""
    boundary = domains.disk(0.25).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact, advection = ufl.as_vector([x[0] * x[1], x[0]]), m.constant(V.mesh, advection)
    a = (inner(grad(u), grad(v)) + advection * inner(u.dx(0), v)) * dx
    L = advection * inner(exact.dx(0), v) * dx
    shared = {"boundary": boundary, "bcs": [pefem.dirichletbc(exact, domains.exterior(V.mesh), V)]}
    shared["petsc_options_prefix"] = "o_"
    if kind == "eigen":
        options = {f"st_{key}": value for key, value in options.items()}
        return pefem.EigenProblem(a, inner(u, v) * dx, petsc_options=options, **shared), exact
    if kind == "linear":
        return pefem.LinearProblem(a, L, petsc_options=options, **shared), exact
    w = fem.Function(V)
    return pefem.NonlinearProblem(ufl.action(a, w) - L, w, petsc_options=options, **shared), exact


def error(kind, options, advection=0.0):
    problem, exact = made(kind, options, advection)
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


def solution(kind, options):
    problem = made(kind, options)[0]
    return problem.solve(1)[0] if kind == "eigen" else problem.solve().x.array


def lines(caplog):
    """What has been logged on any rank."""
    return domains.COMM.allreduce(caplog.messages)


SYMMETRIC = {
    "cg": {"ksp_type": "cg"},
    "cholmod": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
    "icc": {"ksp_type": "cg", "pc_type": "icc", "pc_factor_levels": 1, "ksp_norm_type": "natural"},
    "capitals": {"KSP_Type": "CG", "PC_TYPE": "Cholesky", "ksp_cg_single_reduction": None},
    "true norm": {
        "ksp_type": "minres",
        "pc_type": "jacobi",
        "ksp_norm_type": "unpreconditioned",
        "ksp_pc_side": "left",
    },
    "asm": {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "icc"},
    "composite": {"pc_type": "composite", "pc_composite_pcs": "cholesky"},
    "telescope": {"ksp_type": "preonly", "pc_type": "telescope", "telescope_pc_type": "cholesky"},
    "gamg": {"ksp_type": "pipecg", "pc_type": "gamg", "mg_coarse_sub_pc_type": "cholesky"},
    "in gmres": {"ksp_type": "gmres", "pc_type": "ksp", "ksp_ksp_type": "cg", "ksp_ksp_rtol": 0.1},
    "in the default": {"pc_type": "ksp", "ksp_ksp_type": "minres", "ksp_ksp_rtol": 0.1},
    "in fgmres": {"ksp_type": "fgmres", "pc_type": "ksp", "ksp_ksp_type": "cg"},
    "split": {
        "ksp_type": "minres",
        "ksp_norm_type": "preconditioned",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_block_size": 2,
        "fieldsplit_0_pc_type": "icc",
        "fieldsplit_1_pc_type": "asm",
        "fieldsplit_1_sub_ksp_type": "cg",
        "fieldsplit_1_sub_ksp_max_it": 2,
    },
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["linear", "newton", "eigen"])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetric_solvers_are_replaced(name, kind, command_line, caplog):
    options, by_lu = SYMMETRIC[name] | {"ksp_rtol": 1e-12}, solution(kind, {})
    given = dict(options)
    assert solution(kind, given) == pytest.approx(by_lu, abs=1e-8)
    assert given == options and len(lines(caplog)) == 1

    for key, value in options.items():
        command_line[f"o_{'st_' * (kind == 'eigen')}{key}"] = value
    before = command_line.getAll()
    assert solution(kind, {}) == pytest.approx(by_lu, abs=1e-8)
    assert command_line.getAll() == before and len(lines(caplog)) == 2


def test_the_logged_line_names_the_options(caplog):
    made("linear", SYMMETRIC["cg"] | SYMMETRIC["cholmod"])
    assert lines(caplog) == [
        "o_: PE-FEM matrices are not symmetric, so the options change: ksp_type cg -> gmres, "
        "pc_factor_mat_solver_type left out, pc_type cholesky -> lu."
    ]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("newton", {"npc_snes_type": "newtonls", "npc_pc_type": "cholesky", "npc_ksp_type": "cg"}),
        ("linear", {"pc_type": "mg", "mg_coarse_pc_type": "cholesky"}),
        ("linear", {"pc_type": "mg", "mg_levels_ksp_type": "cg", "mg_levels_ksp_max_it": 2}),
    ],
)
def test_symmetric_solvers_inside_newton_and_our_multigrid(kind, options, caplog):
    assert solution(kind, options) == pytest.approx(solution(kind, {}), abs=1e-9)
    assert len(lines(caplog)) == 1


@pytest.mark.parametrize("inner_solver", ["preonly", "cg"])
def test_minres_with_a_block_preconditioner_for_stokes(inner_solver):
    boundary = domains.disk(0.25).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2, (2,)))
    W = ufl.MixedFunctionSpace(V, fem.functionspace(V.mesh, ("Lagrange", 1)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    P = ufl.extract_blocks((inner(grad(u), grad(v)) + inner(p, q)) * dx)
    left = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 0.5)
    bcs = [pefem.dirichletbc(lambda x: (1 - x[1] ** 2, x[0] * x[1]), left, V)]
    options = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-12,
        "ksp_max_it": 400,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_0_ksp_type": inner_solver,
        "fieldsplit_0_pc_type": "gamg",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "jacobi",
    }
    forms = ufl.extract_blocks(a), [None, None]
    shared = {"boundary": boundary, "bcs": bcs, "petsc_options_prefix": "o_"}
    by_lu = pefem.LinearProblem(*forms, kind="mpi", **shared).solve()
    found = pefem.LinearProblem(*forms, P=P, kind="nest", petsc_options=options, **shared).solve()
    for field, expected in zip(found, by_lu, strict=True):
        assert field.x.array == pytest.approx(expected.x.array, abs=1e-7)


def test_gmres_for_cg_restarts_only_if_asked():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
    steps = []
    for restart in ({}, {"ksp_gmres_restart": 1000}, {"ksp_gmres_restart": 30}):
        problem = made("linear", options | restart)[0]
        problem.solve()
        steps.append(problem.solver.getIterationNumber())
    assert steps[0] == steps[1] < steps[2]


def test_options_that_cannot_change_the_answer_stay(command_line, caplog):
    command_line["o_mass_ksp_type"] = "cg"  # another problem's
    assert error("linear", {"pc_type": "mg", "mg_levels_esteig_ksp_type": "cg"}) < 1e-9
    assert not lines(caplog)


def test_an_inner_solver_chosen_afterwards_needs_an_outer_iteration(command_line):
    options = {"pc_type": "bjacobi", "ksp_rtol": 1e-12}
    corrected, exact = made("linear", options | {"ksp_type": "gmres"})
    uncorrected = made("linear", options | {"ksp_type": "preonly"})[0]
    command_line["o_sub_pc_type"] = "icc"
    assert m.nodal_error(corrected.solve(), exact) < 1e-9
    with pytest.raises(ValueError, match="needs a symmetric matrix"):
        uncorrected.solve()


STRICT = {"ksp_error_if_not_converged": True, "snes_error_if_not_converged": None}


@pytest.mark.parametrize("kind", ["linear", "newton"])
def test_strict_options_leave_the_fall_back_and_our_errors(kind, monkeypatch):
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {2: 0})
    problem, exact = made(kind, STRICT | {"ksp_max_it": 5}, advection=1e4)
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
from tests.support import iterating, manufactured as m
from tests.support.meshes import domains
options = {"jit_options": {"cache_dir": sys.argv[1]}, "petsc_options": m.MULTIGRID}
iterating.scalar(domains.disk(0.5), 1, **options).solve()
"""


@pytest.mark.serial
def test_the_kernels_are_built_in_the_cache_dir_alone(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "default")}
    command = [sys.executable, "-c", WITH_A_CACHE, str(tmp_path / "given")]
    subprocess.run(command, env=environment, cwd=ROOT, check=True)
    assert {path.parent.name for path in tmp_path.rglob("*.so")} == {"given"}
    assert len(list(tmp_path.rglob("libpefem_*.so"))) == 1
