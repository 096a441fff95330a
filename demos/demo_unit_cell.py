# %% [markdown]
# # The stiffness of a fibre composite
#
# One cell of a square array of glass fibres in epoxy gets each unit strain $E$ in turn, in plane
# strain. The displacement is periodic except for $E x$. The mean stress is a column of $C$.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/fibre_cell.geo", MPI.COMM_WORLD, h=0.06, periodic="xy")
data = pefem.split_regions(data.boundary, data.cell_tags)
mu = data.coefficient({"fibre": 30.0, "matrix": 1.3})  # the Lamé constants, in GPa
lam = data.coefficient({"fibre": 23.5, "matrix": 3.0})


def stress(u):
    return 2 * mu * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(2)


V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.inner(fem.Function(V), v) * ufl.dx
along_x = pefem.periodicbc(data.faces(x="max"), data.faces(x="min"), V)
along_y = pefem.periodicbc(data.faces(y="max"), data.faces(y="min"), V)
bcs = [along_x, along_y]
problem = pefem.LinearProblem(a, L, boundary=data.boundary, bcs=bcs, petsc_options_prefix="cell_")

VOIGT = [(0, 0), (1, 1), (0, 1)]
C = np.zeros((3, 3))
for column, (i, j) in enumerate(VOIGT):
    E = np.zeros((2, 2))
    E[i, j] = E[j, i] = 1 if i == j else 0.5
    along_x.g.value, along_y.g.value = E.T  # the offsets are E times the periods
    uh = problem.solve()
    C[:, column] = [pefem.integrate(stress(uh)[ij] * ufl.dx, data.boundary).real for ij in VOIGT]

PETSc.Sys.Print(f"C in GPa:\n{C.round(4) + 0}")
assert np.allclose(C, C.T, atol=1e-4) and np.isclose(C[0, 0], C[1, 1], rtol=1e-5)
title = "Shear stress at unit shear, in GPa"
pefem.plot.solution(stress(uh)[0, 1], data.boundary, title=title, path="output/unit_cell.png")
