# %% [markdown]
# # Quenching a flange
#
# A steel flange at 800 °C is dropped into water at 20 °C:
# $\partial_t u = \kappa \Delta u$, with $\kappa\, \partial_n u + \alpha (u - 20) = 0$ on all faces.
# Implicit Euler takes 100 short steps through the thermal shock, and then 100 longer ones. The heat
# that the part loses equals the heat that has crossed its surface, to round-off.
#
#     mpirun -n 2 python demos/demo_cooling.py

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/flange.step", MPI.COMM_WORLD, h=10.0)
kappa, alpha, start, water = 12.0, 1.0, 800.0, 20.0  # in mm²/s, mm/s and °C

V = fem.functionspace(data.mesh, ("Lagrange", 3))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="temperature")
uh.x.array[:] = start
dt = fem.Constant(data.mesh, PETSc.ScalarType(0.0))
problem = pefem.LinearProblem(
    (inner(u, v) + dt * kappa * inner(grad(u), grad(v))) * dx + dt * alpha * inner(u, v) * ds,
    inner(uh, v) * dx + dt * alpha * inner(water, v) * ds,
    u=uh,
    boundary=data.boundary,
    petsc_options_prefix="cooling_",
    petsc_options={"pc_type": "lu"},
)

# %% [markdown]
# The matrix is assembled and factorised once for each step size. `excess` is the time integral of
# $u - 20$, from which the heat through the surface follows at the end.

# %%
excess = fem.Function(V)
for size in (0.001, 0.1):
    dt.value = size
    problem.assemble_matrix()
    for _ in range(100):
        problem.assemble_vector()
        problem.solve(assemble=False)
        excess.x.array[:] += size * (uh.x.array - water)

# %%
volume = pefem.integrate(1 * dx(data.mesh), data.boundary).real
lost = pefem.integrate((start - uh) * dx, data.boundary).real
crossed = pefem.integrate(alpha * excess * ds, data.boundary).real
PETSc.Sys.Print(f"mean temperature after 10.1 s: {start - lost / volume:.2f} °C")
PETSc.Sys.Print(f"heat lost over heat through the surface, minus one: {lost / crossed - 1:.1e}")
assert abs(lost / crossed - 1) < 1e-9 and water < start - lost / volume < start
pefem.plot.solution(uh, data.boundary, title="°C after 10.1 s", path="output/cooling.png")
