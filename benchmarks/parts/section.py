"""The tables of the races on real parts.

All results are kept in ``parts.json``, so ``--contestants ours`` repeats one side only. NGSolve's
variants are screened once for each race, and later runs repeat the winner.
"""

import json
import statistics
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness.cases import OUTPUT, ROOT
from benchmarks.harness.report import launch, table
from benchmarks.parts.tasks import TOLERANCES

KEPT = OUTPUT / "parts.json"
CONTESTANTS = ["ours", "ngsolve"]
SOLVERS = ["two-level-quadratic", "two-level", "cholesky", "patches", "bddc", "bddc-edges"]
TITLES = {
    "stress": "A fillet's peak stress within 1 %",
    "modes": "Ten frequencies of the free part within 0.1 %",
    "clamped-modes": "Ten frequencies of the clamped part within 0.1 %",
}
HEADS = ["part", "PE-FEM", "NGSolve", "ratio", "the answers differ by"]


def add_arguments(parser):
    add = parser.add_argument_group("the section parts").add_argument
    own = [ROOT / "demos" / "geometry" / f"{name}.step" for name in ("bracket", "flange")]
    add("--parts", nargs="+", type=Path, default=own, help="STEP files")
    add("--tasks", nargs="+", choices=list(TOLERANCES), default=["stress", "modes"])
    add("--contestants", nargs="*", choices=CONTESTANTS, default=CONTESTANTS, help="whom to run")
    add("--solvers", nargs="+", choices=SOLVERS, help="screen these variants of NGSolve again")
    add("--form", choices=["defaults", "symmetric"], default="defaults", help="our variant")
    add("--limit", type=float, default=300.0, help="the seconds after which a run is given up")


def run(path, task, contestant, variant, place, limit):
    arguments = [str(path.resolve()), task, contestant, variant, json.dumps(place), str(limit)]
    result = launch("parts.contest", *arguments) | {"variant": variant}
    print(path.stem, task, contestant, variant, f"{result['seconds']:.1f} s", file=sys.stderr)
    return result


def fastest(path, task, variants, place, limit):
    """NGSolve's best run. A variant is given up once it is slower than an earlier one."""
    results = []
    for variant in variants:
        seconds = min([limit, *(one["seconds"] for one in results if one["converged"])])
        results.append(run(path, task, "ngsolve", variant, place, seconds))
    return min(results, key=lambda one: (not one["converged"], one["seconds"]))


def race(path, task, kept, options):
    """Update the results ``kept`` of one part, and return ours and NGSolve's."""
    place = kept["place"]
    ours = f"{task}, {options.form}"
    peer = f"{task}, ngsolve"
    if "ours" in options.contestants or ours not in kept:
        kept[ours] = run(path, task, "ours", options.form, place, options.limit)
    if "ngsolve" in options.contestants or peer not in kept:
        has_won = peer in kept and kept[peer]["converged"]
        variants = options.solvers or ([kept[peer]["variant"]] if has_won else SOLVERS)
        kept[peer] = fastest(path, task, variants, place, options.limit)
    return kept[ours], kept[peer]


def cell(result):
    if not result["converged"]:
        return f"no answer in {result['seconds']:.0f} s"
    degree, dofs, _ = result["rounds"][-1]
    return f"{result['seconds']:.1f} s, {result['megabytes']:.0f} MB; k = {degree}, {dofs:,} dofs"


def comparison(task, ours, peer):
    """The cells of one row, and the ratio of the times if both sides have an answer."""
    cells = [cell(ours), f"{cell(peer)}, {peer['variant']}"]
    if not (ours["converged"] and peer["converged"]):
        return [*cells, "–", "–"], None
    ratio = ours["seconds"] / peer["seconds"]
    difference = np.abs(np.divide(ours["answer"], peer["answer"]) - 1).max()
    remark = ", beyond the tolerance" * bool(difference > TOLERANCES[task])
    return [*cells, f"**{ratio:.2f}**", f"{100 * difference:.2g} %{remark}"], ratio


def parts(options):
    everything = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    for task in options.tasks:
        rows = []
        ratios = []
        for path in options.parts:
            kept = everything.setdefault(path.name, {})
            if "place" not in kept or options.contestants == CONTESTANTS:
                kept["place"] = launch("parts.place", str(path.resolve()))  # it compiles too
            if task == "stress" and not kept["place"]["fillet_point"]:
                continue
            cells, ratio = comparison(task, *race(path, task, kept, options))
            KEPT.write_text(json.dumps(everything, indent=1))
            rows.append([path.stem, *cells])
            ratios += [ratio] if ratio else []
        if ratios:
            rows.append(
                [f"median of {len(ratios)}", "", "", f"**{statistics.median(ratios):.2f}**", ""]
            )
        table(TITLES[task], HEADS, rows)
