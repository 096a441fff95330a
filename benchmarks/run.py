"""Run the benchmarks, and print their tables in Markdown. docs/performance.md gives the method."""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.cavity import definite
from benchmarks.cavity.search import GOALS
from benchmarks.harness.cases import OUTPUT, ROOT, Case
from benchmarks.harness.report import at_error, figures, launch, table
from benchmarks.parts import section as real_parts
from benchmarks.workloads import sections as beyond_poisson

STOCK = ["icc", "gamg", "gamg-sor", "cholesky"]
NGSOLVE = ["bddc", "condensed", "condensed-amg", "cholesky", "gauss-seidel", "two-level"]
FAMILIES = {
    "ours": ["ours"],
    "plain, our solver": ["plain pmg"],
    "curved, stock solver": [f"{mesh} {solver}" for mesh in ("gmsh", "moved") for solver in STOCK],
    "curved, our solver": ["gmsh pmg", "moved pmg"],
    "NGSolve": [f"ngsolve {s}" for s in NGSOLVE],
}
PEERS = list(FAMILIES)[2:]
SIZES = {"disk": {3: 0.012, 2: 0.016, 4: 0.032}, "ball": {3: 0.09, 2: 0.075, 4: 0.15}}
RESULTS = []


def contest(case, method, repeats=5, ranks=1):
    fields = dataclasses.asdict(case)
    result = launch("poisson.contest", json.dumps(fields), method, str(repeats), ranks=ranks)
    RESULTS.append(fields | result | {"method": method, "repeats": repeats, "ranks": ranks})
    (OUTPUT / "results.json").write_text(json.dumps(RESULTS, indent=1))
    return RESULTS[-1]


def best(case, methods):
    """Screen the variants once each, then repeat the winner."""
    methods = [m for m in methods if not (m.startswith("gmsh") and case.k == 4)]  # cannot be read
    if len(methods) > 1:
        methods.sort(key=lambda method: at_error(case, contest(case, method, 1), 1.0))
    return contest(case, methods[0])


def against(case, found):
    """Our figures, then for each peer its time, its error, and our share of its time."""
    ours = found["ours"]
    cells = [
        f"{ours['dofs']:,}",
        figures(ours),
    ]
    for peer in map(found.get, PEERS):
        share = ours["seconds"] / at_error(case, peer, ours["error"])
        cells.append(f"**{share:.2f}** ({peer['method']}: {figures(peer)})")
    return cells


def race(_):
    """All variants run on the cubic Dirichlet problems. The others reuse the winning solvers."""
    times, costs, figure = [], [], Figure(figsize=(10, 4), layout="constrained")
    for domain, axes in zip(SIZES, figure.subplots(1, 2), strict=True):
        families = FAMILIES
        for k, h in SIZES[domain].items():
            for condition in ("dirichlet", "neumann"):
                case = Case(domain, h, k, condition)
                found = {name: best(case, methods) for name, methods in families.items()}
                if families is FAMILIES:
                    draw(axes, case, found)
                    solvers = {name: result["method"].split()[-1] for name, result in found.items()}
                    families = {
                        n: [m for m in FAMILIES[n] if m.endswith(solvers[n])] for n in solvers
                    }
                label, ours, plain = (
                    f"{domain}, {k}, {condition.title()}",
                    found["ours"],
                    found["plain, our solver"],
                )
                times.append([label, *against(case, found)])
                ratios = [ours[key] / plain[key] for key in ("seconds", "megabytes")]
                share = ours["boundary_seconds"] / plain["seconds"]
                costs.append(
                    [
                        label,
                        ours["iterations"],
                        f"{plain['seconds']:.2f} s, {plain['error']:.1e}",
                        f"{share:.1%}",
                        *(f"{r:.2f}" for r in ratios),
                    ]
                )
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=len(FAMILIES))
    figure.savefig(OUTPUT / "error_against_time.png", dpi=90)
    table("Time to equal error", ["case, k", "dofs", "ours", *PEERS], times)
    heads = [
        "case, k",
        "iterations",
        "plain",
        "boundary work / plain",
        "time / plain",
        "memory / plain",
    ]
    table("The cost over plain elements", heads, costs)


def draw(axes, case, found):
    coarse = dataclasses.replace(case, h=case.h * 4 ** (1 / case.dim))
    for name, result in found.items():
        pair = [contest(coarse, result["method"]), result]
        axes.loglog([r["seconds"] for r in pair], [r["error"] for r in pair], "o-", label=name)
    axes.set(xlabel="seconds", ylabel="L2 error", title=f"{case.domain}, k = 3, Dirichlet")
    axes.grid(alpha=0.3, which="both")
    axes.set_xticks(ticks := [0.2, 0.5, 1, 2, 5, 10], map(str, ticks))
    axes.set_xticks([], minor=True)


def elasticity(options):
    case = Case(str(options.part.resolve()), options.h, 3, "elasticity")
    families = {
        name: [m for m in FAMILIES[name] if not (m.startswith("gmsh") or m.endswith("two-level"))]
        for name in ["ours", *PEERS]
    }
    found = {name: best(case, methods) for name, methods in families.items()}
    row = [options.part.name, *against(case, found), found["ours"]["iterations"]]
    table("Elasticity, k = 3", ["part", "dofs", "ours", *PEERS, "our iterations"], [row])


def cavity(_):
    found = {name: launch("cavity.search", name) for name in ("ours", "curved", "ngsolve")}
    (OUTPUT / "cavity.json").write_text(json.dumps(found, indent=1))

    def cell(run, ours):
        if run is None:
            return "not reached"
        settings = ", ".join(f"{key} {value}" for key, value in run["settings"].items())
        text = f"{run['seconds']:.2f} s, {run['error']:.1e}; {settings}, {run['dofs']:,} dofs"
        return f"**{ours['seconds'] / run['seconds']:.3g}** ({text})" if ours else text

    rows = [
        [f"{goal:.0e}", cell(ours, None), *(cell(peer, ours) for peer in peers)]
        for goal, ours, *peers in zip(GOALS, *(f["winners"] for f in found.values()), strict=True)
    ]
    table("A cavity", ["error", "ours", "curved DOLFINx", "NGSolve"], rows)


def symmetric(_):
    """The README's example in both forms."""
    rows = []
    for task, k in ("load", 2), ("load", 3), ("load", 4), ("modes", 3):
        default, ours = (launch("forms", form, task, str(k)) for form in ("default", "symmetric"))
        cells = [
            f"{default[key]:{style}}, {ours[key]:{style}} (**{ours[key] / default[key]:.2f}**)"
            for key, style in (("assembly", ".2f"), ("seconds", ".1f"), ("megabytes", ".0f"))
        ]
        rows.append([f"{task}, k = {k}", f"{ours['dofs']:,}", *cells])
    table(
        "The default and the symmetric form", ["task", "dofs", "assembly, s", "all, s", "MB"], rows
    )


def scaling(_):
    rows = []
    for domain, sizes in {
        "disk": (0.0129, 0.00406, 0.0084),
        "ball": (0.0775, 0.0352, 0.062),
    }.items():
        small, big, middle = (Case(domain, h, 3, "dirichlet") for h in sizes)
        small, big = contest(small, "ours"), contest(big, "ours")
        growth = [f"{big[key] / small[key]:.1f}" for key in ("dofs", "seconds", "megabytes")]
        one, two = (contest(middle, "ours", ranks=ranks) for ranks in (1, 2))
        speed_up = f"{one['seconds'] / two['seconds']:.2f} at {one['dofs']:,} dofs"
        iterations = f"{small['iterations']}, {big['iterations']}"
        rows.append([domain, f"{small['dofs']:,}", *growth, iterations, speed_up])
    heads = ["domain", "dofs", "× dofs", "× time", "× memory", "iterations", "speed-up on 2 ranks"]
    table("Growth, k = 3", heads, rows)


def compilation(_):
    seconds = []
    for method in ("ours", "plain"):
        with tempfile.TemporaryDirectory() as cache:
            seconds.append(launch("poisson.first_solve", method, XDG_CACHE_HOME=cache)["seconds"])
    table("The first solve, k = 4 in 3D", ["ours", "plain"], [[f"{s:.1f} s" for s in seconds]])


if __name__ == "__main__":
    sections = {f.__name__: f for f in (race, elasticity, cavity, symmetric, scaling, compilation)}
    sections |= beyond_poisson.SECTIONS | {"parts": real_parts.parts, "maxwell": definite.section}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--part", type=Path, default=ROOT / "demos/geometry/flange.step")
    parser.add_argument("--h", type=float, default=7.0, help="the cell size of the part")
    beyond_poisson.add_arguments(parser)
    real_parts.add_arguments(parser)
    options = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        sections[name](options)
