"""Resonances of cavities, against the zeros of Bessel functions."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from scipy.special import jn_zeros, jnp_zeros
from ufl import curl, div, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains

BALL = np.repeat([2.743707269992269, 3.870238580222165, 4.493409457909064], [3, 5, 3]) ** 2


def round_modes(zeros):
    """The squares of the zeros of all orders, twice for each but the first."""
    return np.sort(np.concatenate([np.repeat(zeros(n, 6) ** 2, 1 + (n > 0)) for n in range(12)]))


def solved(a, mass, boundary, bcs, n, **options):
    return pefem.EigenProblem(
        a, mass, boundary=boundary, bcs=bcs, petsc_options_prefix="e_", petsc_options=options
    ).solve(n)


def cavity(boundary, space, n, derivative=curl, **options):
    V = fem.functionspace(boundary.mesh, space)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, boundary.outer_facets, V)]
    a = inner(derivative(u), derivative(v)) * dx
    return solved(a, inner(u, v) * dx, boundary, bcs, n, **options)[0]


def test_the_first_twenty_of_the_disk():
    data, exact = domains.disk(0.05), round_modes(jnp_zeros)[:20]
    errors = np.abs(cavity(data.boundary, ("N1curl", 3), 20, eps_target=1.0) / exact - 1)
    assert errors[:2].mean() < 5e-11 and errors.max() < 1e-7  # the first is a double one
    assert abs(cavity(m.flat(data.mesh), ("N1curl", 3), 1)[0] / exact[0] - 1) > 3e-4


def test_the_first_eleven_of_the_ball():
    errors = np.abs(cavity(domains.ball(0.25).boundary, ("N1curl", 3), 11) / BALL - 1)
    assert errors[:3].max() < 5.6e-6 and errors.max() < 1e-4


def test_the_first_ten_of_a_pillbox():
    radius, along = 0.8, (np.pi * np.arange(3)[:, None]) ** 2
    magnetic, electric = (round_modes(z) / radius**2 + along for z in (jn_zeros, jnp_zeros))
    exact, data = np.sort(np.vstack([magnetic, electric[1:]]).ravel())[:10], domains.cylinder(0.35)
    ours, plain = (cavity(b, ("N1curl", 3), 10) / exact for b in (data.boundary, m.flat(data.mesh)))
    assert np.abs(ours - 1).max() < 5e-4 and abs(ours[0] - 1) < abs(plain[0] - 1) / 20


@pytest.mark.quick
@pytest.mark.parametrize("target", [None, 0, -5, 1e-9, 3.39, 12.0, 300.0])
def test_any_target_passes_over_the_kernel(target):
    exact = round_modes(jnp_zeros)
    exact = np.sort(exact[np.argsort(np.abs(exact - (target or 0)))[:7]]) if target != 300 else None
    options = {} if target is None else {"eps_target": target}
    found = cavity(domains.disk(0.125).boundary, ("N1curl", 3), 7, **options)
    if exact is None:
        assert np.abs(found / target - 1).max() < 0.1
    else:
        assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_in_any_units(size):
    serial = domains.meshed(domains.build_disk, 0.25, domains.MPI.COMM_SELF).mesh
    msh = domains.from_arrays(size * serial.geometry.x[:, :2], serial.geometry.dofmaps[0])
    boundary = pefem.TrueBoundary(msh, pefem.geometry.Circle((0, 0), size))
    found = size**2 * cavity(boundary, ("N1curl", 3), 5)
    assert found == pytest.approx(round_modes(jnp_zeros)[:5], rel=1e-4)


def test_sound_in_a_disk_by_its_displacement():
    found = cavity(domains.disk(0.125).boundary, ("RT", 3), 5, derivative=div)
    assert found == pytest.approx(round_modes(jnp_zeros)[:5], rel=1e-6)


def test_a_mixed_laplacian_keeps_its_constant():
    boundary = domains.disk(0.125).boundary
    elements = [element("RT", "triangle", 3), element("DG", "triangle", 2)]
    W = fem.functionspace(boundary.mesh, mixed_element(elements))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(sigma, tau) - inner(u, div(tau)) + inner(div(sigma), v)) * dx
    bcs = [pefem.dirichletbc(0.0, boundary.outer_facets, W.sub(0))]
    found = solved(a, inner(u, v) * dx, boundary, bcs, 4)[0]
    assert found == pytest.approx([0, *round_modes(jnp_zeros)[:3]], rel=1e-6, abs=1e-9)


def test_the_modes_of_a_round_waveguide():
    """Lee, Sun and Cendes's form, whose eigenvalues are minus the squared propagation constants."""
    boundary, k0 = domains.disk(0.125).boundary, 3.5
    elements = [element("N1curl", "triangle", 3), element("Lagrange", "triangle", 3)]
    W = fem.functionspace(boundary.mesh, mixed_element(elements))
    (et, ez), (vt, vz) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(curl(et), curl(vt)) - k0**2 * inner(et, vt)) * dx
    mass = (inner(et + grad(ez), vt + grad(vz)) - k0**2 * inner(ez, vz)) * dx
    bcs = [pefem.dirichletbc(0.0, boundary.outer_facets, W)]
    cutoffs = np.sort([*round_modes(jnp_zeros), *round_modes(jn_zeros)])[:6]
    for n, options in ((6, {"eps_target": -(k0**2)}), (3, {})):
        found = solved(a, mass, boundary, bcs, n, **options)[0]
        assert found == pytest.approx(cutoffs[:n] - k0**2, abs=1e-4)
