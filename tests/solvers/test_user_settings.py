"""What a user sets on a solver wins, by option or on the PETSc object."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.flows import Flow
from tests.support.iterating import Transport


@pytest.fixture(autouse=True)
def forced(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)


def poisson(coefficient=1.0):
    """The forms of a problem with the solution 1 − r², its other arguments, and that solution."""
    boundary = iterating.round_domain(2, 0.1)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    forms = coefficient * inner(grad(u), grad(v)) * dx, inner(4.0, v) * dx
    return forms, (boundary, [pefem.dirichletbc(0.0, boundary.outer_facets, V)]), 1 - ufl.dot(x, x)


def test_the_hooks_of_the_ksp_are_the_users():
    forms, given, exact = poisson()
    problem, calls = m.problem(*forms, *given), []
    problem.solver.setPreSolve(lambda *_: calls.append("before"))
    problem.solver.setPostSolve(lambda *_: calls.append("after"))
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert calls == ["before", "after"]


def test_eisenstat_and_walker_set_the_tolerances():
    (a, L), (boundary, bcs), _ = poisson()
    v, u = a.arguments()[0], fem.Function(bcs[0].function_space)
    problem = pefem.NonlinearProblem(
        inner((1 + u * u) * grad(u), grad(v)) * dx - L,
        u,
        boundary=boundary,
        bcs=bcs,
        petsc_options_prefix="ew_",
        petsc_options={"snes_ksp_ew": None, "snes_ksp_ew_rtol0": 0.25},
    )
    tolerances = []
    problem.solver.getKSP().setMonitor(lambda ksp, *_: tolerances.append(ksp.rtol))
    problem.solve()
    assert tolerances[0] == 0.25 and min(tolerances) < 1e-2
    # By Kirchhoff's transform, u + u³ / 3 = 1 − r².
    assert pefem.integrate((u + u**3 / 3) * dx, boundary) == pytest.approx(np.pi / 2, rel=1e-4)


def test_settings_on_the_object_outlast_a_fall_back():
    transport = Transport(advection=1e5)
    transport.problem.solver.setType("fgmres")
    transport.problem.solver.setTolerances(rtol=1e-11, atol=1e-40)
    transport.solve()
    assert transport.method == ("fgmres", "lu")
    assert transport.problem.solver.getTolerances()[:2] == (1e-11, 1e-40)


@pytest.mark.parametrize("options", [None, m.DIRECT], ids=str)
def test_the_package_of_lu_can_be_set_on_the_object(options):
    forms, given, exact = poisson()
    problem = m.problem(*forms, *given, petsc_options=options)
    pc = problem.solver.getPC()
    pc.setType("lu")
    pc.setFactorSolverType("superlu_dist")
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert pc.getFactorSolverType() == pc.getFactorMatrix().getType() == "superlu_dist"


def test_options_for_a_block_of_a_flow_reach_it():
    options = {"field0_mg_levels_ksp_max_it": 3}
    usual, smoothed = Flow(), Flow(petsc_options=options)
    assert smoothed.errors() == pytest.approx(usual.errors(), rel=1e-3)
    assert smoothed.ksp.getIterationNumber() < usual.ksp.getIterationNumber()


def test_a_coefficient_may_be_set_after_the_problem_is_made():
    k = m.constant(iterating.round_domain(2, 0.1).mesh, 0)
    forms, given, exact = poisson(k)
    problem = m.problem(*forms, *given)
    k.value = 1
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert iterating.method(problem.solver) == ("gmres", "mg")


@pytest.mark.parametrize("kind", ["baij", "mpiaij"])
def test_multigrid_takes_other_kinds_of_matrices(kind):
    forms, given, exact = poisson()
    problem = m.problem(*forms, *given, kind=kind)
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert iterating.method(problem.solver) == ("gmres", "mg")


@pytest.mark.parametrize("options", [None, m.DIRECT], ids=str)
def test_a_solve_may_overwrite_its_right_hand_side(options):
    forms, (boundary, bcs), exact = poisson()
    a, L = pefem.form(forms, boundary=boundary)
    A, uh = petsc.assemble_matrix(a, bcs), fem.Function(bcs[0].function_space)
    A.assemble()
    b = petsc.assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    petsc.create_solver(A, petsc_options=options).solve(b, b)
    b.copy(uh.x.petsc_vec)
    uh.x.scatter_forward()
    assert m.nodal_error(uh, exact) < 1e-10


def test_the_solution_vector_has_its_ghosts():
    forms, given, _ = poisson()
    problem = m.problem(*forms, *given)
    uh = problem.solve()
    with problem.x.localForm() as local:
        assert m.largest(local.array_r - uh.x.array) < 1e-14


def test_a_setting_counts_even_if_it_is_the_present_value():
    forms, given, exact = poisson()
    problem = m.problem(*forms, *given)
    problem.solver.setType("gmres")
    problem.solver.getPC().setType("lu")
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert iterating.method(problem.solver) == ("gmres", "lu")


@pytest.mark.parametrize("name", ["lu", "gamg"])
def test_multigrid_can_be_replaced_in_a_solver_for_a_matrix(name):
    forms, (boundary, bcs), _ = poisson()
    A = petsc.assemble_matrix(pefem.form(forms[0], boundary=boundary, bcs=bcs), bcs)
    A.assemble()
    expected = iterating.random_vector(A.createVecRight(), 0)
    solver, x = petsc.create_solver(A), expected.duplicate()
    solver.getPC().setType(name)
    solver.solve(A @ expected, x)
    assert (x - expected).norm() < 1e-9 * expected.norm()


def test_a_preconditioning_matrix_can_be_set_on_the_object():
    forms, given, exact = poisson()
    problem = m.problem(*forms, *given, petsc_options={"pc_type": "lu"})
    P = problem.assemble_matrix().copy()
    P.shift(1e-3)
    problem.solver.setOperators(problem.A, P)
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert problem.solver.getOperators()[1] == P and problem.solver.getIterationNumber() > 1
