"""Time one method on one case.

A library is a module with ``prepare(case, method)``, which gives what is in memory when the clock
starts, and ``solve(case, method, given)``, which is timed. That returns a function that gives the
dofs, the error and the iterations. If the library has a ``COMM``, its ranks start together.
"""

import cProfile
import gc
import pstats
import re
import statistics
import time
from pathlib import Path


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def timed(library, case, method):
    given = library.prepare(case, method)
    if comm := getattr(library, "COMM", None):
        comm.barrier()
    start = time.perf_counter()
    measure = library.solve(case, method, given)
    seconds = time.perf_counter() - start
    return comm.bcast(seconds) if comm else seconds, measure


def measured(library, case, method, repeats):
    """The median time, and the first run's peak memory, dofs, error and iterations."""
    library.prepare(case, method)  # meshing, if it is still to do, is not counted
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    first, measure = timed(library, case, method)
    times, result = [first], {"megabytes": peak_megabytes()}
    result |= zip(("dofs", "error", "iterations"), measure(), strict=True)
    del measure
    # Long runs are less noisy, and get fewer repeats.
    for _ in range(0 if first > 10 else min(repeats, 5 if first < 2.5 else 3) - 1):
        gc.collect()
        times.append(timed(library, case, method)[0])
    return result | {"seconds": statistics.median(times)}


def profiled(library, case, method):
    """cProfile's statistics of one solve."""
    given, profile = library.prepare(case, method), cProfile.Profile()
    profile.runcall(library.solve, case, method, given)
    return pstats.Stats(profile)


def is_first_rank(library):
    return not hasattr(library, "COMM") or library.COMM.rank == 0
