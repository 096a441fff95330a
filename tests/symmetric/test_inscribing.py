"""The move of the vertices: it is the least one, keeps planes, and leaves positive cells."""

import warnings
from functools import cache, partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import nnls

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._inscription import inscribe
from pefem_dolfinx._inscription.least_norm import HalfSpaces, best_moves
from pefem_dolfinx._inscription.positivity import smallest_eigenvalues
from pefem_dolfinx._inscription.reach import nearness
from pefem_dolfinx._refinement.untangle import shape_kept, volume_kept
from tests.support import symmetric as s
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def cut(occ, body, *tools, dim=3):
    occ.cut([(dim, body)], [(dim, tool) for tool in tools])


def fillet(occ):
    """An angle whose concave fillet is tangent to its two flat faces."""
    cut(occ, occ.addBox(0, 0, 0, 1.2, 1.2, 0.7), occ.addBox(0.7, 0.3, -1, 1, 1, 3))
    tools = occ.addBox(0.3, 0.7, -1, 1, 1, 3), occ.addCylinder(0.7, 0.7, -1, 0, 0, 3, 0.4)
    cut(occ, 1, *tools)


def knife(occ):
    """Two edges at which a concave face meets a flat one at the angle zero."""
    cut(occ, occ.addBox(0, 0, 0, 1, 1, 1), occ.addCylinder(1, 1, -1, 0, 0, 3, 1))


def tangent_bore(occ):
    """The bore touches a side along an edge, at which four facets meet."""
    cut(occ, occ.addBox(-1, -1, 0, 2, 1.5, 1), occ.addCylinder(0, 0, -1, 0, 0, 3, 0.5))


def conical_hole(occ):
    cut(occ, occ.addBox(-1, -1, 0, 2, 2, 1.5), occ.addCone(0, 0, 0, 0, 0, 1, 0.6, 0))


def thin_ring(occ):
    cut(occ, occ.addDisk(0, 0, 0, 1, 1), occ.addDisk(0, 0, 0, 0.99, 0.99), dim=2)


# The mesh size, the cells a turn, and the volume.
PARTS = {
    fillet: (0.3, 0, 0.7 * (1.44 - 0.81 + 0.16 * (1 - np.pi / 4))),
    knife: (0.3, 12, 1 - np.pi / 4),
    tangent_bore: (0.5, 0, 3 - np.pi / 4),
    conical_hole: (0.5, 0, 6 - 0.12 * np.pi),
    thin_ring: (0.3, 12, np.pi * (1 - 0.99**2)),
}


@cache
def both(build, alone=False, ghosts=False):
    """The mesh before and after the move."""
    h, per_turn, _ = PARTS[build]
    comm = MPI.COMM_SELF if alone else COMM
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2) if ghosts else None
    with warnings.catch_warnings(action="ignore", category=pefem.AccuracyWarning):
        plain = domains.meshed(build, h, comm, partitioner, per_turn=per_turn)
    return plain, pefem.symmetrize(plain.boundary)


def cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def least_positivity(data):
    record = unpack(data.boundary)
    found = smallest_eigenvalues(record.slivers, np.unique(record.facets.cells), [5])
    return COMM.allreduce(found.min(initial=1), MPI.MIN)


def sorted_points(msh):
    x = np.vstack(msh.comm.allgather(msh.geometry.x[: msh.geometry.index_map().size_local]))
    return x[np.argsort(x @ [1, 1 / np.e, 1 / np.e**2])]


@pytest.mark.serial
@given(st.integers(0, 2**32), st.sampled_from([2, 3]), st.integers(1, 16))
def test_the_move_is_the_least_one(seed, gdim, count):
    rng = np.random.default_rng(seed)
    n = rng.normal(size=(gdim, count)) + np.eye(gdim)[:, :1] * rng.uniform(0, 3)
    n /= np.linalg.norm(n, axis=0)
    depth = rng.uniform(0.1, 1, count) * (rng.random(count) < 0.7)
    constraints = HalfSpaces(n, depth, np.zeros(count))
    move = best_moves(np.zeros(count, dtype=int), constraints, np.zeros(1))[:, 0]
    # Lawson and Hanson's least-distance programming, by non-negative least squares.
    E, f = np.vstack([-n, depth]), np.eye(gdim + 1)[-1]
    residual = E @ nnls(E, f)[0] - f
    if np.linalg.norm(residual) < 1e-9:
        assert np.isnan(move).all()
    else:
        assert move == approx(-residual[:-1] / residual[-1], rel=1e-8, abs=1e-12)


@pytest.mark.serial
@given(st.integers(0, 2**32), st.sampled_from([2, 3]))
def test_the_measures_of_a_cell_have_the_right_gradients(seed, gdim):
    rng = np.random.default_rng(seed)
    before = np.vstack([np.zeros(gdim), np.eye(gdim)])
    x = before + rng.uniform(-0.15, 0.15, before.shape)
    step = 1e-8 * rng.normal(size=x.shape)
    nodes = np.arange(gdim + 1)[None]
    for measure in (volume_kept, shape_kept, partial(nearness, np.ones(gdim + 1, dtype=bool))):
        change = measure(x + step, before, nodes)[0] - measure(x - step, before, nodes)[0]
        assert change == approx(2 * (measure(x, before, nodes)[1][:, 0].T * step).sum(), abs=1e-13)


@pytest.mark.quick
def test_a_polygon_in_a_hole_becomes_the_one_around_it():
    plain = domains.hole(0.1)
    before = plain.mesh.geometry.x.copy()
    data = pefem.symmetrize(plain.boundary)
    assert (plain.mesh.geometry.x == before).all()
    assert pefem.symmetrize(data.boundary).boundary is data.boundary
    old, new = (d.mesh.geometry.x[d.mesh.geometry.dofmaps[0]] for d in (plain, data))
    on_hole = np.linalg.norm(old, axis=2) < 0.2501
    sides = COMM.allreduce(len(plain.faces("inner").facets))
    assert new[on_hole] == approx(old[on_hole] / np.cos(np.pi / sides), abs=1e-9)
    assert (new[~on_hole] == old[~on_hole]).all()


@pytest.mark.parametrize("make", [domains.disk, domains.ball, domains.cylinder])
def test_convex_parts_do_not_move(make):
    plain = make(0.5)
    assert (sorted_points(pefem.symmetrize(plain.boundary).mesh) == sorted_points(plain.mesh)).all()


@pytest.mark.parametrize("build", PARTS)
def test_hard_parts_get_positive_cells_and_keep_their_planes(build):
    plain, data = both(build)
    assert pefem.integrate(1 * ufl.dx(data.mesh), data.boundary) == approx(PARTS[build][2], 1e-5)
    area = pefem.integrate(1 * ufl.ds(plain.mesh), plain.boundary)
    assert pefem.integrate(1 * ufl.ds(data.mesh), data.boundary) == approx(area, 1e-5)
    assert least_positivity(data) > 0.25
    assert (cells(data) > cells(plain)) == (build is thin_ring)
    eta = unpack(data.boundary).eta
    assert not COMM.allreduce((eta.curved != eta.unmoved.curved).sum())


@pytest.mark.serial
def test_the_mass_matrix_is_positive_only_after_the_move():
    plain, data = both(tangent_bore)
    assert least_positivity(plain) < -1
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    A = pefem.petsc.assemble_matrix(pefem.form(mass, boundary=data.boundary, bcs=[]))
    A.assemble()
    np.linalg.cholesky(A.convert("dense").getDenseArray())


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_narrow_chamfer_serves_cubic_elements_and_refuses_quintic_ones(monkeypatch):
    """That is so where refining does not help."""
    monkeypatch.setattr(inscribe, "_REFINEMENTS", 0)

    def build(occ):
        cut(occ, occ.addCylinder(0, 0, 0, 0, 0, 1, 1.3), occ.addCylinder(0, 0, -1, 0, 0, 3, 1))
        cut(occ, 1, occ.addCone(0, 0, 0, 0, 0, 0.1, 1.05, 0.95))

    def mass_matrix(k):
        V = fem.functionspace(data.mesh, ("Lagrange", k))
        mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        A = pefem.petsc.assemble_matrix(pefem.form(mass, boundary=data.boundary, bcs=[]))
        A.assemble()
        return A.convert("dense").getDenseArray()

    data = pefem.symmetrize(domains.meshed(build, 0.55).boundary)
    cubic = mass_matrix(3)
    assert np.linalg.eigvalsh(cubic)[0] > 0
    assert cubic.sum() == approx(np.pi * (0.69 - 0.05**2 * (1 + 0.05 / 3)), 1e-7)
    with pytest.raises(ValueError, match=r"too coarse near \(.*of degree 5"):
        mass_matrix(5)


def test_dolfinx_still_finds_the_flat_faces_beside_a_tangent_fillet():
    found = []
    for data in both(fillet):
        for axis, value in [(0, 0.3), (1, 0.3), (2, 0.0), (2, 0.7)]:
            facets = mesh.locate_entities_boundary(
                data.mesh, 2, lambda x, a=axis, v=value: np.abs(x[a] - v) < 1e-12
            )
            found.append(np.sort(facets).tolist())
    assert found[:4] == found[4:]
    assert all(COMM.allreduce(len(facets)) for facets in found)


@pytest.mark.parametrize("dim", [2, 3])
def test_boundary_layers_give_way_within_the_flat_ends(dim):
    boundary = domains.boundary_layers(1.8, dim)
    data = pefem.symmetrize(boundary)
    volumes = []
    for msh in (boundary.mesh, data.mesh):
        x = msh.geometry.x[msh.geometry.dofmaps[0], :dim]
        volumes.append(np.linalg.det(x[:, 1:] - x[:, :1]))
    assert (volumes[1] / volumes[0] > 0.45).all()
    assert least_positivity(data) > 0.25
    z = [msh.geometry.x[msh.geometry.dofmaps[0], 2] for msh in (boundary.mesh, data.mesh)]
    assert z[1][z[0] != 0.5] == approx(z[0][z[0] != 0.5], abs=1e-12)


def test_an_oblique_flat_interface_stays_in_its_plane():
    def build(occ):
        cut(occ, occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0, 0, 0, 0.5, 0.5), dim=2)
        occ.fragment(
            [(2, 1)], [(1, occ.addLine(occ.addPoint(0.3, -1, 0), occ.addPoint(0.3, 1, 0)))]
        )
        occ.remove(occ.getEntities(1))

    plain = domains.meshed(build, 0.3)
    data = pefem.symmetrize(pefem.split_regions(plain.boundary, plain.cell_tags).boundary)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    areas = sorted(pefem.integrate(1 * dx(tag), data.boundary).real for tag in (1, 2))
    assert areas[0] == approx(1.4 - (0.25 * np.arccos(0.6) - 0.12), 1e-10)
    # Just inside the hole's sliver, on either side of the interface.
    side = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    side.interpolate(lambda x: np.sign(x[0] - 0.3))
    points = [(0.3 + offset, y) for y in (0.403, 0.41, -0.403) for offset in (-1e-4, 1e-4)]
    assert pefem.evaluate(side, points, data.boundary) == approx([-1, 1] * 3)


@pytest.mark.every_case
@pytest.mark.parametrize("build", PARTS)
def test_the_moves_do_not_depend_on_the_partition_or_on_ghosts(build):
    data = both(build, ghosts=True)[1]
    alone = sorted_points(both(build, alone=True)[1].mesh)
    assert sorted_points(data.mesh) == approx(alone, abs=1e-12)
    assert sorted_points(both(build)[1].mesh) == approx(alone, abs=1e-12)
    everywhere = data.mesh.geometry.x[:, None] - alone  # with the ghost nodes
    assert np.linalg.norm(everywhere, axis=2).min(1).max(initial=0) < 1e-12


def test_a_rank_may_have_no_cell():
    x = np.array([[1, 0], [np.cos(0.5), np.sin(0.5)], [2, 0.5]])
    msh = domains.from_arrays(x, [[0, 1, 2]])
    arc = domains.facets_where(msh, lambda x: x[0] < 1.1)
    tags = mesh.meshtags(msh, 1, arc, 1)
    plain = pefem.TrueBoundary(msh, {1: geometry.Circle((0, 0), 1)}, tags)
    data = pefem.refine(pefem.symmetrize(plain).boundary)
    area = pefem.integrate(1 * ufl.dx(msh), plain)
    assert pefem.integrate(1 * ufl.dx(data.mesh), data.boundary) == approx(area, 1e-10)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_wall_that_cannot_be_inscribed_is_named(monkeypatch):
    monkeypatch.setattr(inscribe, "_REFINEMENTS", 0)

    def build(occ):
        cut(occ, occ.addCylinder(0, 0, 0, 0, 0, 0.5, 1), occ.addCylinder(0, 0, 0, 0, 0, 0.5, 0.97))

    plain = domains.meshed(build, 0.5)
    with pytest.raises(ValueError, match=r"cannot be inscribed .* near \(.*Use smaller cells"):
        pefem.symmetrize(plain.boundary)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_gap_that_spoils_high_degrees_is_warned_of():
    data = pefem.symmetrize(domains.boundary_layers(3.0))
    _, error, best = s.solved(data, 3, "poisson", "natural")
    assert error < best
    with pytest.warns(pefem.AccuracyWarning, match="degree 4. Round-off"):
        s.solved(data, 4, "poisson", "natural")
