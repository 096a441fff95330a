# %% [markdown]
# # Buckling of a cantilever
#
# A static solve gives the stress $\sigma_0$ under a unit load. The part buckles at the multiples
# $\lambda$ of that load for which
# $\int \sigma(u) : \nabla v = -\lambda \int (\nabla u\, \sigma_0) : \nabla v$. Units are mm and N.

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
E, NU = 210e3, 0.3
LENGTH, RADIUS = 200.0, 5.0
data = pefem.io.read_cad(HERE / "geometry/rod.geo", MPI.COMM_WORLD, cells_per_turn=7)


def sigma(u):
    return E / (1 + NU) * (ufl.sym(grad(u)) + NU / (1 - 2 * NU) * div(u) * ufl.Identity(3))


V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(sigma(u), grad(v)) * dx
clamp = pefem.dirichletbc(0.0, data.faces(z=0), V)
common = {"boundary": data.boundary, "bcs": [clamp], "petsc_options_prefix": "rod_"}
force = fem.Constant(data.mesh, np.zeros(3, dtype=PETSc.ScalarType))
L = inner(force / (np.pi * RADIUS**2), v) * data.faces(z=LENGTH).ds
static = pefem.LinearProblem(a, L, **common)
geometric = -inner(grad(u) * sigma(static.u), grad(v)) * dx
buckling = pefem.EigenProblem(a, geometric, **common)

# %% [markdown]
# Under a force along its axis, the rod buckles at Euler's load $\pi^2 EI / 4 L^2$.

# %%
force.value = [0, 0, -1]
static.solve()
loads, _ = buckling.solve(2)
EI = E * np.pi * RADIUS**4 / 4
euler = np.pi**2 * EI / (4 * LENGTH**2)
PETSc.Sys.Print(f"axial force:   {loads.round()} N, beam theory {euler:.0f} N")
assert np.allclose(loads, euler, rtol=0.01)

# %% [markdown]
# A force across the rod causes both tension and compression, so the eigenvalues have both signs,
# and `solve` returns those of smallest magnitude. A negative value belongs to the reversed load.
# The rod twists and tips sideways at $\pm 4.013 \sqrt{EI\, GJ} / L^2$.

# %%
force.value = [1, 0, 0]
static.solve()
loads, modes = buckling.solve(2)
tipping = 4.013 * EI / np.sqrt(1 + NU) / LENGTH**2
PETSc.Sys.Print(f"lateral force: {loads.round()} N, beam theory ±{tipping:.0f} N")
assert np.allclose(loads, [-tipping, tipping], rtol=0.02)

z = np.linspace(0, LENGTH, 81)
axis = np.column_stack([0 * z, 0 * z, z])
deflection = pefem.evaluate(modes[1][1], axis, data.boundary).real
twist = pefem.evaluate(ufl.curl(modes[1])[2] / 2, axis, data.boundary).real
if data.mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(z, deflection / deflection[-1], label="sideways deflection")
    axes.plot(z, twist / twist[-1], label="twist")
    axes.set(xlabel="distance from the clamp in mm", ylabel="fraction of the value at the tip")
    axes.set_title(f"A cantilever tips sideways under {loads[1]:,.0f} N")
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/buckling.png", dpi=150)
