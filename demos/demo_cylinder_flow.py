# %% [markdown]
# # Flow past a cylinder: DFG 2D-1
#
# The steady Navier-Stokes equations at Reynolds number 20, in the benchmark of Schäfer and Turek:
#
# $$\int (\nu \nabla u - p I) : \nabla v + (\nabla u\, u) \cdot v - q\, \nabla \cdot u = 0,$$
#
# with Taylor-Hood elements of degrees 4 and 3. Drag and lift come from the residual.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/channel.geo", MPI.COMM_WORLD, h=0.035)
inlet, walls, cylinder = data.faces(x="min"), data.faces("walls"), data.faces(hole=True)
velocity = basix.ufl.element("Lagrange", "triangle", 4, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 3)
W = fem.functionspace(data.mesh, basix.ufl.mixed_element([velocity, pressure]))
w = fem.Function(W)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
F = (inner(0.001 * grad(u) - p * ufl.Identity(2), grad(v)) + inner(grad(u) * u, v)) * dx
F -= inner(div(u), q) * dx
bcs = [
    pefem.dirichletbc(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0), inlet, W.sub(0)),
    pefem.dirichletbc(0.0, walls, W.sub(0)),
    pefem.dirichletbc(0.0, cylinder, W.sub(0)),
]


def benchmark(boundary):
    """Return the drag and lift coefficients, and the pressure difference across the cylinder."""
    problem = pefem.NonlinearProblem(F, w, boundary=boundary, bcs=bcs, petsc_options_prefix="dfg_")
    problem.solve()
    force = -problem.reaction(cylinder)  # the reaction is the force on the fluid
    front, back = pefem.evaluate(p, [[0.15, 0.2], [0.25, 0.2]], boundary)
    return np.real([*(500 * force), front - back])


# %% [markdown]
# A `TrueBoundary` without shapes gives plain finite elements.

# %%
plain = benchmark(pefem.TrueBoundary(data.mesh, {}, data.facet_tags))
ours = benchmark(data.boundary)
published = np.array([5.57953523384, 0.010618948146, 0.11752016697])
dofs, errors = W.dofmap.index_map.size_global, np.abs([plain, ours] / published - 1)
PETSc.Sys.Print(f"{dofs} dofs  plain (error)           PE-FEM (error)          published")
for i, name in enumerate(["drag", "lift", "Δp"]):
    found = f"{plain[i]:.10f} ({errors[0, i]:.0e})    {ours[i]:.10f} ({errors[1, i]:.0e})"
    PETSc.Sys.Print(f"{name:12}{found}    {published[i]:.10f}")
assert dofs < 100_000 and (errors[1] < [1e-6, 1e-4, 1e-4]).all()
pefem.plot.solution(u, data.boundary, title="Speed", path="output/cylinder_flow.png")
