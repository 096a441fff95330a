"""Time one method on one case, in a process of its own, and print the result as JSON.

python -m benchmarks.poisson.contest CASE_AS_JSON METHOD REPEATS
"""

import dataclasses
import importlib
import json
import sys

from benchmarks.harness.cases import Case
from benchmarks.harness.timing import is_first_rank, measured, profiled, timed

case, method, repeats = Case(**json.loads(sys.argv[1])), sys.argv[2], int(sys.argv[3])
name = "ngsolve" if "ngsolve" in method else "dolfinx"
library = importlib.import_module(f"benchmarks.poisson.with_{name}")

# A small problem fills the compile caches.
small = dataclasses.replace(case, h=3 * case.h if case.condition == "elasticity" else 0.4)
timed(library, small, method)
result = measured(library, case, method, repeats)
if method == "ours" and result["seconds"] < 10:
    result["boundary_seconds"] = library.boundary_seconds(profiled(library, case, method).stats)
if is_first_rank(library):
    print(json.dumps(result))
