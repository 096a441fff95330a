"""Curved interfaces between materials, against exact solutions."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump, sym

import pefem_dolfinx as pefem
from tests.support import by_hand, materials
from tests.support import manufactured as m
from tests.support.materials import (
    FIRST,
    SECOND,
    by_region,
    error,
    interpolant,
    measures,
    piecewise,
)
from tests.support.meshes import domains, regions
from tests.support.meshes.regions import (
    INCLUSION,
    INTERFACE,
    MATRIX,
    RADIUS,
    inclusion,
    split_inclusion,
)

PLAIN = pytest.mark.filterwarnings("ignore:.*split_regions:pefem_dolfinx.AccuracyWarning")
SIZES = {2: (0.1, 0.05), 3: (0.2, 0.13)}


def order(errors, meshes):
    """Against the mean cell size."""
    dim = meshes[0].mesh.topology.dim
    counts = [data.mesh.topology.index_map(dim).size_global for data in meshes]
    return dim * np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])


def maxwell_errors(data, k, contrast):
    a, bcs, exact = materials.maxwell(data, k, contrast)
    uh = m.problem(a, None, data.boundary, bcs).solve()
    return error(data, uh, exact), error(data, interpolant(data, uh.function_space, exact), exact)


@pytest.mark.quick
@pytest.mark.parametrize("contrast", [1e-6, 10, 1e6])
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3)])
def test_maxwells_inclusion(dim, k, contrast):
    meshes = [split_inclusion(dim, h) for h in SIZES[dim]]
    ours, best = np.transpose([maxwell_errors(data, k, contrast) for data in meshes])
    assert order(ours, meshes) > k + 0.7
    assert (ours < 2 * best).all()


@pytest.mark.quick
@PLAIN
@pytest.mark.serial
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3)])
def test_plain_elements_fail_it(dim, k):
    meshes = [inclusion(dim, h) for h in SIZES[dim]]
    plain = [maxwell_errors(data, k, 10)[0] for data in meshes]
    best = maxwell_errors(split_inclusion(dim, SIZES[dim][1]), k, 10)[1]
    assert order(plain, meshes) < 2.5
    assert plain[1] > 2 * best


@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize(("dim", "k"), [(2, 4), (3, 2)])
def test_polynomials_are_exact_where_interfaces_and_walls_meet(dim, k, natural):
    data = materials.split_crossing(dim)
    a, L, bcs, exact = materials.heat_patch(data, k)
    uh = m.problem(a, L, data.boundary, bcs, natural=natural).solve()
    assert by_hand.difference(uh, exact) < 1e-8
    by_free = by_hand.solve(a, L, data.boundary, bcs, natural=natural)
    assert by_hand.difference(by_free, uh) < 1e-11


def stress(u, mu, lam):
    return 2 * mu * sym(grad(u)) + lam * div(u) * ufl.Identity(len(u))


@pytest.mark.parametrize("dim", [2, 3])
def test_slip_and_clamped_walls_meet_interfaces(dim):
    data = materials.split_crossing(dim)
    msh, (dx, ds, dS) = data.mesh, measures(data)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = {
        tag: ufl.as_vector([p, x[0] * x[1] - p, 0.5 * p][:dim])
        for tag, p in materials.kinked(x, 2).items()
    }
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), interpolant(data, V, exact)
    mu = by_region(data, {1: 1, 2: 30, 3: 0.1, 4: 4})
    a, sigma = inner(stress(u, mu, 2 * mu), grad(v)) * dx, stress(g, mu, 2 * mu)
    L = -inner(div(sigma), v) * dx + inner(dot(sigma, n), v) * ds
    L += inner(jump(sigma, n), v("+")) * dS((FIRST, SECOND))
    # Slip ends on one side of an interface, where one component is constrained on the other.
    outer = data.boundary.outer_facets
    cells = msh.topology.connectivity(dim - 1, dim)
    in_second = mu.x.array[cells.array[cells.offsets[outer]]] == 0.1
    clamped = materials.outer_where(data, lambda x: x[0] < -0.6)
    low = materials.outer_where(data, lambda x: (x[1] < 0) & (x[0] > 0))
    bcs = [
        pefem.slipbc(dot(g, n), outer[in_second], V),
        pefem.slipbc(dot(g, n), materials.outer_where(data, lambda x: x[1] > 0.2), V),
        pefem.dirichletbc(g[0], np.setdiff1d(low, outer[in_second]), V.sub(0)),
        pefem.dirichletbc(g, clamped, V),
    ]
    for options in (None, m.MULTIGRID):
        problem = m.problem(a, L, data.boundary, bcs, petsc_options=options)
        assert by_hand.difference(problem.solve(), g) < 1e-8
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), g) < 1e-8


def rings(h):
    """A tube of two layers: the bore has radius 0.4, the interface 0.7 and the outside 1."""

    def build(occ):
        bore, middle, outside = ((2, occ.addDisk(0, 0, 0, r, r)) for r in (0.4, 0.7, 1))
        occ.fragment([outside], [middle, bore])
        occ.remove([bore])

    return materials.concentric(domains.meshed(build, h).mesh, (0.4, 0.7, 1))


def compound_cylinder(data, k):
    """Lamé's ``u = A r + B / r`` in each layer, under a pressure of 1 in the bore."""
    mu, lam = {1: 1.0, 2: 20.0}, {1: 1.5, 2: 10.0}

    def radial_stress(i, r):
        return np.array([2 * (lam[i] + mu[i]), -2 * mu[i] / r**2])

    zero, u_r = np.zeros(2), np.array([0.7, 1 / 0.7])
    rows = [
        [radial_stress(1, 0.4), zero],
        [radial_stress(1, 0.7), -radial_stress(2, 0.7)],
        [u_r, -u_r],
        [zero, radial_stress(2, 1)],
    ]
    A, B = np.linalg.solve(np.reshape(rows, (4, 4)), [-1, 0, 0, 0]).reshape(2, 2).T
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    exact = {i: (A[i - 1] + B[i - 1] / dot(x, x)) * x for i in (1, 2)}
    V = fem.functionspace(data.mesh, ("Lagrange", k, (2,)))
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), measures(data)[1]
    a = inner(stress(u, by_region(data, mu), by_region(data, lam)), grad(v)) * ufl.dx
    # A spring on the outside, whose other end is at the solution, takes the rigid motions.
    return a + inner(u, v) * ds(2), inner(exact[2], v) * ds(2) - inner(n, v) * ds(0), [], exact


def elastic_inclusion(data, k):
    """Plane strain under a remote shear: Muskhelishvili's solution for a circular inclusion."""
    mu, lam = {MATRIX: 1.0, INCLUSION: 25.0}, {MATRIX: 1.5, INCLUSION: 10.0}
    kappa = (lam[MATRIX] + 3 * mu[MATRIX]) / (lam[MATRIX] + mu[MATRIX])
    b = (mu[MATRIX] - mu[INCLUSION]) / (mu[MATRIX] + kappa * mu[INCLUSION])
    # With z = x + iy, u = conj(z) + b (κ R²/z + R² z/conj(z)² − R⁴/conj(z)³) outside.
    x = ufl.SpatialCoordinate(data.mesh)
    q, mirrored = RADIUS**2 / dot(x, x), ufl.as_vector([x[0], -x[1]])
    cube = ufl.as_vector([x[0] ** 3 - 3 * x[0] * x[1] ** 2, 3 * x[0] ** 2 * x[1] - x[1] ** 3])
    outside = mirrored * (1 + b * kappa * q) + b * q * (1 - q) * cube / dot(x, x)
    exact = {MATRIX: outside, INCLUSION: (1 + b * kappa) * mirrored}
    V = fem.functionspace(data.mesh, ("Lagrange", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(stress(u, by_region(data, mu), by_region(data, lam)), grad(v)) * ufl.dx
    return a, None, [pefem.dirichletbc(outside, data.boundary.outer_facets, V)], exact


@PLAIN
@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("case", [elastic_inclusion, compound_cylinder])
def test_elastic_bodies(case, k):
    def errors(data):
        a, L, bcs, exact = case(data, k)
        uh = m.problem(a, L, data.boundary, bcs).solve()
        return error(data, uh, exact), error(
            data, interpolant(data, uh.function_space, exact), exact
        )

    uncut = [rings(h) if case is compound_cylinder else inclusion(2, h) for h in SIZES[2]]
    ours, best = np.transpose([errors(regions.split(data)) for data in uncut])
    assert order(ours, uncut) > k + 0.7
    assert (ours < 2 * best).all()
    assert order([errors(data)[0] for data in uncut], uncut) < 2.5


def drop(data, blocks):
    """A drop at rest, whose surface tension is 0.3."""
    msh, (dx, _, dS), dim = data.mesh, measures(data), data.mesh.topology.dim
    cell, n = msh.basix_cell(), ufl.FacetNormal(msh)
    elements = [element("Lagrange", cell, 2, shape=(dim,)), element("Lagrange", cell, 1)]
    if blocks:
        spaces = [fem.functionspace(msh, e) for e in elements]
        W, V = ufl.MixedFunctionSpace(*spaces), spaces[0]
    else:
        W = fem.functionspace(msh, mixed_element(elements))
        V = W.sub(0)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    nu = by_region(data, {MATRIX: 1, INCLUSION: 10})
    a = (inner(2 * nu * sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = -0.3 * inner(ufl.Identity(dim) - ufl.outer(n, n)("+"), avg(grad(v))) * dS(INTERFACE)
    if blocks:
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L + inner(m.constant(msh, 0), q) * dx)
    return a, L, [pefem.dirichletbc(np.zeros(dim), data.boundary.outer_facets, V)]


def assert_at_rest(data, solution):
    u, p = solution if isinstance(solution, list) else (w.collapse() for w in solution.split())
    dim = data.mesh.topology.dim
    inside, outside = pefem.evaluate(p, [[0.49] + [0] * (dim - 1), [0.9] * dim], data.boundary)
    assert m.largest(u.x.array) < 1e-10
    assert inside - outside == pytest.approx(0.3 * (dim - 1) / RADIUS, rel=1e-9)


@pytest.mark.parametrize(("dim", "kind"), [(2, None), (2, "mpi"), (2, "nest"), (3, None)])
def test_a_drop_stays_at_rest(dim, kind):
    data = split_inclusion(dim, 0.1 if dim == 2 else 0.3)
    a, L, bcs = drop(data, blocks=kind is not None)
    assert_at_rest(data, m.problem(a, L, data.boundary, bcs, kind=kind).solve())
    assert_at_rest(data, by_hand.solve(a, L, data.boundary, bcs, kind=kind))


@PLAIN
@pytest.mark.serial
def test_with_plain_elements_it_does_not():
    data = inclusion(2, 0.1)
    a, L, bcs = drop(data, blocks=False)
    assert m.largest(m.problem(a, L, data.boundary, bcs).solve().sub(0).collapse().x.array) > 1e-4


@cache
def cored_disk():
    """The unit disk with a core of radius 0.5, which is region 2."""

    def build(occ):
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])

        def groups(model):
            for dim, tag in model.getEntities(2) + model.getEntities(1):
                core = model.getBoundingBox(dim, tag)[3] < 0.6
                model.addPhysicalGroup(dim, [tag], 1 + core)

        return groups

    shapes = {1: regions.round_shape(2, 1), 2: regions.round_shape(2, 0.5)}
    return domains.with_shape(domains.meshed(build, 0.1), shapes)


def drum_eigenvalue():
    """The first of that disk, constrained at its rim, with a conductivity of 4 in the core."""
    j0, j1, y0, y1 = scipy.special.j0, scipy.special.j1, scipy.special.y0, scipy.special.y1

    def determinant(w):
        value, slope = j0(w / 2) * y0(w) - y0(w / 2) * j0(w), j1(w / 2) * y0(w) - y1(w / 2) * j0(w)
        return 2 * j1(w / 4) * value - j0(w / 4) * slope

    return scipy.optimize.brentq(determinant, 2, 3.5, xtol=1e-14) ** 2


def drum(data):
    V = fem.functionspace(data.mesh, ("Lagrange", 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(by_region(data, {1: 1, 2: 4}) * grad(u), grad(v)) * ufl.dx
    return a, inner(u, v) * ufl.dx, [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)]


def first_mode(data):
    a, mass, bcs = drum(data)
    problem = pefem.EigenProblem(
        a, mass, boundary=data.boundary, bcs=bcs, petsc_options_prefix="e_"
    )
    values, modes = problem.solve(1)
    return values[0], modes[0]


@PLAIN
def test_an_eigenvalue():
    data = regions.split(cored_disk())
    value, mode = first_mode(data)
    assert value == pytest.approx(drum_eigenvalue(), rel=1e-9)
    assert pefem.integrate(inner(mode, mode) * ufl.dx, data.boundary) == pytest.approx(1, abs=1e-12)
    assert first_mode(cored_disk())[0] != pytest.approx(drum_eigenvalue(), rel=1e-4)


def test_that_mode_decays_at_its_rate_in_a_loop_of_free_functions():
    """The mass matrix is assembled before any form shows a flux, and steps are matrix products."""
    data = regions.split(cored_disk())
    a, mass, bcs = drum(data)
    M = by_hand.matrix(pefem.form(mass, boundary=data.boundary))
    K = by_hand.matrix(pefem.form(a, boundary=data.boundary))
    dt, u = 0.01, fem.Function(bcs[0].function_space)
    start = first_mode(data)[1].x.array
    u.x.array[:] = start
    ksp = by_hand.lu(by_hand.matrix(pefem.form(mass + dt / 2 * a, boundary=data.boundary), bcs))
    b = pefem.petsc.create_vector(u.function_space)
    for _ in range(10):
        (M - dt / 2 * K).mult(u.x.petsc_vec, b)
        pefem.petsc.set_bc(b, bcs)
        ksp.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    rate = drum_eigenvalue() * dt / 2
    assert m.largest(u.x.array - ((1 - rate) / (1 + rate)) ** 10 * start) < 1e-8


def heated_core(data):
    """The core makes heat, and the rim loses ``u`` per length. Outside, κ is ``1 + u``."""
    V, (dx, ds, _) = fem.functionspace(data.mesh, ("Lagrange", 4)), measures(data)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    u.interpolate(lambda x: 1 + 0 * x[0], data.cell_tags.find(2))  # a first guess with a jump
    u.x.scatter_forward()
    F = inner((1 + u) * grad(u), grad(v)) * dx(1) + inner(u, v) * ds
    F += (inner(3 * grad(u), grad(v)) - inner(8, v)) * dx(2)
    # The flux is 1 / r outside, so u + u² / 2 = 3 / 2 − ln r.
    exact = {1: ufl.sqrt(4 - ufl.ln(dot(x, x))) - 1}
    exact[2] = np.sqrt(4 + np.log(4)) - 1 + 2 / 3 * (0.25 - dot(x, x))
    return F, u, exact


def assert_as_good_as_the_interpolant(data, u, exact):
    best = interpolant(data, u.function_space, exact)
    assert error(data, u, exact) < 2 * error(data, best, exact)


def test_a_nonlinear_problem():
    data = regions.split(cored_disk())
    F, u, exact = heated_core(data)
    problem = pefem.NonlinearProblem(F, u, boundary=data.boundary, petsc_options_prefix="n_")
    problem.solve()
    assert problem.solver.getIterationNumber() <= 6
    assert_as_good_as_the_interpolant(data, u, exact)


@pytest.mark.parametrize("sets", [True, False])
def test_newtons_method_by_hand_needs_set_bc_without_any_condition(sets):
    data = regions.split(cored_disk())
    F, u, exact = heated_core(data)
    F, J = pefem.form([F, ufl.derivative(F, u)], boundary=data.boundary)

    def iterate():
        for _ in range(6):
            b = pefem.petsc.assemble_vector(F)
            b.scale(-1)
            if sets:
                by_hand.finish(b, J, [], u.x.petsc_vec)
            u.x.array[:] += by_hand.solved(
                by_hand.lu(by_hand.matrix(J)), b, u.function_space
            ).x.array

    if sets:
        iterate()
        assert_as_good_as_the_interpolant(data, u, exact)
    else:
        with pytest.warns(pefem.AccuracyWarning, match="even if bcs is empty"):
            iterate()


@pytest.mark.parametrize("dim", [2, 3])
def test_reactions_and_integrals_close_the_balance_where_an_interface_meets_a_constrained_wall(dim):
    data = materials.split_crossing(dim)
    a, L, bcs, g = materials.heat_patch(data, 4 if dim == 2 else 2)
    problem = m.problem(a, L, data.boundary, bcs)
    problem.solve()
    facets = materials.outer_where(data, lambda x: (x[1] > 0.1) & (x[0] > 0.3))
    marked = mesh.meshtags(data.mesh, dim - 1, facets, 1)
    flux = by_region(data, {1: 1, 2: 30, 3: 0.1, 4: 4}) * dot(grad(g), ufl.FacetNormal(data.mesh))
    expected = pefem.integrate(flux * ufl.ds(1, subdomain_data=marked), data.boundary)
    assert problem.reaction(facets) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_measures_keep_their_meaning(dim):
    data = split_inclusion(dim, 0.1 if dim == 2 else 0.3)
    (_, ds, dS), region = measures(data), by_region(data, {MATRIX: MATRIX, INCLUSION: INCLUSION})
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    area = 2 * (dim - 1) * np.pi * RADIUS ** (dim - 1)
    expected = {
        1 * ds: dim * 2**dim,
        1 * dS(INTERFACE): area,
        region("+") * dS(INTERFACE): MATRIX * area,
        region("-") * dot(x, n("-")) * dS(INTERFACE): INCLUSION * RADIUS * area,
    }
    for form, value in expected.items():
        assert pefem.integrate(form, data.boundary) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("sides", ["both", "one"])
def test_an_interface_can_be_an_electrode(sides):
    data = regions.split(cored_disk())
    a, _, (rim,) = drum(data)
    facets, x = data.facet_tags.find(2), ufl.SpatialCoordinate(data.mesh)
    if sides == "one":
        of_core = mesh.compute_incident_entities(data.mesh.topology, data.cell_tags.find(2), 2, 1)
        facets = np.intersect1d(facets, of_core)
    problem = m.problem(
        a, None, data.boundary, [rim, pefem.dirichletbc(1.0, facets, rim.function_space)]
    )
    assert (
        error(data, problem.solve(), {1: ufl.ln(dot(x, x)) / np.log(0.25), 2: 1 + 0 * x[0]}) < 2e-7
    )
    assert problem.reaction(facets) == pytest.approx(2 * np.pi / np.log(2), rel=1e-7)


def test_a_projection_has_no_flux_and_may_jump():
    data = split_inclusion(2, 0.1)
    V, x = fem.functionspace(data.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(data.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), {MATRIX: x[0], INCLUSION: 2 + x[1]}
    uh = m.problem(inner(u, v) * ufl.dx, inner(piecewise(data, exact), v) * ufl.dx, data.boundary)
    assert error(data, uh.solve(), exact) < 1e-12


@PLAIN
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
@pytest.mark.parametrize(("dim", "k"), [(2, 4), (3, 2), (3, 3)])
def test_multigrid_takes_as_many_steps_as_on_the_uncut_mesh(dim, k, contrast):
    def iterations(data):
        a, bcs, _ = materials.maxwell(data, k, contrast)
        problem = m.problem(a, None, data.boundary, bcs, petsc_options=m.MULTIGRID)
        problem.solve()
        return problem.solver.getIterationNumber()

    h = SIZES[dim][dim == 2]
    assert iterations(split_inclusion(dim, h)) <= 1.5 * iterations(inclusion(dim, h))


@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_a_users_own_algebraic_multigrid_converges(contrast):
    data = split_inclusion(2, 0.05)
    a, bcs, _ = materials.maxwell(data, 2, contrast)
    options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_max_it": 70}
    found = (
        m.problem(a, None, data.boundary, bcs, petsc_options=o).solve() for o in (options, None)
    )
    assert by_hand.difference(*found) < 1e-7
