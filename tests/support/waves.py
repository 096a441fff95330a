"""Undamped elastic waves in the symmetric form."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support.meshes import domains


def build_bored_block(occ):
    bore = occ.addCylinder(0.1, 0, -1, 0, 0, 2, 0.5)
    occ.cut([(3, occ.addBox(-1, -0.9, 0, 2, 1.8, 0.5))], [(3, bore)])


def stiffness(u, v):
    return inner(m.stress(u), grad(v)) * dx


def mass(u, v):
    return inner(u, v) * dx


class StruckPart:
    """An elastic part with a clamped bore, and a velocity that ignores the clamp."""

    def __init__(self, data, k):
        self.data = data
        self.V = V = fem.functionspace(data.mesh, ("Lagrange", k, (data.mesh.geometry.dim,)))
        self.u, self.velocity, self.predicted = (fem.Function(V) for _ in range(3))
        self.velocity.interpolate(lambda x: np.roll(x[: V.value_size], 1, axis=0) ** 2)
        bore = data.faces(hole=True)
        self.bcs = [pefem.dirichletbc(0.0, bore, V, states=[self.u, self.predicted])]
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


def step_ratio(build, h, k):
    """The largest stable step of central differences, over that of plain elements."""

    def largest_step(K, M):
        K, M = (A.convert("dense").getDenseArray() for A in (K, M))
        return 2 / np.sqrt(scipy.linalg.eigh(K, M, eigvals_only=True)[-1])

    data = domains.meshed(build, h, MPI.COMM_SELF)
    part = StruckPart(pefem.symmetrize(data.boundary), k)
    V = fem.functionspace(data.mesh, part.V.ufl_element())
    clamp = m.strong_bc(
        m.constant(data.mesh, np.zeros(V.value_size)), data.faces(hole=True).facets, V
    )
    plain = [
        petsc.assemble_matrix(fem.form(form(ufl.TrialFunction(V), ufl.TestFunction(V))), [clamp])
        for form in (stiffness, mass)
    ]
    for A in plain:
        A.assemble()
    return largest_step(part.K, part.M) / largest_step(*plain)
