"""What a user sets for the eigensolver wins, and no setting gives wrong values in silence."""

import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import defaults
from pefem_dolfinx._solvers.eigen import krylov
from tests.support.manufactured import constant, drum
from tests.support.meshes import domains


def membrane(density=1.0, fixed=True, potential=0.0, **options):
    boundary = domains.disk(0.25).boundary
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return pefem.EigenProblem(
        (inner(grad(u), grad(v)) + constant(V.mesh, potential) * inner(u, v)) * dx,
        constant(V.mesh, density) * inner(u, v) * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)] * fixed,
        petsc_options_prefix="set_",
        petsc_options=options,
    )


def test_settings_on_the_object_outlast_solves():
    problem = membrane(eps_tol=1e-10, eps_target=0.0)
    eps = problem.solver
    ksp = eps.getST().getKSP()
    eps.setTarget(30.0)
    eps.setTolerances(1e-8, 77)
    eps.setDimensions(3, 60)
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-8)
    ksp.getPC().setType("redundant")
    for n in (3, 1):
        assert problem.solve(n)[0] == pytest.approx(drum(6)[-n:], rel=1e-4)
        assert eps is problem.solver and eps.getTarget() == 30 and eps.getTolerances() == (1e-8, 77)
        assert eps.getDimensions()[:2] == (3, 60)
        assert (ksp.getType(), ksp.rtol, ksp.getPC().getType()) == ("gmres", 1e-8, "redundant")
    eps.setTarget(0.0)
    assert problem.solve(1)[0] == pytest.approx(drum(1), rel=1e-4)


@pytest.mark.serial
def test_a_package_set_on_the_object():
    problem = membrane()
    pc = problem.solver.getST().getKSP().getPC()
    pc.setType("lu")
    pc.setFactorSolverType("petsc")
    for n in (1, 3):
        assert problem.solve(n)[0] == pytest.approx(drum(n), rel=1e-4)
        assert pc.getFactorSolverType() == "petsc"


@pytest.mark.parametrize(
    "options",
    [
        {"st_pc_type": "gamg"},
        {"st_pc_type": "bjacobi"},
        {"eps_type": "gd", "st_pc_type": "bjacobi", "eps_tol": 1e-10},
        {"eps_type": "gd", "st_pc_type": "bjacobi", "eps_tol": 1e-11},  # its spare pairs drift
        {"eps_type": "arnoldi"},
        {"eps_type": "jd"},
        {"st_shift": 10.0},
        {"eps_nev": 2, "eps_mpd": 12},
    ],
    ids=str,
)
def test_other_solvers_give_the_same_values(options):
    assert membrane(**options).solve(3)[0] == pytest.approx(membrane().solve(3)[0], rel=1e-7)


@pytest.mark.parametrize("name", ["power", "subspace"])
def test_solvers_that_stall_on_double_values_are_replaced(name, caplog):
    problem = membrane(eps_type=name)
    for n in (3, 1):
        assert problem.solve(n)[0] == pytest.approx(drum(n), rel=1e-4)
    assert caplog.text.count(f"{name} stalls") == (domains.COMM.rank == 0)


@pytest.mark.parametrize("inexact", [{"st_ksp_type": "preonly"}, {"st_ksp_rtol": 1e-2}], ids=str)
def test_an_inexact_inverse_is_refused(inexact):
    with pytest.raises(RuntimeError, match=r"backward error.*st_ksp_type|found . of 3"):
        membrane(st_pc_type="bjacobi", **inexact).solve(3)


def test_too_few_iterations_are_reported():
    with pytest.raises(RuntimeError, match="eps_max_it"):
        membrane(eps_max_it=1, eps_ncv=12).solve(10)


def test_a_zero_mass_is_refused():
    with pytest.raises(ValueError, match="mass matrix is zero"):
        membrane(density=0.0).solve(1)


@pytest.mark.parametrize("potential", [0, -1000])
def test_a_deflation_space_leaves_out_its_values(potential):
    problem = membrane(fixed=False, potential=potential)
    expected = problem.solve(3)[0][1:]
    constant = problem.A.createVecRight()
    constant.set(1.0)
    problem.solver.setDeflationSpace(constant)
    assert problem.solve(2)[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.serial
def test_mumps_gets_more_working_space(monkeypatch):
    """Without extra space, the pivoting for a shift high in the spectrum exhausts MUMPS's."""
    raised = []

    def noted(*arguments):
        raised.append(defaults.more_workspace(*arguments))
        return raised[-1]

    options = {"eps_target": 800.0, "st_mat_mumps_cntl_1": 1.0}
    expected = membrane(**options).solve(2)[0]
    monkeypatch.setattr(defaults, "_MUMPS_EXTRA_MEMORY", 1)
    monkeypatch.setattr(krylov, "more_workspace", noted)
    assert membrane(**options).solve(2)[0] == pytest.approx(expected, rel=1e-9)
    assert raised and all(raised)
