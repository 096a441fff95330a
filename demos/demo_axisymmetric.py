# %% [markdown]
# # An axisymmetric part: a hollow sphere
#
# A part and a load that are symmetric about an axis need only a 2D mesh. The first coordinate is
# the radius $r$, every integral gets the weight $2 \pi r$, and the strain gets the hoop component
# $u_r / r$. Units are mm, N, tonnes and seconds.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import spherical_jn, spherical_yn
from ufl import dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
MU, LAM, RHO = 81e3, 121e3, 7.85e-9
INNER, OUTER, PRESSURE = 10.0, 20.0, 100.0
data = pefem.io.read_cad(HERE / "geometry/hollow_sphere.geo", MPI.COMM_WORLD, h=2.0)
x = ufl.SpatialCoordinate(data.mesh)
r = x[0]


def strain(u):
    g = grad(u)
    return ufl.sym(ufl.as_tensor([[g[0, 0], g[0, 1], 0], [g[1, 0], g[1, 1], 0], [0, 0, u[0] / r]]))


def sigma(u):
    return 2 * MU * strain(u) + LAM * ufl.tr(strain(u)) * ufl.Identity(3)


V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(sigma(u), strain(v)) * 2 * np.pi * r * dx
equator, axis = data.faces(y=0), data.faces(x=0)
bcs = [pefem.dirichletbc(0.0, equator, V.sub(1)), pefem.dirichletbc(0.0, axis, V.sub(0))]
common = {"boundary": data.boundary, "bcs": bcs, "petsc_options_prefix": "sphere_"}

# %% [markdown]
# Under an inner pressure, Lamé's solution gives the hoop stress at the inner wall. The other half
# of the sphere holds the equator with the force of the pressure on the cavity's cross-section.

# %%
n = ufl.FacetNormal(data.mesh)
L = -PRESSURE * inner(n, v) * 2 * np.pi * r * data.faces(radius=INNER).ds
static = pefem.LinearProblem(a, L, **common)
hoop = sigma(static.solve())[2, 2]
peak = pefem.evaluate(hoop, [[0.6 * INNER, 0.8 * INNER]], data.boundary)[0].real
lame = PRESSURE * (2 * INNER**3 + OUTER**3) / (2 * (OUTER**3 - INNER**3))
force, load = -static.reaction(equator)[1].real, np.pi * INNER**2 * PRESSURE
PETSc.Sys.Print(f"hoop stress {peak:.2f} MPa, exact {lame:.2f} MPa")
PETSc.Sys.Print(f"force on the equator {force:.2f} N, exact {load:.2f} N")
assert abs(peak / lame - 1) < 5e-3 and abs(force / load - 1) < 1e-6
pefem.plot.solution(hoop, data.boundary, title="Hoop stress in MPa", path="output/axisymmetric.png")

# %% [markdown]
# The same forms give the modes that are symmetric about the axis and the equator. In the breathing
# mode, the displacement is a spherical Bessel function of order one, and both walls are free.


# %%
def radial_stresses(k):
    """Return the determinant of the stresses at both walls, for the two Bessel functions."""
    s = k * np.array([INNER, OUTER])
    kinds = spherical_jn, spherical_yn
    return np.linalg.det([(LAM + 2 * MU) * f(0, s) - 4 * MU * f(1, s) / s for f in kinds])


m = RHO * inner(u, v) * 2 * np.pi * r * dx
values, _ = pefem.EigenProblem(a, m, **common).solve(4)
frequencies = np.sqrt(values) / (2 * np.pi)
breathing = brentq(radial_stresses, 0.05, 0.2) * np.sqrt((LAM + 2 * MU) / RHO) / (2 * np.pi)
PETSc.Sys.Print(f"frequencies {frequencies.round(1)} Hz, exact breathing mode {breathing:.1f} Hz")
assert np.abs(frequencies / breathing - 1).min() < 1e-6
