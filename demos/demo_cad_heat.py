# %% [markdown]
# # Heat conduction in a CAD part
#
# The part is heated evenly and cooled at its surface: $-\Delta u = 1$, with $u = 0$ on the face
# that has the most facets, and $\partial_n u + \alpha u = 0$ on the others. In the steady state the
# heat that leaves equals the volume.
#
#     mpirun -n 2 python demos/demo_cad_heat.py [part.step]

# %%
import sys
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
path = HERE / "geometry/flange.step"
if len(sys.argv) > 1 and "ipykernel" not in sys.modules:
    path = sys.argv[1]

data = pefem.io.read_cad(path, MPI.COMM_WORLD)
report = data.boundary.report()
PETSc.Sys.Print(report)

# %%
ds = ufl.Measure("ds", domain=data.mesh, subdomain_data=data.facet_tags)
volume = pefem.integrate(1 * dx(data.mesh), data.boundary).real
area = pefem.integrate(1 * ds, data.boundary).real
cold = data.faces(max(report.rows, key=lambda row: row.facets).tag)

V = fem.functionspace(data.mesh, ("Lagrange", 3))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
alpha = fem.Constant(data.mesh, PETSc.ScalarType(0.1 * area / volume))
problem = pefem.LinearProblem(
    inner(grad(u), grad(v)) * dx + alpha * inner(u, v) * ds,
    inner(1.0, v) * dx,
    boundary=data.boundary,
    bcs=[pefem.dirichletbc(0.0, cold, V)],
    petsc_options_prefix="heat_",
)
uh = problem.solve()
uh.name = "temperature"

# %% [markdown]
# Open `output/cad_heat.vtu` in ParaView. Its cells follow the true boundary.

# %%
pefem.io.write("output/cad_heat.vtu", {"T": uh, "gradient": grad(uh)}, data.boundary)

leaving = pefem.integrate(alpha * uh * ds, data.boundary) - problem.reaction(cold)
PETSc.Sys.Print(f"volume {volume:.8g}, heat leaving {leaving.real:.8g}")
assert abs(leaving / volume - 1) < 1e-4
pefem.plot.solution(uh, data.boundary, title="Temperature", path="output/cad_heat.png")
