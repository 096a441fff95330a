"""Which time schemes keep the waves of ``M u'' + K u = 0`` from growing, and the explicit step.

The matrices are not symmetric, so some eigenvalues ``ω²`` of ``K`` against ``M`` are complex, and
such a mode grows without damping. The meshes are small enough for dense spectra, from which the
amplification of each scheme follows exactly.
"""

import warnings

import numpy as np

import pefem_dolfinx as pefem
from tests.support import growth, manufactured
from tests.support.meshes import corpus, domains

STEPS = (1, 10, 100)  # ω dt, for the fastest mode of plain elements
SCHEMES = {  # alpha_m, alpha_f and gamma
    "trapezoidal": (0, 0, 0.5),
    "Newmark 0.6": (0, 0, 0.6),
    "Newmark 1": (0, 0, 1.0),
    "alpha 0.8": (1 / 3, 4 / 9, 11 / 18),
    "alpha 0": (-1, 0, 1.5),
}


def amplification(z, alpha_m, alpha_f, gamma):
    """The largest factor of a generalised-α step on modes with ``z = ω² dt²``."""
    beta = (gamma + 0.5) ** 2 / 4
    new, old = np.zeros((2, len(z), 3, 3), dtype=complex)  # on u, dt u' and dt² u''
    new[:], old[:] = (
        [[1, 0, -beta], [0, 1, -gamma], [0, 0, 1 - alpha_m]],
        [
            [1, 1, 0.5 - beta],
            [0, 1, 1 - gamma],
            [0, 0, -alpha_m],
        ],
    )
    new[:, 2, 0], old[:, 2, 0] = (1 - alpha_f) * z, -alpha_f * z
    return np.abs(np.linalg.eigvals(np.linalg.solve(new, old))).max()


warnings.simplefilter("ignore", pefem.AccuracyWarning)
disk, plate = domains.disk(0.3), domains.meshed(domains.build_plate, 0.6, per_turn=8)
cases = [
    *(("disk", disk.boundary, "heat", k) for k in (1, 2, 4)),
    *(("plate", plate.boundary, "heat", k) for k in (2, 3, 4, 5)),
    *(("plate", plate.boundary, "elasticity", k) for k in (2, 3, 4)),
    *(("layers", domains.boundary_layers(0.4), "heat", k) for k in (2, 3)),
    ("ball", domains.ball(0.5).boundary, "heat", 3),
    ("holes", domains.meshed(corpus.crossing_holes, 1.0, per_turn=7).boundary, "heat", 2),
    ("rod", domains.cylinder(0.5).boundary, "elasticity", 2),
]
print(f"{'':36}  step   Im ω/ω   β ω   growth − 1 of a step, for ω dt = {STEPS}")
print(" " * 62, *(f"{name:20}" for name in SCHEMES))
for name, boundary, equation, k in cases:
    for wall in ("natural", "Dirichlet"):
        values = growth.spectrum(boundary, equation, wall, k)
        plain = growth.spectrum(manufactured.flat(boundary.mesh), equation, wall, k).real.max()
        step = np.sqrt(plain / np.abs(values).max())  # of central differences, against plain
        rate = np.abs(np.angle(values)).max() / 2
        beta = growth.least_rayleigh(values) * np.sqrt(plain)
        columns = [
            [max(amplification(values / plain * dt**2, *scheme) - 1, 0) for dt in STEPS]
            for scheme in SCHEMES.values()
        ]
        shown = ["".join(f"{g:7.0e}" if g > 1e-9 else "      ." for g in c) for c in columns]
        print(
            f"{name:7}{equation:11}{wall:10}k = {k}  {step:6.2f}{rate:9.0e}{beta:7.2f}",
            *shown,
            flush=True,
        )
