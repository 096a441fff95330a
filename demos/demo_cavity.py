# %% [markdown]
# # The frequencies of a cavity
#
# Within a perfectly conducting wall, the electric field of a mode has $n \times E = 0$ and
#
# $$\int \nabla \times E \cdot \nabla \times v = \kappa^2 \int E \cdot v,$$
#
# and its frequency is $c \kappa / 2 \pi$. The cavity is a pillbox for 1.3 GHz, from a STEP file.
# Plain elements find the frequencies of the straight mesh, whatever their degree, and that mesh is
# smaller than the cavity.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.fem import petsc
from scipy.constants import speed_of_light
from scipy.special import jn_zeros, jnp_zeros
from slepc4py import SLEPc
from ufl import curl, dx, inner

import pefem_dolfinx as pefem

RADIUS, LENGTH, COUNT = 0.088, 0.1, 11  # in metres, and the number of modes
HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %% [markdown]
# On Nédélec elements, `dirichletbc` constrains the tangential part. Every gradient field is a mode
# with $\kappa = 0$, and `EigenProblem` leaves those modes out.

# %%
data = pefem.io.read_cad(HERE / "geometry/pillbox.step", MPI.COMM_WORLD, h=0.04, scale=1e-3)
V = fem.functionspace(data.mesh, ("N1curl", 3))
E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, m, wall = inner(curl(E), curl(v)) * dx, inner(E, v) * dx, data.boundary.outer_facets
bc = pefem.dirichletbc(0.0, wall, V)
problem = pefem.EigenProblem(a, m, boundary=data.boundary, bcs=[bc], petsc_options_prefix="cavity_")
values, modes = problem.solve(COUNT)


# %% [markdown]
# The exact modes have $\kappa^2 = (j / R)^2 + (p \pi / L)^2$, where $j$ is the $n$th zero of the
# Bessel function $J_m$ for TM$_{mnp}$, and of its derivative for TE$_{mnp}$. For $m > 0$ there are
# two of each.


# %%
def exact_modes():
    found = [
        ((j / RADIUS) ** 2 + (p * np.pi / LENGTH) ** 2, f"{kind}{abs(order)}{n}{p}")
        for kind, zeros, first in (("TM", jn_zeros, 0), ("TE", jnp_zeros, 1))
        for order in range(-3, 4)
        for n, j in enumerate(zeros(abs(order), 2), start=1)
        for p in range(first, 3)
    ]
    return zip(*sorted(found)[:COUNT], strict=True)


def plain_values(target):
    """Return the plain eigenvalues nearest a target, which must be nearer to them than to zero."""
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, wall))
    A, M = (petsc.assemble_matrix(fem.form(f), [bc], diag=d) for f, d in ((a, 1.0), (m, 0.0)))
    A.assemble()
    M.assemble()
    solver = SLEPc.EPS().create(data.mesh.comm)
    solver.setOperators(A, M)
    solver.setDimensions(COUNT)
    solver.setTarget(target)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().getPC().setFactorSolverType("mumps")
    solver.solve()
    return np.sort([solver.getEigenvalue(i).real for i in range(COUNT)])


def gigahertz(values):
    return speed_of_light * np.sqrt(np.real(values)) / (2e9 * np.pi)


# %%
squares, names = exact_modes()
middle = (squares[0] + squares[-1]) / 2
exact, plain, ours = map(gigahertz, (squares, plain_values(middle), values))
errors = np.abs(np.array([plain, ours]) / exact - 1)
PETSc.Sys.Print(f"{V.dofmap.index_map.size_global} dofs; frequencies in GHz")
PETSc.Sys.Print("mode       exact      plain     PE-FEM   error: plain   PE-FEM")
for row in zip(names, exact, plain, ours, *errors, strict=True):
    PETSc.Sys.Print("{}{:11.6f}{:11.6f}{:11.6f}{:15.1e}{:9.1e}".format(*row))
assert errors[0].min() > 1e-3 and errors[1].max() < 5e-4

# %% [markdown]
# TM$_{010}$ is the mode that accelerates a beam along the axis. For ParaView, open
# `output/cavity.bp`.

# %%
mode = modes[0]
mode.name = "E"
with io.VTXWriter(data.mesh.comm, "output/cavity.bp", pefem.to_curved(mode, data.boundary)) as file:
    file.write(0.0)
pefem.plot.solution(mode, data.boundary, title=f"|E| of {names[0]}", path="output/cavity.png")
