"""How well the default chooses between LU and multigrid, for cubic elasticity on CAD parts.

    OMP_NUM_THREADS=1 python -m benchmarks.studies.solver_choice FILE... [--modes] [--symmetric]

Each part is clamped at one end, and loaded by its weight or, with --modes, asked for ten modes. A
time is the CPU time of assembly and solve. Multigrid is stopped once it has taken longer than LU.

With --symmetric, the methods of the symmetric form are compared with the default form's default.
Each solve then runs in a new process, whose peak memory is given too.
"""

import argparse
import logging
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import pefem_dolfinx as pefem
from benchmarks.harness.report import table
from pefem_dolfinx._solvers import linear_solver, methods
from pefem_dolfinx._solvers.eigen import lobpcg
from pefem_dolfinx._solvers.eigen.solver import EigenSolver


class TooSlow(Exception):
    pass


def arguments(boundary):
    """The trial and test functions, the stiffness form, and a problem's other arguments."""
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = mesh.compute_midpoints(boundary.mesh, 2, boundary.outer_facets)
    along = x[:, np.ptp(x, axis=0).argmax()]
    end = boundary.outer_facets[along <= np.quantile(along, 0.08)]
    a = (2 * inner(sym(grad(u)), grad(v)) + 1.5 * div(u) * div(v)) * dx
    common = {"bcs": [pefem.dirichletbc(0.0, end, V)], "boundary": boundary}
    return u, v, a, common | {"petsc_options_prefix": "choice_"}


def seconds(boundary, modes, options, limit=np.inf):
    """The time of one solve, or infinity if it passes the limit or fails."""
    start = time.process_time()
    u, v, a, common = arguments(boundary)

    def watch(*_):
        if time.process_time() - start > limit:
            raise TooSlow

    if modes:
        problem = pefem.EigenProblem(a, inner(u, v) * dx, petsc_options=options, **common)
    else:
        problem = pefem.LinearProblem(a, sum(v) * dx, petsc_options=options, **common)

    def watched(*given, step=lobpcg._rayleigh_ritz):  # LOBPCG calls no monitor
        watch()
        return step(*given)

    if np.isfinite(limit):
        problem.solver.setMonitor(watch)
    try:
        with mock.patch.object(lobpcg, "_rayleigh_ritz", watched):
            problem.solve(*[10] * modes)
    except (TooSlow, RuntimeError):
        return np.inf
    return time.process_time() - start


def row(path, modes, max_dofs):
    boundary = pefem.io.read_cad(path, MPI.COMM_SELF).boundary
    dofs = 3 * fem.functionspace(boundary.mesh, ("Lagrange", 3)).dofmap.index_map.size_global
    if dofs > max_dofs:
        return [path.stem, f"{dofs:,}", "too large", "", "", ""]
    by_lu, by_multigrid = OPTIONS[modes]
    direct = seconds(boundary, modes, by_lu)
    with mock.patch.object(
        EigenSolver, "_patience_with_multigrid", lambda *_: 1e9
    ):  # eigenproblems
        iterative = seconds(boundary, modes, by_multigrid, direct)
    default = seconds(boundary, modes, None)
    times = [f"{t:.1f} s" if t < np.inf else "slower" for t in (direct, iterative, default)]
    return [path.stem, f"{dofs:,}", *times, f"{default / min(direct, iterative):.2f}"]


def measured(path, modes, name, limit):
    """The dofs, the seconds and the peak GB of one of ``SYMMETRIC``, or of the default form."""
    logging.disable(logging.WARNING)
    boundary = pefem.io.read_cad(path, MPI.COMM_SELF).boundary
    dofs = 3 * fem.functionspace(boundary.mesh, ("Lagrange", 3)).dofmap.index_map.size_global
    if name in SYMMETRIC:
        boundary = pefem.symmetrize(boundary).boundary
    with ExitStack() as stack:
        if (kind := SYMMETRIC.get(name)) is not None:
            stack.enter_context(mock.patch.object(linear_solver, "candidates", lambda *_: [kind]))
            for other, patience in PATIENCE.items():
                forced = mock.Mock(return_value=1e9 * (other is kind))
                stack.enter_context(mock.patch.object(EigenSolver, patience, forced))
        time_taken = seconds(boundary, modes, None, limit)
    return dofs, time_taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def symmetric_row(path, modes):
    """The alternatives are stopped at twice the time of the symmetric form's default."""
    found = {}
    for name in ["default form", *SYMMETRIC]:
        limit = 2 * found["default"][1] if "default" in found else np.inf
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found[name] = pool.submit(measured, path, modes, name, limit).result()
    cells = [f"{t:.1f} s, {gb:.1f} GB" if t < np.inf else "slower" for _, t, gb in found.values()]
    return [path.stem, f"{found['default'][0]:,}", *cells]


SYMMETRIC = {
    "default": None,
    "multigrid": methods.PMultigrid,
    "without walls": methods.WithoutWalls,
    "Cholesky": methods.LU,
}
PATIENCE = {
    methods.PMultigrid: "_patience_with_multigrid",
    methods.WithoutWalls: "_patience_without_walls",
}
OPTIONS = {
    False: ({"pc_type": "lu"}, {"pc_type": "mg", "ksp_max_it": 2000}),
    True: ({"eps_target": 0.0}, None),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--modes", action="store_true")
    parser.add_argument("--symmetric", action="store_true")
    parser.add_argument("--max-dofs", type=int, default=300_000)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    if given.symmetric:
        rows = (symmetric_row(path, given.modes) for path in given.files)
        table("The symmetric form", ["part", "dofs", "default form", *SYMMETRIC], rows)
    else:
        rows = (row(path, given.modes, given.max_dofs) for path in given.files)
        table("The default solver", ["part", "dofs", "LU", "multigrid", "default", "ratio"], rows)
