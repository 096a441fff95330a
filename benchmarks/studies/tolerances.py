"""Run ``converge`` on problems with known answers, and compare its estimates with the true errors.

    python -m benchmarks.studies.tolerances [NAME ...]

"Waste" is the number of dofs of the last round, over that of the smallest run that met the
tolerance, as all larger runs did too.
"""

import contextlib
import sys

from benchmarks.harness.report import table
from tests.support import known_answers as known

HEADS = ["problem", "rtol", "rounds", "degree", "dofs", "estimate", "error", "waste"]


def row(problem, rtol):
    with contextlib.redirect_stdout(sys.stderr):
        result, errors, enough = known.studied(problem, rtol)
    dofs = result.rounds[-1]["dofs"]
    cost = len(result.rounds), result.degree, f"{dofs:,}"
    worst = (f"{max(found.values()):.1e}" for found in (result.errors, errors))
    return [problem.__name__, f"{rtol:g}", *cost, *worst, f"{dofs / enough:.1f}"]


if __name__ == "__main__":
    chosen = [p for p in known.PROBLEMS if p.__name__ in sys.argv[1:] or not sys.argv[1:]]
    table("Known answers", HEADS, (row(p, rtol) for p in chosen for rtol in (1e-2, 1e-3)))
