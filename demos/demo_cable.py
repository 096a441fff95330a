# %% [markdown]
# # The inductance of an armoured cable
#
# Three round conductors carry the currents of a three-phase system, within a steel armour. The
# potential of the magnetic field has $-\nabla \cdot (\nabla A / \mu) = J$, and is zero outside.
# The outer wall hardly matters here. The error comes from the curved interfaces between the
# materials, and one call of `split_regions` restores the full order there.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
MU_0, STEEL = 4e-7 * np.pi, 300.0  # in H/m, and the relative permeability of steel
CORE, PITCH, BORE, OUTSIDE = 6e-3, 10e-3, 20e-3, 24e-3  # the radii, in metres
CURRENTS = 100 * np.cos(0.3 - 2 * np.pi * np.arange(3) / 3)  # at one instant, in amperes

uncut = pefem.io.read_cad(HERE / "geometry/cable.geo", MPI.COMM_WORLD, h=2.5e-3, scale=1e-3)
data = pefem.split_regions(uncut.boundary, uncut.cell_tags)
PETSc.Sys.Print(data.boundary.report())


def forms(data, k):
    """Return the space and the forms, which are the same on the cut and the uncut mesh."""
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    A, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu, J = (fem.Function(fem.functionspace(data.mesh, ("DG", 0))) for _ in range(2))
    mu.x.array[:] = MU_0
    mu.x.array[data.cell_tags.find(data.physical_groups["armour"].tag)] = MU_0 * STEEL
    for name, current in zip("ABC", CURRENTS, strict=True):
        J.x.array[data.cell_tags.find(data.physical_groups[name].tag)] = current / np.pi / CORE**2
    return V, inner(grad(A) / mu, grad(v)) * ufl.dx, inner(J, v) * ufl.dx


# %% [markdown]
# The inductance of a phase is $\int A J$ divided by the sum of the squared currents. Its exact
# value comes from the field of each conductor, plus a series for the field that the armour adds.


# %%
def exact_inductance():
    z, n = PITCH * np.exp(2j * np.pi * np.arange(3) / 3), np.arange(1, 40)[:, None, None]
    distance = np.abs(z[:, None] - z) + np.eye(3) * CORE * np.exp(-0.25)
    admittance = 1 / (STEEL * np.tanh(n * np.log(OUTSIDE / BORE)))
    reflected = (1 - admittance) / (1 + admittance) * (z[:, None] * z.conj() / BORE**2) ** n / n
    mutual = MU_0 / (2 * np.pi) * (reflected.real.sum(0) - np.log(distance))
    return CURRENTS @ mutual @ CURRENTS / (CURRENTS @ CURRENTS)


def plain_inductance(k):
    V, a, L = forms(uncut, k)
    outside = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(uncut.mesh.topology))
    bc = fem.dirichletbc(PETSc.ScalarType(0), outside, V)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    A = petsc.LinearProblem(a, L, bcs=[bc], petsc_options_prefix="plain_", petsc_options=options)
    work = fem.assemble_scalar(fem.form(ufl.action(L, A.solve())))
    return uncut.mesh.comm.allreduce(work).real / (CURRENTS @ CURRENTS)


def solved(k):
    V, a, L = forms(data, k)
    bc = pefem.dirichletbc(0.0, data.boundary.outer_facets, V)
    A = pefem.LinearProblem(
        a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="cable_"
    ).solve()
    return A, pefem.integrate(ufl.action(L, A), data.boundary).real / (CURRENTS @ CURRENTS)


# %%
exact = exact_inductance()
PETSc.Sys.Print(f"\nexact inductance: {1e9 * exact:.6f} nH/m\nk   error: plain   PE-FEM")
for k in (2, 4):
    A, inductance = solved(k)
    plain, ours = (abs(value / exact - 1) for value in (plain_inductance(k), inductance))
    PETSc.Sys.Print(f"{k}   {plain:12.1e}{ours:9.1e}")
assert plain > 1e-2 and ours < 1e-5
pefem.plot.solution(1e3 * grad(A), data.boundary, title="|B| in mT", path="output/cable.png")
