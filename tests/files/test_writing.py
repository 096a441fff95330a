"""VTK reads the written files, and interpolates the right values in their curved cells."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx._support.parallel import on_root
from tests.support import manufactured as m
from tests.support import materials
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM

pyvista = pytest.importorskip("pyvista")

REAL = "_real" if np.dtype(default_scalar_type).kind == "c" else ""


def displacement(data, degree):
    dim = data.mesh.geometry.dim
    V = fem.functionspace(data.mesh, ("Lagrange", degree, (dim,)))
    return m.interpolant(V, m.smooth_vector(ufl.SpatialCoordinate(data.mesh)))


def within_cells(grid, name):
    """The points and the values that VTK's own shape functions give, once in each cell."""
    from vtkmodules.vtkCommonCore import reference

    points, values = [], []
    for i in range(grid.n_cells):
        cell = grid.GetCell(i)
        x, weights = np.zeros(3), np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(
            reference(0), [0.21, 0.33, 0.17 * (cell.GetCellDimension() == 3)], x, weights
        )
        points.append(x)
        values.append(weights @ grid[name][[cell.GetPointId(j) for j in range(len(weights))]])
    return np.array(points), np.array(values)


@pytest.mark.quick
@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize("dim", [2, 3])
def test_displacement_and_stress_share_a_file(dim, degree, folder):
    data = pefem.symmetrize((domains.annulus(0.4) if dim == 2 else domains.ball(0.5)).boundary)
    u = displacement(data, degree)
    fields = {"u <&> ü": u, "stress": m.stress(u), "trace": ufl.div(u)}
    pefem.io.write(folder / "a" / "result.vtu", fields, data.boundary, 2.5)
    grid = pyvista.read(folder / "a" / "result.vtu")
    assert grid.n_cells == data.mesh.topology.index_map(dim).size_global
    assert grid.field_data["TimeValue"] == [2.5]
    radii = np.linalg.norm(grid.points, axis=1)
    assert (radii.min() if dim == 2 else radii.max()) == approx(1, abs=1e-12)
    for name, expr in fields.items():
        points, found = within_cells(grid, name + REAL)
        expected = pefem.evaluate(expr, points, data.boundary).real
        expected = np.pad(expected, [(0, 0)] + [(0, 3 - dim)] * len(expr.ufl_shape))
        # The curved cells' polynomials are not quite those of the straight cells.
        assert np.median(np.abs(found - expected.reshape(found.shape))) < 0.15**degree
        assert np.abs(found - expected.reshape(found.shape)).max() < 0.3**degree


def test_continuous_fields_share_their_points_and_jumps_stay_sharp():
    data = regions.split_inclusion(2, 0.4)
    u = displacement(data, 3)
    kappa = materials.by_region(data, {regions.MATRIX: 1, regions.INCLUSION: 20})
    smooth, jumping = (pefem.plot.to_pyvista(f, data.boundary) for f in ({"u": u}, {"k": kappa}))
    if COMM.rank == 0:
        assert smooth.n_points == u.function_space.dofmap.index_map.size_global
        points, found = within_cells(smooth, "u" + REAL)
        assert found[:, 0] == approx(np.sin(points[:, 0] + points[:, 1]), abs=1e-3)
        points, found = within_cells(jumping, "k" + REAL)
        inside = np.linalg.norm(points, axis=1) < regions.RADIUS
        assert found == approx(np.where(inside, 20, 1))
        assert np.array_equal(jumping["cell_tags"] == regions.INCLUSION, inside)
    assert (smooth is None) == (COMM.rank > 0)


def series(path):
    reader = pyvista.get_reader(path)
    steps = {}
    for t in reader.time_values:
        reader.set_active_time_value(t)
        steps[t] = reader.read()[0]["c" + REAL].max()
    COMM.barrier()
    return steps


def test_a_series_grows_is_resumed_and_starts_anew(folder):
    path, data = folder / "run.pvd", domains.disk(0.5)

    def write(t, value, data=data):
        pefem.io.write(path, {"c": m.constant(data.mesh, value)}, data.boundary, t)

    for t in 0.0, 0.1, 0.1 + 0.2, 0.4:
        write(t, 1)
    assert series(path) == {0: 1, 0.1: 1, 0.1 + 0.2: 1, 0.4: 1}
    write(0.3, 2, pefem.refine(data.boundary))
    assert series(path) == {0: 1, 0.1: 1, 0.3: 2}
    write(0, 3)
    assert series(path) == {0: 3} and len(list(folder.rglob("*.vtu"))) == 1


def test_refusals(folder):
    data = domains.disk(0.5)
    u = displacement(data, 2)
    on_root(
        COMM,
        lambda: (folder / "theirs.pvd").write_text("<a><Collection><DataSet/></Collection></a>"),
    )
    for name, fields, t, error, message in [
        ("a.bp", {"u": u}, 0, ValueError, "must end in .vtu"),
        ("theirs.pvd", {"u": u}, 0, ValueError, "not a series that io.write"),
        ("a.vtu", u, 0, TypeError, "must be a dict"),
        ("a.vtu", {"u": [u]}, 0, TypeError, "must be a Function"),
        ("a.vtu", {"u": u}, np.nan, ValueError, "finite number"),
        ("a.vtu", {"u": displacement(domains.disk(0.4), 2)}, 0, ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=message):
            pefem.io.write(folder / name, fields, data.boundary, t)
    assert [path.name for path in folder.iterdir()] == ["theirs.pvd"]
