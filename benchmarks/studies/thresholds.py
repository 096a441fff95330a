"""How the error grows with the gap and the angle that ``boundary.report()`` shows.

Meshes the parts of the test corpus, and any CAD files named on the command line, ever more
coarsely, and prints the L2 error of cubic elements over that of the interpolant. Then it does the
same for boundary-layer meshes, also with a solution that has a layer.
"""

import sys
import tempfile
import warnings
from functools import partial
from itertools import pairwise, product
from pathlib import Path

from mpi4py import MPI

import numpy as np

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.meshes import corpus, domains

warnings.simplefilter("ignore", pefem.AccuracyWarning)
CONDITIONS, rows = ("weak", "conservative"), []
with tempfile.TemporaryDirectory() as folder:
    parts = [domains.saved(p, Path(folder) / f"{p.__name__}.step") for p in corpus.PARTS]
    for wall in (0.03, 0.02, 0.01, 0.005):  # thin cells on a curved face give the large gaps
        tube = partial(corpus.thin_shell, wall=wall)
        parts.append(domains.saved(tube, Path(folder) / f"wall {wall}.step"))
    for path in [*parts, *map(Path, sys.argv[1:])]:
        for per_turn in (0, 6):
            try:
                data = pefem.io.read_cad(path, MPI.COMM_SELF, cells_per_turn=per_turn, rounds=0)
            except (ValueError, RuntimeError) as error:
                print(f"{path.stem:24}{per_turn:2}  refused: {str(error)[:90]}")
                continue
            fit = np.max([(row.gap, row.angle) for row in data.boundary.report().rows], axis=0)
            ratios = [manufactured.against_interpolation(data.boundary, c) for c in CONDITIONS]
            rows.append([*fit, max(ratios)])
            print(f"{path.stem:24}{per_turn:2}  gap, angle {fit.round(2)}  {np.round(ratios, 2)}")


for dim, gap in product((2, 3), (0.4, 0.8, 1.3, 2.0, 4.0)):
    boundary = domains.boundary_layers(gap, dim)
    smooth = [manufactured.against_interpolation(boundary, c) for c in CONDITIONS]
    layered = [manufactured.in_a_layer(boundary, c) for c in CONDITIONS if dim == 2]
    print(f"layers in {dim}D, gap {gap}: {np.round(smooth, 2)}  {np.round(layered, 2)}")

gap, angle, ratio = np.transpose(rows)
for name, values, edges in [
    ("gap", gap, [0, 0.5, 1, 2, np.inf]),
    ("angle", angle, [0, 30, 45, 60, 90]),
]:
    for low, high in pairwise(edges):
        if (found := ratio[(values >= low) & (values < high)]).size:
            print(f"{name} {low} to {high}: {found.size} meshes, worst ratio {found.max():.2f}")
