"""Unit cells, sectors and crystals against independent values."""

import numpy as np
import pytest
import ufl
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.iterating import IS_COMPLEX
from tests.support.jointed import periodic
from tests.support.jointed.cell_models import bands, conductivity, plain, spinning, stiffness
from tests.support.meshes import domains


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "symmetric"), [("fibre", False), ("crossed", False), ("crossed", True)]
)
def test_a_square_array_of_fibres_has_rayleighs_conductivity(name, symmetric):
    exact = periodic.rayleigh(0.3, 10.0)
    assert exact == approx(1.60294, abs=1e-5)
    cells = [periodic.cell(name, 2, h, symmetric) for h in (0.025, 0.0125)]
    found = [abs(conductivity(cell, 3) / exact - 1) for cell in cells]
    assert manufactured.rates([cell.data.mesh for cell in cells], found) > 3.7
    assert found[-1] < 1e-8


def test_plain_elements_miss_that_order():
    cells = [plain("fibre", 2, h) for h in (0.1, 0.05)]
    found = [[abs(conductivity(c, 3) / periodic.rayleigh(0.3, 10.0) - 1)] for c in cells]
    manufactured.assert_second_order([c.data.mesh for c in cells], found)


@pytest.mark.serial
def test_an_elastic_cell_has_a_symmetric_stiffness_like_a_finer_one():
    C = stiffness(periodic.cell("crossed", 3, 0.25), 2)
    assert np.abs(C - C.T).max() < 1e-3 * C.max()
    finer = stiffness(periodic.cell("crossed", 3, 0.25), 3, strains=[0])
    of_plain = stiffness(plain("crossed", 3, 0.25), 2, strains=[0])
    assert np.abs(C[:, :1] - finer).max() < 5e-3 * C.max() < np.abs(of_plain - finer).max() / 2


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_sector_equals_the_whole_rotor(symmetric):
    rotor = domains.meshed(periodic.build_rotor(2, 2 * np.pi, 0.3), 0.05)
    whole = spinning(pefem.symmetrize(rotor.boundary), 5, lambda V: [])
    cells = [periodic.cell("ring", 2, h, symmetric) for h in (0.035, 0.0175)]
    meshes = [cell.data.mesh for cell in cells]
    found = [abs(6 * spinning(cell.data, 3, cell.conditions) / whole - 1) for cell in cells]
    assert manufactured.rates(meshes, found) > 3.7
    assert found[-1] < 1e-6
    if not symmetric:
        straight = [
            spinning(c.data, 3, c.conditions, manufactured.flat(c.data.mesh)) for c in cells
        ]
        manufactured.assert_second_order(meshes, np.abs(6 * np.c_[straight] / whole - 1))


def frequencies(data, bcs, count):
    V = periodic.space(data.mesh, "elastic", 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = inner(manufactured.stress(u), grad(v)) * dx, inner(u, v) * dx
    bcs = [pefem.dirichletbc(0.0, data.faces(radius=1.0), V), *bcs(V)]
    return pefem.EigenProblem(
        a, m, boundary=data.boundary, bcs=bcs, petsc_options_prefix="e_"
    ).solve(count)[0]


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_modes_of_a_sector_with_its_axis_are_those_of_the_rotor(symmetric):
    whole = frequencies(domains.meshed(periodic.build_rotor(2, 2 * np.pi), 0.1), lambda V: [], 14)
    cell = periodic.cell("sector", 2, 0.1, symmetric)
    for diameters in range(4) if IS_COMPLEX else (0, 3):
        phase = np.exp(1j * diameters * periodic.ANGLE)
        (lowest,) = frequencies(cell.data, lambda V, p=phase: cell.conditions(V, phase=p), 1)
        assert np.abs(whole / lowest - 1).min() < 2e-5
        assert (lowest == approx(whole[0], rel=2e-5)) == (diameters == 1)


@pytest.mark.parametrize(
    ("equation", "symmetric"), [("heat", False), ("heat", True), ("curl", False)]
)
def test_a_photonic_crystal_has_the_bands_of_plane_waves(equation, symmetric):
    waves = [(np.pi, 0.0), (1.0, 2.0) if IS_COMPLEX else (np.pi, np.pi)]
    exact = np.array([periodic.plane_wave_bands(wave, 0.3, 8.9, 3) for wave in waves])
    found = [
        bands(periodic.cell("crossed", 2, h, symmetric), equation, waves) for h in (0.2, 0.1, 0.05)
    ]
    assert not np.iscomplexobj(found)
    assert found[-1] == approx(exact, rel=5e-5)  # the accuracy of the plane waves
    coarse, fine, _ = np.abs(found - found[-1]).max((1, 2))
    assert fine < coarse / 2**3.7
    assert np.abs(bands(plain("crossed", 2, 0.1), equation, waves) / exact - 1).max() > 5e-3


def test_the_modes_of_a_cell_with_curved_periodic_faces():
    """The cell tiles a strip, whose modes are cos(m π y) exp(i n π x) with an odd n."""
    for symmetric in (False, True):
        cell = periodic.cell("wavy", 2, 0.1, symmetric)
        V = periodic.space(cell.data.mesh, "heat", 3)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        values, _ = pefem.EigenProblem(
            inner(grad(u), grad(v)) * dx,
            inner(u, v) * dx,
            boundary=cell.data.boundary,
            bcs=cell.conditions(V, phase=-1),
            petsc_options_prefix="wavy_",
        ).solve(4)
        assert values == approx(np.pi**2 * np.array([1, 1, 2, 2]), rel=2e-7)
