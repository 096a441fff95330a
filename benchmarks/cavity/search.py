"""Find one library's fastest way to the lowest eigenvalues of a pillbox, and print it as JSON.

python -m benchmarks.cavity.search ours|curved|ngsolve
"""

import gc
import importlib
import json
import sys
import time

import numpy as np
from scipy.special import jn_zeros, jnp_zeros

from benchmarks.harness.cases import ROOT

PILLBOX, RADIUS, LENGTH = ROOT / "demos/geometry/pillbox.step", 88.0, 100.0
COUNT = 11  # the last three are equal
GOALS = 1e-3, 1e-4, 1e-5, 1e-6  # for the largest relative error among the eigenvalues
SIZES = 130, 80, 65, 55, 46, 39, 33, 28, 24, 20
TOLERANCE = 1e-7  # of an eigensolver's residual
PATIENCE = 10.0  # in seconds; a run that takes longer is the last of its settings
REPEATS = 3

EXACT = np.sort(
    [
        (j / RADIUS) ** 2 + (p * np.pi / LENGTH) ** 2
        for zeros, first in ((jn_zeros, 0), (jnp_zeros, 1))
        for order in range(-3, 4)
        for j in zeros(abs(order), 2)
        for p in range(first, 3)
    ]
)[:COUNT]
SHIFT = (EXACT[0] + EXACT[-1]) / 2  # nearer to all of them than to zero and to the next one


def timed(library, settings, h):
    """One run, from a mesh in memory. Process time leaves out what other jobs take of the core."""
    given = library.prepare(settings, h)
    gc.collect()
    start = time.process_time()
    dofs, values = library.solve(settings, given)
    seconds = time.process_time() - start
    error = np.abs(np.sort(np.real(values)) / EXACT - 1).max()
    return {"settings": settings, "h": h, "dofs": dofs, "seconds": seconds, "error": error}


def fastest(runs, goal):
    """The runs that reach an error, the fastest first."""
    return sorted((run for run in runs if run["error"] <= goal), key=lambda run: run["seconds"])


def sweep(library, method):
    """Refine with each of the settings, until that cannot win at any error that it has to reach."""
    runs = []
    for settings in library.SETTINGS[method]:
        timed(library, settings, SIZES[0])  # fills the compile caches
        for h in SIZES:
            runs.append(run := timed(library, settings, h))
            print(run, file=sys.stderr, flush=True)
            to_beat = min([PATIENCE, *(r["seconds"] for r in fastest(runs, GOALS[-1]))])
            if run["seconds"] >= to_beat:
                break
    return runs


def winners(library, runs):
    """For each goal, the best time of the three runs that were fastest at first, or None."""
    finalists = [run for run in runs if any(run in fastest(runs, goal)[:3] for goal in GOALS)]
    for _ in range(REPEATS - 1):
        for run in finalists:
            again = timed(library, run["settings"], run["h"])
            run["seconds"] = min(run["seconds"], again["seconds"])
    return [next(iter(fastest(finalists, goal)), None) for goal in GOALS]


if __name__ == "__main__":
    method = sys.argv[1]
    name = "ngsolve" if method == "ngsolve" else "dolfinx"
    library = importlib.import_module(f"benchmarks.cavity.with_{name}")
    runs = sweep(library, method)
    print(json.dumps({"winners": winners(library, runs), "runs": runs}))
