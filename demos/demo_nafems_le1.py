# %% [markdown]
# # NAFEMS LE1: an elliptic membrane
#
# Plane stress in a quarter of an elliptic ring, with $E$ = 210 GPa and $\nu$ = 0.3. A tension of
# 10 MPa acts along the normal of the outer ellipse:
# $\int \sigma(u) : \nabla v = \int_{\text{outer}} 10\, n \cdot v$. The benchmark asks for
# $\sigma_{yy}$ at the point (2, 0) of the inner ellipse. Units are metres and MPa.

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
data = pefem.io.read_cad(HERE / "geometry/le1.geo", MPI.COMM_WORLD)


def sigma(u, E=210e3, nu=0.3):
    return E / (1 - nu**2) * ((1 - nu) * ufl.sym(grad(u)) + nu * div(u) * ufl.Identity(2))


V = fem.functionspace(data.mesh, ("Lagrange", 4, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(sigma(u), grad(v)) * dx
L = inner(10 * ufl.FacetNormal(data.mesh), v) * data.faces("outer").ds
symmetry = [pefem.slipbc(0.0, side, V) for side in (data.faces(x=0), data.faces(y=0))]

# %% [markdown]
# A `TrueBoundary` without shapes gives plain finite elements.

# %%
for name, boundary in {
    "plain": pefem.TrueBoundary(data.mesh, {}, data.facet_tags),
    "PE-FEM": data.boundary,
}.items():
    uh = pefem.LinearProblem(
        a, L, boundary=boundary, bcs=symmetry, petsc_options_prefix="le1_"
    ).solve()
    stress = pefem.evaluate(sigma(uh)[1, 1], [[2, 0]], boundary)[0].real
    PETSc.Sys.Print(f"{name:10}{stress:.2f} MPa")
PETSc.Sys.Print("published 92.7 MPa")
assert abs(stress / 92.7 - 1) < 2e-3
pefem.plot.solution(sigma(uh)[1, 1], boundary, title="σ_yy in MPa", path="output/nafems_le1.png")
