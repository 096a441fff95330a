"""The default eigensolver for large problems, against shift-and-invert and exact values."""

from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import jn_zeros, jnp_zeros
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._problems import eigen
from pefem_dolfinx._solvers import costs
from pefem_dolfinx._solvers.eigen import solver
from pefem_dolfinx._solvers.eigen.davidson import Davidson
from pefem_dolfinx._solvers.eigen.krylov import Krylov
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.manufactured import drum
from tests.support.meshes import domains

LU = {"st_pc_type": "lu"}
STEPS = 40  # for each pair


@pytest.fixture(autouse=True)
def runs(monkeypatch, caplog):
    """For each start of Davidson's method, its iterations, or None if it has stalled."""
    iterating.force(monkeypatch, caplog)
    monkeypatch.setattr(costs, "factorising", lambda _: 1e6)
    monkeypatch.setattr(Krylov, "spare", 0)  # so that both take the Ritz step on the same modes
    found, start = [], Davidson.start

    def counted(self, n):
        found.append(None)
        pairs = start(self, n)
        found[-1] = self._shared.eps.getIterationNumber()
        return pairs

    monkeypatch.setattr(Davidson, "start", counted)
    yield found
    assert None in found or iterating.changes(caplog) == []


class Body:
    """A membrane or an elastic solid. Its eigenvalues are multiples of ``unit``."""

    def __init__(
        self, dim=2, constrained="fixed", elastic=False, units=(1, 1, 1), potential=0, options=None
    ):
        stiffness, density, radius = units
        self.unit = stiffness / density / radius**2
        self.boundary = boundary = iterating.round_domain(dim, 0.2 if dim == 2 else 0.4, radius)
        msh = boundary.mesh
        V = fem.functionspace(msh, ("Lagrange", 5 - dim, (dim,) if elastic else None))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.stiffness, self.density = m.constant(msh, stiffness), m.constant(msh, density)
        mass = self.density * inner(u, v) * dx
        a = self.stiffness * inner(m.stress(u) if elastic else grad(u), grad(v)) * dx
        a += m.constant(msh, potential * self.unit) * mass
        make = {"fixed": [pefem.dirichletbc], "slip": [pefem.slipbc], "free": []}[constrained]
        self.problem = pefem.EigenProblem(
            a,
            mass,
            boundary=boundary,
            bcs=[bc(0.0, domains.exterior(msh), V) for bc in make],
            petsc_options_prefix="body_",
            petsc_options=options,
        )

    def values(self, n):
        return self.problem.solve(n)[0] / self.unit


def vector(problem, function):
    x = problem.A.createVecRight()
    x.array_w[:] = function.x.array[: x.getLocalSize()]
    return x


def as_good_as_lu(runs, n, rigid=0, **case):
    """Check the values against those from LU, and the functions against the matrices."""
    # The Ritz step would move the pairs away from the matrices', by the discretisation error.
    with mock.patch.object(eigen, "hermitian_forms", return_value=None):
        body = Body(**case)
        values, functions = body.problem.solve(n)
        assert len(runs) == 1 and runs[0] is not None and runs[0] <= STEPS * n
        values, expected = values / body.unit, Body(**case, options=LU).values(n)
    assert len(runs) == 1
    assert values.real == pytest.approx(expected.real, rel=1e-7, abs=1e-7)

    A, M = body.problem.A, body.problem.M
    X = [vector(body.problem, f) for f in functions]
    gram = np.array([[(M @ x).dot(y) for x in X] for y in X])
    assert np.abs(gram.diagonal()) == pytest.approx(1)
    assert np.linalg.svd(gram)[1].min() > 1e-3, "no mode comes twice"
    assert (np.linalg.svd(gram[:rigid, :rigid])[1] > 0.2).all(), "nor do rigid ones look alike"
    limit = 1e-3 * np.abs(values).max()  # a double value may be split into a complex pair
    for value, x in zip(values, X, strict=True):
        residual, inertia = A @ x, M @ x
        residual.axpy(-value * body.unit, inertia)
        assert residual.norm() < limit * body.unit * inertia.norm()

    # On a mesh as coarse as the ball's, the Ritz step does not square the solver's error.
    body = Body(**case, options={"eps_tol": 1e-7} if case.get("dim") == 3 else None)
    values, (*_, f) = body.problem.solve(n)
    assert len(runs) == 2 and runs[1] is not None and runs[1] <= STEPS * n
    values, expected = values / body.unit, Body(**case, options=LU).values(n)
    assert values == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert pefem.integrate(body.density * inner(f, f) * dx, body.boundary) == pytest.approx(1)
    return values


@pytest.mark.parametrize("n", [1, 2, 6, 15])
def test_a_drum_also_where_n_splits_a_pair(n, runs):
    assert as_good_as_lu(runs, n) == pytest.approx(drum(n), rel=1e-3)


def test_a_free_membrane_has_one_constant_mode(runs):
    first, second = (jnp_zeros(order, 1)[0] ** 2 for order in (1, 2))
    values = as_good_as_lu(runs, 5, constrained="free")
    assert values == pytest.approx([0, first, first, second, second], rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("n", [2, 6, 9])
def test_the_clusters_of_a_ball(n, runs):
    zeros = np.repeat([np.pi, 4.493409, 5.763459], [1, 3, 5])  # of the spherical Bessel functions
    assert as_good_as_lu(runs, n, dim=3) == pytest.approx(zeros[:n] ** 2, rel=0.05)


def test_a_clamped_disk_has_its_torsional_mode(runs):
    values = as_good_as_lu(runs, 4, elastic=True)
    assert values[2] == pytest.approx(jn_zeros(1, 1)[0] ** 2, rel=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("dim", "constrained", "rigid"),
    [(2, "free", 3), (2, "slip", 1), (3, "free", 6), (3, "fixed", 0)],
)
def test_rigid_modes_come_first(dim, constrained, rigid, runs):
    values = as_good_as_lu(runs, rigid + 3, rigid, dim=dim, constrained=constrained, elastic=True)
    assert np.abs(values[:rigid]).max(initial=0) < 1e-7 and values[rigid].real > 1


def test_fewer_values_than_rigid_modes(runs):
    assert np.abs(Body(constrained="free", elastic=True).values(2)).max() < 1e-7
    assert runs[0] is not None


UNITS = {"steel": (2e11, 7850, 1e-3), "mantle": (1e11, 4e3, 6e6), "electron": (6e-39, 1, 1e-9)}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(("constrained", "elastic"), [("fixed", False), ("free", True)])
def test_any_units(constrained, elastic, units, runs):
    expected = Body(constrained=constrained, elastic=elastic, options=LU).values(6)
    values = as_good_as_lu(runs, 6, constrained=constrained, elastic=elastic, units=UNITS[units])
    assert values == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_a_second_solve_follows_the_data_and_n(runs):
    body = Body()
    first = body.values(3)
    body.stiffness.value, body.density.value = 6, 2
    assert body.values(6) == pytest.approx(3 * drum(6), rel=1e-4)
    assert body.values(1) == pytest.approx(3 * first[:1], rel=1e-8)
    assert len(runs) == 3 and None not in runs


def test_the_solver_object_has_the_pairs_and_takes_settings(runs):
    body = Body(options={"eps_tol": 1e-9})
    eps = body.problem.solver
    values = body.values(3)
    assert eps is body.problem.solver and eps.getType() == "gd" and eps.getConverged() >= 3
    assert sorted(eps.getEigenvalue(i).real for i in range(3)) == pytest.approx(values, rel=1e-5)
    x = body.problem.A.createVecRight()
    value = eps.getEigenpair(0, x)
    assert x.norm() == pytest.approx(1) and eps.computeError(0) < 1e-8
    assert (body.problem.A @ x - value.real * (body.problem.M @ x)).norm() < 1e-8
    eps.setTarget(31)
    assert body.values(1) == pytest.approx(drum(6)[5], rel=1e-4)
    assert len(runs) == 1 and eps.getType() == "krylovschur" and eps.getTolerances()[0] == 1e-9
    assert eps.getST().getKSP().getPC().getType() == "lu" and eps.computeError(0) < 1e-8


def test_many_values_after_few_go_to_lu(runs):
    body, expected = Body(), Body(options=LU).values(30)
    assert body.values(3) == pytest.approx(expected[:3], rel=1e-8)
    assert body.values(30) == pytest.approx(expected, rel=1e-8)
    assert body.values(3) == pytest.approx(expected[:3], rel=1e-8)
    assert len(runs) == 2 and None not in runs


@pytest.mark.parametrize(
    ("options", "index"), [({"eps_target": 31}, 5), ({"eps_ncv": 30}, 0), (LU, 0)], ids=str
)
def test_options_for_a_method_go_to_lu(options, index, runs):
    body = Body(options=options)
    assert body.values(1)[0] == pytest.approx(drum(6)[index], rel=1e-4)
    assert runs == [] and body.problem.solver.getType() == "krylovschur"


def test_a_negative_potential_goes_to_lu(runs):
    assert Body(potential=-200).values(3) == pytest.approx(drum(3) - 200, abs=1e-3)
    assert runs == []


def test_a_positive_potential_shifts_the_values(runs):
    assert as_good_as_lu(runs, 3, potential=20) == pytest.approx(drum(3) + 20, rel=1e-5)


@iterating.needs_complex
def test_damping_gives_complex_values(runs):
    body = Body()
    body.stiffness.value = 1 + 0.1j
    assert body.values(3) == pytest.approx((1 + 0.1j) * drum(3), rel=1e-5)
    assert len(runs) == 1 and runs[0] is not None


def test_a_stall_falls_back_and_says_so(runs, caplog, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 1)
    assert Body().values(3) == pytest.approx(drum(3), rel=1e-5)
    assert runs == [None] and iterating.changes(caplog) == [("WARNING", "falling back to LU.")]
