"""The first solve of a new form with quartic elements in 3D, for an empty compile cache.

python -m benchmarks.poisson.first_solve ours|plain
"""

import sys
import time

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import pefem_dolfinx as pefem
from benchmarks.harness.cases import Case
from benchmarks.poisson.with_dolfinx import exterior, prepare, true_boundary

case = Case("ball", 0.6, 4, "neumann")
msh = prepare(case, "ours")
start = time.perf_counter()
V = fem.functionspace(msh, ("Lagrange", 4))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
a = ufl.inner((2 + x[0]) * ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u, v) * ufl.dx
L = ufl.inner(x[1], v) * ufl.dx + ufl.inner(x[2], v) * ufl.ds
options = {"petsc_options_prefix": "first_", "petsc_options": {"pc_type": "lu"}}
if sys.argv[1] == "ours":
    pefem.LinearProblem(a, L, boundary=true_boundary(case, msh), **options).solve()
else:
    exterior(msh)
    petsc.LinearProblem(a, L, **options).solve()
print(f'{{"seconds": {time.perf_counter() - start}}}')
