"""Our default iterations on meshes that are small enough for LU, and what they report."""

import logging
from functools import cache

import numpy as np
import pytest
from dolfinx import default_scalar_type
from hypothesis import strategies as st

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._solvers import linear_solver
from tests.support.meshes import domains

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
SEEDS = st.integers(0, 2**16)
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


def force(monkeypatch, caplog, above=0):
    """Have problems with more dofs than this iterate, and record each change of method."""
    monkeypatch.setattr(linear_solver, "DIRECT_UP_TO", {2: above, 3: above})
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
