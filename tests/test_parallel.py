"""Any partition gives the answer of one rank."""

import gc
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, graph, io, mesh
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._solvers import costs
from tests.support import by_hand, families, materials
from tests.support import manufactured as m
from tests.support.jointed import periodic
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM

pytestmark = [pytest.mark.every_case] * (COMM.size == 2)

POINTS = np.array([[0.1, 0.2, 0.3], [0.79, 0.1, 0.5], [-0.5, -0.6, 0.02]])
GHOSTING = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


def partitioned(serial, layout):
    """A mesh of all ranks, in which the last rank is special."""
    tdim = serial.topology.dim
    x, cells = serial.geometry.x[:, :tdim], serial.geometry.dofmaps[0]
    if layout == "ghosted":
        return domains.from_arrays(x, cells, partitioner=GHOSTING)
    nodes = mesh.entities_to_geometry(serial, tdim - 1, domains.exterior(serial))
    touching = np.isin(cells, nodes).sum(1)
    with_facet = mesh.compute_incident_entities(
        serial.topology, domains.exterior(serial), tdim - 1, tdim
    )
    special = {
        "no boundary": touching == 0,
        "boundary dofs only": ~np.isin(np.arange(len(cells)), with_facet),
        "no cells": touching < 0,
    }[layout]
    rank = np.where(special, COMM.size - 1, np.arange(len(cells)) % max(COMM.size - 1, 1))
    return domains.from_arrays(x, cells, partitioner=placing(rank))


def placing(rank):
    """A partitioner that sends each cell to a given rank."""

    def partitioner(comm, *_):
        return graph.adjacencylist(
            rank[: len(rank) * (comm.rank == 0), None].astype(np.int32)
        )._cpp_object

    return partitioner


def answers(msh, natural, options):
    """Elasticity with clamped, slipping and loaded faces, and all that can be asked of it."""
    dim, facets = msh.topology.dim, domains.exterior(msh)
    if dim == 2:
        boundary = pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1))
    else:
        side = np.isin(facets, domains.facets_where(msh, lambda x: np.abs(x[2] - 0.5) < 0.499))
        tags = mesh.meshtags(msh, 2, facets, side.astype(np.int32))
        boundary = pefem.TrueBoundary(msh, {1: geometry.Cylinder((0, 0, 0), (0, 0, 1), 0.8)}, tags)
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    clamped = domains.facets_where(msh, lambda x: x[0] < -0.31)
    bcs = [
        pefem.dirichletbc(m.smooth_vector(x), clamped, V),
        pefem.slipbc(0.1, domains.facets_where(msh, lambda x: x[1] > 0.21), V),
    ]
    a, L = inner(m.stress(u), grad(v)) * dx, inner(x, v) * dx + inner(ufl.FacetNormal(msh), v) * ds
    problem = m.problem(a, L, boundary, bcs, natural=natural, petsc_options=options)
    uh = problem.solve()
    assert by_hand.difference(by_hand.solve(a, L, boundary, bcs, natural=natural), uh) < 1e-11
    return np.concatenate(
        [
            pefem.evaluate(uh, POINTS[:, :dim], boundary).ravel(),
            problem.reaction(clamped),
            [pefem.integrate(inner(uh, uh) * dx + uh[0] * ds, boundary)],
            [m.mesh_integral(pefem.to_curved(uh, boundary)[0] * dx)],
        ]
    )


LAYOUTS = ["ghosted", "no boundary", "boundary dofs only", "no cells"]


@pytest.mark.quick
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dim", [2, 3])
def test_ranks_agree(dim, layout):
    build = domains.build_disk if dim == 2 else domains.build_cylinder
    serial = domains.meshed(build, 0.25, MPI.COMM_SELF).mesh
    msh = partitioned(serial, layout)
    if COMM.size > 1 and layout != "ghosted":
        assert COMM.allgather(len(domains.exterior(msh)))[-1] == 0
    for natural, options in zip(m.NATURAL, (None, m.MULTIGRID | {"ksp_rtol": 1e-14}), strict=True):
        expected = answers(serial, natural, None)
        np.testing.assert_allclose(answers(msh, natural, options), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["mpi", "nest"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_free_functions_on_blocks_with_wide_gaps(layout, kind):
    """Stokes flow in a coarse disk, with all kinds of condition and a pressure fixed at a point."""
    msh = partitioned(domains.meshed(domains.build_disk, 0.6, MPI.COMM_SELF).mesh, layout)
    boundary = pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1))
    V, Q = (fem.functionspace(msh, e) for e in [("Lagrange", 5, (2,)), ("Lagrange", 4)])
    W, x = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(msh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u) + p, q)
    a, L = ufl.extract_blocks(a * dx), ufl.extract_blocks(inner(x, v) * ds + inner(x[0], q) * dx)
    left, top, low = (
        domains.facets_where(msh, marker)
        for marker in (lambda x: x[0] < 0, lambda x: x[1] > 0, lambda x: x[1] < 0)
    )
    point = fem.locate_dofs_geometrical(Q, lambda x: x[0] > 1 - 1e-9)
    bcs = [
        pefem.dirichletbc(m.smooth_vector(x), left, V),
        pefem.slipbc(0.1, top, V),
        pefem.tangentialbc(m.smooth_vector(x), low, V),
        fem.dirichletbc(m.constant(msh, 2.0), point, Q),
    ]
    expected = m.problem(a, L, boundary, bcs, kind=kind).solve()
    assert by_hand.difference(by_hand.solve(a, L, boundary, bcs, kind), expected) < 1e-11


@pytest.mark.parametrize("layout", ["ghosted", "no boundary", "boundary dofs only"])
def test_recovery_and_refinement_on_any_partition(layout):
    msh = partitioned(domains.meshed(domains.build_cylinder, 0.3, MPI.COMM_SELF).mesh, layout)
    fine = pefem.refine(pefem.TrueBoundary.from_mesh(msh))
    assert pefem.integrate(1 * dx(fine.mesh), fine.boundary) == pytest.approx(
        0.64 * np.pi, rel=1e-10
    )


def test_interior_facets_need_ghosts_and_keep_them_under_refinement(folder):
    path, areas = domains.saved(domains.build_cylinder, folder / "a.msh", 0.5, order=2), []
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    for comm, partitioner in [(MPI.COMM_SELF, None), (COMM, ghosts)]:
        fine = pefem.refine(pefem.io.read_from_msh(path, comm, partitioner=partitioner).boundary)
        top = ds(2, domain=fine.mesh, subdomain_data=fine.facet_tags)
        areas.append(pefem.integrate(1 * ufl.dS(fine.mesh) + 1 * top, fine.boundary))
    assert areas[1] == pytest.approx(areas[0], rel=1e-10)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="need ghost cells"):
            pefem.integrate(1 * ufl.dS(domains.disk(0.5).mesh), domains.disk(0.5).boundary)


def test_modes_by_multigrid_where_a_rank_has_no_cells(monkeypatch):
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {2: 0, 3: 0})
    monkeypatch.setattr(costs, "factorising", lambda _: 1e6)
    msh = partitioned(domains.meshed(domains.build_disk, 0.2, comm=MPI.COMM_SELF).mesh, "no cells")
    V = fem.functionspace(msh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = pefem.EigenProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(u, v) * ufl.dx,
        boundary=pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1)),
        bcs=[pefem.dirichletbc(0.0, domains.exterior(msh), V)],
        petsc_options_prefix="modes_",
    )
    assert problem.solve(1)[0] == pytest.approx(scipy.special.jn_zeros(0, 1) ** 2, rel=1e-5)
    assert problem.solver.getType() == "gd"


def small_problem(value=0.0):
    data = domains.disk(0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(value, domains.exterior(data.mesh), V)]
    return m.problem(inner(grad(u), grad(v)) * dx, inner(4.0, v) * dx, data.boundary, bcs)


@pytest.mark.quick
def test_an_error_on_one_rank_is_raised_on_all():
    def value(x):
        if COMM.rank == COMM.size - 1:
            raise ZeroDivisionError("only here")
        return x[0]

    with pytest.raises(ZeroDivisionError, match="only here"):
        small_problem(value).solve()


def test_a_problem_may_be_collected_on_one_rank_alone():
    cycle = [small_problem()]
    cycle[0].solve()
    cycle.append(cycle)
    del cycle
    if COMM.rank == 0:
        gc.collect()
    assert m.largest(small_problem().solve().x.array) == pytest.approx(1, abs=0.05)


def wide_answers(msh, kind):
    """A Stokes step on boundary layers, where the rows reach into cells of other ranks."""
    dim, boundary = msh.topology.dim, pefem.TrueBoundary.from_mesh(msh)
    V, Q = fem.functionspace(msh, ("Lagrange", 3, (dim,))), fem.functionspace(msh, ("Lagrange", 2))
    x, old = ufl.SpatialCoordinate(msh), fem.Function(V)
    old.interpolate(lambda x: np.sin(3 * x[:dim] + x[1]))
    clamped = domains.facets_where(msh, lambda x: x[0] < -0.31)
    slipping = domains.facets_where(msh, lambda x: x[1] > 0.21)
    bcs = [pefem.dirichletbc(m.smooth_vector(x), clamped, V), pefem.slipbc(0.1, slipping, V)]
    if kind is None:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = (inner(u, v) + inner(m.stress(u), grad(v))) * dx, inner(old, v) * dx
    else:
        W = ufl.MixedFunctionSpace(V, Q)
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = inner(u, v) + inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)
        a, L = ufl.extract_blocks(a * dx), [ufl.extract_blocks(inner(old, v) * dx)[0], None]
    problem = m.problem(a, L, boundary, bcs, kind=kind)
    uh = problem.solve() if kind is None else problem.solve()[0]
    points = np.array([[1.01, 0.02, 0.3], [-0.75, 0.75, 0.5], [0.1, -1.2, 0.9]])[:, :dim]
    values = pefem.evaluate(uh, points, boundary).ravel()
    total = pefem.integrate(inner(uh, uh) * dx + uh[0] * ds, boundary)
    return np.concatenate([values, problem.reaction(clamped), [total]])


@pytest.mark.parametrize(
    ("dim", "layout", "kind"),
    [
        *((2, layout, None) for layout in LAYOUTS),
        (2, "boundary dofs only", "nest"),
        (2, "no cells", "mpi"),
        (2, "ghosted", "mpi"),
        (3, "boundary dofs only", None),
    ],
)
def test_ranks_agree_where_the_gap_is_wide(dim, layout, kind):
    serial = domains.boundary_layers(0.4, dim, MPI.COMM_SELF).mesh
    found, expected = wide_answers(partitioned(serial, layout), kind), wide_answers(serial, kind)
    assert np.abs(found - expected).max() < 1e-10 * np.abs(expected).max()


def on_ranks(serial, layout, shapes):
    """A mesh with its tags, on all ranks."""
    msh, dim = serial.mesh, serial.mesh.topology.dim
    x, cells = msh.geometry.x[:, :dim], msh.geometry.dofmaps[0]
    ranks = {
        "along interfaces": serial.cell_tags.values % COMM.size,
        "scattered": np.random.default_rng(0).integers(COMM.size, size=len(cells)),
        "no cells": serial.cell_tags.values % max(COMM.size - 1, 1),
    }
    partitioner = placing(ranks[layout]) if layout in ranks else GHOSTING
    new, tags = domains.from_arrays(x, cells, partitioner=partitioner), []
    for old in (serial.cell_tags, serial.facet_tags):
        nodes = mesh.entities_to_geometry(msh, old.dim, old.indices).astype(np.int64)
        mine = np.s_[: len(nodes) * (COMM.rank == 0)]
        nodes, values = io.distribute_entity_data(new, old.dim, nodes[mine], old.values[mine])
        new.topology.create_connectivity(old.dim, dim)
        tags.append(mesh.meshtags_from_entities(new, old.dim, graph.adjacencylist(nodes), values))
    return pefem.MeshData(new, *tags, {}, pefem.TrueBoundary(new, shapes, tags[1]))


def answers_with_interfaces(data, options):
    """Heat in four materials, with terms across an interface, and a load that is no polynomial."""
    dim = data.mesh.topology.dim
    a, L, bcs, _ = materials.heat_patch(data, 4 if dim == 2 else 2)
    V, dS = bcs[0].function_space, materials.measures(data)[2]
    L += inner(m.smooth(4 * ufl.SpatialCoordinate(data.mesh)), ufl.TestFunction(V)) * dx
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=options)
    uh = problem.solve()
    assert by_hand.difference(by_hand.solve(a, L, data.boundary, bcs), uh) < 1e-11
    return np.concatenate(
        [
            pefem.evaluate(uh, np.vstack([POINTS, [0.3, 0.335, 0.7]])[:, :dim], data.boundary),
            [problem.reaction(materials.outer_where(data, lambda x: x[1] > 0.3))],
            [pefem.integrate(uh("+") * grad(uh)[0]("-") * dS(materials.SECOND), data.boundary)],
        ]
    )


@cache
def crossing_on_one_rank(dim):
    serial = materials.crossing(dim, 0.4, alone=True)
    return serial, answers_with_interfaces(regions.split(serial), None)


@pytest.mark.parametrize("layout", ["along interfaces", "scattered", "no cells", "ghosted"])
@pytest.mark.parametrize("dim", [2, 3])
def test_ranks_agree_on_interfaces(dim, layout):
    serial, expected = crossing_on_one_rank(dim)
    data = regions.split(on_ranks(serial, layout, materials.SHAPES[dim]))
    found = answers_with_interfaces(data, m.MULTIGRID | {"ksp_rtol": 1e-14})
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def answers_in_the_symmetric_form(boundary):
    """Steps of a viscous solid with weak conditions. They are enough for the terms to be stored."""
    boundary = pefem.symmetrize(boundary).boundary
    msh, facets = boundary.mesh, boundary.outer_facets
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x, middle = ufl.SpatialCoordinate(msh), mesh.compute_midpoints(msh, dim - 1, facets).T
    clamped = facets[middle[0] < -0.3123]
    bcs = [
        pefem.dirichletbc(m.smooth_vector(x), clamped, V, states=[old]),
        pefem.slipbc(0.1, facets[middle[1] > 0.2123], V, states=[old]),
    ]
    a = inner(m.stress(u), grad(v)) * dx
    L = inner(0.5 * m.stress(old), grad(v)) * dx + inner(x, v) * dx + inner(x, v) * ds
    problem = m.problem(a, L, boundary, bcs, petsc_options=m.DIRECT)
    for _ in range(17):
        old.x.array[:] = problem.solve().x.array
    return [*problem.reaction(clamped), pefem.integrate(inner(old, old) * dx, boundary)]


@pytest.mark.parametrize(
    ("dim", "layout"), [(2, "along interfaces"), (2, "no cells"), (2, "ghosted"), (3, "scattered")]
)
def test_ranks_agree_in_the_symmetric_form(dim, layout):
    serial = materials.crossing(dim, 0.4, alone=True)
    expected = answers_in_the_symmetric_form(regions.split(serial).boundary)
    data = regions.split(on_ranks(serial, layout, materials.SHAPES[dim]))
    found = answers_in_the_symmetric_form(data.boundary)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_the_symmetric_form_where_a_rank_has_no_boundary():
    serial = domains.meshed(domains.build_ball, 0.45, MPI.COMM_SELF).mesh
    expected, found = (
        answers_in_the_symmetric_form(pefem.TrueBoundary(msh, geometry.Sphere((0, 0, 0), 1)))
        for msh in (serial, partitioned(serial, "no boundary"))
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*split_regions:pefem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_multigrid_where_the_partition_follows_the_interface(contrast):
    def iterations(data):
        a, bcs, _ = materials.maxwell(data, 2, contrast)
        problem = m.problem(a, None, data.boundary, bcs, petsc_options=m.MULTIGRID)
        problem.solve()
        return problem.solver.getIterationNumber()

    serial = regions.inclusion(2, 0.05, alone=True)
    uncut = on_ranks(serial, "along interfaces", {regions.INTERFACE: regions.round_shape(2, 0.5)})
    assert iterations(regions.split(uncut)) <= 1.5 * iterations(uncut)


def answers_of_families(boundary, problem, family):
    a, L, bcs, pairs = problem(boundary, family, 2, "half")
    uh = m.problem(a, L, boundary, bcs).solve()
    assert by_hand.difference(by_hand.solve(a, L, boundary, bcs), uh) < 1e-10
    first = pairs(uh)[0][0]
    weighted = first[0] if first.ufl_shape else first
    x = ufl.SpatialCoordinate(boundary.mesh)
    return [pefem.integrate((1 + x[0]) * weighted * measure, boundary) for measure in (dx, ds)]


@pytest.mark.parametrize(
    ("problem", "family", "dim", "layout"),
    [
        (families.mixed_poisson, "RT", 2, "no cells"),
        (families.mixed_poisson, "RT", 3, "boundary dofs only"),
        (families.curl_curl, "N1curl", 2, "no boundary"),
        *((families.curl_curl, "N1curl", 3, layout) for layout in LAYOUTS),
        (families.interior_penalty, "DG", 3, "ghosted"),
        (families.upwind, "DG", 2, "ghosted"),
    ],
)
def test_ranks_agree_in_all_families(problem, family, dim, layout):
    serial = families.whole(dim, 0.2 if dim == 2 else 0.45)
    found, expected = (
        answers_of_families(families.true_boundary(msh), problem, family)
        for msh in (partitioned(serial, layout), serial)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def resonances(data):
    V = fem.functionspace(data.mesh, ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = inner(materials.by_region(data, {1: 1, 2: 3, 3: 2, 4: 9}) * u, v) * dx
    bcs = [pefem.dirichletbc(0.0, data.boundary.outer_facets, V)]
    stiffness = inner(ufl.curl(u), ufl.curl(v)) * dx
    return pefem.EigenProblem(
        stiffness, mass, boundary=data.boundary, bcs=bcs, petsc_options_prefix="r_"
    ).solve(3)[0]


@pytest.mark.parametrize(
    ("dim", "layout"), [(2, "no cells"), (3, "along interfaces"), (3, "scattered")]
)
def test_ranks_agree_on_a_cavity_with_dielectrics(dim, layout):
    serial = materials.crossing(dim, 0.4, alone=True)
    found = resonances(regions.split(on_ranks(serial, layout, materials.SHAPES[dim])))
    np.testing.assert_allclose(found, resonances(regions.split(serial)), rtol=1e-10)


def with_joints(data, name, equation, symmetric):
    """Values of a periodic field, which slides on the inclusions or at the walls if it can."""
    if name == "crossed":
        data = regions.split(data)
    cell = periodic.with_pairs(pefem.symmetrize(data.boundary) if symmetric else data, name)
    data = cell.data
    V = periodic.space(data.mesh, equation, 2)
    a, L = periodic.forms(V, equation, m.smooth_vector(ufl.SpatialCoordinate(data.mesh)))
    bcs = cell.conditions(V, phase=-1.0, offset=np.ones(V.value_shape))
    if equation == "elastic" and name == "crossed":
        bcs.append(pefem.unbonded(data.between(), V, sliding=True))
    elif equation == "elastic":
        bcs.append(pefem.slipbc(0.0, cell.walls, V))
    uh = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT).solve()
    points = np.array([[0.4, 0.03, 0.1], [0.93, 0.21, 0.33]])[:, : V.value_size]
    return pefem.evaluate(uh, points, data.boundary)


@pytest.mark.parametrize(
    ("name", "dim", "equation", "symmetric"),
    [
        ("crossed", 2, "elastic", False),
        ("crossed", 2, "elastic", True),
        ("crossed", 3, "curl", False),
        ("sector", 3, "elastic", False),
        ("sector", 3, "elastic", True),
    ],
)
def test_periodic_faces_on_different_ranks(name, dim, equation, symmetric):
    alone = periodic.meshed(name, dim, 0.3, MPI.COMM_SELF)
    topology = alone.mesh.topology
    x, y, _ = mesh.compute_midpoints(
        alone.mesh, dim, np.arange(len(topology.original_cell_index))
    ).T
    across = x if name == "crossed" else np.arctan2(y, x) / periodic.ANGLE
    rank = np.empty(len(x), dtype=np.int32)
    rank[topology.original_cell_index] = across * COMM.size
    shared = periodic.meshed(name, dim, 0.3, partitioner=placing(rank))
    expected = with_joints(alone, name, equation, symmetric)
    found = with_joints(shared, name, equation, symmetric)
    assert np.abs(found - expected).max() < 1e-10 * np.abs(expected).max()
