# %% [markdown]
# # A struck plate
#
# A square plate is clamped at its hole and struck at a corner, in its plane:
# $\ddot u = \nabla \cdot \sigma(u + \eta \dot u)$, by Newmark's method.
#
# The symmetric form keeps the energy. The matrices of the default form are not symmetric, so there
# some short waves gain energy, unless Rayleigh's damping $\eta$ stops them.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

import pefem_dolfinx as pefem

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=1500)
steps = parser.parse_known_args()[0].steps

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(
    HERE / "geometry/square_with_hole.geo", MPI.COMM_WORLD, h=0.2, cells_per_turn=8
)
dt, every = 0.008, 25
beta, gamma = 0.25, 0.5


def stress(u):
    return 2 * sym(grad(u)) + div(u) * ufl.Identity(2)


def energies(data, eta):
    """Return the energy after every 25th step, divided by the initial energy."""
    V = fem.functionspace(data.mesh, ("Lagrange", 4, (2,)))
    u, rate, acceleration = (fem.Function(V) for _ in range(3))
    rate.interpolate(lambda x: np.outer([1, -1], np.exp(-30 * np.hypot(*(x[:2] - 0.5)) ** 2)))
    a, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight, viscous = (
        fem.Constant(V.mesh, PETSc.ScalarType(c)) for c in (beta * dt**2 + eta * gamma * dt, eta)
    )
    problem = pefem.LinearProblem(
        (inner(a, v) + weight * inner(stress(a), grad(v))) * dx,
        -inner(stress(u + viscous * rate), grad(v)) * dx,
        u=acceleration,
        boundary=data.boundary,
        bcs=[pefem.dirichletbc(0.0, data.faces(hole=True), V, states=[u, rate])],
        petsc_options_prefix="struck_",
    )
    found = []
    for step in range(steps + 1):
        if step % every == 0:
            energy = (inner(rate, rate) + inner(stress(u), grad(u))) * dx
            found.append(pefem.integrate(energy, data.boundary).real)
        u.x.array[:] += dt * rate.x.array + (0.5 - beta) * dt**2 * acceleration.x.array
        rate.x.array[:] += (1 - gamma) * dt * acceleration.x.array
        problem.assemble_vector()
        problem.solve(assemble=False)
        u.x.array[:] += beta * dt**2 * acceleration.x.array
        rate.x.array[:] += gamma * dt * acceleration.x.array
    return np.array(found) / found[0]


runs = {
    "symmetric form": energies(pefem.symmetrize(data.boundary), 0.0),
    "default form": energies(data, 0.0),
    "default form, η = 0.001": energies(data, 0.001),
}
for name, energy in runs.items():
    PETSc.Sys.Print(f"{name:24} largest energy {energy.max():9.3g}, last {energy[-1]:9.3g}")
kept, _, damped = runs.values()
assert np.abs(kept - 1).max() < 0.02
assert damped.max() < 1.001 and damped.min() > 0.5

# %%
if data.mesh.comm.rank == 0:
    for name, energy in runs.items():
        plt.plot(dt * every * np.arange(len(energy)), energy, label=name)
    plt.gca().set(xlabel="time", ylabel="energy over the work of the blow", ylim=(0, 2))
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/struck_plate.png", dpi=120)
