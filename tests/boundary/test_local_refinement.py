"""Local refinement keeps the gaps, the true domain and the balance of the ranks."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from ufl import dx

import pefem_dolfinx as pefem
from pefem_dolfinx._boundary.true_boundary import unpack
from tests.support import manufactured as m
from tests.support.meshes import domains, regions
from tests.support.meshes.assemblies import volumes
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

GHOSTS = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


def around(data, point, radius):
    tdim = data.mesh.topology.dim
    cells = np.arange(data.mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    near = np.linalg.norm(mesh.compute_midpoints(data.mesh, tdim, cells) - point, axis=1) < radius
    data.mesh.topology.create_connectivity(tdim, 1)
    edges = mesh.compute_incident_entities(data.mesh.topology, cells[near], tdim, 1)
    return pefem.refine(data.boundary, edges)


def widest(data):
    return unpack(data.boundary).diagnosis.largest


def volume(data):
    return pefem.integrate(1 * dx(data.mesh), data.boundary)


@cache
def bracket():
    return pefem.io.read_cad(ROOT / "demos/geometry/bracket.step", COMM)


@pytest.mark.quick
def test_the_widest_gap_of_the_bracket_does_not_grow():
    data = bracket()
    gap, point = widest(data)
    for radius in 8, 5, 3:
        data = around(data, point, radius)
        assert widest(data)[0] <= 1.001 * gap
    assert volume(data) == approx(volume(bracket()), rel=1e-7)
    assert m.patch_error(data.boundary, 2, "conservative") < 1e-7


@settings(max_examples=4)
@given(point=st.tuples(st.floats(-30, 30), st.floats(-8, 8), st.floats(10, 80)))
def test_no_gap_grows_anywhere(point):
    data = around(around(bracket(), point, 14), point, 8)
    assert widest(data)[0] <= 1.001 * widest(bracket())[0]


@pytest.mark.parametrize("name", ["parts/fusion-118539_1dff9cf9_6.stp", "component8.step"])
def test_parts_with_narrow_facets(name):
    first = data = pefem.io.read_cad(domains.shared_file(name), COMM)
    record = unpack(data.boundary)
    mine = (
        record.diagnosis.fold.max(),
        tuple(record.diagnosis.where[:, record.diagnosis.fold.argmax()]),
    )
    size = COMM.allreduce(record.facets.diameter.mean(), MPI.MAX)
    for level in range(3):
        data = around(data, max(COMM.allgather(mine))[1], 1.5 * size * 0.55**level)
    assert volume(data) == approx(volume(first), rel=1e-5)
    assert widest(data)[0] < 0.7
    assert volume(pefem.refine(first.boundary)) == approx(volume(first), rel=1e-5)


def imbalance(data):
    cells = data.mesh.topology.index_map(data.mesh.topology.dim)
    return COMM.allreduce(cells.size_local, MPI.MAX) * COMM.size / cells.size_global


@pytest.mark.every_case
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(("dim", "ghosts", "symmetric"), [(2, True, False), (3, False, True)])
def test_the_ranks_stay_even(dim, ghosts, symmetric):
    partitioner = GHOSTS if ghosts else None
    data = domains.meshed(regions.build_inclusion(dim), 0.5, COMM, partitioner, per_turn=12)
    data = regions.split(data)
    first = data = pefem.symmetrize(data.boundary) if symmetric else data
    for radius in 0.5, 0.3, 0.2, 0.1:
        data = around(data, [0.3, 0.4, 0], radius)
        assert imbalance(data) <= 1.2
    assert volumes(data) == approx(volumes(first), rel=1e-6)
    assert (COMM.allreduce(data.mesh.topology.index_map(dim).num_ghosts) > 0) == ghosts
    assert unpack(data.boundary).is_symmetric == symmetric and len(data.faces("wall")) == 2 * dim
