# %% [markdown]
# # Adaptive refinement on a curved domain
#
# $-\Delta u = f$ on three quarters of the unit disk, with $u = 0$ on the boundary. The solution
# $(r^{2/3} - r^{8/3}) \sin(2 \theta / 3)$ is singular at the corner. Cells are marked by the usual
# residual estimate, $h^2 \|f + \Delta u\|^2 + h \|[\partial_n u]\|^2$, and `refine` keeps the new
# vertices on the circle. For cubic elements the best H1 error falls as dofs$^{-3/2}$.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import div, dot, dS, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent


# %%
def step(data):
    """Solve, and return the number of dofs, the H1 error and the error estimate of each cell."""
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    theta = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
    singular = dot(x, x) ** (1 / 3) * ufl.sin(2 * theta / 3)
    exact, f = (1 - dot(x, x)) * singular, 20 / 3 * singular
    bc = pefem.dirichletbc(0.0, data.faces("boundary"), V)
    a, L = inner(grad(u), grad(v)) * dx, inner(f, v) * dx
    uh = pefem.LinearProblem(
        a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="corner_"
    ).solve()
    error = (
        abs(
            pefem.integrate(
                inner(grad(uh - exact), grad(uh - exact)) * dx(degree=10), data.boundary
            )
        )
        ** 0.5
    )

    w, h = ufl.TestFunction(fem.functionspace(data.mesh, ("DG", 0))), ufl.CellDiameter(data.mesh)
    residual, jump = f + div(grad(uh)), ufl.jump(grad(uh), ufl.FacetNormal(data.mesh))
    form = (
        inner(h**2 * abs(residual) ** 2, w) * dx
        + inner(ufl.avg(h) * abs(jump) ** 2, ufl.avg(w)) * dS
    )
    estimate = fem.assemble_vector(fem.form(form))
    estimate.scatter_reverse(la.InsertMode.add)
    return (
        V.dofmap.index_map.size_global,
        error,
        estimate.array.real[: estimate.index_map.size_local],
    )


# %%
ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)  # dS needs ghost cells
data = pefem.io.read_cad(
    HERE / "geometry/three_quarter_disk.geo", MPI.COMM_WORLD, h=0.5, partitioner=ghosts
)
history = []
for _ in range(16):
    dofs, error, estimate = step(data)
    history.append((dofs, error))
    PETSc.Sys.Print(f"{dofs:6} dofs   H1 error {error:.2e}")
    largest = data.mesh.comm.allreduce(estimate.max(initial=0), MPI.MAX)
    marked = np.flatnonzero(estimate > 0.03 * largest).astype(np.int32)
    data = pefem.refine(
        data.boundary, mesh.compute_incident_entities(data.mesh.topology, marked, 2, 1)
    )

# %%
rate = -np.polyfit(*np.log(history[-6:]).T, 1)[0]
PETSc.Sys.Print(f"The error falls as dofs^-{rate:.2f}.")
assert rate > 1.35
pefem.plot.boundary(data.boundary, title="The last mesh", path="output/adaptive.png")
