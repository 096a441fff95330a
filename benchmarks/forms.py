"""The time and the memory of the README's example, in one of the two forms.

python -m benchmarks.forms default|symmetric load|modes DEGREE

The times are CPU times from the mesh in memory. "assembly" is the creation of the static problem
with its first matrix and vector, as the least of three runs. "seconds" is a whole solve, with
symmetrize.
"""

import gc
import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

import pefem_dolfinx as pefem
from benchmarks.harness.cases import ROOT
from benchmarks.harness.timing import peak_megabytes
from tests.support.manufactured import stress

form, task, degree = sys.argv[1:]


def read():
    return pefem.io.read_cad(ROOT / "demos/geometry/bracket.step", MPI.COMM_WORLD)


def in_form(data):
    return pefem.symmetrize(data.boundary) if form == "symmetric" else data


def posed(data, foot, bore, task):
    V = fem.functionspace(data.mesh, ("Lagrange", int(degree), (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(u, 81e3, 121e3), ufl.grad(v)) * ufl.dx
    common = {"bcs": [pefem.dirichletbc(0.0, foot, V)], "boundary": data.boundary}
    if task == "modes":
        m = 7.85e-9 * ufl.inner(u, v) * ufl.dx
        return pefem.EigenProblem(a, m, petsc_options_prefix="b_", **common)
    L = ufl.inner(ufl.as_vector([8, -2, 0]), v) * bore.ds
    return pefem.LinearProblem(a, L, petsc_options_prefix="b_", **common)


def faces(data):
    return data.faces(z=0), data.faces(hole=True, radius=13)


def assembly_seconds():
    data = in_form(read())
    selected = faces(data)
    start = time.process_time()
    problem = posed(data, *selected, "load")
    problem.assemble_matrix()
    problem.assemble_vector()
    return time.process_time() - start


data = read()
gc.collect()
Path("/proc/self/clear_refs").write_text("5")  # resets the peak
start = time.process_time()
data = in_form(data)
problem = posed(data, *faces(data), task)
problem.solve(*[10] * (task == "modes"))
result = {"seconds": time.process_time() - start, "megabytes": peak_megabytes()}
result["dofs"] = problem.A.getSize()[0]
del problem
result["assembly"] = min(assembly_seconds() for _ in range(3))
print(json.dumps(result))
