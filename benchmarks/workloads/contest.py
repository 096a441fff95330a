"""Time one contestant on one workload in this process, and print the result as JSON."""

import argparse
import importlib
import json

from benchmarks.harness.timing import is_first_rank, measured, profiled, timed
from benchmarks.workloads.catalogue import SMALL, WORKLOADS, case_of, warm_up_case

LIBRARIES = {"ours": "ours", "curved": "curved", "ngsolve": "with_netgen"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("workload", choices=list(WORKLOADS))
parser.add_argument("contestant", choices=list(LIBRARIES), nargs="?", default="ours")
parser.add_argument("variant", nargs="?", help="a peer's solver; by default its best")
parser.add_argument("--h", type=float, help="the cell size; by default that of the benchmark")
parser.add_argument("--repeats", type=int, default=1)
parser.add_argument(
    "--profile",
    nargs="?",
    const="cumulative",
    choices=["cumulative", "tottime"],
    help="print a profile in this order, and not the result",
)
options = parser.parse_args()

name, entry = options.workload, getattr(WORKLOADS[options.workload], options.contestant)
if entry is None:
    parser.error(f"{options.contestant} does not run {name}")
module = ("small_" if name in SMALL else "") + LIBRARIES[options.contestant]
library = importlib.import_module(f"benchmarks.workloads.{module}")
case, variant = case_of(name, options.h or entry.h), options.variant or entry.variants[0]

timed(library, warm_up_case(name, case.h), variant)
if options.profile:
    statistics = profiled(library, case, variant)
    if is_first_rank(library):
        statistics.sort_stats(options.profile).print_stats(60)
else:
    result = measured(library, case, variant, options.repeats)
    if is_first_rank(library):
        print(json.dumps(result))
