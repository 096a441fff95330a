"""``converge`` meets the tolerances that it claims, and recognises the peaks that have no value.

``python -m benchmarks.studies.tolerances`` runs the cases that take too long here.
"""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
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
    assert result.rounds[-1]["dofs"] < 20_000


def sector(degrees):
    def build(occ):
        radius = occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
        occ.revolve([(1, radius)], 0, 0, 0, 0, 0, 1, np.radians(degrees))

    return known.part(build, 0.3)


def steepest(degrees, where=None):
    """The solution is r^λ sin λθ with λ = 180° / degrees, so its slope is λ r^(λ − 1)."""

    def model(data, degree):
        V, u, v = known.space(data, degree)
        x, half = ufl.SpatialCoordinate(data.mesh), np.radians(degrees) / 2
        along, across = (np.cos(a) * x[0] + np.sin(a) * x[1] for a in (half, half + np.pi / 2))
        on_the_arc = ufl.cos(ufl.atan2(across, along) * 180 / degrees)
        arc = data.faces(kind="circle")
        bcs = [pefem.dirichletbc(on_the_arc, arc, V), pefem.dirichletbc(0.0, data.faces() - arc, V)]
        uh = known.solved(inner(grad(u), grad(v)) * dx, known.no_load(v), bcs, data)
        slope = ufl.sqrt(inner(grad(uh), grad(uh)))
        return uh, {"slope": pefem.maximum(slope, data.boundary, where=where)}

    return model


@pytest.mark.parametrize(("degrees", "rtol"), [(185, 0.01), (200, 0.05), (359, 0.01)])
def test_a_shallow_corner_and_a_crack_are_singular_too(degrees, rtol):
    with pytest.warns(pefem.AccuracyWarning, match=r"singular at \(0, 0\).* Round the corner"):
        result = pefem.converge(steepest(degrees), sector(degrees), rtol=rtol)
    assert len(result.rounds) <= 4


@pytest.mark.parametrize("radius", [0.1, 0.002])
def test_a_peak_just_beside_a_singular_point_is_finite(radius):
    model = steepest(270, lambda x: np.hypot(x[0], x[1]) > radius)
    result = pefem.converge(model, sector(270))
    assert result.values["slope"] == approx(2 / 3 * radius ** (-1 / 3), rel=0.01)


def test_the_highest_peak_of_a_run_is_compared_as_it_was():
    """Later steps overwrite the function and the constant that it was found in."""

    first, steady, _ = known.kirsch()

    def model(data, degree):
        uh, _ = steady(data, degree)
        load, peaks = fem.Constant(data.mesh, default_scalar_type(1)), []
        for _ in range(3):
            peaks.append(pefem.maximum(load * known.sigma(uh)[0, 0], data.boundary))
            uh.x.array[:] *= 0.1
            load.value *= 0.1
        return uh, {"peak": max(peaks)}

    assert pefem.converge(model, first, rtol=0.002).values["peak"] == approx(3, 0.002)


@pytest.mark.parametrize("radius", [1e-2, 1e-3, 1e-4])
def test_a_value_close_to_a_singular_point(radius):
    def model(data, degree):
        uh, _ = steepest(350)(data, degree)
        point = radius * np.cos(np.radians(175)), radius * np.sin(np.radians(175))
        return uh, {"u": known.at(uh, point, data)}

    result = pefem.converge(model, sector(350))
    assert result.values["u"] == approx(radius ** (180 / 350), rel=0.01)
