"""Read every CAD file of a folder with the defaults, solve on it, and print a table in Markdown.

    python -m benchmarks.studies.parts FOLDER [FILE ...] [--degree 2] [--limit 600]

The problem is -Δu + u = f with a smooth solution, once with Dirichlet and once with Neumann
conditions on the whole boundary. Each L2 error is divided by the interpolant's. "Plain" is the
same ratio for plain elements that get the exact data on the straight mesh: it shows what the cells
alone cost. Multigrid solves both problems to 1e-12, with nothing to fall back on. The volume is
compared with OpenCASCADE's, which can itself be off by 1e-3 on spline faces.
"""

import argparse
import json
import logging
import subprocess
import sys
import time
import warnings
from pathlib import Path

from benchmarks.harness.report import table

SUFFIXES = {".step", ".stp", ".iges", ".igs", ".brep", ".brp"}
HEADS = ["part", "cells", "read", "solve", "volume", "gap", "Dirichlet", "Neumann", "plain"]
HEADS += ["iterations", "warnings", "remedies"]


def cad_volume(path):
    """OpenCASCADE's, or zero for a file of loose faces."""
    import gmsh

    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(str(path))
    return sum(abs(gmsh.model.occ.getMass(*solid)) for solid in gmsh.model.getEntities(3))


def solved(boundary, k, condition):
    """The error over the interpolant's, the iterations, and the seconds."""
    from tests.support import manufactured

    start = time.perf_counter()
    problem, exact = manufactured.posed_on_part(
        boundary, k, condition, lambda x: manufactured.smooth(2 * x), options={"pc_type": "mg"}
    )
    try:
        uh, iterations = problem.solve(), problem.solver.getIterationNumber()
    except RuntimeError:
        uh, iterations = (
            manufactured.on_part(boundary, k, condition, lambda x: manufactured.smooth(2 * x))[0],
            None,
        )
    seconds = time.perf_counter() - start
    best = manufactured.interpolant(uh.function_space, exact)
    ratio = manufactured.l2_error(uh, exact) / manufactured.l2_error(best, exact)
    return ratio, iterations, seconds


def measure(path, k):
    """All figures of one part."""
    from mpi4py import MPI

    import ufl

    import pefem_dolfinx as pefem
    from tests.support import manufactured

    remedies = []
    handler = logging.Handler()
    handler.emit = lambda record: remedies.extend(record.getMessage().split(" meshed with ")[1:])
    logging.getLogger("pefem_dolfinx").addHandler(handler)
    logging.getLogger("pefem_dolfinx").setLevel(logging.INFO)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pefem.AccuracyWarning)
        try:
            data = pefem.io.read_cad(path, MPI.COMM_SELF)
        except (ValueError, RuntimeError) as error:
            return {"read": time.perf_counter() - start, "refused": str(error)}
        read = time.perf_counter() - start
        conditions = ("weak", "conservative")
        ratios, iterations, seconds = zip(
            *(solved(data.boundary, k, c) for c in conditions), strict=True
        )
    plain = [solved(manufactured.flat(data.mesh), k, c)[0] for c in conditions if max(ratios) > 2]
    volume, reference = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary), cad_volume(path)
    return {
        "cells": data.mesh.topology.index_map(data.mesh.topology.dim).size_global,
        "read": read,
        "solve": sum(seconds),
        "volume": abs(volume / reference - 1) if reference else None,
        "gap": max(row.gap for row in data.boundary.report().rows),
        "ratios": ratios,
        "plain": plain,
        "iterations": iterations,
        "warnings": [str(w.message) for w in caught if w.category is pefem.AccuracyWarning],
        "remedies": remedies,
    }


def in_a_process(path, degree, limit):
    command = [sys.executable, "-m", __spec__.name, "--one", "--degree", str(degree), str(path)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"read": limit, "refused": "no answer in time"}
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    return json.loads(lines[-1]) if lines else {"read": 0, "refused": done.stderr[-300:]}


def row(path, found):
    if "refused" in found:
        reason = " ".join(found["refused"].split())
        return [path.stem, "", f"{found['read']:.1f} s", *[""] * 7, f"refused: {reason}", ""]
    return [
        path.stem,
        found["cells"],
        f"{found['read']:.1f} s",
        f"{found['solve']:.1f} s",
        "" if found["volume"] is None else f"{found['volume']:.0e}",
        f"{found['gap']:.2f}",
        *(f"{ratio:.2f}" for ratio in found["ratios"]),
        ", ".join(f"{ratio:.2f}" for ratio in found["plain"]),
        ", ".join("failed" if count is None else str(count) for count in found["iterations"]),
        "; ".join(message.split(":")[0] for message in found["warnings"]),
        "; ".join(found["remedies"]),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+", type=Path, help="CAD files, or folders of them")
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--limit", type=float, default=600, help="seconds for each part")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(arguments.paths[0], arguments.degree)))
        return
    files = []
    for path in arguments.paths:
        inside = (p for p in sorted(path.rglob("*")) if p.suffix.lower() in SUFFIXES)
        files += inside if path.is_dir() else [path]
    if not files:
        parser.error(f"found no file that ends in one of {sorted(SUFFIXES)}")
    rows = (row(path, in_a_process(path, arguments.degree, arguments.limit)) for path in files)
    table(f"CAD parts, degree {arguments.degree}", HEADS, rows)


if __name__ == "__main__":
    main()
