"""Waves and heat in the symmetric form, with the earlier steps as states of the conditions."""

from itertools import islice

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support import waves
from tests.support.meshes import domains, regions

PARTS = [(s.BUILDS["plate"], 0.35, 3), (waves.build_bored_block, 0.7, 2)]


@pytest.mark.parametrize("scheme", [waves.displacement_form, waves.acceleration_form])
@pytest.mark.parametrize(("build", "h", "k"), PARTS)
def test_an_undamped_part_keeps_its_energy(build, h, k, scheme):
    """The steps are many enough for the terms to be stored as matrices."""
    part = waves.StruckPart(pefem.symmetrize(domains.meshed(build, h).boundary), k)
    start = part.energy()
    for _ in islice(scheme(part, 0.1), 60):
        assert part.energy() == approx(start, rel=1e-11)
    assert m.largest(part.u.x.array) > 0.01


@pytest.mark.serial
@pytest.mark.parametrize(("build", "h", "k"), PARTS)
def test_central_differences_keep_half_the_step_of_plain_elements(build, h, k):
    assert waves.step_ratio(build, h, k) > 0.5


@pytest.mark.quick
@pytest.mark.parametrize("cut", [False, True])
def test_crank_nicolson_with_a_moving_boundary_value(cut):
    """``u = (1 + t)(x² + y)`` is exact. The old step has the old value, and κ changes midway."""
    data = s.part("plate")
    if cut:
        data = pefem.symmetrize(regions.split_inclusion(2, 0.2).boundary)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    t, kappa, dt = m.constant(data.mesh, 0), m.constant(data.mesh, 1), 0.1
    shape = x[0] ** 2 + x[1]
    old = m.interpolant(V, shape)
    values = {old: (1 + t - dt) * shape}
    bcs = [pefem.dirichletbc((1 + t) * shape, data.boundary.outer_facets, V, states=values)]
    source = shape - 2 * kappa * (1 + t - dt / 2)
    F = (inner((u - old) / dt - source, v) + inner(kappa * grad(u + old) / 2, grad(v))) * dx
    problem = m.problem(*ufl.system(F), data.boundary, bcs)
    for step in range(1, 40):
        t.value = step * dt
        kappa.value = 1 if step < 15 else 3
        old.x.array[:] = problem.solve().x.array
    assert m.nodal_error(old, (1 + t) * shape) < 1e-10


def test_a_lumped_mass_stays_diagonal_and_sums_to_the_true_area():
    data = s.part("plate")
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    lumped = dx(scheme="vertex", degree=1)
    M = petsc.assemble_matrix(
        pefem.form(
            inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * lumped, boundary=data.boundary
        )
    )
    assert M.getDiagonal().norm() == approx(M.norm(), rel=1e-13)
    assert M.getDiagonal().sum() == approx(4 - (1 - np.pi / 4) - np.pi / 4, rel=1e-10)
