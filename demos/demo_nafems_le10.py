# %% [markdown]
# # NAFEMS LE10: a thick plate under pressure
#
# The quarter ring of LE1, 0.6 m thick, carries 1 MPa on its top:
# $\int \sigma(u) : \nabla v = -\int_{\text{top}} n \cdot v$. The outer face is constrained in $x$
# and $y$, and its mid-plane edge in $z$. The benchmark asks for $\sigma_{yy}$ at the point
# (2, 0, 0.3).

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/le10.geo", MPI.COMM_WORLD)


def sigma(u, E=210e3, nu=0.3):
    return E / (1 + nu) * (ufl.sym(grad(u)) + nu / (1 - 2 * nu) * div(u) * ufl.Identity(3))


V = fem.functionspace(data.mesh, ("Lagrange", 3, (3,)))
u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(data.mesh)
a, L = inner(sigma(u), grad(v)) * dx, -inner(n, v) * data.faces(z="max").ds
outer = data.faces("outer")
supports = [(data.faces(x=0), 0), (data.faces(y=0), 1), (outer, 0), (outer, 1)]
bcs = [pefem.dirichletbc(0.0, faces, V.sub(i)) for faces, i in supports]
# pefem.dirichletbc needs facets, so the condition on an edge uses DOLFINx's dirichletbc.
ridges = data.ridge_tags.find(data.physical_groups["mid-plane edge"].tag)
edge = fem.locate_dofs_topological(V.sub(2), 1, ridges)
bcs.append(fem.dirichletbc(PETSc.ScalarType(0), edge, V.sub(2)))

# %% [markdown]
# A `TrueBoundary` without shapes gives plain finite elements.

# %%
polyhedron, found = pefem.TrueBoundary(data.mesh, {}, data.facet_tags), []
for boundary in (polyhedron, data.boundary):
    problem = pefem.LinearProblem(a, L, boundary=boundary, bcs=bcs, petsc_options_prefix="le10_")
    stress = sigma(problem.solve())[1, 1]
    found.append(pefem.evaluate(stress, [[2, 0, 0.3]], boundary)[0].real)
PETSc.Sys.Print(f"σ_yy: plain {found[0]:.3f}, PE-FEM {found[1]:.3f}, published -5.38 MPa")
assert abs(found[1] / -5.38 - 1) < 0.01
pefem.plot.solution(stress, data.boundary, title="σ_yy in MPa", path="output/nafems_le10.png")
