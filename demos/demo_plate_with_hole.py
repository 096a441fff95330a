# %% [markdown]
# # A plate with a hole
#
# Linear elasticity in plane stress, $\int \sigma(u) : \nabla v = \int_\Gamma t \cdot v$. The sides
# of the square carry the traction of Kirsch's solution for a remote tension $\sigma_{xx} = 1$.
# The form has no term for the hole, so the true circle is free of traction. The exact peak stress
# is 3. Three Lagrange multipliers remove the rigid motions.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/square_with_hole.geo", MPI.COMM_WORLD, h=0.05)
x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)


def sigma(u, nu=0.3):
    return ((1 - nu) * ufl.sym(grad(u)) + nu * div(u) * ufl.Identity(2)) / (1 - nu**2)


# Kirsch's stresses are the second derivatives of this Airy function.
r2, a2 = dot(x, x), 0.25**2
airy = r2 / 4 - a2 / 4 * ufl.ln(r2) - (r2 - a2) ** 2 / (4 * r2**2) * (x[0] ** 2 - x[1] ** 2)
kirsch = ufl.cofac(grad(grad(airy)))

V = fem.functionspace(data.mesh, ("Lagrange", 4, (2,)))
R = fem.functionspace(data.mesh, basix.ufl.real_element("triangle", (3,)))
W = ufl.MixedFunctionSpace(V, R)
(u, lam), (v, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
rigid = ufl.as_matrix([[1, 0, -x[1]], [0, 1, x[0]]])
a = (inner(sigma(u), grad(v)) + inner(rigid * lam, v) + inner(u, rigid * mu)) * dx
L = inner(kirsch * n, v) * data.faces(kind="line").ds


def solve(boundary):
    problem = pefem.LinearProblem(
        ufl.extract_blocks(a), [L, None], boundary=boundary, petsc_options_prefix="plate_"
    )
    return sigma(problem.solve()[0])[0, 0]


# %% [markdown]
# The peak is at the top of the hole. A `TrueBoundary` without shapes gives plain finite elements.

# %%
polygon = pefem.TrueBoundary(data.mesh, {}, data.facet_tags)
stress = solve(data.boundary)
ours = pefem.evaluate(stress, [[0, 0.25]], data.boundary)[0].real
plain = pefem.evaluate(solve(polygon), [[0, 0.25]], polygon)[0].real
PETSc.Sys.Print(f"peak stress: plain {plain:.4f}, PE-FEM {ours:.4f}, exact 3")
assert abs(ours - 3) < 3e-3
pefem.plot.solution(stress, data.boundary, title="σ_xx", path="output/plate_with_hole.png")
