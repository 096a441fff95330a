"""The walls between slivers: their neighbours on any rank, and the divergence theorem."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from pefem_dolfinx._boundary.facets import Facets
from pefem_dolfinx._boundary.mapping.maps import PolynomialMap
from pefem_dolfinx._boundary.mapping.slivers import Slivers
from pefem_dolfinx._boundary.mapping.walls import Walls
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._support import simplex
from pefem_dolfinx._support.fetch import Fetch
from tests.support.meshes import domains


def midpoints_of_neighbours(msh, walls):
    fetch = Fetch(msh.comm, walls.neighbour)
    return fetch(lambda cells: msh.geometry.x[msh.geometry.dofmaps[0][cells]].mean(1))


@pytest.mark.parametrize(
    "data", [(domains.circumscribed, 0.4), (domains.torus, 0.5), (domains.cylinder, 0.5)]
)
def test_the_walls_close_each_sliver(data):
    """The flux of x out of a sliver is its volume times the dimension."""
    slivers = unpack(data[0](data[1]).boundary).slivers
    facets = slivers.facets
    index = np.arange(len(facets))
    s, w = simplex.quadrature(facets.tdim - 1, 25)
    t, w_t = simplex.quadrature(1, 3)
    volume = slivers.sweep(index, s, t[:, 0]).det @ w @ w_t
    x, n, area, _ = slivers.surface(index, s)
    flux = ((x * n).sum(0) * area) @ w
    flux -= (facets.vertices[..., 0] * facets.n_h).sum(0) * facets.jacobian * w.sum()
    walls = Walls(slivers)
    for some, x, area in walls.quadrature(8, 1000):
        np.add.at(flux, walls.facet[some], (x * area).sum((0, 2)))
    assert flux == pytest.approx(facets.tdim * volume, abs=1e-8)


def test_a_mesh_whose_vertices_are_on_the_curve_has_no_walls():
    assert not len(Walls(unpack(domains.disk(0.5).boundary).slivers).facet)


@pytest.mark.every_case
@pytest.mark.parametrize("dim", [2, 3])
def test_where_four_facets_meet_the_neighbour_is_on_the_same_body(dim):
    """Two squares share a vertex, or two cubes an edge. η shifts them as a whole."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_SELF, *[1] * dim).geometry
    x, number = np.unique(
        np.vstack([box.x, box.x - np.array([1, 1, 0])]), axis=0, return_inverse=True
    )
    cells = np.vstack([box.dofmaps[0], box.dofmaps[0] + len(box.x)])
    msh = domains.from_arrays(x[:, :dim], number.ravel()[cells])
    facets = Facets(msh)
    shift = np.full((dim, len(facets), 1), 0.01)
    walls = Walls(Slivers(PolynomialMap(facets, np.zeros(len(facets), int), 0, shift)))
    assert len(walls.facet) == dim * len(facets)
    own = msh.geometry.x[msh.geometry.dofmaps[0][facets.cells[walls.facet]]].mean(1)
    other = midpoints_of_neighbours(msh, walls)
    assert (np.sign(own[:, 0]) == np.sign(other[:, 0])).all()
    # Each pair of cells is found from both sides.
    pairs = np.vstack(msh.comm.allgather(np.hstack([own, other]).round(9)))
    assert sorted(map(tuple, pairs)) == sorted(map(tuple, np.roll(pairs, 3, axis=1)))
