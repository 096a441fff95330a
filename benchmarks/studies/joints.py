"""The convergence of periodic cells and unbonded joints, beside plain elements on the same meshes.

python -m benchmarks.studies.joints
"""

from functools import partial

import numpy as np

import pefem_dolfinx as pefem
from benchmarks.harness.report import table
from tests.support import manufactured
from tests.support.jointed import cell_models as models
from tests.support.jointed import joints, periodic
from tests.support.meshes import domains

FORMS = "default", "symmetric", "plain"


def cell(name, dim, h, form):
    if form == "plain":
        return models.plain(name, dim, h)
    return periodic.cell(name, dim, h, form == "symmetric")


def fibres(h, form):
    found = cell("crossed", 2, h, form)
    return found.data, models.conductivity(found, 3) / periodic.rayleigh(0.3, 10.0) - 1


def spheres(reference, h, form):
    found = cell("crossed", 3, h, form)
    return found.data, np.abs(models.stiffness(found, 2, [0]) - reference).max() / reference.max()


def sector(whole, h, form):
    found = periodic.cell("ring", 2, h, form == "symmetric")
    boundary = manufactured.flat(found.data.mesh) if form == "plain" else None
    return found.data, 6 * models.spinning(found.data, 3, found.conditions, boundary) / whole - 1


def crystal(reference, h, form):
    found = cell("crossed", 2, h, form)
    return found.data, np.abs(models.bands(found, "heat", [(np.pi, 0.0)]) / reference - 1).max()


def joint(model, h, form):
    data = joints.bodies(2, h, form)
    problem, exact = model(data, 3)
    return data, joints.error(problem.solve(), exact)


def row(name, error_on, sizes):
    entries = []
    for form in FORMS:
        parts, errors = zip(*(error_on(h, form) for h in sizes), strict=True)
        order = manufactured.rates([data.mesh for data in parts], np.abs(errors))
        entries.append(f"{abs(errors[-1]):.1e}, {order:.1f}")
    return [name, *entries]


if __name__ == "__main__":
    rotor = domains.meshed(periodic.build_rotor(2, 2 * np.pi, 0.3), 0.04)
    whole = models.spinning(pefem.symmetrize(rotor.boundary), 5, lambda V: [])
    stiffness = models.stiffness(cell("crossed", 3, 0.12, "default"), 4, [0])
    bands = models.bands(cell("crossed", 2, 0.0125, "symmetric"), "heat", [(np.pi, 0.0)])
    fit = partial(joints.shrink_fit, how="spring")
    rows = [
        row("fibres, conductivity", fibres, (0.025, 0.0125)),
        row("spheres, stiffness (3D, k = 2)", partial(spheres, stiffness), (0.14, 0.07)),
        row("sector, work of the loads", partial(sector, whole), (0.025, 0.0125)),
        row("crystal, three bands", partial(crystal, bands), (0.1, 0.05)),
        row("contact resistance, L2", partial(joint, joints.contact_resistance), (0.08, 0.04)),
        row("shrink fit, L2", partial(joint, fit), (0.08, 0.04)),
    ]
    table("Errors on the finer mesh, and orders", ["problem", *FORMS], rows)
