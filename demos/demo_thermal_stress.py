# %% [markdown]
# # Thermal stress in an assembly
#
# A pipe carries a fluid that is 100 K warmer than the cooled sleeve around it. Heat passes their
# joint through a contact resistance, and the displacement stays continuous. Units: N, mm and W.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl import dx, grad, inner, jump

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/sleeve.step", MPI.COMM_WORLD)
data = pefem.split_regions(data.boundary, data.cell_tags, cut="all")
kappa = data.coefficient({"sleeve": 0.2}, default=0.045)  # aluminium, and otherwise steel
mu = data.coefficient({"sleeve": 26e3}, default=81e3)
alpha = data.coefficient({"sleeve": 23e-6}, default=12e-6)
joint, bore = data.between("sleeve"), data.faces(radius=6)

Q = fem.functionspace(data.mesh, ("Lagrange", 3))
T, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
a = kappa * inner(grad(T), grad(q)) * dx + 0.005 * inner(jump(T), jump(q)) * joint.dS
a += 0.01 * inner(T, q) * bore.ds
bcs = [pefem.unbonded(joint, Q), pefem.dirichletbc(0.0, data.faces(radius=20), Q)]
L = 0.01 * inner(100.0, q) * bore.ds
heat = pefem.LinearProblem(a, L, boundary=data.boundary, bcs=bcs, petsc_options_prefix="heat_")
Th = heat.solve()

V = fem.functionspace(data.mesh, ("Lagrange", 3, (3,)))
u, v = fem.Function(V), ufl.TestFunction(V)
strain = ufl.sym(grad(u)) - alpha * Th * ufl.Identity(3)
stress = 2 * mu * strain + 1.5 * mu * ufl.tr(strain) * ufl.Identity(3)
F = inner(stress, grad(v)) * dx
body = pefem.NonlinearProblem(F, u, boundary=data.boundary, petsc_options_prefix="stress_")
body.A.setNullSpace(pefem.rigid_modes(V))  # nothing holds the assembly
body.solve()

passing = pefem.integrate(0.005 * abs(jump(Th)) * joint.dS, data.boundary).real
PETSc.Sys.Print(f"{passing:.1f} W pass the joint")
assert abs(heat.reaction(data.faces(radius=20)) / passing + 1) < 1e-6
von_mises = ufl.sqrt(1.5 * inner(ufl.dev(stress), ufl.dev(stress)))
half, path = ((0, 0, 0), (0, -1, 0)), "output/thermal_stress.png"
pefem.plot.solution(von_mises, data.boundary, section=half, title="Stress in MPa", path=path)
