"""A saved part comes back whole, with its functions, on any number of ranks."""

import shutil
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix
import h5py
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._support.parallel import on_root
from pefem_dolfinx.geometry._plain import from_plain, to_plain
from pefem_dolfinx.io import _saving
from tests.support import manufactured as m
from tests.support.meshes import assemblies as parts
from tests.support.meshes import domains, regions, sources
from tests.support.meshes.assemblies import volumes
from tests.support.meshes.domains import COMM

VERSION_1 = Path(__file__).parent / "version_1.h5"
GHOSTS = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)

pytestmark = pytest.mark.filterwarnings("ignore:.*split_regions:pefem_dolfinx.AccuracyWarning")


def again(data, folder, functions=None, comm=COMM, partitioner=None):
    pefem.io.save(folder / "part.h5", data, functions)
    return pefem.io.load(folder / "part.h5", comm, partitioner=partitioner)


def cells_of(data):
    """The coordinates of all cells, in an order that depends on nothing else."""
    msh = data.mesh
    owned = msh.geometry.dofmaps[0][: msh.topology.index_map(msh.topology.dim).size_local]
    rows = msh.geometry.x[owned].reshape(len(owned), 3 * owned.shape[1])
    return np.unique(np.vstack(msh.comm.allgather(rows)), axis=0)


def tagged(data):
    """For each kind of tag, the tagged entities' midpoints and values."""
    found = []
    for tags in data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags:
        if tags is not None:
            data.mesh.topology.create_connectivity(tags.dim, data.mesh.topology.dim)
            x = mesh.compute_midpoints(data.mesh, tags.dim, tags.indices).round(9) + 0.0
            rows = np.vstack(data.mesh.comm.allgather(np.column_stack([x, tags.values])))
            found.append(np.unique(rows, axis=0).tolist())
    return found


def smooth_integral(data):
    x = ufl.SpatialCoordinate(data.mesh)
    return pefem.integrate(m.smooth(x) * dx(degree=8), data.boundary)


def assert_the_same(loaded, data, error=1e-13):
    assert np.array_equal(cells_of(loaded), cells_of(data))
    assert tagged(loaded) == tagged(data)
    assert loaded.physical_groups == data.physical_groups
    assert smooth_integral(loaded) == approx(smooth_integral(data), rel=error)


@pytest.mark.quick
@pytest.mark.parametrize("state", ["whole", "split", "refined", "symmetric"])
@pytest.mark.parametrize("source", ["model", "matched", "curved", "linear", "from_mesh"])
def test_every_source_keeps_its_faces_and_its_interfaces(source, state, folder):
    data = sources.read(source, parts.cable, folder)
    if state == "refined":
        data = pefem.refine(data.boundary, None, data.cell_tags)
    if state in ("split", "symmetric"):
        data = regions.split(data)
    if state == "symmetric":
        data = pefem.symmetrize(data.boundary)
    loaded = again(data, folder)
    assert_the_same(loaded, data)
    ours, theirs = (pefem.refine(d.boundary, None, d.cell_tags) for d in (loaded, data))
    assert volumes(regions.split(ours)) == approx(volumes(regions.split(theirs)), rel=1e-11)


@pytest.mark.parametrize("source", ["step", "curved", "from_mesh"])
def test_an_assembly_in_3d_on_other_ranks(source, folder):
    data = pefem.symmetrize(regions.split(sources.read(source, parts.rod, folder)).boundary)
    assert_the_same(again(data, folder, partitioner=GHOSTS), data)
    alone = again(data, folder, comm=MPI.COMM_SELF)
    assert_the_same(alone, data)
    assert str(alone.faces()) == str(data.faces())


def test_a_part_that_touches_itself_stays_parted(folder):
    def tangent_bore(occ):
        occ.cut(
            [(3, occ.addBox(-1, -1, 0, 2, 1.5, 1))], [(3, occ.addCylinder(0, 0, -1, 0, 0, 3, 0.5))]
        )

    with warnings.catch_warnings(action="ignore", category=pefem.AccuracyWarning):
        data = pefem.symmetrize(domains.meshed(tangent_bore, 0.5).boundary)
    loaded = again(data, folder)
    assert_the_same(loaded, data)
    assert len({d.mesh.topology.index_map(0).size_global for d in (loaded, data)}) == 1


def test_a_real_part_needs_neither_gmsh_nor_its_file(folder, monkeypatch):
    original = domains.shared_file("component8.step")
    path = on_root(COMM, lambda: shutil.copy(original, folder))
    data = pefem.io.read_cad(path, COMM)
    pefem.io.save(folder / "part.h5", data)
    fine = pefem.refine(data.boundary)
    on_root(COMM, Path(path).unlink)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    loaded = pefem.refine(pefem.io.load(folder / "part.h5", COMM).boundary)
    assert smooth_integral(loaded) == approx(smooth_integral(fine), rel=1e-10)


def test_code_is_replaced_by_polynomials(folder):
    class Own:
        project = geometry.Circle((0, 0), regions.RADIUS).project

    star = domains.star(0.2)
    fine = pefem.refine(again(star, folder).boundary)
    assert pefem.integrate(1 * dx(fine.mesh), fine.boundary) == approx(1.02 * np.pi, rel=1e-11)
    data = domains.with_shape(regions.inclusion(2, 0.3), {regions.INTERFACE: Own()})
    for saved in data, regions.split(data):
        assert volumes(regions.split(again(saved, folder)))[0] == approx(np.pi / 4, rel=1e-12)


def test_tags_of_the_users_own(folder):
    data = domains.disk(0.4)
    cells = mesh.locate_entities(data.mesh, 2, lambda x: x[0] < 0.1)
    vertices = mesh.locate_entities(data.mesh, 0, lambda x: x[1] < 0.1)
    data = replace(
        data,
        cell_tags=mesh.meshtags(data.mesh, 2, cells, 7),
        ridge_tags=mesh.meshtags(data.mesh, 0, vertices, 0.5),
    )
    assert_the_same(again(data, folder), data)


@pytest.mark.serial
@given(numbers=st.lists(st.floats(0.1, 10), min_size=8, max_size=8))
def test_a_shape_projects_as_before(numbers):
    centre, axis, (a, b) = numbers[:3], numbers[3:6], numbers[6:]
    x = np.random.default_rng(0).normal(size=(3, 5)) * [[1], [1], [0]]
    for shape in (
        geometry.Circle(centre[:2], a),
        geometry.Sphere(centre, a),
        geometry.Ellipse(centre[:2], (a, b)),
        geometry.Ellipsoid(centre, axis),
        geometry.Cylinder(centre, axis, a),
        geometry.Torus(centre, axis, a + b, b),
        geometry.ParametricCurve(lambda t: np.array([a * np.cos(t), b * np.sin(t)]), (0, 3)),
    ):
        assert np.array_equal(from_plain(to_plain(shape)).project(x), shape.project(x))


def elements(cell):
    dim = 2 if cell == "triangle" else 3
    return {
        "scalar": element("P", cell, 4),
        "tensor": element("P", cell, 2, shape=(dim, dim), symmetry=True),
        "DG": element("DG", cell, 1),
        "edge": element("N1curl", cell, 3),
        "mixed": mixed_element([element("RT", cell, 2), element("P", cell, 3, shape=(dim,))]),
        "state": quadrature_element(cell, (dim,), degree=2),
    }


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
def test_functions_of_every_family(dim, folder):
    data = pefem.symmetrize(regions.split_inclusion(dim, 0.6).boundary)
    kinds = elements(data.mesh.topology.cell_name())
    functions = {name: fem.Function(fem.functionspace(data.mesh, e)) for name, e in kinds.items()}
    for u in functions.values():
        u.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(u.x.array))
        u.x.scatter_forward()
    points = np.random.default_rng(0).uniform(-1, 1, (50, dim))
    functions["a/part"] = functions["mixed"].sub(1)
    kinds["a/part"] = kinds["mixed"].sub_elements[1]
    for loaded in (
        again(data, folder, functions, partitioner=GHOSTS),
        again(data, folder, functions, MPI.COMM_SELF),
    ):
        for name, kind in kinds.items():
            V = fem.functionspace(loaded.mesh, kind)
            u = pefem.io.load_function(folder / "part.h5", name, V)
            expected = pefem.evaluate(functions[name], points, data.boundary)
            assert pefem.evaluate(u, points, loaded.boundary) == approx(expected, rel=1e-11)


def hollow_ball(occ):
    occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0, 0, 1))])


def heat_steps(data, u_old, steps):
    V = u_old.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(u, v) * dx + 0.01 * inner(grad(u), grad(v)) * dx
    bcs = [pefem.dirichletbc(0.0, data.faces(hole=True), V)]
    problem = m.problem(a, inner(u_old + 0.01, v) * dx, data.boundary, bcs)
    for _ in range(steps):
        u_old.x.array[:] = problem.solve().x.array
    return u_old


@pytest.mark.every_case
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_resumed_run_equals_the_unbroken_one(symmetric, folder):
    """One rank fewer saves it, if there are several."""
    first = COMM.Split(COMM.rank == 2 or (COMM.size == 2 and COMM.rank == 1))
    points = np.array([[1.3, 0.2, 0.1], [0, -1.1, 0.9], [0.6, 0, -0.8]])
    expected = None
    if COMM.rank == 0 or first.size > 1:
        data = domains.meshed(hollow_ball, 0.7, first, per_turn=12)
        data = pefem.symmetrize(data.boundary) if symmetric else data
        u = heat_steps(data, fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2))), 4)
        pefem.io.save(folder / "run.h5", data, {"u": u})
        expected = pefem.evaluate(heat_steps(data, u, 4), points, data.boundary)
    expected = COMM.bcast(expected)
    data = pefem.io.load(folder / "run.h5", COMM)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u = heat_steps(data, pefem.io.load_function(folder / "run.h5", "u", V), 4)
    assert m.largest(pefem.evaluate(u, points, data.boundary) - expected) < 1e-12 * expected.max()


@pytest.mark.quick
def test_a_file_of_version_1_opens_whole():
    """It has a cut and symmetrized square with a round and an oval inclusion. Never rewrite it."""
    data = pefem.io.load(VERSION_1, COMM)
    exact = [np.pi * 0.35 * 0.2, np.pi * 0.3**2, 4 - np.pi * (0.35 * 0.2 + 0.3**2)]
    assert volumes(data) == approx(exact, rel=1e-10)
    assert volumes(pefem.refine(data.boundary)) == approx(exact, rel=1e-10)
    assert len(data.faces("walls")) == 4
    x = ufl.SpatialCoordinate(data.mesh)
    for name, kind, expected in [("u", "P", x[0] * x[1]), ("E", "N1curl", ufl.perp(x))]:
        u = pefem.io.load_function(VERSION_1, name, fem.functionspace(data.mesh, (kind, 2)))
        assert abs(pefem.integrate(inner(u - expected, u - expected) * dx, data.boundary)) < 1e-24


def test_a_file_of_version_2_opens_whole():
    """It has a unit square that is periodic in y and cut at x = 0.5. Never rewrite it."""
    data = pefem.refine(pefem.io.load(VERSION_1.with_name("version_2.h5"), COMM).boundary)
    assert volumes(data) == approx([0.25, 0.25, 0.5])
    assert COMM.allreduce(len(domains.exterior(data.mesh))) == 6 * 8


def test_an_interrupted_write_leaves_the_old_file_whole(folder, monkeypatch):
    data = domains.disk(0.4)
    pefem.io.save(folder / "part.h5", data)
    write = _saving.write_document

    def fail_later(*arguments):
        write(*arguments)
        raise OSError("No space left on device")

    monkeypatch.setattr(_saving, "write_document", fail_later)
    with pytest.raises(OSError, match="No space"):
        pefem.io.save(folder / "part.h5", domains.ball(0.6))
    assert_the_same(pefem.io.load(folder / "part.h5", COMM), data)
    assert [path.name for path in folder.iterdir()] == ["part.h5"]


@pytest.mark.serial
@given(share=st.floats(0, 0.999), cut=st.booleans())
def test_a_damaged_file_is_refused_or_still_right(share, cut, tmp_path):
    content = bytearray(VERSION_1.read_bytes())
    at = int(share * len(content))
    content[at] ^= 0x10
    (tmp_path / "part.h5").write_bytes(content[:at] if cut else content)
    try:
        loaded = pefem.io.load(tmp_path / "part.h5", COMM)
    except ValueError as error:
        assert "truncated or damaged" in str(error)
    else:  # the byte was unused, or belonged to a function
        assert not cut
        assert_the_same(loaded, pefem.io.load(VERSION_1, COMM))


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("version", 3, "version 3 .* Upgrade"), ("format", "other", "io.save did not write it")],
)
def test_other_files_are_refused(attribute, value, message, folder):
    def change():
        with h5py.File(shutil.copy(VERSION_1, folder / "part.h5"), "r+") as file:
            file.attrs[attribute] = value

    on_root(COMM, change)
    with pytest.raises(ValueError, match=message):
        pefem.io.load(folder / "part.h5", COMM)
    with pytest.raises(FileNotFoundError):
        pefem.io.load(folder / "missing.h5", COMM)


def test_a_function_must_fit_its_space_and_its_part(folder):
    data, path = domains.disk(0.4), folder / "part.h5"
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    pefem.io.save(path, data, {"u": fem.Function(V)})
    even = element("P", "triangle", 3, lagrange_variant=basix.LagrangeVariant.equispaced)
    other = fem.functionspace(domains.disk(0.5).mesh, ("Lagrange", 3))
    for name, space, message in [
        ("v", V, "no function 'v'. It has 'u'"),
        ("u", fem.functionspace(data.mesh, ("Lagrange", 2)), "P of degree 3"),
        ("u", fem.functionspace(data.mesh, even), "another variant"),
        ("u", other, "not on the mesh of part.h5"),
    ]:
        with pytest.raises(ValueError, match=message):
            pefem.io.load_function(path, name, space)
    with pytest.raises(ValueError, match="another mesh"):
        pefem.io.save(path, data, {"u": fem.Function(other)})
    with pytest.raises(TypeError, match="only a Function"):
        pefem.io.save(path, data, {"u": 2 * fem.Function(V)})
    with pytest.raises(TypeError, match="must be a MeshData"):
        pefem.io.save(path, data.boundary)
