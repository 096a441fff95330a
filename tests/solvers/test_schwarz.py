"""The Schwarz method, which is the default for solids with thin walls."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._kernels.build import INDEX, SCALAR
from pefem_dolfinx._kernels.schwarz import SchwarzSweep
from pefem_dolfinx._solvers import costs
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


@pytest.mark.serial
@settings(max_examples=30)
@given(iterating.SEEDS, st.integers(1, 3), st.booleans(), st.sampled_from([1e-60, 1.0, 1e60]))
def test_the_sweep_solves_for_one_patch_after_another(seed, bs, in_blocks, unit):
    rng = np.random.default_rng(seed)
    nodes = 9
    is_stored = np.kron(rng.random((nodes, nodes)) < 0.6, np.ones((bs, bs))) > 0
    is_stored &= in_blocks | (rng.random(is_stored.shape) < 0.9)
    own_blocks = np.kron(np.eye(nodes), 8 * np.eye(bs)[::-1] + 0.5)  # these need pivoting
    A = unit * (is_stored * iterating.noise(rng, *is_stored.shape) + own_blocks)
    chosen = (rng.random((5, nodes)) < 0.5) | np.eye(5, nodes, dtype=bool)
    b, x = unit * iterating.noise(rng, len(A)), iterating.noise(rng, len(A))
    expected = x.copy()
    for rows in np.repeat(chosen, bs, axis=1):
        expected[rows] += np.linalg.solve(A[rows][:, rows], (b - A @ expected)[rows])
    csr = sparse.csr_array(A)
    matrix = csr.indptr.astype(INDEX), csr.indices.astype(INDEX), csr.data.astype(SCALAR)
    SchwarzSweep(matrix, bs, sparse.csr_array(chosen)).improve(b, x)
    assert np.abs(x - expected).max() < 1e-4 * np.abs(expected).max()


def quarter_pipe(occ, layers=1):
    radii = np.linspace(1, 0.88, layers + 1)
    solids = [[(3, occ.addCylinder(0, 0, 0, 0, 0, 1.5, r, angle=np.pi / 2))] for r in radii]
    occ.cut([solid for (solid,) in solids[:-1]], solids[-1])
    occ.removeAllDuplicates()


@cache
def pipe(kind):
    data = domains.meshed(lambda occ: quarter_pipe(occ, 2 if kind == "cut" else 1), 0.3)
    if kind == "cut":
        return pefem.split_regions(data.boundary, data.cell_tags)
    return pefem.symmetrize(data.boundary) if kind == "symmetric" else data


def posed(kind, k=3, options=None):
    data = pipe(kind if kind in ("cut", "symmetric") else "plain")
    V = fem.functionspace(data.mesh, ("Lagrange", k, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    modulus = m.constant(data.mesh, 1)
    a, L = modulus * inner(m.stress(u), grad(v)) * dx, inner(m.smooth_vector(x), v) * dx
    bcs = [pefem.dirichletbc(0.0, data.faces(normal=(0, 0, -1)), V)]
    sides = data.faces(normal=(-1, 0, 0)), data.faces(normal=(0, -1, 0))
    if kind == "slip":
        bcs += [pefem.slipbc(0.0, side, V) for side in sides]
    if kind == "free":
        bcs, L = [], inner(m.stress(m.smooth_vector(x)), grad(v)) * dx
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=options)
    if kind == "free":
        problem.A.setNullSpace(pefem.rigid_modes(V))
    return problem, modulus


@pytest.fixture
def too_large_for_lu(monkeypatch):
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {3: 0})
    monkeypatch.setattr(costs, "direct", lambda *_: np.inf)
    monkeypatch.setattr(costs, "without_walls", lambda *_: np.inf)


def agrees_with_lu(problem, kind, k=3, factor=1):
    expected = posed(kind, k, m.DIRECT)[0].solve().x.array / factor
    return m.largest(problem.solve().x.array - expected) < 1e-7 * m.largest(expected)


@pytest.mark.quick
@pytest.mark.every_case
@pytest.mark.parametrize("kind", ["clamped", "slip", "free", "cut", "symmetric"])
def test_a_thin_pipe_takes_few_iterations(kind, too_large_for_lu):
    problem, _ = posed(kind)
    assert agrees_with_lu(problem, kind)
    assert iterating.method(problem.solver) == ("gmres", "python")
    assert problem.solver.getIterationNumber() < (100 if kind == "free" else 60)


def test_it_takes_half_the_iterations_of_multigrid_and_follows_a_new_matrix(too_large_for_lu):
    (problem, modulus), (multigrid, _) = posed("clamped", 4), posed("clamped", 4, m.MULTIGRID)
    problem.solve(), multigrid.solve()
    assert problem.solver.getIterationNumber() < 0.5 * multigrid.solver.getIterationNumber()
    modulus.value = 3
    assert agrees_with_lu(problem, "clamped", 4, factor=3)
    assert iterating.method(problem.solver) == ("gmres", "python")


@pytest.mark.parametrize("kind", ["slip", "cut"])
def test_the_transposed_cycle_is_the_transpose(kind, too_large_for_lu):
    problem, _ = posed(kind)
    problem.solve()
    x, y = (iterating.random_vector(problem.b, seed) for seed in (0, 1))
    images, pc = (x.duplicate(), x.duplicate()), problem.solver.getPC()
    pc.apply(x, images[0])
    pc.applyTranspose(y, images[1])
    assert pc.getType() == "python"
    assert y.tDot(images[0]) == pytest.approx(x.tDot(images[1]), rel=1e-4)
