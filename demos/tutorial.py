# %% [markdown]
# # Tutorial: full order on a straight mesh
#
# We solve $-\Delta u = f$ on the unit disk with $u = 0$ on the circle, first with plain DOLFINx,
# and then with two lines changed. At the end we do the same on a CAD part.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %% [markdown]
# ## The mesh is not the domain
#
# A mesh of straight triangles only approximates the circle. Each point ξ on the boundary of the
# mesh has a closest point η on the true boundary.

# %%
coarse = pefem.io.read_cad(HERE / "geometry/disk.geo", MPI.COMM_WORLD, h=0.9, cells_per_turn=7)
pefem.plot.boundary(coarse.boundary)

# %% [markdown]
# ## Plain elements stay at second order
#
# Cubic elements should converge as $h^4$. Because the boundary condition is imposed on the polygon,
# they converge only as $h^2$.

# %%
sizes = [0.4, 0.2, 0.1, 0.05]
meshes = [pefem.io.read_cad(HERE / "geometry/disk.geo", MPI.COMM_WORLD, h=h).mesh for h in sizes]
options = {"petsc_options_prefix": "disk_", "petsc_options": {"pc_type": "lu"}}


def poisson(msh):
    """Return the space, the forms, the boundary facets, and the exact solution."""
    V = fem.functionspace(msh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact = ufl.cos(ufl.pi / 2 * dot(x, x))
    a, L = inner(grad(u), grad(v)) * dx, inner(-div(grad(exact)), v) * dx
    return V, a, L, mesh.exterior_facet_indices(msh.topology), exact


def l2_norm(e):
    return abs(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(inner(e, e) * dx)))) ** 0.5


errors = {"plain": []}
for msh in meshes:
    V, a, L, facets, exact = poisson(msh)
    bc = fem.dirichletbc(PETSc.ScalarType(0), fem.locate_dofs_topological(V, 1, facets), V)
    uh = LinearProblem(a, L, bcs=[bc], **options).solve()
    errors["plain"].append(l2_norm(uh - exact))
pefem.plot.ConvergenceTable(sizes, errors)

# %% [markdown]
# ## Two lines change
#
# The condition takes facets in place of dofs, and the problem is told where the true boundary is.
# The meshes and the forms stay as they are.

# %%
circle = pefem.geometry.Circle((0, 0), 1)
errors["PE-FEM"] = []
for msh in meshes:
    V, a, L, facets, exact = poisson(msh)
    bc = pefem.dirichletbc(0.0, facets, V)
    uh = pefem.LinearProblem(
        a, L, bcs=[bc], boundary=pefem.TrueBoundary(msh, circle), **options
    ).solve()
    errors["PE-FEM"].append(l2_norm(uh - exact))
table = pefem.plot.ConvergenceTable(sizes, errors)
assert table.rates["PE-FEM"] > 3.7 and table.rates["plain"] < 2.3
pefem.plot.convergence(table)

# %% [markdown]
# ## A CAD part
#
# `read_cad` meshes a STEP file and keeps its faces. The report shows how far the mesh is from
# each face.

# %%
part = pefem.io.read_cad(HERE / "geometry/flange.step", MPI.COMM_WORLD, h=12.0)
part.boundary.report()

# %% [markdown]
# You can select faces by the numbers in this picture, or by their position and kind.

# %%
pefem.plot.faces(part)

# %%
bore = part.faces(hole=True, radius=12)
pefem.plot.faces(part, bore)

# %% [markdown]
# We heat the part and keep its bore at zero temperature. The other faces are insulated, and that
# natural condition is imposed on the true faces too.

# %%
V = fem.functionspace(part.mesh, ("Lagrange", 3))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = pefem.LinearProblem(
    inner(grad(u), grad(v)) * dx,
    inner(1.0, v) * dx,
    boundary=part.boundary,
    bcs=[pefem.dirichletbc(0.0, bore, V)],
    petsc_options_prefix="part_",
)
pefem.plot.solution(problem.solve(), part.boundary, title="Temperature")

# %% [markdown]
# Results refer to the true part. The heat source is 1, so the heat that leaves through the bore
# equals the volume of the part.

# %%
volume = pefem.integrate(1 * dx(part.mesh), part.boundary).real
leaving = -problem.reaction(bore).real
PETSc.Sys.Print(f"volume {volume:.4f} mm³, heat leaving {leaving:.4f}")
assert abs(leaving / volume - 1) < 1e-8
