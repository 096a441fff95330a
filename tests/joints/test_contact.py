"""Frictionless contact of a pin in a bore, against Persson's solution."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, jump

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.meshes import domains
from tests.support.meshes.assemblies import glued

HALF_ANGLE = np.radians(50)
MODULUS = 4 * 2.5 / 3.5  # of plane strain, for the Lamé constants of manufactured.stress


@cache
def pin_in_a_plate():
    """The half x > 0 of a pin of radius 1 in a large plate. A small core of the pin is loaded."""

    def build(occ):
        half = [(2, occ.addRectangle(0, -50, 0, 50, 100))]
        for radius in (0.04, 1, 40):
            occ.intersect([(2, occ.addDisk(0, 0, 0, radius, radius))], half, removeTool=False)
        occ.remove(half, recursive=True)
        glued(occ)

        def sizes(model):
            def size(dim, tag, x, y, z, h):
                r = np.hypot(x, y)
                return min(0.08 + 0.6 * abs(r - 1), 0.03 + 0.7 * r)

            model.mesh.setSizeCallback(size)

        return sizes

    whole = domains.meshed(build, 20, per_turn=12)
    return pefem.split_regions(whole.boundary, whole.cell_tags)


def persson(theta):
    """The pressure under a unit force, and the clearance, for equal materials."""
    b2 = np.tan(HALF_ANGLE / 2) ** 2
    y2 = np.tan(theta / 2) ** 2
    root = np.sqrt((b2 - y2) / (b2 + 1))
    pressure = 2 * root / (1 + y2) + np.arctanh(root) / (b2 * (1 + b2))
    clearance = (2 - np.log(b2 + 1) - 2 * b2**2) / ((b2 + 1) * b2 * MODULUS)
    return pressure / np.pi, clearance / np.pi


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_pin_in_a_bore_has_perssons_pressure(symmetric):
    data = pin_in_a_plate()
    data = pefem.symmetrize(data.boundary) if symmetric else data
    areas = {
        t: pefem.integrate(1 * data.regions(t).dx, data.boundary).real for t in data.regions().tags
    }
    core, pin, plate = sorted(areas, key=areas.get)
    theta = np.linspace(0, 0.85 * HALF_ANGLE, 9) + 0.01
    exact, clearance = persson(theta)

    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    bore = data.between(pin, plate)
    # The pin starts a little too far down, so that the first Newton step has contact.
    gap = clearance * (1 + 1.2 * x[1]("+")) - jump(u, n)
    pressure = 3e3 * ufl.max_value(-gap, 0)
    F = inner(manufactured.stress(u), grad(v)) * ufl.dx + inner(pressure, jump(v, n)) * bore.dS
    F += inner(0.5 / areas[core], v[1]) * data.regions(core).dx
    bcs = [
        pefem.unbonded(bore, V),
        pefem.dirichletbc(0.0, data.faces(x=0), V.sub(0)),
        pefem.dirichletbc(0.0, data.faces(radius=40), V),
    ]
    pefem.NonlinearProblem(F, u, boundary=data.boundary, bcs=bcs, petsc_options_prefix="p_").solve()
    points = 1.000001 * np.c_[np.sin(theta), -np.cos(theta)]
    found = -pefem.evaluate(dot(x, dot(manufactured.stress(u), x)), points, data.boundary).ravel()
    assert found == pytest.approx(exact, rel=0.01)
