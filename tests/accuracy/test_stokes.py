"""Taylor-Hood flow: no-slip, traction and slip walls, in mixed, block and nest form."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.flows import fields, pressure_null_space, spaces
from tests.support.meshes import domains
from tests.support.meshes.domains import INNER, OUTER

SIZES = [0.3, 0.15, 0.075]


def cauchy(u, p):
    return 2 * ufl.sym(grad(u)) - p * ufl.Identity(len(u))


def stokes(a, L, boundary, bcs, kind, **options):
    if kind == "mixed":
        return m.problem(a, L, boundary, bcs, **options)
    return m.problem(
        ufl.extract_blocks(a), ufl.extract_blocks(L), boundary, bcs, kind=kind, **options
    )


def manufactured(data, k, outer, kind="mixed", plain=False, preconditioned=False, **options):
    """No slip inside. Returns the fields and their errors."""
    msh, boundary = data.mesh, m.flat(data.mesh) if plain else data.boundary
    (V, _), (u, p), (v, q) = spaces(msh, k, kind)
    x = ufl.SpatialCoordinate(msh)
    u_e, p_e = ufl.curl(ufl.sin(x[0]) * ufl.cos(x[1] / 2)), ufl.sin(x[0] + x[1])
    n, phi = x / ufl.sqrt(dot(x, x)), (dot(x, x) - 1) * (dot(x, x) - 4)
    a = inner(cauchy(u, p), grad(v)) * dx - inner(div(u), q) * dx
    L = inner(-div(cauchy(u_e, p_e)), v) * dx + inner(m.constant(msh, 0), q) * dx
    traction, wall = cauchy(u_e, p_e) * n, data.facet_tags.find(OUTER)
    bcs = [pefem.dirichletbc(u_e + phi * x, data.facet_tags.find(INNER), V)]
    if outer == "slip":  # the normal traction is not used, so it may be wrong
        bcs.append(pefem.slipbc(dot(u_e, n) + phi, wall, V))
        traction += 7 * n
    elif outer == "no slip":
        bcs.append(pefem.dirichletbc(u_e + phi * x, wall, V))
    if preconditioned:
        options["P"] = ufl.extract_blocks(a - inner(p / 2, q) * dx)
    problem = stokes(a, L + inner(traction, v) * ds, boundary, bcs, kind, **options)
    if outer != "traction":
        problem.A.setNullSpace(pressure_null_space(problem))
    uh, ph = fields(problem.solve())
    if outer != "traction":
        p_e -= m.constant(msh, m.mesh_integral((p_e - ph) * dx) / m.mesh_integral(1 * dx(msh)))
    return (uh, ph), [*m.errors(uh, u_e), m.l2_error(ph, p_e)], problem


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("outer", ["no slip", "traction", "slip"])
def test_full_order(outer, k, natural):
    data = [domains.annulus(h) for h in SIZES]
    meshes, found = (
        [d.mesh for d in data],
        [manufactured(d, k, outer, natural=natural)[1] for d in data],
    )
    m.assert_full_order(meshes, found, k)
    assert m.rates(meshes, found)[2] >= k - 0.3


@pytest.mark.serial
@pytest.mark.parametrize("outer", ["no slip", "traction", "slip"])
def test_plain_elements_stall(outer):
    data = [domains.annulus(h) for h in SIZES[1:]]
    found = [manufactured(d, 3, outer, plain=True)[1] for d in data]
    m.assert_second_order([d.mesh for d in data], found)


POINTS = [[1.2, 0.3], [0, -2], [-1.1, 1.1]]


def values(data, solution):
    return np.concatenate([pefem.evaluate(w, POINTS, data.boundary).ravel() for w in solution])


@pytest.mark.parametrize("outer", ["traction", "slip"])
def test_mixed_block_and_nest_agree(outer):
    data, found = domains.annulus(0.3), []
    for kind in ("mixed", "mpi", "nest", None):
        solution, _, problem = manufactured(data, 2, outer, kind)
        found.append(values(data, solution))
        if outer == "traction":
            found[-1] = np.append(found[-1], problem.reaction(data.facet_tags.find(INNER)))
    np.testing.assert_allclose(found[1:], [found[0]] * 3, rtol=0, atol=1e-9)


FIELD_SPLIT = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-11,
    "ksp_gmres_restart": 200,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "gamg",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "sor",
}


@pytest.mark.parametrize("kind", ["mpi", "nest"])
@pytest.mark.parametrize("outer", ["traction", "no slip", "slip"])
def test_field_split(outer, kind):
    data = domains.annulus(0.15)
    solution, _, problem = manufactured(
        data, 2, outer, kind, preconditioned=True, petsc_options=FIELD_SPLIT
    )
    assert problem.solver.getIterationNumber() < 200
    assert problem.solver.getPC().getFieldSplitSubKSP()[0].getPC().getType() == "gamg"
    direct = manufactured(data, 2, outer, kind)[0]
    np.testing.assert_allclose(values(data, solution), values(data, direct), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["mixed", "nest"])
def test_an_enclosed_flow_without_a_null_space_gets_no_huge_pressure(kind):
    data = domains.annulus(0.3)
    (V, _), (u, p), (v, q) = spaces(data.mesh, 2, kind)
    x = ufl.SpatialCoordinate(data.mesh)
    a = inner(cauchy(u, p), grad(v)) * dx - inner(div(u), q) * dx
    L = inner(ufl.as_vector([1, 0]), v) * dx + inner(m.constant(data.mesh, 0), q) * dx
    bcs = [pefem.dirichletbc(ufl.perp(x), domains.exterior(data.mesh), V)]
    options = m.DIRECT | {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_25": 0}
    ph = fields(stokes(a, L, data.boundary, bcs, kind, petsc_options=options).solve())[1]
    assert np.ptp(pefem.evaluate(ph - x[0], POINTS, data.boundary)) < 1e-9
    assert m.l2_error(ph, x[0]) < 0.1


def rotation(data, driven, slipping, natural):
    (V, _), (u, p), (v, q) = spaces(data.mesh, 2, "mixed")
    x = ufl.SpatialCoordinate(data.mesh)
    exact = ufl.as_vector([-x[1], x[0], 0][: len(x)])
    a = inner(cauchy(u, p), grad(v)) * dx - inner(div(u), q) * dx
    bcs = [pefem.slipbc(0.0, slipping, V), pefem.dirichletbc(exact, driven, V)]
    problem = m.problem(a, None, data.boundary, bcs, natural=natural)
    problem.A.setNullSpace(pressure_null_space(problem))
    return m.l2_error(problem.solve().sub(0), exact)


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("dim", [2, 3])
def test_free_slip_gives_the_rigid_rotation(dim, natural):
    data = domains.annulus(0.3) if dim == 2 else domains.shell(0.6)
    assert rotation(data, data.facet_tags.find(INNER), data.facet_tags.find(OUTER), natural) < 1e-9


@pytest.mark.parametrize("natural", m.NATURAL)
def test_slip_faces_that_meet_each_other_and_a_dirichlet_face(natural):
    data = domains.cylinder(0.4)
    slipping = np.concatenate([data.facet_tags.find(1), data.facet_tags.find(2)])
    assert rotation(data, data.facet_tags.find(3), slipping, natural) < 1e-9


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_navier_stokes_with_a_multiplier_for_the_pressure(kind):
    """In rigid rotation p = r²/2, whose mean over the true annulus is 5/4."""
    data = domains.annulus(0.3)
    V, Q = spaces(data.mesh, 3, kind)[0]
    R = fem.functionspace(data.mesh, basix.ufl.real_element("triangle"))
    (u, p, lam), (v, q, mu) = zip(
        *((fem.Function(S), ufl.TestFunction(S)) for S in (V, Q, R)), strict=True
    )
    x = ufl.SpatialCoordinate(data.mesh)
    F = [
        inner(cauchy(u, p), grad(v)) * dx + inner(grad(u) * u, v) * dx,
        inner(lam - div(u), q) * dx,
        inner(p, mu) * dx,
    ]
    bcs = [
        pefem.dirichletbc(ufl.perp(x), data.facet_tags.find(INNER), V),
        pefem.slipbc(0.0, data.facet_tags.find(OUTER), V),
    ]
    pefem.NonlinearProblem(
        F, [u, p, lam], boundary=data.boundary, bcs=bcs, kind=kind, petsc_options_prefix="ns_"
    ).solve()
    assert m.nodal_error(u, ufl.perp(x)) < 1e-9
    assert m.nodal_error(p, dot(x, x) / 2 - 1.25) < 1e-8


@pytest.mark.parametrize("pair", ["mini", "P2-DG0"])
def test_other_stable_pairs(pair):
    data, cell = domains.annulus(0.3), "triangle"
    P1, P2, bubble = (basix.ufl.element(f, cell, k) for f, k in (("P", 1), ("P", 2), ("Bubble", 3)))
    velocity = basix.ufl.enriched_element([P1, bubble]) if pair == "mini" else P2
    pressure = P1 if pair == "mini" else basix.ufl.element("DG", cell, 0)
    element = basix.ufl.mixed_element([basix.ufl.blocked_element(velocity, (2,)), pressure])
    W = fem.functionspace(data.mesh, element)
    (u, p), (v, q), x = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ufl.SpatialCoordinate(data.mesh),
    )
    a = inner(cauchy(u, p), grad(v)) * dx - inner(div(u), q) * dx
    bcs = [pefem.dirichletbc(ufl.perp(x), data.facet_tags.find(INNER), W.sub(0))]
    assert m.l2_error(m.problem(a, None, data.boundary, bcs).solve().sub(0), ufl.perp(x)) < 1e-9
