"""Joints in every problem class, in the free functions and in the default solvers."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from pytest import approx
from ufl import div, dot, dx, grad, inner, jump

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import iterating, manufactured
from tests.support.jointed import joints, periodic
from tests.support.manufactured import constant, largest, problem
from tests.support.meshes import domains

BOTH_FORMS = pytest.mark.parametrize("symmetric", [False, True])


def joint_problem(kind, symmetric):
    """The forms, conditions and boundary of an elastic problem with a joint."""
    if kind == "periodic":
        cell = periodic.cell("ring", 2, 0.2, symmetric)
        V = periodic.space(cell.data.mesh, "elastic", 2)
        solution = manufactured.smooth_vector
        exact = solution(ufl.SpatialCoordinate(V.mesh))
        hub = cell.data.faces(radius=0.3)
        bcs = [*periodic.with_offsets(cell, V, solution), pefem.dirichletbc(exact, hub, V)]
        return *periodic.forms(V, "elastic", exact), bcs, cell.data.boundary
    data = joints.bodies(2, 0.3, "symmetric" if symmetric else "default")
    V = periodic.space(data.mesh, "elastic", 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    a = inner(manufactured.stress(u), grad(v)) * dx + inner(jump(u), jump(v)) * data.between().dS
    L = inner(manufactured.smooth_vector(x), v) * dx + inner(joints.core_of(data), div(v)) * dx
    joint = pefem.unbonded(
        data.between(), V.sub(1) if kind == "component" else V, sliding=kind == "sliding"
    )
    return a, L, [joint, pefem.dirichletbc(x, data.faces(), V)], data.boundary


def by_free_functions(a, L, bcs, boundary, declared=True):
    a, L = pefem.form([a, L], boundary=boundary, bcs=bcs if declared else None)
    A = petsc.create_matrix(a)
    for _ in range(2):
        A.zeroEntries()
        petsc.assemble_matrix(A, a, bcs)
        A.assemble()
    b = petsc.assemble_vector(L)
    petsc.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    uh = fem.Function(L.function_spaces[0].original)
    petsc.create_solver(A, petsc_options_prefix="free_").solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    return uh


@pytest.mark.quick
@BOTH_FORMS
@pytest.mark.parametrize("kind", ["periodic", "free", "sliding", "component"])
def test_the_free_functions_and_newton_agree_with_a_linear_problem(kind, symmetric):
    a, L, bcs, boundary = joint_problem(kind, symmetric)
    uh = problem(a, L, boundary, bcs).solve()
    assert largest(by_free_functions(a, L, bcs, boundary).x.array - uh.x.array) < 1e-10
    w = fem.Function(uh.function_space)
    F = ufl.action(a, w) - L
    pefem.NonlinearProblem(F, w, boundary=boundary, bcs=bcs, petsc_options_prefix="n_").solve()
    assert largest(w.x.array - uh.x.array) < 1e-9


@BOTH_FORMS
def test_forms_without_their_conditions(symmetric):
    """A periodic condition changes no form of the default kind, but an unbonded joint does."""
    with pytest.raises(ValueError, match=r"bcs=bcs"):
        by_free_functions(*joint_problem("sliding", symmetric), declared=False)
    a, L, bcs, boundary = joint_problem("periodic", symmetric)
    if symmetric:
        with pytest.raises(ValueError, match=r"bcs=bcs"):
            by_free_functions(a, L, bcs, boundary, declared=False)
        return
    uh = by_free_functions(a, L, bcs, boundary, declared=False)
    assert largest(uh.x.array - problem(a, L, boundary, bcs).solve().x.array) < 1e-10


@BOTH_FORMS
@pytest.mark.parametrize("kind", ["sliding", "component"])
def test_what_a_partial_bond_holds(kind, symmetric):
    a, L, bcs, boundary = joint_problem(kind, symmetric)
    uh = problem(a, L, boundary, bcs).solve()
    dS = joints.bodies(2, 0.3, "symmetric" if symmetric else "default").between().dS
    n = ufl.FacetNormal(boundary.mesh)("+") if kind == "sliding" else ufl.as_vector([1, 0])
    held, free = (
        abs(pefem.integrate(dot(jump(uh), d) ** 2 * dS, boundary)) for d in (n, ufl.perp(n))
    )
    assert held < 1e-4 * free


@BOTH_FORMS
def test_heat_jumps_where_the_displacement_does_not(symmetric):
    data = joints.bodies(2, 0.3, "symmetric" if symmetric else "default")
    parts = [element("P", "triangle", 3), element("P", "triangle", 3, shape=(2,))]
    W = fem.functionspace(data.mesh, mixed_element(parts))
    (T, u), (q, v), dS = ufl.TrialFunctions(W), ufl.TestFunctions(W), data.between().dS
    a = (inner(grad(T), grad(q)) + inner(manufactured.stress(u), grad(v)) - inner(T, div(v))) * dx
    a += 2 * inner(jump(T), jump(q)) * dS
    bcs = [pefem.unbonded(data.between(), W.sub(0)), pefem.dirichletbc(0.0, data.faces(), W)]
    T, u = ufl.split(problem(a, inner(joints.core_of(data), q) * dx, data.boundary, bcs).solve())
    assert abs(pefem.integrate(jump(T) * dS, data.boundary)) == approx(np.pi / 8, rel=1e-4)
    assert abs(pefem.integrate(inner(jump(u), jump(u)) * dS, data.boundary)) < 1e-8


@BOTH_FORMS
def test_a_joint_that_is_unbonded_in_part(symmetric):
    """Three bars in a row, of which the first two have a contact resistance of 1/2."""
    msh = mesh.create_unit_square(domains.COMM, 6, 2)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    bar = 1 + (3 * mesh.compute_midpoints(msh, 2, cells)[:, 0]).astype(np.int32)
    tags = mesh.meshtags(msh, 2, cells, bar)
    data = pefem.split_regions(pefem.TrueBoundary.from_mesh(msh), tags, cut="all")
    data = pefem.symmetrize(data.boundary) if symmetric else data
    V, joint = periodic.space(data.mesh, "heat", 1), data.between(1, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(u), grad(v)) * dx + 2 * inner(jump(u), jump(v)) * joint.dS
    bcs = [pefem.unbonded(joint, V), *(pefem.dirichletbc(c, data.faces(x=c), V) for c in (0, 1))]
    posed = problem(a, inner(fem.Function(V), v) * dx, data.boundary, bcs)
    posed.solve()
    assert posed.reaction(data.faces(x=1)) == approx(1 / 1.5)


def stokes(cell, kind, **options):
    """The flow through a square array of cylinders that fill 30 % of it."""
    msh = cell.data.mesh
    parts = [element("P", "triangle", 3, shape=(2,)), element("P", "triangle", 2)]
    if kind == "mixed":
        W = fem.functionspace(msh, mixed_element(parts))
        V, periodic_spaces = W.sub(0), [W]
    else:
        V, Q = periodic_spaces = [fem.functionspace(msh, part) for part in parts]
        W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    if kind == "mpi":  # a stabilised pressure is no multiplier, so its condition counts
        a -= 1e-8 * inner(grad(p), grad(q)) * dx
    if kind == "nest":  # nor is one that the form differentiates
        a = (inner(grad(u), grad(v)) + inner(grad(p), v) - inner(div(u), q)) * dx
    L = inner(constant(msh, [1, 0]), v) * dx + inner(constant(msh, 0), q) * dx
    bcs = [bc for space in periodic_spaces for bc in cell.conditions(space)]
    bcs.append(pefem.dirichletbc(0.0, cell.walls, V))
    if kind != "mixed":
        a, L, options["kind"] = ufl.extract_blocks(a), ufl.extract_blocks(L), kind
    posed = problem(a, L, cell.data.boundary, bcs, **options)
    found = posed.solve()
    velocity = ufl.split(found)[0] if kind == "mixed" else found[0]
    return posed, V, pefem.integrate(velocity[0] * dx, cell.data.boundary).real


@BOTH_FORMS
@pytest.mark.parametrize(("kind", "iterates"), [("mixed", False), ("nest", False), ("mpi", True)])
def test_stokes_flow_through_an_array_of_cylinders(kind, iterates, symmetric, monkeypatch, caplog):
    if iterates:
        iterating.force(monkeypatch, caplog)
    cell = periodic.cell("array", 2, 0.07, symmetric)
    posed, V, flow = stokes(cell, kind)
    assert 1 / flow == approx(102.90, abs=0.05)  # the drag in Sangani and Acrivos (1982)
    if kind != "nest":  # whose flux has no pressure
        assert posed.reaction(cell.walls, V=V) == approx([-0.7, 0], abs=1e-6)
    assert (posed.solver.getIterationNumber() > 10) == iterates
    assert not iterating.changes(caplog)


@BOTH_FORMS
def test_the_reaction_of_a_sector(symmetric):
    """The forces through the periodic faces do not cancel, and must not count."""
    cell = periodic.cell("ring", 2, 0.05, symmetric)
    V = periodic.space(cell.data.mesh, "elastic", 4)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    hub = cell.data.faces(radius=0.3)
    bcs = [*cell.conditions(V), pefem.dirichletbc(0.0, hub, V)]
    posed = problem(
        inner(manufactured.stress(u), grad(v)) * dx, inner(x, v) * dx, cell.data.boundary, bcs
    )
    traction = dot(manufactured.stress(posed.solve()), ufl.FacetNormal(V.mesh))
    direct = [pefem.integrate(t * hub.ds, cell.data.boundary) for t in traction]
    assert posed.reaction(hub) == approx(direct, rel=1e-4)


@BOTH_FORMS
def test_a_wave_of_heat_decays_in_a_periodic_strip(symmetric):
    cell = periodic.cell("wavy", 2, 0.15, symmetric)
    V = periodic.space(cell.data.mesh, "heat", 4)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    old = manufactured.interpolant(V, ufl.sin(2 * np.pi * x[0]))
    bcs = cell.conditions(V, states=[old])
    pefem.enforce(old, bcs, cell.data.boundary)
    half = 0.002
    a = (inner(u, v) + half * inner(grad(u), grad(v))) * dx
    L = (inner(old, v) - half * inner(grad(old), grad(v))) * dx
    step = problem(a, L, cell.data.boundary, bcs)
    for _ in range(12):
        old.x.array[:] = step.solve().x.array
    z = half * 4 * np.pi**2
    assert manufactured.l2_error(old, ((1 - z) / (1 + z)) ** 12 * ufl.sin(2 * np.pi * x[0])) < 1e-5


@BOTH_FORMS
def test_enforce_makes_a_function_periodic(symmetric):
    cell = periodic.cell("void", 2, 0.25, symmetric)
    V = periodic.space(cell.data.mesh, "heat", 3)
    u = manufactured.interpolant(V, manufactured.smooth(ufl.SpatialCoordinate(V.mesh)))
    one, other, _ = cell.pairs[1]
    pefem.enforce(u, [pefem.periodicbc(one, other, V, offset=2.0)], cell.data.boundary)
    values = pefem.evaluate(u, [[0.37, 1, 0], [0.37, 0, 0]], cell.data.boundary).ravel()
    assert values[0] - values[1] == approx(2)


@BOTH_FORMS
def test_a_problem_follows_its_phase(symmetric):
    cell = periodic.cell("void", 2, 0.25, symmetric)
    V = periodic.space(cell.data.mesh, "heat", 2)
    forms = periodic.forms(V, "heat", manufactured.smooth(ufl.SpatialCoordinate(V.mesh)))
    phase = constant(V.mesh, 1)
    posed = problem(*forms, cell.data.boundary, cell.conditions(V, phase=phase))
    posed.solve()
    phase.value = -1
    fresh = problem(*forms, cell.data.boundary, cell.conditions(V, phase=-1)).solve()
    assert largest(posed.solve().x.array - fresh.x.array) < 1e-10


@BOTH_FORMS
@pytest.mark.parametrize(
    ("name", "dim", "h", "equation", "phase"),
    [("void", 2, 0.03, "heat", -1), ("ring", 2, 0.03, "elastic", 1), ("void", 3, 0.15, "heat", 1)],
)
def test_multigrid_takes_about_as_many_iterations(name, dim, h, equation, phase, symmetric):
    cell = periodic.cell(name, dim, h, symmetric)
    V = periodic.space(cell.data.mesh, equation, 2)
    x = 5 * ufl.SpatialCoordinate(V.mesh)
    exact = manufactured.smooth(x) if equation == "heat" else manufactured.smooth_vector(x)
    counts = []
    for bcs in ([], cell.conditions(V, phase=phase)):
        posed = problem(
            *periodic.forms(V, equation, exact),
            cell.data.boundary,
            bcs,
            petsc_options=manufactured.MULTIGRID,
        )
        posed.solve()
        counts.append(posed.solver.getIterationNumber())
    assert counts[1] <= 1.5 * counts[0]


@BOTH_FORMS
@pytest.mark.parametrize("kind", ["free", "sliding"])
def test_multigrid_at_an_unbonded_joint(kind, symmetric):
    data = joints.bodies(3, 0.18, "symmetric" if symmetric else "default")
    V = periodic.space(data.mesh, "elastic", 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    a = (1 + 9 * joints.core_of(data)) * inner(manufactured.stress(u), grad(v)) * dx + inner(
        u, v
    ) * dx
    spring = 10 * inner(jump(u), jump(v)) * data.between().dS
    joint = pefem.unbonded(data.between(), V, sliding=kind == "sliding")
    counts = []
    for form, bcs in ((a, []), (a + spring, [joint])):
        posed = problem(
            form,
            inner(manufactured.smooth_vector(5 * x), v) * dx,
            data.boundary,
            bcs,
            petsc_options=manufactured.MULTIGRID,
        )
        posed.solve()
        counts.append(posed.solver.getIterationNumber())
    assert counts[1] <= 1.5 * counts[0]


@BOTH_FORMS
def test_a_core_turns_freely_in_a_sliding_joint(symmetric):
    """The lowest mode is that rotation. The next ones are accurate on a coarse mesh."""
    found = []
    for h in (0.3, 0.15):
        data = joints.bodies(2, h, "symmetric" if symmetric else "default")
        V = periodic.space(data.mesh, "elastic", 4)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [
            pefem.unbonded(data.between(), V, sliding=True),
            pefem.dirichletbc(0.0, data.faces(), V),
        ]
        a, m = inner(manufactured.stress(u), grad(v)) * dx, inner(u, v) * dx
        modes = pefem.EigenProblem(a, m, boundary=data.boundary, bcs=bcs, petsc_options_prefix="e_")
        found.append(modes.solve(4)[0])
    assert abs(found[1][0]) < 1e-8
    assert found[0][1:] == approx(found[1][1:], rel=2e-5)


@BOTH_FORMS
def test_a_pressure_drop_drives_a_periodic_channel(symmetric):
    """The pressure is not periodic, although the condition is on the whole mixed space."""
    cell = periodic.cell("wavy", 2, 0.25, symmetric)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(cell.data.mesh, mixed_element(parts))
    (u, p), (v, q), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(W.mesh)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    target, source, _ = cell.pairs[0]
    L = -inner(12 * n, v) * source.ds
    # That drop is between matching points, so the pressure −12 x is a solution.
    bcs = [*cell.conditions(W), pefem.dirichletbc(0.0, cell.walls, W.sub(0))]
    velocity, _ = ufl.split(problem(a, L, cell.data.boundary, bcs).solve())
    assert pefem.integrate(velocity[0] * dx, cell.data.boundary) == approx(1, rel=1e-6)
    bcs[0] = pefem.periodicbc(target, source, W, offset=[0, 0, -12])
    with pytest.raises(ValueError, match="offset on a pressure"):
        problem(a, L, cell.data.boundary, bcs).solve()


@BOTH_FORMS
@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.parametrize("kind", ["sector", "cell", "fit"])
def test_the_motions_that_a_joint_leaves_free_are_found(kind, attached, symmetric):
    """A weak spring everywhere selects nearly the same stress. ``rigid_modes`` changes nothing."""
    if kind == "fit":
        data = joints.bodies(2, 0.3, "symmetric" if symmetric else "default")
    else:
        cell = periodic.cell("ring" if kind == "sector" else "void", 2, 0.1, symmetric)
        data = cell.data
    V = periodic.space(data.mesh, "elastic", 3)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    if kind == "fit":
        bcs = [pefem.unbonded(data.between(), V, sliding=True)]
        L = inner(joints.core_of(data), div(v)) * dx
    else:
        bcs = cell.conditions(V, offset=[0, kind == "cell"])
        L = inner(constant(V.mesh, kind == "sector") * x, v) * dx
    a = inner(manufactured.stress(u), grad(v)) * dx
    free = problem(a, L, data.boundary, bcs)
    if attached:
        free.A.setNullSpace(pefem.rigid_modes(V))
    solutions = free.solve(), problem(a + 1e-5 * inner(u, v) * dx, L, data.boundary, bcs).solve()
    found, held = (
        pefem.integrate(inner(manufactured.stress(w), grad(w)) * dx, data.boundary)
        for w in solutions
    )
    assert found == approx(held, rel=1e-3)
    assert largest(solutions[0].x.array) < 2
