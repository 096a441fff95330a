"""Quadrilaterals, hexahedra, prisms and pyramids are cut into simplices, by every reader."""

import logging
from contextlib import contextmanager
from itertools import pairwise, product

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx import mesh
from dolfinx.io import gmsh as dolfinx_gmsh
from hypothesis import given
from hypothesis import strategies as st
from ufl import FacetNormal, SpatialCoordinate, dS, ds, dx

import pefem_dolfinx as pefem
from pefem_dolfinx.io._cells import gmsh_elements
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

OCC = 'SetFactory("OpenCASCADE");'
DISK = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.6;"
QUADS = DISK + "Recombine Surface{1};"
BALL = OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.6; Mesh.MeshSizeMin = 0.6;"
UP = "Extrude {0, 0, 1} {Surface{:}; Layers{2}; Recombine;}"
RIM = """Point(1) = {0, 0, 0};
For i In {0:3}\n Point(2 + i) = {Cos(i * Pi / 2), Sin(i * Pi / 2), 0}; EndFor
For i In {0:3}\n Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4}; EndFor
"""


def patch(n):
    """The disk as one block. Each of its corner cells has two edges on the circle."""
    return f"""{RIM} Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}};
    Transfinite Curve{{1:4}} = {n + 1}; Transfinite Surface{{1}}; Recombine Surface{{1}};"""


PARTS = {
    "quadrilaterals": (QUADS, np.pi),
    "one block": (patch(4), np.pi),
    "hexahedra": (QUADS + UP, np.pi),
    "structured cylinder": (patch(4) + UP, np.pi),
    "prisms": (DISK + UP, np.pi),
    "pyramids": (BALL + "Recombine Surface{1};", 4 * np.pi / 3),
    "subdivided tetrahedra": (BALL + "Mesh.SubdivisionAlgorithm = 2;", 4 * np.pi / 3),
}


@contextmanager
def meshed(folder, text, order=1, **options):
    """A script's mesh in gmsh and in ``part.msh``, on rank 0. ``options`` are those of Mesh."""
    if COMM.rank:
        yield None
        return
    (folder / "part.geo").write_text(text + "\n")
    with domains.gmsh_model(lambda occ: None, None) as model:
        gmsh.merge(str(folder / "part.geo"))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(3)
        model.mesh.setOrder(order)
        gmsh.write(str(folder / "part.msh"))
        yield model


def read(folder, text, order=1, **options):
    with meshed(folder, text, order, **options):
        return pefem.io.read_from_msh(folder / "part.msh", COMM)


def measures(data):
    return [pefem.integrate(1 * d(data.mesh), data.boundary) for d in (dx, ds)]


def simplices(data):
    """The vertices ``(cells, tdim + 1, tdim)`` of the cells on all ranks."""
    msh, tdim = data.mesh, data.mesh.topology.dim
    owned = msh.geometry.dofmaps[0][: msh.topology.index_map(tdim).size_local]
    return np.concatenate(msh.comm.allgather(msh.geometry.x[owned, :tdim]))


def sizes(data):
    x = simplices(data)
    return np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))


@pytest.mark.parametrize("name", PARTS)
def test_every_reader_finds_the_exact_part(name, folder):
    text, volume = PARTS[name]
    with meshed(folder, text) as model:
        found = [pefem.io.model_to_mesh(model, COMM, 0)]
    found += [
        pefem.io.read_from_msh(folder / "part.msh", COMM),
        pefem.io.read_from_msh(folder / "part.msh", COMM, cad=folder / "part.geo"),
        pefem.io.read_cad(folder / "part.geo", COMM),
    ]
    for data in found:
        assert measures(data)[0] == pytest.approx(volume, rel=1e-8)
    assert m.against_interpolation(found[1].boundary, "conservative", k=2) < 1.5


# Half a disk of quadrilaterals and half a disk of triangles, with the diameter between them.
HALVES = f"""{RIM} Line(5) = {{4, 2}}; Mesh.MeshSizeMax = 0.4;
Curve Loop(1) = {{1, 2, 5}}; Curve Loop(2) = {{3, 4, -5}};
Plane Surface(1) = {{1}}; Plane Surface(2) = {{2}}; Recombine Surface{{1}};
"""
TAGGED = {
    2: HALVES
    + """Physical Surface(1) = {1}; Physical Surface(2) = {2}; Physical Curve(3) = {1, 2};
    Physical Curve(4) = {5}; Physical Point(5) = {3};""",
    3: HALVES
    + """a[] = Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;};
    b[] = Extrude {0, 0, 1} {Surface{2}; Layers{2}; Recombine;};
    Physical Volume(1) = {a[1]}; Physical Volume(2) = {b[1]}; Physical Surface(3) = {a[{2, 3}]};
    Physical Surface(4) = {a[4]}; Physical Curve(5) = {1}; Physical Point(6) = {3};""",
}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("version", "binary", "order"), [(2.2, 0, 1), (2.2, 1, 2), (4.1, 0, 2), (4.1, 1, 1)]
)
@pytest.mark.parametrize("tdim", TAGGED)
def test_a_mixed_mesh_keeps_all_its_tags(tdim, version, binary, order, folder):
    with meshed(folder, TAGGED[tdim], order, MshFileVersion=version, Binary=binary) as model:
        segments = COMM.bcast(model and len(model.mesh.getElements(1, 1)[1][0]))
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    data = pefem.io.read_from_msh(folder / "part.msh", COMM, partitioner=ghosts)
    msh = data.mesh
    wholes = [dx(tag, domain=msh, subdomain_data=data.cell_tags) for tag in (1, 2)]
    wholes.append(ds(3, domain=msh, subdomain_data=data.facet_tags))
    found = [pefem.integrate(1 * whole, data.boundary) for whole in wholes]
    assert found == pytest.approx(np.pi * np.array([0.5, 0.5, 1]), rel=1e-4 if order > 1 else 1e-9)
    between = dS(4, domain=msh, subdomain_data=data.facet_tags)
    assert m.mesh_integral(1 * between) == pytest.approx(2)

    def count(tags, tag):
        return COMM.allreduce((tags.find(tag) < msh.topology.index_map(tags.dim).size_local).sum())

    assert count(data.ridge_tags, 5) == (1 if tdim == 2 else segments)
    assert tdim == 2 or count(data.peak_tags, 6) == 1


def test_one_line_is_logged_and_the_model_is_left_alone(folder, caplog):
    def state(model):
        kinds, elements, nodes = model.mesh.getElements()
        return np.concatenate([kinds, *elements, *nodes, *model.mesh.getNodes()[:2]])

    with meshed(folder, TAGGED[3], 2) as model, caplog.at_level(logging.WARNING, "pefem_dolfinx"):
        before = model and state(model)
        data = pefem.io.model_to_mesh(model, COMM, 0)
        assert model is None or np.array_equal(state(model), before)
    assert len(caplog.messages) == (COMM.rank == 0)
    cells = len(sizes(data))
    for line in caplog.messages:
        assert "hexahedra" in line and "prisms" in line and f"{cells} tetra" in line


def measures_in_gmsh(model):
    """The volume and the area of a star-shaped part, from gmsh's maps of its facets."""
    tdim, volume, area = model.getDimension(), 0.0, 0.0
    for kind in model.mesh.getElementTypes(tdim - 1):
        points, weights = model.mesh.getIntegrationPoints(kind, "CompositeGauss20")
        jacobians, _, x = model.mesh.getJacobians(kind, points)
        tangents = jacobians.reshape(-1, len(weights), 3, 3)
        normals = np.cross(tangents[:, :, 0], tangents[:, :, 1] if tdim == 3 else [0, 0, 1])
        arms = x.reshape(normals.shape) - [0, 0, 0.5]
        volume += (np.abs((arms * normals).sum(2)) @ weights).sum() / tdim
        area += (np.linalg.norm(normals, axis=2) @ weights).sum()
    return volume, area


# Twisting about another axis makes the side faces doubly curved.
TWIST = "Extrude {{0, 0, 1}, {0, 0, 1}, {0.2, 0, 0}, 0.5} {Surface{1}; Layers{2}; Recombine;}"
CURVED = {
    "quadrilaterals": QUADS,
    "hexahedra": patch(3) + TWIST,
    "prisms": RIM + "Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; MeshSize{:} = 0.6;" + TWIST,
    "pyramids": PARTS["pyramids"][0],
    "flat ends": QUADS + UP,
}


@pytest.mark.parametrize(
    ("name", "order", "incomplete"),
    [
        *product(CURVED, [2], [0, 1]),
        *product(CURVED, [3, 4], [0]),
        # gmsh has its own way to blend incomplete triangles.
        *product(["quadrilaterals", "hexahedra", "flat ends"], [3], [1]),
    ],
)
def test_a_curved_mesh_keeps_its_surface(name, order, incomplete, folder):
    with meshed(folder, CURVED[name], order, SecondOrderIncomplete=incomplete) as model:
        expected = COMM.bcast(model and measures_in_gmsh(model))
    data = pefem.io.read_from_msh(folder / "part.msh", COMM)
    assert measures(data) == pytest.approx(expected, rel=1e-8)
    # Only a closed surface has this flux.
    x, n = SpatialCoordinate(data.mesh), FacetNormal(data.mesh)
    flux = pefem.integrate(sum(x[i] + 5 + i for i in range(len(x))) * n[0] * ds, data.boundary)
    assert flux == pytest.approx(expected[0], rel=1e-8)


@pytest.mark.parametrize("name", ["quadrilaterals", "hexahedra"])
def test_it_has_the_volume_that_dolfinx_finds_on_any_ranks_and_after_refinement(name, folder):
    tdim = 2 if name == "quadrilaterals" else 3
    group = "Physical Surface(1) = {1};" if tdim == 2 else "Physical Volume(1) = {1};"
    data = read(folder, CURVED[name] + group, 2)
    curved = dolfinx_gmsh.read_from_msh(folder / "part.msh", COMM, gdim=tdim).mesh
    expected = [m.mesh_integral(1 * d(curved, degree=14)) for d in (dx, ds)]
    alone = pefem.io.read_from_msh(folder / "part.msh", MPI.COMM_SELF)
    last = pefem.io.read_from_msh(folder / "part.msh", COMM, COMM.size - 1)
    for level in (data, alone, last, pefem.refine(data.boundary)):
        assert measures(level) == pytest.approx(expected, rel=1e-9)
    assert np.sort(sizes(alone)) == pytest.approx(np.sort(sizes(data)), rel=1e-12)
    assert m.patch_error(data.boundary, 2, "conservative") < 1e-9


def test_a_script_that_merges_curved_quadrilaterals(folder):
    expected = measures(read(folder, QUADS.replace("1}", "1, 0.5}", 1), 3))
    if COMM.rank == 0:
        (folder / "merge.geo").write_text('Merge "part.msh";\n')
    assert measures(pefem.io.read_cad(folder / "merge.geo", COMM)) == pytest.approx(expected)


@pytest.mark.parametrize(("order", "k"), [(1, 3), (3, 2)])
def test_full_order_where_plain_elements_fail(order, k, folder):
    levels = [read(folder, patch(n), order) for n in (4, 8, 16)]
    meshes = [data.mesh for data in levels]
    m.assert_full_order(meshes, [m.poisson(data, k, "weak") for data in levels], k)
    m.assert_second_order(meshes, [m.poisson(data, k, "weak", plain=True) for data in levels])


@pytest.mark.serial
def test_full_order_on_hexahedra(folder):
    def phi(x):
        return 10 * (x[0] ** 2 + x[1] ** 2 - 1) * x[2] * (1 - x[2])

    levels = [read(folder, patch(2 * n) + UP.replace("{2}", f"{{{n}}}")) for n in (2, 5)]
    meshes = [data.mesh for data in levels]
    m.assert_full_order(meshes, [m.poisson(d, 3, "weak", phi=phi) for d in levels], 3)
    m.assert_second_order(meshes, [m.poisson(d, 3, "weak", phi=phi, plain=True) for d in levels])


@pytest.mark.parametrize("ending", ["", UP])
def test_no_flat_simplex_is_left_along_the_wall(ending, folder):
    """The wrong diagonal of a corner cell leaves a triangle with an angle of 172°."""
    data = read(folder, patch(12) + ending)
    x = simplices(data)[..., :2]
    on_the_wall = np.isclose(np.linalg.norm(x, axis=2), 1)
    assert not on_the_wall.all(1).any()
    assert len(x) == 144 * (12 if ending else 2)


def from_arrays(x, cells, facets=()):
    """A mesh from its nodes and lists of elements. The ``facets`` get the tag 2."""
    tdim = x.shape[1]
    kinds = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 8): 5, (3, 6): 6, (3, 5): 7}
    if COMM.rank:
        return pefem.io.model_to_mesh(None, COMM, 0)
    with domains.gmsh_model(lambda occ: None, None) as model:
        model.addDiscreteEntity(tdim, 1)
        model.addDiscreteEntity(tdim - 1, 2)
        model.mesh.addNodes(
            tdim, 1, 1 + np.arange(len(x)), np.pad(x, [(0, 0), (0, 3 - tdim)]).ravel()
        )
        for dim, entity, elements in ((tdim, 1, cells), (tdim - 1, 2, facets)):
            for nodes in elements:
                model.mesh.addElementsByType(
                    entity, kinds[dim, len(nodes)], [], 1 + np.array(nodes)
                )
        return pefem.io.model_to_mesh(model, COMM, 0)


def grid(counts, rng):
    """The unit square or cube with its nodes in random order, and its cells in any pose."""
    tdim = len(counts)
    number = rng.permutation(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    x = np.empty((number.size, tdim))
    x[number] = np.moveaxis(np.indices(number.shape), 0, -1) / counts
    shape = gmsh_elements.HEXAHEDRON if tdim == 3 else gmsh_elements.QUADRILATERAL
    cells = []
    for origin in product(*map(range, counts)):
        corners = np.array(shape.corners)[:, rng.permutation(tdim)] ^ rng.integers(0, 2, tdim)
        cells.append(number[tuple((origin + corners).T)])
    return x, cells, number


@given(
    counts=st.lists(st.integers(2, 4), min_size=2, max_size=3),
    noise=st.floats(0, 0.3),
    stretch=st.sampled_from([1e-3, 1, 30]),
    seed=st.integers(0, 1000),
)
def test_any_distorted_grid_is_filled_without_gaps_or_overlaps(counts, noise, stretch, seed):
    rng = np.random.default_rng(seed)
    x, cells, number = grid(counts, rng)
    x += noise * rng.uniform(-1, 1, x.shape) / counts * ((x > 0) & (x < 1))
    x[:, 0] *= stretch
    sheet = number[1]
    if len(counts) == 2:
        facets = list(pairwise(sheet))
    else:
        facets = np.stack([sheet[:-1, :-1], sheet[1:, :-1], sheet[1:, 1:], sheet[:-1, 1:]], axis=2)
        facets = facets.reshape(-1, 4)
    data = from_arrays(x, cells, facets)
    volume, area = measures(data)
    assert volume == pytest.approx(stretch, rel=1e-10)
    assert area == pytest.approx(2 + 2 * (len(counts) - 1) * stretch, rel=1e-10)
    assert sizes(data).min() > 0.02 * sizes(data).mean()
    owned = data.mesh.topology.index_map(len(counts) - 1).size_local
    assert COMM.allreduce((data.facet_tags.find(2) < owned).sum()) == len(facets) * (
        len(counts) - 1
    )


@pytest.mark.parametrize("seed", range(3))
def test_layers_that_are_thinner_than_their_warp(seed):
    """Between two copies of the saddle z = x y, whose cells are warped by 1/9."""
    x, cells, _ = grid([3, 3, 4], np.random.default_rng(seed))
    x[:, 2] = 0.004 * x[:, 2] + (x[:, 0] - 0.5) * (x[:, 1] - 0.5)
    with pytest.warns(pefem.AccuracyWarning, match="too coarse"):
        data = from_arrays(x, cells)
    assert sizes(data).sum() / 6 == pytest.approx(0.004)


@pytest.mark.parametrize("tdim", [2, 3])
def test_dented_cells(tdim):
    for seed in range(4):
        x, cells, _ = grid([2] * tdim, np.random.default_rng(seed))
        x[(x[:, :2] == 0.5).all(1), :2] = 0.15
        assert measures(from_arrays(x, cells)) == pytest.approx([1, 2 * tdim])


CUBE = np.array(gmsh_elements.HEXAHEDRON.corners, dtype=float)


def test_wedges_that_are_saved_as_hexahedra():
    data = from_arrays(CUBE, [[0, 1, 2, 2, 4, 5, 6, 6], [0, 0, 2, 3, 4, 4, 6, 7]])
    assert measures(data) == pytest.approx([1, 6]) and len(sizes(data)) == 6


def test_a_curved_face_with_one_node_at_two_corners_is_refused():
    with domains.gmsh_model(lambda occ: None, None) as model:
        model.addDiscreteEntity(3, 1)
        model.mesh.addNodes(3, 1, 1 + np.arange(8), CUBE.ravel())
        model.mesh.addElementsByType(1, 5, [], [1, 2, 3, 3, 5, 6, 7, 7])
        model.mesh.setOrder(2)
        middle = model.mesh.getElements(3)[2][0][8]
        model.mesh.setNode(middle, [0.5, -0.1, 0], [])
        with pytest.raises(ValueError, match="one node at two corners"):
            pefem.io.model_to_mesh(model, COMM, 0)


@pytest.mark.parametrize("halves", [[(4, 5, 6), (4, 6, 7)], [(5, 6, 7), (5, 7, 4)]])
def test_tetrahedra_that_stand_on_a_hexahedron(halves):
    x = np.vstack([CUBE, [0, 0, 2]])
    data = from_arrays(x, [range(8), *((*half, 8) for half in halves)])
    assert measures(data) == pytest.approx([4 / 3, 6 + np.sqrt(2)])


@pytest.mark.parametrize("tdim", [2, 3])
def test_a_twisted_cell_is_refused_on_all_ranks(tdim):
    with pytest.raises(ValueError, match=r"near \(0.5, 0.5.* cannot be cut.*smaller cells"):
        from_arrays(CUBE[: 2**tdim, :tdim], [[0, 1, 3, 2, 4, 5, 7, 6][: 2**tdim]])


@pytest.mark.serial
@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("kind", [2, 3, 4, 5, 6, 7])
def test_the_nodes_of_each_facet_are_where_gmsh_puts_them(kind, incomplete):
    shape = getattr(
        gmsh_elements,
        ["TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "PRISM", "PYRAMID"][kind - 2],
    )
    corners = np.pad(shape.corners, [(0, 0), (0, 3 - shape.dim)])
    for order in range(2, 3 if incomplete and shape is gmsh_elements.PYRAMID else 7):
        with domains.gmsh_model(lambda occ: None, None) as model:
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            model.addDiscreteEntity(shape.dim, 1)
            model.mesh.addNodes(shape.dim, 1, 1 + np.arange(len(corners)), corners.ravel())
            model.mesh.addElementsByType(1, kind, [], 1 + np.arange(len(corners)))
            model.mesh.setOrder(order)
            tags, x, _ = model.mesh.getNodes()
            (block,) = gmsh_elements.read_blocks(model, shape.dim, [1], np.sort(tags))
        x = x.reshape(-1, 3)[np.argsort(tags)][block.nodes[0]]
        assert block.degree == order
        for facet in shape.facets:
            origin, *others = corners[list(facet)]
            axes = np.array([others[0], others[-1]][: shape.dim - 1]) - origin
            s = gmsh_elements.reference_nodes(
                gmsh_elements.FACET_WITH[len(facet)], order, block.edges_only
            )
            assert x[block.columns_of(facet)] == pytest.approx(origin + s @ axes / order, abs=1e-9)
