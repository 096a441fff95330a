# %% [markdown]
# # A vortex street: DFG 2D-3
#
# The flow past a cylinder speeds up to Reynolds number 100 and slows down again, in 8 seconds. A
# splitting scheme (incremental pressure correction) solves three linear problems in each step:
#
# $$\frac{u^* - u^n}{\Delta t} + \nabla \bar u\, \tfrac12 (3 u^n - u^{n-1}) - \nu \Delta \bar u
# + \nabla p^n = 0, \qquad \bar u = \tfrac12 (u^* + u^n),$$
#
# $$\Delta \phi = \frac{\nabla \cdot u^*}{\Delta t}, \qquad p^{n+1} = p^n + \phi, \qquad
# u^{n+1} = u^* - \Delta t\, \nabla \phi.$$
#
# It is a DOLFINx program with its own assembly and solvers. The conversion has changed only its
# imports, its reader, its `form` and `assemble_scalar` calls, one condition, and a Cholesky
# solver, which became LU. The whole run takes some minutes; `--end 0.1` runs only the first steps.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc

parser = argparse.ArgumentParser()
parser.add_argument("--end", type=float, default=8.0, help="the last time")
parser.add_argument("--dt", type=float, default=0.002, help="the time step")
parser.add_argument("--degree", type=int, default=3, help="the degree of the velocity")
parser.add_argument("--size", type=float, default=1.0, help="a factor on the cell sizes")
options = parser.parse_known_args()[0]

# %% [markdown]
# gmsh makes quadratic quadrilaterals. The reader cuts them into straight triangles, and keeps their
# curved edges as the true boundary.

# %%
HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
comm, path = MPI.COMM_WORLD, Path("output/vortex_street.msh")
if comm.rank == 0:
    path.parent.mkdir(exist_ok=True)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(str(HERE / "geometry/vortex_street.geo"))
    gmsh.option.setNumber("Mesh.MeshSizeFactor", options.size)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()
data = pefem.io.read_from_msh(path, comm, gdim=2)
msh = data.mesh
facets = {name: data.facet_tags.find(g.tag) for name, g in data.physical_groups.items()}

# %%
V = fem.functionspace(msh, ("Lagrange", options.degree, (2,)))
Q = fem.functionspace(msh, ("Lagrange", options.degree - 1))
u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
uh, u_old, u_star, inflow = (fem.Function(V) for _ in range(4))
ph, phi = fem.Function(Q), fem.Function(Q)
dt = fem.Constant(msh, PETSc.ScalarType(options.dt))
nu = fem.Constant(msh, PETSc.ScalarType(0.001))


def dofs(space, name):
    return fem.locate_dofs_topological(space, 1, facets[name])


def profile(x):
    return np.array([6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]])


inflow.interpolate(profile)
fastest, rest = inflow.x.array.copy(), np.zeros(2, dtype=PETSc.ScalarType)
velocity_bcs = [
    fem.dirichletbc(inflow, dofs(V, "inlet")),
    fem.dirichletbc(rest, dofs(V, "walls"), V),
    pefem.dirichletbc(rest, facets["cylinder"], V),
]
pressure_bcs = [fem.dirichletbc(PETSc.ScalarType(0), dofs(Q, "outlet"), Q)]


def compiled(*forms, bcs=None):
    return [pefem.form(form, boundary=data.boundary, bcs=bcs) for form in forms]


mean, advection = (u + uh) / 2, 1.5 * uh - 0.5 * u_old
F = inner((u - uh) / dt + grad(mean) * advection, v) * dx
F += (nu * inner(grad(mean), grad(v)) - inner(ph, div(v))) * dx
a1, L1 = compiled(ufl.lhs(F), ufl.rhs(F), bcs=velocity_bcs)
a2, L2 = compiled(inner(grad(p), grad(q)) * dx, -inner(div(u_star) / dt, q) * dx, bcs=pressure_bcs)
a3, L3 = compiled(inner(u, v) * dx, inner(u_star - dt * grad(phi), v) * dx, bcs=[])

n = ufl.FacetNormal(msh)
cylinder = ufl.ds(data.physical_groups["cylinder"].tag, domain=msh, subdomain_data=data.facet_tags)
traction = ph * n - nu * grad(uh) * n
forces = compiled(20 * traction[0] * cylinder, 20 * traction[1] * cylinder)  # 20 = 2 / (U² D)


# %%
def solver(A, method, preconditioner):
    A.assemble()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.setType(method)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(rtol=1e-9)
    ksp.setErrorIfNotConverged(True)
    return ksp


def solve(ksp, a, L, bcs, unknown):
    b = assemble_vector(L)
    apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    set_bc(b, bcs)
    ksp.solve(b, unknown.x.petsc_vec)
    unknown.x.scatter_forward()
    b.destroy()


A1 = assemble_matrix(a1, bcs=velocity_bcs)
momentum = solver(A1, PETSc.KSP.Type.BCGS, PETSc.PC.Type.JACOBI)
pressure = solver(assemble_matrix(a2, bcs=pressure_bcs), PETSc.KSP.Type.PREONLY, PETSc.PC.Type.LU)
projection = solver(assemble_matrix(a3), PETSc.KSP.Type.PREONLY, PETSc.PC.Type.LU)

times, history = options.dt * np.arange(1, round(options.end / options.dt) + 1), []
picture = fem.Function(V)  # the flow at 6 s, with its street of vortices
for t in times:
    inflow.x.array[:] = np.sin(np.pi * t / 8) * fastest
    A1.zeroEntries()
    assemble_matrix(A1, a1, bcs=velocity_bcs)
    A1.assemble()
    solve(momentum, a1, L1, velocity_bcs, u_star)
    solve(pressure, a2, L2, pressure_bcs, phi)
    ph.x.array[:] += phi.x.array
    u_old.x.array[:] = uh.x.array
    solve(projection, a3, L3, [], uh)
    history.append([comm.allreduce(pefem.assemble_scalar(force)).real for force in forces])
    if t <= 6:
        picture.x.array[:] = uh.x.array
for ksp in (momentum, pressure, projection):
    ksp.destroy()

# %% [markdown]
# ## Results
#
# We compare the peaks of the drag and lift coefficients, at 3.94 s and 5.69 s, with the published
# values.

# %%
peaks, published = np.max(history, axis=0), np.array([2.950921575, 0.47795])
errors, whole = np.abs(peaks / published - 1), options.end >= 6
PETSc.Sys.Print(f"{len(times)} steps with {2 * V.dofmap.index_map.size_global} velocity dofs")
for i, name in enumerate(["drag", "lift"]):
    line = f"peak {name} {peaks[i]:.5f} at {times[np.argmax(history, axis=0)[i]]:.3f} s"
    PETSc.Sys.Print(line + whole * f", {errors[i]:.2%} from the published {published[i]:.5f}")
assert (errors < [0.005, 0.03]).all() if whole else 0 < peaks[0] < 1.005 * published[0]
title = f"Speed at {min(options.end, 6):g} s"
pefem.plot.solution(picture, data.boundary, title=title, path="output/vortex_street.png")
