# %% [markdown]
# # The stress in a bracket
#
# A steel bracket is clamped at its foot, and a pin pulls its bore sideways with the traction $t$:
# $\int \sigma(u) : \nabla v = \int_{\text{bore}} t \cdot v$. The mesh is so coarse that its holes
# are octagons. Yet the load, the free surfaces and the stress are those of the round part. Units
# are millimetres, newtons and MPa.

# %%
from io import BytesIO
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
data = pefem.io.read_cad(HERE / "geometry/bracket.step", MPI.COMM_WORLD, h=12.0, cells_per_turn=8)
foot, bore = data.faces(z=0), data.faces(hole=True, radius=13)
PETSc.Sys.Print(foot | bore)


def sigma(u, mu=81e3, lam=121e3):
    return 2 * mu * ufl.sym(grad(u)) + lam * div(u) * ufl.Identity(3)


V = fem.functionspace(data.mesh, ("Lagrange", 4, (3,)))
u, v, traction = ufl.TrialFunction(V), ufl.TestFunction(V), np.array([8.0, -2.0, 0.0])
problem = pefem.LinearProblem(
    inner(sigma(u), grad(v)) * dx,
    inner(ufl.as_vector(traction), v) * bore.ds,
    boundary=data.boundary,
    bcs=[pefem.dirichletbc(0.0, foot, V)],
    petsc_options_prefix="bracket_",
)
deviator = ufl.dev(sigma(problem.solve()))
von_mises = ufl.sqrt(1.5 * inner(deviator, deviator))

# %% [markdown]
# The reaction at the foot balances the load on the true bore, which has radius 13 and length 14.

# %%
force, load = -problem.reaction(foot).real, 2 * np.pi * 13 * 14 * traction
PETSc.Sys.Print(f"force on the ground {force.round(3)} N, load {load.round(3)} N")
assert np.linalg.norm(force - load) < 1e-6 * np.linalg.norm(load)

# %% [markdown]
# A `TrueBoundary` without shapes shows the straight mesh. We put the two pictures side by side,
# without their axes.

# %%
plt.rc("image", cmap="RdYlBu_r")
left = pefem.plot.boundary(pefem.TrueBoundary(data.mesh, {}, data.facet_tags))
right = pefem.plot.solution(von_mises, data.boundary)
cells = data.mesh.topology.index_map(3).size_global
titles = f"The mesh: {cells:,} straight tetrahedra", "The solution on it, with quartic elements"
if data.mesh.comm.rank == 0:
    scale = plt.cm.ScalarMappable(plt.Normalize(*right.axes[1].get_ylim()))
    right.axes[1].set_visible(False)  # hide the colour bar
    figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    for axes, picture, title in zip(panels, (left, right), titles, strict=True):
        picture.axes[0].set_axis_off()
        picture.savefig(file := BytesIO(), dpi=170, transparent=True)
        image = plt.imread(BytesIO(file.getvalue()))
        rows, columns = image[..., 3].nonzero()
        axes.imshow(image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
        axes.set_title(title)
        axes.set_axis_off()
    figure.colorbar(scale, ax=panels, shrink=0.8, pad=0.02, label="von Mises stress in MPa")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/bracket.png", dpi=130)
