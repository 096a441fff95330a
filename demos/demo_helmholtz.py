# %% [markdown]
# # Helmholtz in a disk
#
# $-\Delta u - \kappa^2 u = 0$ with the impedance condition $\partial_n u - i \kappa u = g$:
#
# $$\int \nabla u \cdot \nabla \bar v - \kappa^2 u \bar v - \int_\Gamma i \kappa u \bar v
# = \int_\Gamma g \bar v.$$
#
# The data $g$ are those of a plane wave on the true circle. This demo needs a complex PETSc.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
if np.dtype(PETSc.ScalarType).kind != "c":
    raise SystemExit("This demo needs a complex build of DOLFINx: see docs/install.md.")

data = pefem.io.read_cad(HERE / "geometry/disk.geo", MPI.COMM_WORLD, h=0.1)
V = fem.functionspace(data.mesh, ("Lagrange", 4))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
kappa, direction = 10, ufl.as_vector([0.8, 0.6])
wave = ufl.exp(1j * kappa * dot(direction, x))
g = 1j * kappa * (dot(direction, x) - 1) * wave  # on the unit circle, n = x
a = (inner(grad(u), grad(v)) - kappa**2 * inner(u, v)) * dx - 1j * kappa * inner(u, v) * ds
uh = pefem.LinearProblem(
    a, inner(g, v) * ds, boundary=data.boundary, petsc_options_prefix="wave_"
).solve()

# %%
error = abs(pefem.integrate(inner(uh - wave, uh - wave) * dx, data.boundary)) ** 0.5
PETSc.Sys.Print(f"L2 error {error:.1e}")
assert error < 2e-5
pefem.plot.solution(uh, data.boundary, title="Re u", path="output/helmholtz.png")
