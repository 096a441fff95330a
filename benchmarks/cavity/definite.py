"""The growth of the time and the memory of a definite problem in H(curl) or H(div), on the ball.

python -m benchmarks.cavity.definite FAMILY DEGREE H

The time is the CPU time from the mesh in memory to the solution, with warm compile caches.
"""

import gc
import json
import sys
import time
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, div, dx, grad, inner

import pefem_dolfinx as pefem
from benchmarks.harness.report import launch, table
from benchmarks.harness.timing import peak_megabytes
from tests.support import manufactured
from tests.support.meshes import domains

# The cell sizes for about a hundred thousand dofs, and for a million.
SIZES = {
    ("N1curl", 1): (0.0615, 0.0278),
    ("N1curl", 2): (0.11, 0.0495),
    ("N1curl", 3): (0.161, 0.073),
    ("RT", 2): (0.125, 0.056),
}


def solve(msh, family, k):
    """The timed part. Returns the problem, its solution and the exact one."""
    boundary = pefem.TrueBoundary(msh, pefem.geometry.Sphere((0, 0, 0), 1))
    V = fem.functionspace(msh, (family, k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = manufactured.smooth_vector(ufl.SpatialCoordinate(msh))
    d, stiffness = (div, -grad(div(exact))) if family == "RT" else (curl, curl(curl(exact)))
    problem = pefem.LinearProblem(
        (inner(d(u), d(v)) + inner(u, v)) * dx,
        inner(stiffness + exact, v) * dx(degree=2 * k),
        boundary=boundary,
        bcs=[pefem.dirichletbc(exact, boundary.outer_facets, V)],
        petsc_options_prefix="definite_",
    )
    return problem, problem.solve(), exact


def measure(family, k, h):
    solve(domains.meshed(domains.build_ball, 0.3).mesh, family, k)  # fills the compile caches
    msh = domains.meshed(domains.build_ball, h).mesh
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    start = time.process_time()
    problem, u, exact = solve(msh, family, k)
    result = {"seconds": time.process_time() - start, "megabytes": peak_megabytes()}
    square = manufactured.mesh_integral(inner(u - exact, u - exact) * dx(degree=2 * k + 2))
    iterations = problem.solver.getIterationNumber()
    return result | {"dofs": problem.A.getSize()[0], "its": iterations, "error": np.sqrt(square)}


def section(_):
    rows = []
    for (family, k), sizes in SIZES.items():
        small, big = (launch("cavity.definite", family, str(k), str(h)) for h in sizes)
        styles = {"dofs": ",", "seconds": ".1f", "megabytes": ",.0f", "its": "", "error": ".1e"}
        cells = [f"{small[key]:{style}}; {big[key]:{style}}" for key, style in styles.items()]
        growth = 10 * big["seconds"] / small["seconds"] * small["dofs"] / big["dofs"]
        rows.append([f"{family} {k}", *cells, f"**{growth:.1f}**"])
    heads = ["element", "dofs", "seconds", "MB", "iterations", "L2 error", "× time for 10 × dofs"]
    table("Definite problems in H(curl) and H(div)", heads, rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
