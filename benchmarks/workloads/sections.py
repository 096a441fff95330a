"""The tables of the workloads: against peers, against another commit, as they grow, and small."""

import json
import subprocess
import tempfile
from itertools import chain

from benchmarks.harness.cases import OUTPUT, ROOT
from benchmarks.harness.report import at_error, figures, launch, table
from benchmarks.workloads.catalogue import LARGE, SMALL, WORKLOADS, case_of

PEERS = {"curved": "curved DOLFINx", "ngsolve": "NGSolve"}
RESULTS = []


def add_arguments(parser):
    parser.add_argument(
        "--rows", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS), help="the workloads"
    )
    parser.add_argument(
        "--against", default="1e6ceba", help="the commit that the section release compares with"
    )
    parser.add_argument(
        "--stokes-h",
        nargs=3,
        type=float,
        default=[0.15, 0.0662, 0.088],
        metavar=("SMALL", "LARGE", "TWO_RANKS"),
        help="the cell sizes of the section stokes_scaling",
    )


def run(name, contestant, h, variant="defaults", ranks=1, package=ROOT):
    """One result. ``package`` is the folder that holds ``pefem_dolfinx``."""
    arguments = [name, contestant, variant, "--h", str(h), "--repeats", "3"]
    result = launch("workloads.contest", *arguments, ranks=ranks, package=package)
    settings = {"workload": name, "contestant": contestant, "variant": variant, "h": h}
    RESULTS.append(result | settings | {"ranks": ranks, "package": str(package)})
    (OUTPUT / "workloads.json").write_text(json.dumps(RESULTS, indent=1))
    return RESULTS[-1]


def variants(name, contestant):
    entry = getattr(WORKLOADS[name], contestant)
    return [run(name, contestant, entry.h, variant) for variant in entry.variants]


def chosen(group, options):
    return {name: workload for name, workload in group.items() if name in options.rows}


def fastest(name, ours, results):
    """The result that reaches our error first, and our share of the time that it takes."""

    def seconds(result):
        return at_error(case_of(name, result["h"]), result, ours["error"])

    best = min(results, key=seconds)
    return best, ours["seconds"] / seconds(best)


def peer_cell(name, ours, results):
    best, share = fastest(name, ours, results)
    return f"**{share:.2f}** ({best['variant']}, {best['dofs']:,} dofs: {figures(best)})"


def loose_cell(name, results):
    """Our share of the best peer's time, if we stop at the peers' tolerance."""
    if name == "modes":  # an option would change our solver
        return ""
    _, share = fastest(name, run(name, "ours", LARGE[name].ours.h, "loose"), results)
    return f"{share:.2f}"


def workloads(options):
    rows, peers = [], {}
    for name, workload in chosen(LARGE, options).items():
        (ours,) = variants(name, "ours")
        problem = name.removesuffix("_blocks")  # the peers always solve Stokes in blocks
        if problem not in peers:
            peers[problem] = [variants(problem, peer) for peer in PEERS]
        cells = [peer_cell(name, ours, results) for results in peers[problem]]
        cells.append(loose_cell(name, list(chain(*peers[problem]))))
        rows.append(
            [workload.title, f"{ours['dofs']:,}", ours["iterations"], figures(ours), *cells]
        )
    heads = ["workload", "dofs", "iterations", "ours", *PEERS.values(), "at their tolerance"]
    table("Workloads on the ball, k = 3", heads, rows)


def export(commit, folder):
    command = ["git", "-C", ROOT, "archive", commit, "pefem_dolfinx"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def release(options):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        export(options.against, folder)
        for name, workload in chosen(LARGE, options).items():
            h = workload.ours.h
            then, now = (run(name, "ours", h, package=package) for package in (folder, ROOT))
            ratios = [f"{now[key] / then[key]:.2f}" for key in ("seconds", "megabytes")]
            rows.append([workload.title, f"{now['dofs']:,}", figures(then), figures(now), *ratios])
    heads = ["workload", "dofs", options.against, "now", "time / then", "memory / then"]
    table(f"Against {options.against}", heads, rows)


def stokes_scaling(options):
    *sizes, shared = options.stokes_h
    coarse, fine = (run("stokes", "ours", h) for h in sizes)
    one, two = (run("stokes", "ours", shared, ranks=ranks) for ranks in (1, 2))
    rows = [
        [f"{r['dofs']:,}", r["ranks"], figures(r), r["iterations"]]
        for r in (coarse, fine, one, two)
    ]
    table("Stokes, P3/P2", ["dofs", "ranks", "ours (memory of rank 0)", "iterations"], rows)
    growth = [f"{fine[key] / coarse[key]:.1f}" for key in ("dofs", "seconds", "megabytes")]
    speed_up = f"{one['seconds'] / two['seconds']:.2f} at {one['dofs']:,} dofs"
    heads = ["× dofs", "× time", "× memory", "speed-up on 2 ranks"]
    table("Growth of Stokes", heads, [[*growth, speed_up]])


def small(options):
    rows = []
    for name, workload in chosen(SMALL, options).items():
        (ours,) = variants(name, "ours")
        peer = min(variants(name, "curved"), key=lambda result: result["seconds"])
        check = "norm" if name == "small_flow" else "error"
        cells = [
            f"{1000 * r['seconds'] / workload.steps:.1f} ms, {check} {r['error']:.3e}"
            for r in (ours, peer)
        ]
        share = f"**{ours['seconds'] / peer['seconds']:.2f}**"
        rows.append([workload.title, f"{ours['dofs']:,}", *cells, share])
    heads = ["workload", "dofs", "ours", PEERS["curved"], "our time / theirs"]
    table("Small problems in 2D, k = 3", heads, rows)


SECTIONS = {f.__name__: f for f in (workloads, release, stokes_scaling, small)}
