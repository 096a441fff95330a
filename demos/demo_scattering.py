# %% [markdown]
# # Scattering by a cylinder
#
# The plane wave $E_0 = e^{i \kappa x} e_y$ meets a perfectly conducting cylinder of radius 1. The
# scattered field has $n \times E = -n \times E_0$ on it, and
#
# $$\int \mu^{-1} (\nabla \times E) (\nabla \times \bar v)
# - \kappa^2 \varepsilon E \cdot \bar v = 0.$$
#
# In the air $\mu = \varepsilon = 1$. A perfectly matched layer around the air absorbs the wave, by
# stretching each coordinate with a complex factor $s$. This demo needs a complex PETSc.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.special import h1vp, hankel1, jvp
from ufl import curl, inner

import pefem_dolfinx as pefem

if np.dtype(PETSc.ScalarType).kind != "c":
    raise SystemExit("This demo needs a complex build of DOLFINx: see docs/install.md.")

KAPPA, AIR, DEGREE = 4.0, 2.25, 4  # the air reaches to |x|, |y| = AIR
HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/scatterer.geo", MPI.COMM_WORLD, h=0.25)
cylinder = data.faces("cylinder")
air = data.physical_groups["air"].tag
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags, metadata={"quadrature_degree": 10})

V = fem.functionspace(data.mesh, ("N1curl", DEGREE))
E, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
incident = ufl.as_vector([0, ufl.exp(1j * KAPPA * x[0])])
s = [1 + 16j * ufl.max_value(abs(x_i) - AIR, 0) ** 2 for x_i in map(ufl.real, x)]
mu, epsilon = s[0] * s[1], ufl.diag(ufl.as_vector([s[1] / s[0], s[0] / s[1]]))
a = (inner(curl(E) / mu, curl(v)) - KAPPA**2 * inner(epsilon * E, v)) * dx
L = ufl.ZeroBaseForm((v,))

bc = pefem.dirichletbc(-incident, cylinder, V)  # this constrains the tangential part
ours = pefem.LinearProblem(
    a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="scattering_"
).solve()


# %% [markdown]
# The exact field is $E = (i / \kappa) \, (\partial_y H, -\partial_x H)$, with the series
#
# $$H = -\sum_m i^m \frac{J_m'(\kappa)}{H_m'(\kappa)} H_m(\kappa r) \, e^{i m \theta}$$
#
# of Hankel functions of the first kind.


# %%
def series(x):
    m, z = np.arange(-16, 17)[:, None], x[0] + 1j * x[1]
    r, turn = np.abs(z), z / np.abs(z)
    terms = -(1j**m) * jvp(m, KAPPA) / h1vp(m, KAPPA) * turn**m
    H = hankel1(np.arange(-17, 18)[:, None], KAPPA * r)
    radial = -(terms * m * H[1:-1]).sum(0) / (KAPPA * r)
    angular = -0.5j * (terms * (H[:-2] - H[2:])).sum(0)
    return [radial * turn.real - angular * turn.imag, radial * turn.imag + angular * turn.real]


def plain_solution():
    g = fem.Function(V)
    g.interpolate(lambda x: np.array([0 * x[0], -np.exp(1j * KAPPA * x[0])]))
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, cylinder.facets))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return petsc.LinearProblem(
        a, L, bcs=[bc], petsc_options_prefix="plain_", petsc_options=options
    ).solve()


def norm(u):
    return abs(pefem.integrate(inner(u, u) * dx(air), data.boundary)) ** 0.5


# %%
exact = fem.Function(fem.functionspace(data.mesh, ("Lagrange", DEGREE + 1, (2,))))
exact.interpolate(lambda x: np.array(series(x)), data.cell_tags.find(air))
exact.x.scatter_forward()
errors = [norm(u - exact) / norm(exact) for u in (plain_solution(), ours)]
PETSc.Sys.Print("relative L2 error in the air: plain {:.1e}, PE-FEM {:.1e}".format(*errors))
assert errors[0] > 1e-2 and errors[1] < 5e-4

# %% [markdown]
# The picture has a standing wave in front of the cylinder and a shadow behind it. Both fade in the
# absorbing layer, where only the incident wave is left.

# %%
pefem.plot.solution(
    incident + ours, data.boundary, title="|E| of the total field", path="output/scattering.png"
)
