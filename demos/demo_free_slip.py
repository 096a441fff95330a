# %% [markdown]
# # Free slip in an annulus
#
# Stokes flow, $\int (2 \varepsilon(u) - p I) : \nabla v - q\, \nabla \cdot u = 0$, in $1 < r < 2$.
# The inner wall rotates, and the outer one has $u \cdot n = 0$ and no shear stress. The fluid then
# rotates rigidly. Inside a polygon it cannot, because each corner stops it, however fine the mesh.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/annulus.geo", MPI.COMM_WORLD, h=0.3)
V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
Q = fem.functionspace(data.mesh, ("Lagrange", 1))
R = fem.functionspace(data.mesh, basix.ufl.real_element("triangle"))  # fixes the mean pressure
W = ufl.MixedFunctionSpace(V, Q, R)
(u, p, lam), (v, q, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = inner(2 * ufl.sym(grad(u)) - p * ufl.Identity(2), grad(v)) * dx
a += inner(lam - div(u), q) * dx + inner(p, mu) * dx

rotation = ufl.perp(ufl.SpatialCoordinate(data.mesh))
bcs = [
    pefem.dirichletbc(rotation, data.faces(radius=1), V),
    pefem.slipbc(0.0, data.faces(radius=2), V),
]
problem = pefem.LinearProblem(
    ufl.extract_blocks(a), [None] * 3, boundary=data.boundary, bcs=bcs, petsc_options_prefix="slip_"
)
uh = problem.solve()[0]

# %%
error = abs(pefem.integrate(inner(uh - rotation, uh - rotation) * dx, data.boundary)) ** 0.5
PETSc.Sys.Print(f"L2 distance from the rigid rotation: {error:.1e}")
assert error < 1e-9
pefem.plot.solution(uh, data.boundary, title="Speed", path="output/free_slip.png")
