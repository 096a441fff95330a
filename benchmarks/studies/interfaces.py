"""What a curved interface costs: Maxwell's inclusion with and without ``split_regions``.

    OMP_NUM_THREADS=1 python -m benchmarks.studies.interfaces

Both runs take the default solver on one mesh, at a contrast of 1000. A time runs from making
the space to the solution, and the cut is timed apart. Each is the least CPU time of several rounds,
in which the two take turns.
"""

import argparse
import time
import warnings

from mpi4py import MPI

import pefem_dolfinx as pefem
from tests.support import materials
from tests.support.meshes import regions

COMM = MPI.COMM_WORLD
CASES = [(2, 2, 0.0135), (2, 3, 0.02), (2, 4, 0.027), (3, 2, 0.08), (3, 3, 0.12)]  # dim, k, h


def solve(data, k, split):
    """The seconds for the problem and for the cut; the problem; its mesh and exact solution."""
    COMM.barrier()
    start = time.process_time()
    data = regions.split(data) if split else data
    cut = time.process_time() - start
    a, bcs, exact = materials.maxwell(data, k, 1e3)
    problem = pefem.LinearProblem(
        a, None, boundary=data.boundary, bcs=bcs, petsc_options_prefix="i_"
    )
    problem.solve()
    return COMM.allreduce(time.process_time() - start - cut, MPI.MAX), cut, problem, (data, exact)


def row(dim, k, h, rounds):
    runs, meshing = {False: [], True: []}, []
    for _ in range(rounds):
        for split, found in runs.items():  # a new mesh each time, which has no edges yet
            start = time.process_time()
            data = regions.inclusion.__wrapped__(dim, h)
            meshing.append(time.process_time() - start)
            found.append(solve(data, k, split))
    plain, ours = (min(found, key=lambda run: run[0]) for found in runs.values())
    errors = [materials.error(data, p.u, exact) for *_, p, (data, exact) in (plain, ours)]
    steps = [run[2].solver.getIterationNumber() for run in (plain, ours)]
    return (
        f"| {dim}D | {k} | {plain[2].A.getSize()[0]:,} | {errors[0]:.1e} | {errors[1]:.1e} | "
        f"{steps[0]} | {steps[1]} | {plain[0]:.2f} s | {ours[0] / plain[0]:.2f} | "
        f"{min(run[1] for run in runs[True]):.2f} s | {min(meshing):.2f} s |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*split_regions", pefem.AccuracyWarning)
    lines = [
        "| | k | dofs | error, uncut | split | iterations, uncut | split | time, uncut "
        "| split over uncut | the cut | meshing |",
        "|---" * 11 + "|",
        *(row(*case, options.rounds) for case in CASES),
    ]
    if COMM.rank == 0:
        print(*lines, sep="\n")
