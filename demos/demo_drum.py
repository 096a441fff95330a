# %% [markdown]
# # The modes of a drum
#
# $\int \nabla u \cdot \nabla v = \lambda \int u v$ on the unit disk, with $u = 0$ on the circle.
# The eigenvalues are the squares of the zeros of the Bessel functions.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import jn_zeros
from ufl import dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/disk.geo", MPI.COMM_WORLD, h=0.1)
V = fem.functionspace(data.mesh, ("Lagrange", 4))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
problem = pefem.EigenProblem(
    inner(grad(u), grad(v)) * dx,
    inner(u, v) * dx,
    boundary=data.boundary,
    bcs=[bc],
    petsc_options_prefix="drum_",
)
values, modes = problem.solve(10)

# %%
exact = np.sort(np.concatenate([jn_zeros(abs(order), 2) for order in range(-4, 5)]))[:10] ** 2
for value, expected in zip(values.real, exact, strict=True):
    PETSc.Sys.Print(f"{value:14.10f}   exact {expected:14.10f}")
assert abs(values[0] / exact[0] - 1) < 1e-8 and np.allclose(values, exact, rtol=1e-6)
pefem.plot.solution(modes[9], data.boundary, title="The tenth mode", path="output/drum.png")
