"""When the default solver changes its method, and the work that it spares repeated solves."""

import re

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._kernels.sweep import GaussSeidelSweep
from pefem_dolfinx._solvers import costs
from pefem_dolfinx._solvers.reuse.initial_guess import History
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.flows import Flow
from tests.support.iterating import SEEDS, Transport, noise
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

MULTIGRID = ("gmres", "mg")
TO_ILU = ("INFO", "smoothing by ILU.")
FALLS_BACK = ("WARNING", "falling back to LU.")
TO_LU = ("INFO", "changing to LU.")


@pytest.fixture(autouse=True)
def forced(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)


@pytest.fixture
def no_room_for_lu(monkeypatch):
    monkeypatch.setattr(costs, "LU_FITS", {2: 0, 3: 0})


def longest_stall(caplog):
    counts = re.findall(r"stalled after (\d+) iterations", caplog.text)
    return COMM.allreduce(max(map(int, counts), default=0), MPI.MAX)


def test_a_guess_allows_for_a_matrix_that_the_user_has_changed():
    transport = Transport()
    for _ in range(3):
        before = transport.problem.solve().x.array.copy()
    transport.problem.A.scale(1 + 1e-5)
    after = transport.problem.solve(assemble=False).x.array
    assert m.largest(after * (1 + 1e-5) - before) < 1e-10


def test_petscs_diagonal_scaling_leaves_the_matrix_as_it_was():
    transport = Transport(advection=10, ksp_diagonal_scale=True)
    for _ in range(2):
        transport.solve()


def test_tolerances_on_the_solver_outlast_its_changes(caplog):
    transport = Transport()
    transport.problem.solver.setTolerances(rtol=1e-11, max_it=77)
    for step in range(40):
        transport.c.value = max(step - 36, 0)
        transport.solve_for_noise(step)
    rtol, _, _, max_it = transport.problem.solver.getTolerances()
    assert iterating.changes(caplog) == [TO_LU] and transport.method == MULTIGRID
    assert (rtol, max_it) == (1e-11, 77)


def test_mild_convection_keeps_the_sweep(caplog):
    transport = Transport(advection=10)
    assert transport.solve() <= 30
    assert iterating.changes(caplog) == [] and transport.smoother == "python"


SPEEDS = [50, 52, 54, 56, 60, 70, 90, 150, 300, 1000]  # from where the sweep begins to diverge


@pytest.mark.quick
@pytest.mark.parametrize("advection", SPEEDS)
def test_any_advection_gives_the_solution_of_lu(advection):
    transport = Transport(advection)
    assert transport.method == MULTIGRID
    transport.solve(tolerance=1e-8)


@pytest.mark.parametrize("advection", SPEEDS)
def test_a_stall_is_noticed_in_tens_of_iterations(advection, caplog):
    problem = Transport(advection).problem
    problem.solve()
    assert problem.solver.getIterationNumber() > 0 and longest_stall(caplog) <= 60


def test_strong_convection_gets_ilu_and_keeps_it(caplog):
    transport = Transport(advection=100)
    assert transport.solve() <= 60
    transport.w.value = [-60, 90]
    assert transport.solve() <= 60
    assert iterating.changes(caplog) == [TO_ILU]
    assert transport.method == MULTIGRID and transport.smoother == "bjacobi"


def test_where_ilu_stalls_too_lu_follows(caplog):
    transport = Transport(advection=1e5)
    transport.solve()
    transport.w.value = [0, 1e5]
    assert transport.solve() <= 3 and transport.method[1] == "lu"
    assert iterating.changes(caplog) == [TO_ILU, FALLS_BACK] and longest_stall(caplog) <= 60


def test_where_lu_is_cheap_it_follows_at_once(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog, above=1000)
    transport = Transport(advection=1e5)
    assert transport.method == MULTIGRID
    transport.solve()
    assert iterating.changes(caplog) == [FALLS_BACK] and longest_stall(caplog) <= 60


def test_a_method_that_reports_every_second_iteration_is_watched_too():
    slow = {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_richardson_scale": 0.005}
    assert Transport(ksp_type="bcgsl", **slow).solve(1e-8) > 0


def test_the_users_smoother_is_not_replaced_by_ilu(caplog):
    Transport(advection=1e5, mg_levels_pc_type="sor").solve()
    assert iterating.changes(caplog) == [FALLS_BACK]


def test_the_users_multigrid_is_neither_cut_short_nor_replaced(caplog):
    transport = Transport(advection=1e5, pc_type="mg", ksp_max_it=80)
    with pytest.raises(RuntimeError, match="linear solver failed"):
        transport.solve()
    assert iterating.changes(caplog) == [] and transport.method == MULTIGRID


def test_a_fast_flow_gets_ilu(caplog):
    flow, direct = Flow(reynolds=100), Flow(reynolds=100, petsc_options=m.DIRECT)
    for density in (10, 40, 100):
        flow.density.value = direct.density.value = density
        assert flow.errors() == pytest.approx(direct.errors(), rel=0.05)
    assert iterating.changes(caplog) == [TO_ILU] and flow.has_blocks()


@pytest.mark.usefixtures("no_room_for_lu")
@pytest.mark.parametrize("growth", [1, 1.01], ids=["one matrix", "changing matrices"])
def test_earlier_solutions_cut_the_iterations_of_a_time_loop(growth, caplog):
    heat, counts = Transport(capacity=100), []
    for step in range(25):  # more than the history holds
        heat.c.value *= growth
        heat.g.value = np.sin(0.02 * step)
        heat.f.x.array[:] = 1 + heat.c.value * heat.problem.u.x.array
        counts.append(heat.solve())
    assert max(counts[-10:]) <= 0.7 * counts[0]
    assert heat.method == MULTIGRID and iterating.changes(caplog) == []


@pytest.mark.usefixtures("no_room_for_lu")
def test_earlier_solutions_never_leave_a_stale_result(caplog):
    heat = Transport()
    first = heat.solve()
    assert heat.solve() <= 1 < first
    changes = [
        (heat.g.value, 1e-6),
        (heat.c.value, 50),
        (heat.g.value, 1e9),
        (heat.g.value, 0),  # a solution far smaller than the last
        (heat.f.x.array, 1 + 1e-6),
        (heat.k.x.array, 1 + 1e-5),
        (heat.k.x.array, 1e12),
        (heat.f.x.array, 0),
        (heat.f.x.array, 1e-20),
        (heat.k.x.array, 1),
        (heat.w.value, [3, -5]),
        (heat.g.value, -2),
    ]
    for array, value in changes:
        array[...] = value
        assert heat.solve() <= first + 5
    assert heat.method == MULTIGRID and iterating.changes(caplog) == []


@pytest.mark.usefixtures("no_room_for_lu")
@pytest.mark.parametrize(
    ("units", "kind", "wall"), [("mantle", "mixed", "no slip"), ("one", "nest", "outflow")]
)
def test_earlier_flows_serve_as_guesses(units, kind, wall, caplog):
    flow, direct = (Flow(units, kind, wall=wall, petsc_options=o) for o in (None, m.DIRECT))
    counts = []
    for speed, viscosity in [(1, 1), (2, 1), (-3, 1), (1, 5), (1e-3, 5)]:
        for each in (flow, direct):
            each.speed.value = speed * flow.units.speed
            each.mu.value = viscosity * flow.units.viscosity
        assert flow.errors() == pytest.approx(direct.errors(), rel=0.05)
        counts.append(flow.ksp.getIterationNumber())
    assert counts[2] < counts[0] / 4  # it is a combination of the first two
    assert flow.has_blocks() and iterating.changes(caplog) == []


def until_lu(heat):
    """How many solves multigrid makes."""
    for solves in range(30):
        heat.solve_for_noise(solves)
        if heat.method != MULTIGRID:
            return solves
    return None


def test_a_matrix_that_stays_gets_lu_until_it_changes_often(caplog):
    heat = Transport()
    assert until_lu(heat) >= 3
    for capacity in (0, 0, 0, 1, 1, 1, 2):  # each set of factors serves three solves
        heat.c.value = capacity
        assert heat.solve() <= 2 and heat.method[1] == "lu"
    for capacity in (3, 4):
        heat.c.value = capacity
        assert 2 < heat.solve_for_noise(100 + capacity) <= 30 and heat.method == MULTIGRID
    assert until_lu(heat) >= 2 and heat.method[1] == "lu"
    assert iterating.changes(caplog) == [TO_LU, TO_LU]


@pytest.mark.parametrize(
    ("units", "kind", "wall"), [("mantle", "mixed", "no slip"), ("one", "nest", "outflow")]
)
def test_a_flow_changes_to_lu_and_back(units, kind, wall, caplog, monkeypatch):
    monkeypatch.setattr(costs, "factorising", lambda system: 10)
    flow, direct = (Flow(units, kind, wall=wall, petsc_options=o) for o in (None, m.DIRECT))
    for viscosity, has_blocks in [(1, True)] * 3 + [(1, False), (2, True), (3, True)]:
        for each in (flow, direct):
            each.speed.value *= 1.5
            each.mu.value = viscosity * flow.units.viscosity
        assert flow.errors() == pytest.approx(direct.errors(), rel=0.05)
        assert flow.has_blocks() == has_blocks
    assert iterating.changes(caplog) == [TO_LU]


@pytest.mark.parametrize("options", [{"pc_type": "mg"}, {"ksp_type": "gmres"}], ids=str)
def test_the_users_method_stays_however_many_solves_it_makes(options):
    assert until_lu(Transport(**options)) is None


def nonlinear_diffusion(units, options):
    """The problem after its solve, and its error."""
    _, radius, temperature = units
    boundary = iterating.round_domain(2, 0.1, radius)
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", 4))
    u, v, (k, R, T) = fem.Function(V), ufl.TestFunction(V), (m.constant(msh, c) for c in units)
    exact = T * m.smooth(ufl.SpatialCoordinate(msh) / R)

    def flux(u):
        return k * (1 + (u / T) ** 2) * grad(u)

    problem = pefem.NonlinearProblem(
        (inner(flux(u), grad(v)) + inner(div(flux(exact)), v)) * dx(degree=9),
        u,
        boundary=boundary,
        bcs=[pefem.dirichletbc(exact, domains.exterior(msh), V)],
        petsc_options_prefix="newton_",
        petsc_options=options,
    )
    return problem, m.l2_error(problem.solve(), exact) / temperature / radius


@pytest.mark.parametrize("units", [(1, 1, 1), (1e21, 1e6, 1e-9), (1e-12, 1e-6, 1e8)], ids=str)
def test_inexact_newton_is_as_good_as_lu_and_saves_iterations(units, caplog):
    (inexact, error), (exact, _), (_, expected) = (
        nonlinear_diffusion(units, options) for options in (None, {"ksp_rtol": 1e-12}, m.DIRECT)
    )
    assert error == pytest.approx(expected, rel=0.05) and error < 1e-8
    ours, theirs = inexact.solver, exact.solver
    assert iterating.method(ours.getKSP()) == MULTIGRID and iterating.changes(caplog) == []
    assert ours.getIterationNumber() <= theirs.getIterationNumber() + 1
    assert 0 < ours.getLinearSolveIterations() < 0.6 * theirs.getLinearSolveIterations()


EVENTS = st.sampled_from(["new"] * 4 + ["near", "same", "zero", "discarded", "failed", "matrix"])


@given(SEEDS, st.lists(EVENTS, min_size=25, max_size=60))
def test_a_guess_is_as_good_as_any_combination_of_the_last_solutions(seed, events):
    rng, size = np.random.default_rng(seed), 30
    mine = np.array_split(np.arange(size), COMM.size)[COMM.rank]

    def whole(part):
        return np.concatenate(COMM.allgather(part))

    def product(part):
        return (A @ whole(part))[mine]

    A, b = 10 * np.eye(size) + noise(rng, size, size), noise(rng, size)
    history, solutions = History(COMM), []
    for event in events:
        if event == "matrix":
            A = A + noise(rng, size, size) / 10
            history.forget_matrix()
        b = {"same": b, "near": b + 1e-7 * noise(rng, size), "zero": 0 * b}.get(
            event, noise(rng, size)
        )
        found, tolerance = history.guess(product, b[mine]), 1e-9 * np.linalg.norm(b)
        guess = 0 * b if found is None else whole(found)
        residual = b - A @ guess
        if solutions:
            span = scipy.linalg.orth(A @ np.transpose(solutions[-5:]), rcond=1e-5)
            least = np.linalg.norm(b - span @ (span.conj().T @ b))
            assert np.linalg.norm(residual) <= least + 1e3 * tolerance
        if event != "failed":
            solutions.append(np.linalg.solve(A, b))
            from_guess = found is not None and event != "discarded"
            history.note((solutions[-1] - from_guess * guess)[mine], from_guess=from_guess)


@pytest.mark.serial
@settings(max_examples=100)
@given(
    seed=SEEDS,
    nodes=st.integers(1, 7),
    bs=st.integers(1, 4),
    others=st.sampled_from([0, 5]),
    coupled=st.booleans(),
    damped=st.booleans(),
    unit=st.sampled_from([1, 1e-60, 1e60]),
)
def test_the_sweep_is_block_gauss_seidel(seed, nodes, bs, others, coupled, damped, unit):
    rng, n = np.random.default_rng(seed), nodes * bs
    at = rng.permutation(n + others)[:n] if others else np.arange(n)
    matrix = noise(rng, n + others, n + others) * (rng.random((n + others,) * 2) < 0.6)
    if not coupled:
        matrix[np.ix_(at, at)] *= np.kron(np.ones((nodes, nodes)), np.eye(bs))
    matrix = unit * (matrix + 10 * np.eye(n + others))
    csr = scipy.sparse.csr_array(matrix)
    A = PETSc.Mat().createAIJ(
        csr.shape, csr=(csr.indptr, csr.indices, csr.data), comm=MPI.COMM_SELF
    )
    damping = unit * rng.random(n + others) * damped
    sweep = GaussSeidelSweep(A, bs, at if others else None, damping if damped else None)

    B, node = matrix[np.ix_(at, at)], np.arange(n) // (bs if bs <= 3 else 1)
    B += np.diag(damping[at] * B.diagonal() / np.abs(B.diagonal()))
    L, D, U = (B * compare(node[:, None], node) for compare in (np.greater, np.equal, np.less))
    inverse = np.linalg.solve(D + U, D @ np.linalg.inv(D + L))
    b, start = unit * noise(rng, n + others), noise(rng, n + others)

    def check(method, *arguments, expected):
        x, wanted = start.copy(), start.copy()
        method(*arguments, x)
        wanted[at] = expected
        assert np.abs(x - wanted).max() <= 1e-5 * np.abs(expected).max()  # single precision

    check(sweep.solve, b, expected=inverse @ b[at])
    if not damped:
        check(sweep.product, expected=B @ inverse @ b[at])
        check(sweep.improve, b, expected=start[at] + inverse @ (b[at] - B @ start[at]))
    check(sweep.solve_transposed, b, expected=inverse.T @ b[at])
