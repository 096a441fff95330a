"""Start contestants in processes of their own, and print their figures in Markdown."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def launch(*arguments, ranks=1, **environment):
    command = [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *arguments]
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
