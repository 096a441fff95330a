"""Our default iterations on meshes that are small enough for LU, and what they report."""

import logging
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from hypothesis import strategies as st
from ufl import dot, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._solvers import costs
from tests.support import manufactured as m
from tests.support.meshes import domains

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
SEEDS = st.integers(0, 2**16)
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


def force(monkeypatch, caplog, above=0):
    """Have problems with more dofs than this iterate, and record each change of method."""
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {2: above, 3: above})
    monkeypatch.setattr(costs, "THIN", 0)
    caplog.set_level(logging.INFO, "pefem_dolfinx")


def changes(caplog):
    """The changes of method that have been logged, as their level and their last words."""
    records = [r for r in caplog.records if r.getMessage().endswith("LU.")]
    mine = [(r.levelname, r.getMessage().split("; ")[-1]) for r in records]
    by_rank = domains.COMM.allgather(mine)
    assert not any(by_rank[1:]), "only the first rank logs"
    return by_rank[0]


def method(ksp):
    return ksp.getType(), ksp.getPC().getType()


def round_domain(dim, h, radius=1.0):
    """The boundary of a disk or a ball. ``h`` is relative to the radius."""
    return _round_domain(dim, h, float(radius))


@cache
def _round_domain(dim, h, radius):
    data = domains.meshed(domains.build_disk if dim == 2 else domains.build_ball, h)
    data.mesh.geometry.x[:] *= radius
    shape = geometry.Circle((0, 0), radius) if dim == 2 else geometry.Sphere((0, 0, 0), radius)
    return pefem.TrueBoundary(data.mesh, shape)


def random_vector(like, seed):
    vector = like.duplicate()
    values = np.random.default_rng([seed, domains.COMM.rank]).normal(size=(2, like.getLocalSize()))
    vector.setArray(values[0] + 1j * values[1] if IS_COMPLEX else values[0])
    return vector


def noise(rng, *shape):
    real, imaginary = rng.normal(size=(2, *shape))
    return real + 1j * imaginary if IS_COMPLEX else real


def scalar(data, k, extra=lambda u, v: 0, dirichlet=True, **options):
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, domains.exterior(V.mesh), V)] * dirichlet
    a = inner(grad(u), grad(v)) * dx + extra(u, v)
    return m.problem(a, inner(1.0, v) * dx, data.boundary, bcs, **options)


class Transport:
    """``c u + w·∇u − div k ∇u = f`` with ``u = g``, by the default solver and by LU."""

    def __init__(self, advection=0.0, capacity=0.0, **options):
        boundary = round_domain(2, 0.1)
        msh = boundary.mesh
        self.V = V = fem.functionspace(msh, ("Lagrange", 2))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.k, self.f, self.g = fem.Function(V), fem.Function(V), m.constant(msh, 0)
        self.k.x.array[:], self.f.x.array[:] = 1, 1
        self.c, self.w = m.constant(msh, capacity), m.constant(msh, [advection, advection / 2])
        a = (inner(self.c * u + dot(self.w, grad(u)), v) + self.k * inner(grad(u), grad(v))) * dx
        bcs = [pefem.dirichletbc(self.g, domains.exterior(msh), V)]
        given = a, inner(self.f, v) * dx, boundary, bcs
        self.problem = m.problem(*given, petsc_options=options)
        self._direct = m.problem(*given, petsc_options=m.DIRECT)

    def solve(self, tolerance=1e-9):
        """Check the solution. Returns the number of iterations."""
        ours, expected = self.problem.solve().x.array, self._direct.solve().x.array
        assert m.largest(ours - expected) <= tolerance * m.largest(expected)
        return self.problem.solver.getIterationNumber()

    def solve_for_noise(self, seed):
        """Solve for a source about which earlier solutions say nothing."""
        self.f.x.array[:] = np.random.default_rng(seed).normal(size=len(self.f.x.array))
        self.f.x.scatter_forward()
        return self.solve()

    @property
    def method(self):
        return method(self.problem.solver)

    @property
    def smoother(self):
        return self.problem.solver.getPC().getMGSmoother(1).getPC().getType()
