"""Run one side of one race, and print its figures.

    python -m benchmarks.parts.contest FILE TASK CONTESTANT VARIANT PLACE SECONDS

``PLACE`` is what ``place.py`` prints. The run is given up after ``SECONDS`` of processor time.
"""

import contextlib
import importlib
import json
import os
import resource
import sys
import threading
import time

from benchmarks.harness.timing import peak_megabytes
from benchmarks.parts.tasks import Place

MODULES = {"ours": "ours", "ngsolve": "with_netgen"}


def processor_seconds():
    """Of this process, and of its children that have ended, such as gmsh."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def give_up(start, limit):
    while processor_seconds() - start < limit:
        time.sleep(0.25)
    print(json.dumps({"seconds": limit, "converged": False}), file=sys.__stdout__, flush=True)
    os._exit(0)


def main(path, task, contestant, variant, place, limit):
    library = importlib.import_module(f"benchmarks.parts.{MODULES[contestant]}")
    start = processor_seconds()
    threading.Thread(target=give_up, args=(start, float(limit)), daemon=True).start()
    with contextlib.redirect_stdout(sys.stderr):
        result = library.race(path, task, variant, Place(**json.loads(place)))
    result |= {"seconds": processor_seconds() - start, "megabytes": peak_megabytes()}
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
