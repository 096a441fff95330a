"""The meshes that the tests share, each with its true boundary."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import graph, mesh

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support.paths import ROOT

COMM = MPI.COMM_WORLD
SOLIDS = ["component8", "screw", "nafems-le10", "tensile-test-specimen"]


def shared_file(name):
    """A file of the optional third-party collection, which is not part of the project."""
    path = ROOT.parent / "shared" / "geometry" / name
    if not path.exists():
        pytest.skip(f"{name} is not beside the checkout")
    return path


@contextmanager
def gmsh_model(build, h, *, order=1, per_turn=0):
    """Build a model with OpenCASCADE, and mesh it unless ``h`` is None."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        after = build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        if callable(after):
            after(gmsh.model)
        if h is not None:
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            gmsh.option.setNumber("Mesh.MeshSizeMin", 0 if per_turn else h)
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", per_turn)
            gmsh.model.mesh.generate(3)
            gmsh.model.mesh.setOrder(order)
        yield gmsh.model
    finally:
        gmsh.finalize()


def meshed(build, h, comm=None, partitioner=None, **options):
    comm = comm or COMM
    if comm.rank:
        return pefem.io.model_to_mesh(None, comm, 0, partitioner=partitioner)
    with gmsh_model(build, h, **options) as model:
        return pefem.io.model_to_mesh(model, comm, 0, partitioner=partitioner)


def saved(build, path, h=None, settings=(), **options):
    """Write a model or its mesh on rank 0."""
    if COMM.rank == 0:
        with gmsh_model(build, h, **options):
            for name, value in dict(settings).items():
                gmsh.option.setNumber(name, value)
            gmsh.write(str(path))
    COMM.barrier()
    return path


def with_shape(data, shape):
    return replace(data, boundary=pefem.TrueBoundary(data.mesh, shape, data.facet_tags))


def build_disk(occ):
    occ.addDisk(0, 0, 0, 1, 1)


def build_ball(occ):
    occ.addSphere(0, 0, 0, 1)


def build_cylinder(occ):
    """The side is face 1, the top 2 and the bottom 3."""
    occ.addCylinder(0, 0, 0, 0, 0, 1, 0.8)


def build_cut_cylinder(occ):
    """The unit cylinder between z = 0 and z = 1.5 + x/2."""
    body, knife = occ.addCylinder(0, 0, 0, 0, 0, 3, 1), occ.addBox(-5, -5, 1.5, 10, 10, 5)
    occ.rotate([(3, knife)], 0, 0, 1.5, 0, 1, 0, -np.arctan(0.5))
    occ.cut([(3, body)], [(3, knife)])


@cache
def disk(h):
    return with_shape(meshed(build_disk, h), geometry.Circle((0, 0), 1))


@cache
def ball(h):
    return with_shape(meshed(build_ball, h), geometry.Sphere((0, 0, 0), 1))


@cache
def cylinder(h):
    return meshed(build_cylinder, h)


@cache
def torus(h):
    data = meshed(lambda occ: occ.addTorus(0, 0, 0, 1, 0.5), h)
    return with_shape(data, geometry.Torus((0, 0, 0), (0, 0, 1), 1, 0.5))


INNER, OUTER = 1, 2


def _hollow(occ, dim, outer, inner):
    occ.cut([(dim, outer)], [(dim, inner)])

    def groups(model):
        faces = [tag for _, tag in model.getEntities(dim - 1)]
        faces.sort(key=lambda tag: np.abs(model.getBoundingBox(dim - 1, tag)).max())
        model.addPhysicalGroup(dim - 1, faces[:1], INNER, "inner")
        model.addPhysicalGroup(dim - 1, faces[1:], OUTER, "outer")
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 7, "body")

    return groups


def build_hole(occ):
    """The paper's square with a hole."""
    return _hollow(occ, 2, occ.addRectangle(-0.5, -0.5, 0, 1, 1), occ.addDisk(0, 0, 0, 0.25, 0.25))


def build_plate(occ):
    """A square whose hole is small, so that default sizes leave wide gaps there."""
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 0.25, 0.25))])


@cache
def hole(h):
    return with_shape(meshed(build_hole, h), {INNER: geometry.Circle((0, 0), 0.25)})


@cache
def annulus(h):
    return meshed(lambda o: _hollow(o, 2, o.addDisk(0, 0, 0, 2, 2), o.addDisk(0, 0, 0, 1, 1)), h)


@cache
def shell(h):
    return meshed(lambda o: _hollow(o, 3, o.addSphere(0, 0, 0, 2), o.addSphere(0, 0, 0, 1)), h)


def star_radius(theta):
    return 1 + 0.2 * np.cos(3 * theta)


def polygon(points, h=None, comm=None):
    """A mesh whose boundary vertices are ``points``; with ``h``, its sides are subdivided."""

    def build(occ):
        corners = [occ.addPoint(x, y, 0) for x, y in points.T]
        sides = [occ.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
        occ.addPlaneSurface([occ.addCurveLoop(sides)])
        if h is None:
            return lambda model: [model.mesh.setTransfiniteCurve(side, 2) for side in sides]

    size = h or np.median(np.linalg.norm(points - np.roll(points, 1, axis=1), axis=0))
    return meshed(build, size, comm)


def around(n, radius):
    theta = 2 * np.pi * np.arange(n) / n
    return (radius(theta) if callable(radius) else radius) * np.array(
        [np.cos(theta), np.sin(theta)]
    )


@cache
def star(h):
    """A non-convex level set."""
    data = polygon(around(round(7 / h), star_radius))
    x = ufl.SpatialCoordinate(data.mesh)
    r = ufl.sqrt(ufl.dot(x, x))
    return with_shape(
        data, geometry.LevelSet(r**4 - r**3 - 0.2 * (x[0] ** 3 - 3 * x[0] * x[1] ** 2))
    )


@cache
def circumscribed(h):
    """A Type B mesh: no vertex is on the circle."""
    n = round(2 * np.pi / h)
    return with_shape(polygon(around(n, 1 / np.cos(np.pi / n))), geometry.Circle((0, 0), 1))


def from_arrays(x, cells, comm=None, partitioner=None):
    comm, x = comm or COMM, np.array(x, dtype=float)
    cell = "triangle" if x.shape[1] == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],)))
    rows = np.s_[:] if comm.rank == 0 else np.s_[:0]
    if partitioner is None and len(cells) == 1:  # ParMETIS refuses a graph without edges
        owners = np.zeros((1, 1), dtype=np.int32)[rows]

        def partitioner(*_):
            return graph.adjacencylist(owners)._cpp_object

    return mesh.create_mesh(comm, np.array(cells)[rows], domain, x[rows], partitioner)


def boundary_layers(gap, dim=2, comm=None, partitioner=None):
    """A ring, or a short tube, whose cells at the bore are thin enough for this gap."""
    return pefem.TrueBoundary.from_mesh(ring(layer_radii(gap, dim), dim, comm, partitioner))


AROUND = {2: 24, 3: 12}


def layer_radii(gap, dim):
    n = AROUND[dim]
    radii, step = [1.0], (1 - np.cos(np.pi / n)) / np.cos(np.pi / n) / gap
    while radii[-1] < (2 if dim == 2 else 1.5):
        radii, step = [*radii, radii[-1] + step], min(1.5 * step, 0.35)
    return radii


def ring(radii, dim, comm=None, partitioner=None):
    """A mesh with a layer of cells between each two radii."""
    n = AROUND[dim]
    x = np.vstack([around(n, radius).T for radius in radii])
    i, j = np.arange(n), np.roll(np.arange(n), -1)
    layer = np.vstack([np.column_stack([i, j, j + n]), np.column_stack([i, j + n, i + n])])
    cells = np.vstack([layer + n * row for row in range(len(radii) - 1)])
    if dim == 3:  # two storeys of prisms, each cut from its lowest vertex
        (a, b, c), up = np.sort(cells).T, len(x)
        corners = [(a, b, c, c + up), (a, b, b + up, c + up), (a, a + up, b + up, c + up)]
        cells = np.vstack([np.column_stack(tet) + up * z for tet in corners for z in (0, 1)])
        x = np.vstack([np.column_stack([x, np.full(up, z)]) for z in (0.0, 0.5, 1.0)])
    return from_arrays(x, cells, comm, partitioner)


def octagon():
    """Eight triangles around the centre of the unit circle."""
    x = np.vstack([around(8, 1.0).T, [0, 0]])
    msh = from_arrays(x, [[i, (i + 1) % 8, 8] for i in range(8)])
    return pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1))


@cache
def mapped_box(dim, n):
    """A square or cube blown up to the unit ball, so that corner cells have two boundary facets."""
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
    x = msh.geometry.x[:, :dim]
    y = 2 * x - 1
    x[:] = y * (np.abs(y).max(1) / np.maximum(np.linalg.norm(y, axis=1), 1e-9))[:, None]
    shape = geometry.Circle((0, 0), 1) if dim == 2 else geometry.Sphere((0, 0, 0), 1)
    return pefem.TrueBoundary(msh, shape)


def exterior(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def facets_where(msh, marker):
    """The exterior facets whose midpoints are marked."""
    facets = exterior(msh)
    return facets[marker(mesh.compute_midpoints(msh, msh.topology.dim - 1, facets).T)]
