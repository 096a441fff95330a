"""Models on periodic cells and sectors, for the tests and the study of their accuracy."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import curl, dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.iterating import IS_COMPLEX
from tests.support.jointed import periodic
from tests.support.meshes import regions


def conductivity(cell, k):
    boundary = cell.data.boundary
    kappa = periodic.in_the_fibre(cell.data, 10.0)
    V = periodic.space(cell.data.mesh, "heat", k)
    u, v, e = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([0.6, 0.8])
    a, L = kappa * inner(grad(u), grad(v)) * dx, -kappa * inner(e, grad(v)) * dx
    uh = manufactured.problem(a, L, boundary, cell.conditions(V)).solve()
    return pefem.integrate(kappa * dot(e + grad(uh), e) * dx, boundary).real


def plain(name, dim, h):
    """The cell with straight interfaces."""
    return periodic.with_pairs(regions.plainly_cut(periodic.meshed(name, dim, h)), name)


def stiffness(cell, k, strains=range(6)):
    """Columns of the stiffness in Voigt's notation, from the mean stress of each unit strain."""
    msh = cell.data.mesh
    boundary = cell.data.boundary
    pairs = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    modulus = periodic.in_the_fibre(cell.data, 8.0)
    V = periodic.space(msh, "elastic", k)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = cell.conditions(V)
    a = modulus * inner(manufactured.stress(u), grad(v)) * dx
    problem = manufactured.problem(a, inner(fem.Function(V), v) * dx, boundary, bcs)
    columns = []
    for i, j in np.array(pairs)[list(strains)]:
        for axis, bc in enumerate(bcs):
            bc.g.value[:] = np.eye(3)[i] * (axis == j)
        stress = modulus * manufactured.stress(problem.solve())
        columns.append([pefem.integrate(stress[pair] * dx, boundary).real for pair in pairs])
    return np.transpose(columns)


def spinning(data, k, bcs, boundary=None):
    """The work of the loads on a rotor that spins and speeds up, on a fixed hub."""
    boundary = boundary or data.boundary
    V = periodic.space(data.mesh, "elastic", k)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    load = x + 0.3 * ufl.perp(x)
    a, L = inner(manufactured.stress(u), grad(v)) * dx, inner(load, v) * dx
    problem = manufactured.problem(
        a, L, boundary, [pefem.dirichletbc(0.0, data.faces(radius=0.3), V), *bcs(V)]
    )
    return pefem.integrate(dot(load, problem.solve()) * dx, boundary).real


def bands(cell, equation, waves):
    """The three lowest bands of rods with ε = 8.9, from one problem whose phases change."""
    eps = periodic.in_the_fibre(cell.data, 8.9)
    V = periodic.space(cell.data.mesh, equation, 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # Both are the polarisation with E along the rods: for E itself, and for H in the plane.
    if equation == "heat":
        a, m = inner(grad(u), grad(v)) * dx, eps * inner(u, v) * dx
    else:
        a, m = inner(curl(u), curl(v)) / eps * dx, inner(u, v) * dx
    phases = [fem.Constant(V.mesh, default_scalar_type(1)) for _ in range(2)]
    bcs = [
        pefem.periodicbc(*pair[:2], V, phase=p) for pair, p in zip(cell.pairs, phases, strict=True)
    ]
    boundary = cell.data.boundary
    problem = pefem.EigenProblem(a, m, boundary=boundary, bcs=bcs, petsc_options_prefix="bands_")
    found = []
    for wave in waves:
        for phase, angle in zip(phases, wave, strict=True):
            phase.value = np.exp(1j * angle) if IS_COMPLEX else np.cos(angle)
        found.append(problem.solve(3)[0])
    return np.array(found)
