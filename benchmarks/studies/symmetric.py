"""The accuracy of the symmetric form beside that of the default form.

python -m benchmarks.studies.symmetric [orders] [layers] [waves] [shell=FILE]

"orders" gives the error over the interpolant's and the order, for each degree. "layers" has thin
boundary layers and thin tubes. "waves" takes 10,000 Newmark steps. "shell" bends a thin CAD part,
which is clamped at one end, under its own weight.
"""

import sys
import tempfile
import warnings
from functools import partial
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import materials, waves
from tests.support import symmetric as s
from tests.support.meshes import corpus, domains, regions

PROBLEMS = [
    *(
        (equation, kind)
        for equation in ("poisson", "elasticity")
        for kind in ("natural", "dirichlet")
    ),
    ("elasticity", "slip"),
    ("stokes", "dirichlet"),
]


def report(label, errors):
    """``errors`` has the error and the interpolant's, on a mesh and on its refinement."""
    worst = max(error / best for error, best in errors)
    order, expected = np.log2(np.divide(*errors))
    print(
        f"{label:36} ratio {worst:.2f}  order {order:.2f} (interpolant {expected:.2f})", flush=True
    )


def with_refinement(data):
    data = pefem.symmetrize(data.boundary)
    return data, pefem.refine(data.boundary)


def orders():
    for name, h in ("plate", 0.2), ("bend", 0.6), ("dimple", 0.6):
        meshes = with_refinement(s.plain(name, h))
        for k in range(1, 8 - meshes[0].mesh.geometry.dim):
            for equation, kind in PROBLEMS[: None if k > 1 else -1]:
                errors = [s.solved(data, k, equation, kind)[1:] for data in meshes]
                report(f"{name}, k = {k}, {equation}, {kind}", errors)
    for dim, h in (2, 0.2), (3, 0.6):
        meshes = with_refinement(regions.split_inclusion(dim, h))
        for k in range(1, 8 - dim):
            report(f"inclusion in {dim}D, k = {k}", [inclusion(data, k) for data in meshes])


def inclusion(data, k):
    a, bcs, exact = materials.maxwell(data, k, 100)
    L = ufl.inner(m.constant(data.mesh, 0), a.arguments()[0]) * ufl.dx
    uh = m.problem(a, L, data.boundary, bcs).solve()
    best = materials.interpolant(data, uh.function_space, exact)
    return materials.error(data, uh, exact), materials.error(data, best, exact)


def in_both_forms(label, boundary, measure):
    found = [measure(boundary)]
    try:
        found.append(measure(pefem.symmetrize(boundary).boundary))
    except ValueError as error:
        found.append(f"refused: {str(error)[:50]}")
    print(f"{label:24} default {found[0]}  symmetric {found[1]}", flush=True)


def layers():
    def ratios(measure, boundary):
        return np.round([measure(boundary, condition) for condition in ("weak", "conservative")], 2)

    for gap in 0.4, 0.8, 1.3, 2.0:
        in_both_forms(
            f"layer, gap {gap}", domains.boundary_layers(gap), partial(ratios, m.in_a_layer)
        )
    for wall in 0.05, 0.03, 0.02, 0.01, 0.005:
        with tempfile.TemporaryDirectory() as folder:
            path = domains.saved(partial(corpus.thin_shell, wall=wall), Path(folder) / "tube.step")
            tube = pefem.io.read_cad(path, MPI.COMM_WORLD, cells_per_turn=6, rounds=0)
        gap = max(row.gap for row in tube.boundary.report().rows)
        in_both_forms(
            f"tube {wall}, gap {gap:.2f}", tube.boundary, partial(ratios, m.against_interpolation)
        )


def filleted_angle(occ):
    """An angle with a bore, whose concave fillet is tangent to its two flat faces."""
    body = occ.addBox(0, 0, 0, 2, 1.2, 0.5)
    for tool in (
        occ.addBox(0.7, 0.5, -1, 3, 1, 3),
        occ.addBox(0.4, 0.8, -1, 3, 1, 3),
        occ.addCylinder(0.7, 0.8, -1, 0, 0, 3, 0.3),
        occ.addCylinder(1.6, 0.25, -1, 0, 0, 3, 0.15),
    ):
        occ.cut([(3, body)], [(3, tool)])


def long_runs():
    data = pefem.symmetrize(domains.meshed(waves.build_bored_block, 0.5).boundary)
    for scheme in waves.displacement_form, waves.acceleration_form:
        part = waves.StruckPart(data, 2)
        start = part.energy()
        drift = max(abs(part.energy() / start - 1) for _ in islice(scheme(part, 0.05), 10_000))
        print(f"{scheme.__name__}: the energy drifts by {drift:.1e} in 10,000 steps", flush=True)
    for build, h, highest in (waves.build_bored_block, 0.5, 3), (filleted_angle, 0.3, 2):
        ratios = [round(float(waves.step_ratio(build, h, k)), 2) for k in range(1, highest + 1)]
        print(f"{build.__name__}: the explicit step over that of plain elements is {ratios}")


def shell(path):
    def deflection(data, k):
        """The mean displacement along the weight, with the faces of least x clamped."""
        V = fem.functionspace(data.mesh, ("Lagrange", k, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(m.stress(u, 81e3, 121e3), ufl.grad(v)) * ufl.dx
        bcs = [pefem.dirichletbc(0.0, data.faces(x="min"), V)]
        uh = m.problem(a, ufl.inner(7.7e-5, v[1]) * ufl.dx, data.boundary, bcs).solve()
        volume = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary)
        return pefem.integrate(uh[1] * ufl.dx, data.boundary) / volume

    data = pefem.io.read_cad(path, MPI.COMM_WORLD)
    inscribed = pefem.symmetrize(data.boundary)
    for k in 2, 3, 4:
        found = deflection(data, k), deflection(inscribed, k)
        print(f"k = {k}: default {found[0]:.5e}, symmetric {found[1]:.5e}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pefem.AccuracyWarning)
    sections = {"orders": orders, "layers": layers, "waves": long_runs, "shell": shell}
    for argument in sys.argv[1:] or ["orders", "layers", "waves"]:
        name, *values = argument.split("=", 1)
        sections[name](*values)
