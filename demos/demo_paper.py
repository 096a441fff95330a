# %% [markdown]
# # The paper's tables
#
# This demo repeats the experiments of Cheung, Perego, Bochev and Gunzburger, "Optimally accurate
# higher-order finite element methods for polytopial approximations of domains with smooth
# boundaries". It solves $-\Delta u = f$ with Dirichlet data, and $-\Delta u + u = f$ with Neumann
# data, on the unit disk and on a square with a hole. The boundary data match the solution only
# on the true circle.

# %%
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.interpolate import make_interp_spline
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem

HERE = Path()  # a notebook skips the next cell, and uses the current folder

# %% tags=["active-py"]
HERE = Path(__file__).parent

# %%
PAPER = np.genfromtxt(
    HERE / "paper_tables.csv", delimiter=",", names=True, dtype=None, skip_header=2
)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def interpolated_bc(value, facets, V):
    """Create a DOLFINx condition, which is imposed on the straight facets."""
    g = fem.Function(V)
    g.interpolate(fem.Expression(value, V.element.interpolation_points))
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))


def errors(data, k, solution, method):
    """Return the L2 and H1 errors over the mesh, for "plain", "dirichlet" or "neumann"."""
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    facets = {name: data.facet_tags.find(g.tag) for name, g in data.physical_groups.items()}
    exact, r = solution(x), ufl.sqrt(dot(x, x))
    radius, outward = (0.25, -x / r) if "sides" in facets else (1.0, x / r)
    g = solution(radius * x / r)  # the value at the closest point of the circle
    bcs = [interpolated_bc(exact, facets["sides"], V)] if "sides" in facets else []
    a, L = inner(grad(u), grad(v)) * dx, inner(-div(grad(exact)), v) * dx(degree=2 * k + 2)
    options = {"petsc_options_prefix": "paper_", "petsc_options": LU}
    if method == "plain":
        bcs.append(interpolated_bc(g, facets["circle"], V))
        problem = petsc.LinearProblem(a, L, bcs=bcs, **options)
    else:
        if method == "dirichlet":
            bcs.append(pefem.dirichletbc(g, facets["circle"], V))
        else:
            a += inner(u, v) * dx
            L += inner(exact, v) * dx(degree=2 * k + 2) + inner(dot(grad(exact), outward), v) * ds
        problem = pefem.LinearProblem(
            a, L, bcs=bcs, boundary=data.boundary, natural="pointwise", **options
        )
    e = problem.solve() - exact
    forms = fem.form([inner(w, w) * dx(degree=2 * k + 4) for w in (e, grad(e))])
    squares = [data.mesh.comm.allreduce(fem.assemble_scalar(form)).real for form in forms]
    return np.sqrt(np.cumsum(squares))


def meshes(name, sizes):
    """Return the meshes, and the largest cell diameter of each."""
    data = [
        pefem.io.read_cad(HERE / "geometry" / name, MPI.COMM_WORLD, h=h, cells_per_turn=0)
        for h in sizes
    ]
    cells = [np.arange(d.mesh.topology.index_map(2).size_local, dtype=np.int32) for d in data]
    h = [d.mesh.h(2, c).max(initial=0) for d, c in zip(data, cells, strict=True)]
    return data, np.max(MPI.COMM_WORLD.allgather(h), axis=0)


def beside_the_paper(domain, data, h, solution, k):
    """Print our errors beside the published ones at the same h, and return the largest ratio."""
    rows, columns, ratios = PAPER[(PAPER["domain"] == domain) & (PAPER["k"] == k)], {}, []
    for method in ("dirichlet", "neumann"):
        ours = np.transpose([errors(d, k, solution, method) for d in data])
        for norm, column in zip(("L2", "H1"), ours, strict=True):
            points = np.log([rows["h"], rows[f"{method}_{norm.lower()}"]])[:, ::-1]
            name, published = (
                f"{method[0].upper()} {norm}",
                np.exp(make_interp_spline(*points, 1)(np.log(h))),
            )
            columns |= {name: column, f"{name} paper": published}
            ratios.append(column / published)
    PETSc.Sys.Print(f"\nk = {k}\n{pefem.plot.ConvergenceTable(h, columns)}")
    return np.max(ratios)


# %% [markdown]
# ## Plain elements stay at second order, and PE-FEM does not


# %%
def waves(x):
    return ufl.cos(x[0]) * ufl.cos(x[1])


disks, h = meshes("disk.geo", [0.5, 0.25, 0.125, 0.0625])
PETSc.Sys.Print("Table 1: the unit disk with Dirichlet data, on the same meshes")
curves = {}
for k, published in {2: (2.188, 1.698), 3: (2.115, 1.590), 4: (2.151, 1.590)}.items():
    plain, ours = (
        np.transpose([errors(d, k, waves, m) for d in disks]) for m in ("plain", "dirichlet")
    )
    columns = {
        "plain L2": plain[0],
        "plain H1": plain[1],
        "PE-FEM L2": ours[0],
        "PE-FEM H1": ours[1],
    }
    PETSc.Sys.Print(f"\nk = {k}; the paper's rates for plain elements are {published}")
    PETSc.Sys.Print(pefem.plot.ConvergenceTable(h, columns))
    curves |= {f"plain, k = {k}": plain[0], f"PE-FEM, k = {k}": ours[0]}

# %% [markdown]
# ## The disk and the square with a hole
#
# The paper's meshes are not published, so its errors are interpolated to our cell sizes. For the
# square with a hole, the paper states the solution $-\frac{17}{16} x / r^2$, but that gives errors
# about 17 times those in its table. The potential flow $-x (1 + 1 / (16 r^2))$ reproduces the
# table. We run both.

# %%
PETSc.Sys.Print("\nTable 2: the unit disk (D: Dirichlet, N: Neumann)")
ratios = [beside_the_paper("disk", disks, h, waves, k) for k in (2, 3, 4)]

holes, h_holes = meshes("square_with_hole.geo", [0.1, 0.05, 0.025])
PETSc.Sys.Print("\nTable 3: the square with a hole, for the potential flow")
for k in (2, 3, 4):
    ratios.append(
        beside_the_paper("hole", holes, h_holes, lambda x: -x[0] * (1 + 1 / (16 * dot(x, x))), k)
    )
PETSc.Sys.Print("\nTable 3 for the solution as the paper prints it, which does not match its table")
beside_the_paper("hole", holes, h_holes, lambda x: -17 / 16 * x[0] / dot(x, x), 2)

# %%
PETSc.Sys.Print(f"\nOur errors are at most {max(ratios):.1f} times the paper's.")
assert max(ratios) < 4
shown = {name: column for name, column in curves.items() if "PE" in name or "3" in name}
pefem.plot.convergence(
    pefem.plot.ConvergenceTable(h, shown),
    title="L2 error on the unit disk",
    path="output/paper.png",
)
