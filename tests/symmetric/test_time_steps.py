"""Waves and heat in the symmetric form, with the earlier steps as states of the conditions."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.meshes import regions


def stiffness(u, v):
    return inner(m.stress(u), grad(v)) * dx


def mass(u, v):
    return inner(u, v) * dx


class StruckPart:
    """An elastic part with a clamped concave face, and a velocity that ignores the clamp."""

    def __init__(self, data, k):
        self.data = data
        self.V = V = fem.functionspace(data.mesh, ("Lagrange", k, (data.mesh.geometry.dim,)))
        self.u, self.velocity, self.predicted = (fem.Function(V) for _ in range(3))
        self.velocity.interpolate(lambda x: np.roll(x[: V.value_size], 1, axis=0) ** 2)
        concave = data.faces(kind="sphere") if V.value_size == 3 else data.faces(hole=True)
        self.bcs = [pefem.dirichletbc(0.0, concave, V, states=[self.u, self.predicted])]
        self.trial, self.test = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = [form(self.trial, self.test) for form in (stiffness, mass)]
        compiled = pefem.form(forms, boundary=data.boundary, bcs=self.bcs)
        self.K, self.M = map(petsc.assemble_matrix, compiled)

    def energy(self):
        u, v = self.u.x.petsc_vec, self.velocity.x.petsc_vec
        u.stateIncrease()
        return (u.dot(self.K @ u) + v.dot(self.M @ v)).real / 2

    def problem(self, a, L):
        return m.problem(a, L, self.data.boundary, self.bcs)


def displacement_form(part, dt):
    """The trapezoidal rule, solved for the new displacement."""
    u, v, w = part.u, part.velocity, part.test
    a = 4 / dt**2 * mass(part.trial, w) + stiffness(part.trial, w)
    problem = part.problem(a, 4 / dt**2 * mass(u + dt * v, w) - stiffness(u, w))
    while True:
        new = problem.solve().x.array
        v.x.array[:] = 2 / dt * (new - u.x.array) - v.x.array
        u.x.array[:] = new
        yield


def acceleration_form(part, dt):
    """Newmark's average acceleration. The part starts undeformed, and so without acceleration."""
    u, v, w = part.u.x.array, part.velocity.x.array, part.test
    a = mass(part.trial, w) + dt**2 / 4 * stiffness(part.trial, w)
    problem = part.problem(a, -stiffness(part.predicted, w))
    acceleration = np.zeros_like(u)
    while True:
        part.predicted.x.array[:] = u + dt * v + dt**2 / 4 * acceleration
        v += dt / 2 * acceleration
        acceleration[:] = problem.solve().x.array
        u[:] = part.predicted.x.array + dt**2 / 4 * acceleration
        v += dt / 2 * acceleration
        yield


@pytest.mark.parametrize("scheme", [displacement_form, acceleration_form])
@pytest.mark.parametrize(("name", "k"), [("plate", 3), ("dimple", 2)])
def test_an_undamped_part_keeps_its_energy(name, k, scheme):
    """The steps are many enough for the terms to be stored as matrices."""
    part = StruckPart(s.part(name), k)
    start = part.energy()
    for _ in zip(range(60), scheme(part, 0.1), strict=False):
        assert part.energy() == approx(start, rel=1e-11)
    assert m.largest(part.u.x.array) > 0.01


@pytest.mark.serial
@pytest.mark.parametrize(("name", "k"), [("plate", 3), ("dimple", 2)])
def test_central_differences_keep_half_the_step_of_plain_elements(name, k):
    def largest_step(K, M, free=np.s_[:]):
        K, M = (A.convert("dense").getDenseArray()[free][:, free] for A in (K, M))
        return 2 / np.sqrt(scipy.linalg.eigh(K, M, eigvals_only=True)[-1])

    part = StruckPart(s.part(name), k)
    data = s.plain(name)
    V = fem.functionspace(data.mesh, part.V.ufl_element())
    forms = [form(ufl.TrialFunction(V), ufl.TestFunction(V)) for form in (stiffness, mass)]
    plain = [petsc.assemble_matrix(fem.form(form)) for form in forms]
    for A in plain:
        A.assemble()
    assert largest_step(part.K, part.M) > 0.5 * largest_step(*plain)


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
