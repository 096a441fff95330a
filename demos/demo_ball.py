# %% [markdown]
# # The unit ball
#
# $-\Delta u = f$ with $u = 0$ on the sphere, for the solution $u = \sin(\pi r^2)\, e^{z/2}$. The
# weak form is the usual one: $\int \nabla u \cdot \nabla v = \int f v$.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent


# %%
def error(data, boundary):
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    exact = ufl.sin(ufl.pi * dot(x, x)) * ufl.exp(x[2] / 2)
    sphere = data.faces("sphere")
    problem = pefem.LinearProblem(
        inner(grad(u), grad(v)) * dx,
        inner(-div(grad(exact)), v) * dx(degree=7),
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, sphere, V)],
        petsc_options_prefix="ball_",
    )
    e = problem.solve() - exact
    return abs(pefem.integrate(inner(e, e) * dx(degree=9), boundary)) ** 0.5


# %% [markdown]
# A `TrueBoundary` without shapes is the boundary of the straight mesh, so it gives plain finite
# elements.

# %%
h, errors = [], {"plain": [], "PE-FEM": []}
for size in (0.3, 0.22, 0.16):
    data = pefem.io.read_cad(HERE / "geometry/ball.geo", MPI.COMM_WORLD, h=size)
    h.append((8.5 * 4.19 / data.mesh.topology.index_map(3).size_global) ** (1 / 3))  # mean edge
    errors["plain"].append(error(data, pefem.TrueBoundary(data.mesh, {}, data.facet_tags)))
    errors["PE-FEM"].append(error(data, data.boundary))

table = pefem.plot.ConvergenceTable(h, errors)
PETSc.Sys.Print(f"L2 errors of cubic elements\n{table}")
assert table.rates["PE-FEM"] > 3.7 and table.rates["plain"] < 2.7
pefem.plot.convergence(table, title="L2 error on the unit ball, k = 3", path="output/ball.png")
