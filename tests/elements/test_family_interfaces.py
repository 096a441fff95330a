"""H(curl), H(div) and DG unknowns on a mesh from ``split_regions``."""

from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import jv, jvp, yv, yvp
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump

import pefem_dolfinx as pefem
from tests.support import by_hand, materials
from tests.support import families as f
from tests.support import manufactured as m
from tests.support.meshes import domains, regions
from tests.support.meshes.regions import INCLUSION, MATRIX

MODULI = {1: 1.0, 2: 10.0, 3: 0.2, 4: 5.0}


@cache
def crossing(dim):
    """Four regions whose interfaces meet each other and the walls, with ghost cells."""
    build, h = materials._build_crossing(dim), 0.25 if dim == 2 else 0.45
    data = domains.meshed(build, h, partitioner=f.GHOSTING)
    return regions.split(domains.with_shape(data, materials.SHAPES[dim]))


def misfit(data, u, exact):
    exact = materials.piecewise(data, exact)
    return np.sqrt(abs(m.mesh_integral(inner(u - exact, u - exact) * dx)))


def solved_twice(a, L, data, bcs):
    uh = m.problem(a, L, data.boundary, bcs).solve()
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), uh) < 1e-9
    return uh


def constrained_half(data, value, V):
    return [pefem.dirichletbc(value, materials.outer_where(data, lambda x: x[0] > 0.2), V)]


@pytest.mark.parametrize(
    ("dim", "space"), [(2, ("N1curl", 3)), (3, ("N1curl", 2)), (3, ("N2curl", 2))]
)
def test_a_normal_jump_is_exact(dim, space):
    data = crossing(dim)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    smooth = f.vector(x, 1, polynomial=True)
    exact = {tag: grad(p) + smooth for tag, p in materials.kinked(x, 2).items()}
    V, eps = fem.functionspace(data.mesh, space), materials.by_region(data, MODULI)
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), materials.piecewise(data, exact)
    a = (inner(curl(u), curl(v)) + inner(eps * u, v)) * dx
    L = inner(eps * E, v) * dx - inner(f.turned(n, curl(smooth)), v) * ds
    bcs = constrained_half(data, E, V)
    assert misfit(data, solved_twice(a, L, data, bcs), exact) < 1e-8
    uh = fem.Function(V)
    uh.interpolate(lambda x: x[:dim] ** 2, data.cell_tags.find(2))  # a first guess with a jump
    uh.x.scatter_forward()
    F = ufl.action(a, uh) - L
    pefem.NonlinearProblem(
        F, uh, boundary=data.boundary, bcs=bcs, petsc_options_prefix="n_"
    ).solve()
    assert misfit(data, uh, exact) < 1e-8


@pytest.mark.parametrize(("dim", "family", "k"), [(2, "BDM", 2), (3, "RT", 2)])
def test_a_tangential_jump_is_exact(dim, family, k):
    data, cell = crossing(dim), ("triangle", "tetrahedron")[dim - 2]
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    stream = 1 if dim == 2 else ufl.as_vector((1, -2, 0.5))
    exact = {tag: curl(p * stream) + x for tag, p in materials.kinked(x, 2).items()}
    W = fem.functionspace(
        data.mesh, mixed_element([element(family, cell, k), element("DG", cell, 1)])
    )
    (sigma, u), (tau, v), p = ufl.TrialFunctions(W), ufl.TestFunctions(W), m.polynomial(x, 1)
    resistance, flux = materials.by_region(data, MODULI), materials.piecewise(data, exact)
    a = (inner(resistance * sigma, tau) - inner(u, div(tau)) + inner(div(sigma), v)) * dx
    L = (inner(resistance * flux + grad(p), tau) + inner(dim, v)) * dx - inner(p, dot(tau, n)) * ds
    found = ufl.split(solved_twice(a, L, data, constrained_half(data, flux, W.sub(0))))
    assert misfit(data, found[0], exact) + misfit(data, found[1], dict.fromkeys(exact, p)) < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
def test_interior_penalty_takes_the_true_interface(dim):
    data = crossing(dim)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    V, exact = fem.functionspace(data.mesh, ("DG", 2)), materials.kinked(x, 2)
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), materials.piecewise(data, exact)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx + f.penalised(u, v, 2)
    L = inner(p - div(grad(p)), v) * dx + inner(dot(grad(p), n), v) * ds
    L += inner(jump(grad(p), n), avg(v)) * dS
    assert misfit(data, solved_twice(a, L, data, []), exact) < 1e-8


def test_a_resistive_sheet_couples_nedelec_functions_across_the_cut():
    data = crossing(3)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    exact = {tag: grad(p) for tag, p in materials.kinked(x, 2).items()}
    V, sheet = fem.functionspace(data.mesh, ("N1curl", 2)), materials.measures(data)[2]
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), materials.piecewise(data, exact)

    def current(u):
        return inner(ufl.cross(n, u)("-"), -ufl.cross(n, v)("+")) * sheet(materials.FIRST)

    a = (inner(curl(u), curl(v)) + inner(u, v)) * dx + current(u)
    assert (
        misfit(data, m.problem(a, inner(E, v) * dx + current(E), data.boundary).solve(), exact)
        < 1e-8
    )


def darcy_error(data, k, contrast):
    """The flux's, around an inclusion in a uniform flow."""
    msh, cell = data.mesh, data.mesh.basix_cell()
    pressure, permeability = (
        materials.maxwell(data, 1, contrast)[2],
        {MATRIX: 1, INCLUSION: contrast},
    )
    W = fem.functionspace(msh, mixed_element([element("RT", cell, k), element("DG", cell, k - 1)]))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    K = materials.by_region(data, permeability)
    a = (inner(sigma / K, tau) - inner(u, div(tau)) + inner(div(sigma), v)) * dx
    L = -inner(pressure[MATRIX], dot(tau, ufl.FacetNormal(msh))) * ds
    flux = ufl.split(m.problem(a, L, data.boundary).solve())[0] / K
    return misfit(data, flux, {tag: -grad(p) for tag, p in pressure.items()})


@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_darcy_flow_past_an_inclusion(contrast):
    cut = [regions.split_inclusion(2, h) for h in (0.2, 0.1, 0.05)]
    meshes = [data.mesh for data in cut]
    assert m.rates(meshes, [darcy_error(data, 3, contrast) for data in cut]) > 2.8
    with pytest.warns(pefem.AccuracyWarning, match="split_regions"):
        plain = [darcy_error(regions.inclusion(2, h), 3, contrast) for h in (0.2, 0.1, 0.05)]
    assert m.rates(meshes, plain) < 2.5


@pytest.mark.quick
def test_a_dielectric_rod_in_a_round_cavity():
    eps, a = 9.0, 0.45

    def mismatch(w):
        """Of ``H_z`` and ``∂H_z / ε`` at the rod, for one period around it."""
        outer, slope = (
            J(1, w * a) * yvp(1, w) - Y(1, w * a) * jvp(1, w) for J, Y in ((jv, yv), (jvp, yvp))
        )
        return jv(1, eps**0.5 * w * a) * slope - jvp(1, eps**0.5 * w * a) / eps**0.5 * outer

    def lowest(data):
        V = fem.functionspace(data.mesh, ("N1curl", 3))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        mass = inner(materials.by_region(data, {1: 1, 2: eps, 3: 1, 4: eps}) * u, v) * dx
        bcs = [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)]
        values, modes = pefem.EigenProblem(
            inner(curl(u), curl(v)) * dx,
            mass,
            boundary=data.boundary,
            bcs=bcs,
            petsc_options_prefix="e_",
        ).solve(2)
        energy = pefem.integrate(ufl.replace(mass, {u: modes[0], v: modes[0]}), data.boundary)
        assert energy == pytest.approx(1, abs=1e-9)
        return np.abs(values / brentq(mismatch, 1.0, 1.8, xtol=1e-14) ** 2 - 1)

    cut = [regions.split(materials.crossing(2, h)) for h in (0.2, 0.1)]
    errors = [lowest(data).max() for data in cut]
    assert errors[1] < 3e-6 and m.rates([data.mesh for data in cut], errors) > 3.8
    with pytest.warns(pefem.AccuracyWarning, match="split_regions"):
        assert lowest(materials.crossing(2, 0.1)).min() > 100 * errors[1]
