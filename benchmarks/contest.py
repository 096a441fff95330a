"""Time one method on one case, in a process of its own, and print the result as JSON.

python contest.py CASE_AS_JSON METHOD REPEATS
"""

import cProfile
import dataclasses
import gc
import importlib
import json
import pstats
import re
import statistics
import sys
import time
from pathlib import Path

from cases import Case

case, method, repeats = Case(**json.loads(sys.argv[1])), sys.argv[2], int(sys.argv[3])
library = importlib.import_module("with_ngsolve" if "ngsolve" in method else "with_dolfinx")
comm = getattr(library, "COMM", None)


def timed(case):
    given = library.prepare(case, method)
    if comm:
        comm.barrier()
    start = time.perf_counter()
    measure = library.solve(case, method, given)
    return time.perf_counter() - start, measure


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


# A small problem fills the compile caches. Meshing, if it is still to do, is not counted either.
timed(dataclasses.replace(case, h=3 * case.h if case.condition == "elasticity" else 0.4))
library.prepare(case, method)
gc.collect()
Path("/proc/self/clear_refs").write_text("5")  # resets the peak
seconds, measure = timed(case)
times, result = [seconds], {"megabytes": peak_megabytes()}
result |= zip(("dofs", "error", "iterations"), measure(), strict=True)
del measure
# Long runs are less noisy, and get fewer repeats.
first = comm.bcast(seconds) if comm else seconds
for _ in range(0 if first > 10 else min(repeats, 5 if first < 2.5 else 3) - 1):
    gc.collect()
    times.append(timed(case)[0])
if method == "ours" and first < 10:
    given, profile = library.prepare(case, method), cProfile.Profile()
    profile.runcall(library.solve, case, method, given)
    result["boundary_seconds"] = library.boundary_seconds(pstats.Stats(profile).stats)
if not comm or comm.rank == 0:
    print(json.dumps(result | {"seconds": statistics.median(times)}))
