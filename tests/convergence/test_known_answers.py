"""``converge`` meets the tolerances that it claims, and recognises the peaks that have no value.

``python -m benchmarks.studies.tolerances`` runs the cases that take too long here.
"""

import numpy as np
import pytest
import ufl
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import known_answers as known
from tests.support.meshes.domains import COMM

LONG = [known.nafems_le10, known.thin_shell, known.void, known.interface_flux_3d]
LONG += [known.cylinder_in_a_channel, known.boundary_layer]
CASES = [
    (p, rtol) for p in known.PROBLEMS for rtol in (1e-2, 1e-3) if rtol == 1e-2 or p not in LONG
]


@pytest.mark.parametrize(("problem", "rtol"), CASES)
def test_the_tolerance_is_met_without_waste(problem, rtol):
    result, errors, enough = known.studied(problem, rtol)
    assert all(result.converged.values())
    assert max(errors.values()) <= rtol
    assert result.rounds[-1]["dofs"] <= 10 * enough


@pytest.mark.quick
def test_the_first_mesh_alone_misses_a_peak():
    data, model, exact = known.kirsch()
    assert known.relative_errors(model(data, 3)[1], exact)["peak"] > 0.03
    assert pefem.converge(model, data).values["peak"] == approx(3, rel=0.01)


def stepped_beam(dim):
    """It is clamped at x = 0, and has a sharp inner corner at x = 2 and a fillet at x = 3."""

    def build(occ):
        corners = [(0, 0), (6, 0), (6, 1), (3.4, 1), (3, 1.4), (3, 2), (2, 2), (2, 1.5), (0, 1.5)]
        points = [occ.addPoint(*corner, 0) for corner in corners]
        centre = occ.addPoint(3.4, 1.4, 0)
        curves = [
            occ.addCircleArc(a, centre, b) if i == 3 else occ.addLine(a, b)
            for i, (a, b) in enumerate(zip(points, np.roll(points, -1), strict=True))
        ]
        face = occ.addPlaneSurface([occ.addCurveLoop(curves)])
        occ.remove([(0, centre)])
        if dim == 3:
            occ.extrude([(2, face)], 0, 0, 0.4)

    return known.part(build)


def bent(data, degree):
    V, u, v = known.space(data, degree, True)
    L = inner(-1, v[1]) * data.faces(x="max").ds
    bcs = [pefem.dirichletbc(0.0, data.faces(x=0), V)]
    uh = known.solved(inner(known.sigma(u), grad(v)) * dx, L, bcs, data)
    places = {
        "clamp": lambda x: x[0] < 1,
        "corner": lambda x: (abs(x[0] - 2) < 0.5) & (x[1] > 1),
        "fillet": data.faces(radius=0.4),
    }
    stress = known.von_mises(uh)
    return uh, {name: pefem.maximum(stress, data.boundary, where=w) for name, w in places.items()}


@pytest.mark.parametrize(("dim", "symmetric"), [(2, False), (2, True), (3, False)])
def test_singular_peaks_are_named_while_a_fillet_converges(dim, symmetric, capsys):
    data = stepped_beam(dim)
    data = pefem.symmetrize(data.boundary) if symmetric else data
    with pytest.warns(pefem.AccuracyWarning) as caught:
        result = pefem.converge(bent, data)
    assert len(result.rounds) <= 4
    assert result.singular == {"clamp": True, "corner": True, "fillet": False}
    assert result.converged == {"clamp": False, "corner": False, "fillet": True}
    assert result.extrema["clamp"].point[0] == approx(0) and result.extrema["corner"].point[
        :2
    ] == approx([2, 1.5])
    assert [str(w.message).split(" at (")[0] for w in caught] == [
        "'clamp' is singular",
        "'corner' is singular",
    ]
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(result.rounds) * (COMM.rank == 0)
    assert COMM.rank or "(singular at (2, 1.5" in lines[-1]
    if dim == 2:
        fine = pefem.refine(pefem.refine(pefem.refine(data.boundary).boundary).boundary)
        assert result.values["fillet"] == approx(bent(fine, 4)[1]["fillet"].value, rel=0.01)


def test_a_number_at_a_singular_point_is_given_up():
    def model(data, degree):
        V, u, v = known.space(data, degree)
        bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
        uh = known.solved(inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx, bcs, data)
        slope = pefem.maximum(ufl.sqrt(inner(grad(uh), grad(uh))), data.boundary)
        return uh, {"slope": slope.value}

    with pytest.warns(pefem.AccuracyWarning, match="'slope' is singular"):
        result = pefem.converge(model, known.slit_drum()[0])
    assert result.rounds[-1]["dofs"] < 50_000
