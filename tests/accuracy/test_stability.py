"""Time steps do not grow on meshes with wide gaps, and nothing else is lost there."""

from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._assembly.terms import blend
from pefem_dolfinx._extension import fits
from tests.support import growth, materials
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains, regions

STABLE = 1 + 1e-6
CASES = [(equation, wall) for equation, walls in growth.WALLS.items() for wall in walls]


@cache
def plate():
    return domains.meshed(domains.build_plate, 0.6, per_turn=8).boundary


@cache
def layers(gap, dim=2):
    return domains.boundary_layers(gap, dim)


@cache
def holes():
    return domains.meshed(corpus.crossing_holes, 1.0, per_turn=7).boundary


MESHES = {"plate": plate, "layers": lambda: layers(0.6), "holes": holes}


@pytest.fixture
def without_remedies(monkeypatch):
    monkeypatch.setattr(fits, "_FIT_THRESHOLD", np.inf)
    monkeypatch.setattr(blend, "_LOSS", 1e9)


@pytest.mark.quick
@pytest.mark.serial
@pytest.mark.parametrize(("equation", "wall"), CASES)
@pytest.mark.parametrize(("name", "k"), [("plate", 5), ("plate", 6), ("layers", 3)])
def test_no_growth_in_2d(name, k, equation, wall):
    assert growth.amplification(MESHES[name](), equation, wall, k) <= STABLE


@pytest.mark.serial
@pytest.mark.parametrize(
    ("equation", "wall", "k"),
    [("heat", "natural", 4), ("heat", "Dirichlet", 4), ("Stokes", "slip", 2)],
)
@pytest.mark.parametrize("make", [holes, lambda: layers(0.5, 3)], ids=["holes", "layers"])
def test_no_growth_in_3d(make, equation, wall, k):
    assert growth.amplification(make(), equation, wall, k, steps=(0.5, 100.0)) <= STABLE


@pytest.mark.serial
@pytest.mark.parametrize("wall", ["natural", "Dirichlet"])
@pytest.mark.parametrize(("name", "k"), [("plate", 5), ("layers", 3)])
def test_these_meshes_grow_without_the_remedies(name, k, wall, without_remedies):
    assert growth.amplification(MESHES[name](), "heat", wall, k) > 1.2


@pytest.mark.serial
@pytest.mark.parametrize("wall", ["natural", "Dirichlet"])
@pytest.mark.parametrize(("k", "damping"), [(2, 0.02), (3, 0.02), (4, 0.4)])
def test_the_explicit_step_and_the_damping_that_waves_need(k, damping, wall):
    values = growth.spectrum(plate(), "heat", wall, k)
    fastest = np.sqrt(growth.spectrum(m.flat(plate().mesh), "heat", wall, k).real.max())
    assert values.real.min() > 0 and fastest / np.sqrt(np.abs(values).max()) > 0.82
    assert growth.least_rayleigh(values) * fastest < damping


def noise(V):
    u = fem.Function(V)
    u.interpolate(lambda x: np.sin(1e4 * (x[0] + 0.7 * x[1] + 0.3 * x[2])))
    return u


@pytest.mark.parametrize("robin", [0.0, 1e8], ids=["insulated", "penalty"])
def test_nonlinear_steps_decay_and_keep_their_heat(robin):
    boundary = plate()
    V = fem.functionspace(boundary.mesh, ("Lagrange", 5))
    u, old, v = noise(V), noise(V), ufl.TestFunction(V)
    dt, alpha = m.constant(V.mesh, 1e-5), m.constant(V.mesh, robin)
    F = (inner(u - old, v) + dt * (1 + 0.5 * u**2) * inner(grad(u), grad(v))) * dx(degree=12)
    F += dt * alpha * inner(u, v) * ds
    problem = pefem.NonlinearProblem(F, u, boundary=boundary, petsc_options_prefix="steps_")
    start, heat = m.mesh_integral(u**2 * dx), pefem.integrate(u * dx, boundary)
    for _ in range(25):
        problem.solve()
        assert problem.solver.getIterationNumber() <= 6, "the Jacobian is exact"
        heat -= pefem.integrate(dt * alpha * u * ds, boundary)
        old.x.array[:] = u.x.array
    assert m.mesh_integral(u**2 * dx) < start
    assert pefem.integrate(u * dx, boundary) == pytest.approx(heat, abs=1e-11)


@pytest.mark.parametrize("condition", ["weak", "conservative"])
@pytest.mark.parametrize(
    ("make", "k"),
    [(plate, 6), (lambda: layers(0.7), 5), (holes, 4), (lambda: layers(0.5, 3), 3)],
    ids=["plate", "layers", "holes", "layers 3D"],
)
def test_polynomials_are_still_exact(make, k, condition):
    assert m.patch_error(make(), k, condition) < 1e-9


@settings(max_examples=8)
@given(gap=st.floats(0.05, 0.75), k=st.integers(1, 5), seed=st.integers(0, 99))
def test_a_step_conserves_any_state(gap, k, seed):
    boundary = domains.boundary_layers(gap)
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    old.interpolate(lambda x: np.sin((50 + seed) * x[0] + 70 * x[1]))
    x, wall = ufl.SpatialCoordinate(V.mesh), domains.facets_where(V.mesh, lambda x: x[0] > 0.5)
    a = (inner(u, v) + 1e-3 * (3 + x[0]) * inner(grad(u), grad(v))) * dx
    problem = m.problem(a, inner(old, v) * dx, boundary, [pefem.dirichletbc(1.0, wall, V)])
    gained = pefem.integrate((problem.solve() - old) * dx, boundary)
    assert gained == pytest.approx(problem.reaction(wall), abs=1e-11)


def stokes_spaces(msh, layout):
    velocity = element("Lagrange", "triangle", 3, shape=(2,))
    pressure = element(
        "DG" if layout == "DG" else "Lagrange", "triangle", 1 if layout == "DG" else 2
    )
    if layout == "MINI":
        parts = [element("Lagrange", "triangle", 1), element("Bubble", "triangle", 3)]
        velocity, pressure = blocked_element(enriched_element(parts), shape=(2,)), parts[0]
    if layout in ("nest", "mpi"):
        V, Q = fem.functionspace(msh, velocity), fem.functionspace(msh, pressure)
        return ufl.MixedFunctionSpace(V, Q), V
    W = fem.functionspace(msh, mixed_element([velocity, pressure]))
    return W, W.sub(0)


@pytest.mark.parametrize("layout", ["mixed", "nest", "mpi", "DG", "MINI"])
def test_stokes_with_slip_is_exact_in_every_layout(layout):
    """A rigid rotation, with slip at the bore, over a linear pressure."""
    boundary = layers(0.6)
    msh, blocks = boundary.mesh, layout in ("nest", "mpi")
    W, V = stokes_spaces(msh, layout)
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    exact, n = ufl.as_vector([-x[1], x[0]]), ufl.FacetNormal(msh)
    a = (inner(u, v) + inner(2 * ufl.sym(grad(u)), grad(v))) * dx
    a -= (inner(p, div(v)) + inner(div(u), q)) * dx
    L = inner(exact + grad(x[0]), v) * dx - inner(x[0] * n, v) * ds
    bcs = [
        pefem.slipbc(0.0, domains.facets_where(msh, lambda x: np.hypot(x[0], x[1]) < 1.1), V),
        pefem.dirichletbc(exact, domains.facets_where(msh, lambda x: x[0] > 1.5), V),
    ]
    if blocks:
        a, L = ufl.extract_blocks(a), [ufl.extract_blocks(L)[0], None]
    problem = m.problem(a, L, boundary, bcs, kind=layout if blocks else None)
    for _ in range(2):  # the second assembly reuses the widened pattern
        solution = problem.solve()
        uh, ph = solution if blocks else ufl.split(solution)
        error = inner(uh - exact, uh - exact) + inner(ph - x[0], ph - x[0])
        assert abs(m.mesh_integral(error * dx)) < 1e-20


@pytest.mark.parametrize("told_by", ["mesh", "measure", "DG0", "DG1", "conditional"])
def test_no_fit_reaches_across_two_materials(told_by):
    """A kink on the line x = 0, which ends on the bore."""
    boundary = domains.boundary_layers(0.6)
    msh = boundary.mesh
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    right = domains.mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0
    tags = domains.mesh.meshtags(msh, 2, cells, right.astype(np.int32))
    if told_by == "mesh":
        refined = pefem.refine(boundary, cell_tags=tags)
        msh, boundary = refined.mesh, refined.boundary
    V = fem.functionspace(msh, ("Lagrange", 4))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact, kappa = (
        ufl.conditional(x[0] > 0, 0.1, 1.0) * x[0],
        fem.Function(fem.functionspace(msh, ("DG", int(told_by == "DG1")))),
    )
    a = kappa * inner(grad(u), grad(v)) * dx
    if told_by == "measure":
        tagged = ufl.Measure("dx", msh, subdomain_data=tags)
        a = inner(grad(u), grad(v)) * tagged(0) + 10 * inner(grad(u), grad(v)) * tagged(1)
    elif told_by == "conditional":
        a = ufl.conditional(x[0] > 0, 10.0, 1.0) * inner(grad(u), grad(v)) * dx
    L = inner(ufl.FacetNormal(msh)[0], v) * ds
    constrained = domains.facets_where(msh, lambda x: x[1] > 0)
    problem = m.problem(a, L, boundary, [pefem.dirichletbc(exact, constrained, V)])
    kappa.x.array[:] = 1
    problem.solve()  # the materials differ only from the second solve
    right = domains.mesh.locate_entities(msh, 2, lambda x: x[0] > -1e-9)
    kappa.x.array[kappa.function_space.dofmap.list[right]] = 10
    assert m.l2_error(problem.solve(), exact) < 1e-10


def test_the_balance_closes_with_materials_that_only_the_form_shows():
    boundary = domains.boundary_layers(0.4)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 3))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), noise(V)
    kappa = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0, 1e-2, 1e-3)
    a = (inner(u, v) + kappa * inner(grad(u), grad(v))) * dx
    uh = m.problem(a, inner(old, v) * dx, boundary).solve()
    assert abs(pefem.integrate(uh * dx, boundary) - pefem.integrate(old * dx, boundary)) < 1e-12


def test_data_that_are_set_in_the_boundary_cells_alone():
    boundary = layers(0.4)
    V, walls = fem.functionspace(boundary.mesh, ("Lagrange", 3)), domains.exterior(boundary.mesh)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    g, cells = fem.Function(V), domains.mesh.compute_incident_entities(V.mesh.topology, walls, 1, 2)
    g.interpolate(lambda x: 5 + x[0] * x[1], cells0=cells)
    a = inner(grad(u), grad(v)) * dx
    uh = m.problem(a, None, boundary, [pefem.dirichletbc(g, walls, V)]).solve()
    assert m.nodal_error(uh, 5 + x[0] * x[1]) < 1e-10
    with pytest.warns(pefem.AccuracyWarning, match="zero except in the boundary cells"):
        m.problem(a + inner(u, v) * ds, inner(g, v) * ds, boundary).solve()


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["aij", "baij", "is"])
def test_matrix_kinds(kind):
    V = fem.functionspace(layers(0.4).mesh, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    L = inner(x[0], v) * dx + inner(ufl.FacetNormal(V.mesh)[0], v) * ds
    options = {
        "ksp_type": "gmres",
        "pc_type": "jacobi",
        "ksp_gmres_restart": 1000,
        "ksp_rtol": 1e-12,
    }
    problem = m.problem(a, L, layers(0.4), kind=kind, petsc_options=options)
    assert m.nodal_error(problem.solve(), x[0]) < 1e-7


def test_a_flow_between_slip_walls_spins_down():
    """The pressure's level is free, which on a coarse ellipse holds to 1e-11 only."""

    def build(occ):
        occ.cut(
            [(2, occ.addRectangle(0, 0, 0, 1.5, 1))], [(2, occ.addDisk(0.7, 0.45, 0, 0.2, 0.08))]
        )

    data = domains.meshed(build, 0.3, per_turn=7)
    parts = element("Lagrange", "triangle", 4, shape=(2,)), element("Lagrange", "triangle", 3)
    W = fem.functionspace(data.mesh, mixed_element(parts))
    w, old = fem.Function(W), fem.Function(W)
    old.sub(0).interpolate(lambda x: (np.sin(90 * x[1] + 40 * x[0]), np.cos(70 * x[0])))
    (u, p), (v, q), u_old = ufl.split(w), ufl.TestFunctions(W), ufl.split(old)[0]
    F = inner((u - u_old) / 2e-5 + grad(u) * u, v) + inner(ufl.sym(grad(u + u_old)), grad(v))
    problem = pefem.NonlinearProblem(
        (F - inner(p, div(v)) - inner(div(u), q)) * dx,
        w,
        boundary=data.boundary,
        bcs=[pefem.slipbc(0.0, domains.exterior(data.mesh), W.sub(0))],
        petsc_options_prefix="spin_",
    )
    energies = []
    for _ in range(10):
        old.x.array[:] = problem.solve().x.array
        energies.append(m.mesh_integral(inner(u, u) * dx))
    assert (np.diff(energies) < 0).all()


def cooling_error(data, k, plain):
    """u = (1 + t + t²) φ(x) around the hole, for which Crank-Nicolson makes no error."""
    msh, dt = data.mesh, 1e-3
    V = fem.functionspace(msh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    t, phi = m.constant(msh, 0.0), m.potential_flow(x) + ufl.cos(3 * x[0] + x[1])
    before, after = (1 + 20 * s + 300 * s**2 for s in (t, t + dt))
    mean, old = (before + after) / 2, m.interpolant(V, phi)
    a = (inner(u, v) + dt / 2 * inner(grad(u), grad(v))) * dx
    L = (inner(old, v) - dt / 2 * inner(grad(old), grad(v))) * dx
    L += inner((after - before) * phi - dt * mean * div(grad(phi)), v) * dx(degree=2 * k + 2)
    L += dt * mean * inner(dot(grad(phi), m.normal(m.hole_phi(x))), v) * ds(degree=2 * k + 2)
    bc = pefem.dirichletbc(after * phi, data.facet_tags.find(domains.OUTER), V)
    problem = m.problem(a, L, m.flat(msh) if plain else data.boundary, [bc], u=old)
    problem.assemble_matrix()
    for step in range(40):
        t.value = step * dt
        problem.assemble_vector()
        problem.solve(assemble=False)
    return m.l2_error(old, after * phi)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_transient_has_full_order(k):
    meshes = [domains.hole(h) for h in (0.1, 0.05, 0.025)]
    (rate,) = m.rates([d.mesh for d in meshes], [[cooling_error(d, k, False)] for d in meshes])
    assert rate > k + 0.7
    if domains.COMM.size == 1:
        plain = [[cooling_error(d, k, True)] for d in meshes]
        m.assert_second_order([d.mesh for d in meshes], plain)


def step(boundary, k, dt, **options):
    V = fem.functionspace(boundary.mesh, ("Lagrange", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return m.problem((inner(u, v) + dt * inner(grad(u), grad(v))) * dx, None, boundary, **options)


@pytest.mark.parametrize(
    ("gap", "k", "options", "cause"),
    [
        (1.0, 2, {}, "up to 0.8"),
        (0.2, 7, {}, "degree 7"),
        (0.6, 4, {"natural": "pointwise"}, "pointwise"),
    ],
)
def test_a_warning_beyond_the_stable_gaps(gap, k, options, cause):
    dt = m.constant(layers(gap).mesh, 10.0)
    problem = step(layers(gap), k, dt, **options)
    problem.assemble_matrix()  # as good as steady, so there is none
    dt.value = 1e-4
    with pytest.warns(pefem.AccuracyWarning, match=rf"unstable: near \(.*{cause}.*smaller cells"):
        problem.assemble_matrix()
    problem.assemble_matrix()  # and there is only one


def test_the_warning_does_not_reassure_an_eigenvalue_problem():
    V = fem.functionspace(layers(1.0).mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    with pytest.warns(pefem.AccuracyWarning, match="An eigenvalue problem is affected"):
        pefem.EigenProblem(*forms, boundary=layers(1.0), petsc_options_prefix="wide_").solve(1)


def tube(wall):
    return domains.meshed(lambda occ: corpus.thin_shell(occ, wall), 0.3, per_turn=12).boundary


def test_dirichlet_conditions_on_a_thin_wall():
    with pytest.warns(pefem.AccuracyWarning, match="thin wall"):
        boundary = tube(0.01)
    assert max(row.gap for row in boundary.report().rows) > 1.3
    assert m.against_interpolation(boundary, "weak") < 5
    assert m.against_interpolation(boundary, "conservative") < 1.2
    with pytest.warns(pefem.AccuracyWarning, match="unstable.*so thin a wall"):
        step(boundary, 2, 1e-4).assemble_matrix()


@pytest.mark.parametrize("condition", ["weak", "conservative"])
def test_boundary_layers_keep_their_accuracy_without_a_warning(condition):
    assert m.against_interpolation(layers(1.3, 3), condition) < 2


@pytest.mark.serial
@pytest.mark.parametrize("contrast", [(1e-3, 1), (1e3, 1e3)])
@pytest.mark.parametrize(("equation", "k"), [("heat", 5), ("elasticity", 3)])
def test_no_growth_at_an_interface(equation, k, contrast):
    data = regions.split(materials.interface_layers(0.6))
    assert growth.with_interfaces(data, equation, "natural", k, contrast) <= STABLE


@pytest.mark.serial
def test_an_interface_needs_the_remedies(without_remedies):
    data = regions.split(materials.interface_layers(0.6))
    assert growth.with_interfaces(data, "heat", "natural", 5, (1e3, 1e3)) > 1.01


@pytest.mark.serial
def test_a_coating_of_one_cell_is_stable_or_warns():
    data, case = regions.split(materials.coated(0.2)), ("Stokes", "Dirichlet")
    assert growth.with_interfaces(data, *case, 4, (1e-3, 1e-3)) <= STABLE
    with pytest.warns(pefem.AccuracyWarning, match="may be unstable"):
        assert growth.with_interfaces(data, *case, 5, (1e-3, 1e-3)) > STABLE
