# %% [markdown]
# # A hot plate that cools by radiation
#
# $\partial_t u = \nabla \cdot (\kappa(u) \nabla u)$ with $\kappa = (1 + u) / 20$. The hole
# radiates, $-\kappa\, \partial_n u = u^4$, and the sides are insulated. Each backward Euler step
# solves
#
# $$\int \frac{u - u_0}{\Delta t} v + \kappa \nabla u \cdot \nabla v + \int_{\text{hole}} u^4 v =
# 0.$$
#
# The heat that is lost must equal the heat that was radiated from the true circle.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/square_with_hole.geo", MPI.COMM_WORLD, h=0.08)
hole = data.faces(hole=True).ds
V = fem.functionspace(data.mesh, ("Lagrange", 3))
u, u_0, v, dt = fem.Function(V), fem.Function(V), ufl.TestFunction(V), 0.02
u.x.array[:] = 1
F = inner((u - u_0) / dt, v) * dx + inner((1 + u) / 20 * grad(u), grad(v)) * dx
F += inner(u**4, v) * hole
problem = pefem.NonlinearProblem(F, u, boundary=data.boundary, petsc_options_prefix="cooling_")

radiated = 0
for _ in range(40):
    u_0.x.array[:] = u.x.array
    problem.solve()
    radiated += dt * pefem.integrate(u**4 * hole, data.boundary).real

# %%
lost = 1 - ufl.pi / 16 - pefem.integrate(u * dx, data.boundary).real
PETSc.Sys.Print(f"heat lost {lost:.12f}, radiated {radiated:.12f}")
assert abs(lost - radiated) < 1e-10
pefem.plot.solution(u, data.boundary, title="Temperature at t = 0.8", path="output/radiation.png")
