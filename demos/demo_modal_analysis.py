# %% [markdown]
# # Modal analysis of a cantilever, with effective masses
#
# A round steel rod is clamped at one end. Its modes solve
# $\int \sigma(u) : \nabla v = \omega^2 \int \rho\, u \cdot v$. Units are mm, N, tonnes and seconds.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
E, NU, RHO = 210e3, 0.3, 7.85e-9
LENGTH, RADIUS = 200.0, 5.0
data = pefem.io.read_cad(HERE / "geometry/rod.geo", MPI.COMM_WORLD, cells_per_turn=7)


def sigma(u):
    return E / (1 + NU) * (ufl.sym(grad(u)) + NU / (1 - 2 * NU) * div(u) * ufl.Identity(3))


V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(sigma(u), grad(v)) * dx
clamp = pefem.dirichletbc(0.0, data.faces(z=0), V)
m = RHO * inner(u, v) * dx
problem = pefem.EigenProblem(a, m, boundary=data.boundary, bcs=[clamp], petsc_options_prefix="rod_")
values, modes = problem.solve(10)
frequencies = np.sqrt(values) / (2 * np.pi)

# %% [markdown]
# The modes are orthonormal in the mass, so the effective mass of a mode $\varphi$ in the direction
# $i$ is $|\int \rho\, \varphi_i|^2$. Those of all modes add up to the mass of the part.

# %%
mass = pefem.integrate(RHO * dx(data.mesh), data.boundary).real
phi = fem.Function(V)
shares = np.zeros((len(modes), 3))
PETSc.Sys.Print("        Hz      x      y      z")
for share, mode, frequency in zip(shares, modes, frequencies, strict=True):
    phi.x.array[:] = mode.x.array
    share[:] = [abs(pefem.integrate(RHO * c * dx, data.boundary)) ** 2 / mass for c in phi]
    PETSc.Sys.Print(f"{frequency:10.1f}", *(f"{value:6.3f}" for value in share))

# %% [markdown]
# Each bending frequency has two modes, in any two perpendicular directions. In beam theory, the
# first pair has $\omega = 1.8751^2 \sqrt{EI / \rho A L^4}$, and carries 61.3 % of the mass.

# %%
beam = 1.8751**2 * RADIUS / 2 * np.sqrt(E / RHO) / LENGTH**2 / (2 * np.pi)
PETSc.Sys.Print(f"beam theory: {beam:.1f} Hz")
assert np.allclose(frequencies[:2], beam, rtol=0.01)
assert np.allclose(shares[:2].sum(0), [0.613, 0.613, 0], atol=0.003)

if data.mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    steps = np.r_[100, frequencies, 2e4]
    for total, name, style in zip(shares.cumsum(0).T, "xyz", ("-", "--", "-"), strict=True):
        axes.step(steps, 100 * np.r_[0, total, total[-1]], style, where="post", label=name)
    axes.set(xscale="log", xlabel="frequency in Hz", ylabel="cumulative effective mass in %")
    axes.set(xlim=steps[[0, -1]], ylim=(-2, 100), title="Ten modes of a round cantilever")
    axes.legend(title="direction", loc="upper left")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/modal_analysis.png", dpi=150)
