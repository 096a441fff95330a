"""What a curved interface costs: Maxwell's inclusion with and without ``split_regions``.

    OMP_NUM_THREADS=1 python benchmarks/interfaces.py

Both runs take the default solver on one mesh, at a contrast of 1000. A time runs from the uncut
mesh with its boundary to the solution, so the second includes the cut. It is the least of several
rounds, in which the two take turns.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import pefem_dolfinx as pefem

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import domains
import materials
import regions

COMM = MPI.COMM_WORLD
CASES = [(2, 2, 0.0135), (2, 3, 0.02), (2, 4, 0.027), (3, 2, 0.08), (3, 3, 0.12)]  # dim, k, h


def solve(data, k, split):
    """The seconds for the cut and in all, the problem, and the data that it was solved on."""
    COMM.barrier()
    start = time.process_time()
    data = regions.split(data) if split else data
    cut = time.process_time() - start
    a, bcs, exact = materials.maxwell(data, k, 1e3)
    problem = pefem.LinearProblem(
        a, None, boundary=data.boundary, bcs=bcs, petsc_options_prefix="i_"
    )
    problem.solve()
    return COMM.allreduce(time.process_time() - start, MPI.MAX), cut, problem, (data, exact)


def row(dim, k, h, rounds):
    given, runs = regions.inclusion(dim, h), {False: [], True: []}
    shapes = {regions.INTERFACE: regions.round_shape(dim, regions.RADIUS)}
    for _ in range(rounds):
        for split, found in runs.items():
            found.append(solve(domains.with_shape(given, shapes), k, split))
    plain, ours = (min(found, key=lambda run: run[0]) for found in runs.values())
    errors = [materials.error(data, p.u, exact) for *_, p, (data, exact) in (plain, ours)]
    steps = [run[2].solver.getIterationNumber() for run in (plain, ours)]
    return (
        f"| {dim}D | {k} | {plain[2].A.getSize()[0]:,} | {errors[0]:.1e} | {errors[1]:.1e} | "
        f"{steps[0]} | {steps[1]} | {plain[0]:.2f} s | {ours[0] / plain[0]:.2f} | "
        f"{ours[1] / plain[0]:.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*split_regions", pefem.AccuracyWarning)
    lines = [
        "| | k | dofs | error, uncut | split | iterations, uncut | split | time, uncut "
        "| split over uncut | of that, the cut |",
        "|---" * 10 + "|",
        *(row(*case, options.rounds) for case in CASES),
    ]
    if COMM.rank == 0:
        print(*lines, sep="\n")
