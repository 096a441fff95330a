"""Start contestants in processes of their own, and print their figures in Markdown."""

import json
import os
import subprocess
import sys

from benchmarks.harness.cases import ROOT


def launch(module, *arguments, ranks=1, package=ROOT, **environment):
    """Run a module of ``benchmarks``, with the ``pefem_dolfinx`` in the folder ``package``."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    # -P keeps the working directory, which has another pefem_dolfinx, off the module path.
    command = [*launcher, sys.executable, "-P", "-m", f"benchmarks.{module}", *arguments]
    folders = [str(package), str(ROOT), os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def at_error(case, result, error):
    """The time to reach an error, if time is proportional to dofs and the order is k + 1."""
    return result["seconds"] * (result["error"] / error) ** (case.dim / (case.k + 1))


def table(title, heads, rows):
    print(f"\n### {title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figures(result):
    return f"{result['seconds']:.2f} s, {result['error']:.1e}, {result['megabytes']:.0f} MB"
