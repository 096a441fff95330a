"""Transposed solves with the default preconditioners, checked by products with the matrix."""

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._kernels import build
from pefem_dolfinx._kernels.sweep import GaussSeidel
from pefem_dolfinx._solvers import costs
from tests.support import manufactured as m
from tests.support.meshes import domains

TWIST = 1 + 0.3j if np.dtype(default_scalar_type).kind == "c" else 1.0


@pytest.fixture(autouse=True)
def multigrid_at_any_size(monkeypatch):
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {2: 0, 3: 0})


def transport(dim=2, vector=False, advection=3.0, dirichlet=True, newton=False, **options):
    data = domains.disk(0.06) if dim == 2 else domains.ball(0.25)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (dim,) if vector else None))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    k, advection = m.constant(V.mesh, TWIST), m.constant(V.mesh, advection)
    a = (k * inner(grad(u), grad(v)) + advection * inner(u.dx(0), v)) * dx
    L = inner(ufl.as_vector([x[1], x[1] ** 3]) if vector else x[1], v) * dx
    bcs = [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)] * dirichlet
    if not newton:
        return m.problem(a, L, data.boundary, bcs, **options)
    w = fem.Function(V)
    F = ufl.action(a, w) + inner(w**3, v) * dx - L
    return pefem.NonlinearProblem(
        F, w, boundary=data.boundary, bcs=bcs, petsc_options_prefix="t_", **options
    )


def transposed_residual(A, ksp):
    y, c = A.createVecs()
    y.array[:] = TWIST * np.random.default_rng(1).uniform(size=y.getLocalSize())
    A.multTranspose(y, c)  # so there is a solution, even if the matrix is singular
    ksp.solveTranspose(c, y)
    assert ksp.getConvergedReason() > 0
    image = c.duplicate()
    A.multTranspose(y, image)
    return (image - c).norm() / c.norm()


@pytest.mark.serial
def test_the_sweep_and_its_transpose_against_dense_algebra():
    build.prepare(domains.COMM)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(30, 30)) * (rng.uniform(size=(30, 30)) < 0.2) * TWIST
    dense += np.diag(rng.uniform(4, 8, 30) * TWIST**2)
    csr = scipy.sparse.csr_array(dense)
    A = PETSc.Mat().createAIJ(dense.shape, csr=(csr.indptr, csr.indices, csr.data))
    pc = PETSc.PC().createPython(GaussSeidel())
    pc.setOperators(A)
    x, b = A.createVecs()
    b.array[:] = rng.normal(size=30) * TWIST
    M = np.tril(dense) / dense.diagonal() @ np.triu(dense)
    for apply, matrix in ((pc.apply, M), (pc.applyTranspose, M.T)):
        apply(b, x)
        np.testing.assert_allclose(matrix @ x.array, b.array, atol=1e-6)


CASES = {
    "scalar": {},
    "vector": {"vector": True},
    "3D": {"dim": 3},
    "singular": {"dirichlet": False},
    "singular vector": {"dirichlet": False, "vector": True},
    "singular LU": {"dirichlet": False, "petsc_options": {"pc_type": "lu"}},
    "fall-back": {"advection": 1e4},
    "another smoother": {"petsc_options": {"mg_levels_pc_type": "bjacobi"}},
}


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES)
def test_solve_transpose_between_solves(case):
    problem = transport(**CASES[case])
    for _ in range(2):
        problem.solve()
        assert transposed_residual(problem.A, problem.solver) < 1e-9
    assert (problem.solver.getPC().getType() == "lu") == (case in ("singular LU", "fall-back"))


@pytest.mark.parametrize("case", ["scalar", "singular"])
def test_solve_transpose_without_a_solve(case):
    problem = transport(**CASES[case])
    for _ in range(2):
        assert transposed_residual(problem.assemble_matrix(), problem.solver) < 1e-9
        assert problem.solver.getIterationNumber() < 30


def test_solve_transpose_with_a_jacobian():
    problem = transport(newton=True)
    problem.solve()
    assert transposed_residual(problem.A, problem.solver.getKSP()) < 1e-9
    problem.solver.computeJacobian(problem.x, problem.A, problem.A)
    assert transposed_residual(problem.A, problem.solver.getKSP()) < 1e-9


@pytest.mark.parametrize("case", ["scalar", "vector", "singular"])
def test_bicg(case):
    problem = transport(**CASES[case], petsc_options={"ksp_type": "bicg"})
    direct = transport(**CASES[case], petsc_options=m.DIRECT).solve().x.array
    assert m.largest(problem.solve().x.array - direct) < 1e-9 * m.largest(direct)
    assert problem.solver.getPC().getType() == "mg" and problem.solver.getIterationNumber() < 40


def test_bicg_with_a_smoother_that_has_no_transpose():
    with pytest.raises(ValueError, match="transpose"):
        transport(petsc_options={"ksp_type": "bicg", "mg_levels_pc_type": "sor"}).solve()
