"""Overlapping cells and crossing shapes give the right number, or a refusal."""

import numpy as np
import pytest
from dolfinx import mesh
from ufl import dx

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
SIDES, RADIUS = 16, 1.01


def tube(dim, twist):
    """One layer of cells, of length 1 in 3D. The outer vertices are turned by ``twist`` steps."""
    steps = np.arange(SIDES)
    z = np.exp(2j * np.pi * np.concatenate([steps, steps + twist]) / SIDES)
    x = np.column_stack([z.real, z.imag]) * np.repeat([1, RADIUS], SIDES)[:, None]
    a, b = steps, np.roll(steps, -1)
    cells = np.hstack([[a, b, a + SIDES], [b, a + SIDES, b + SIDES]]).T
    if dim == 3:
        prisms = np.hstack([np.sort(cells), np.sort(cells) + len(x)])
        cells = np.vstack([prisms[:, i : i + 4] for i in range(3)])
        x = np.vstack([np.column_stack([x, np.full(len(x), height)]) for height in (0, 1)])
    msh = domains.from_arrays(x, cells)
    facets = domains.exterior(msh)
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, dim - 1, facets)]
    outer = np.hypot(corners[..., 0], corners[..., 1]) > (1 + RADIUS) / 2
    return msh, mesh.meshtags(msh, dim - 1, facets, (outer.all(1) + 2 * ~outer.any(1)).astype("i"))


def walls(dim, outer, inner):
    def wall(r):
        return (
            geometry.Circle((0, 0), r) if dim == 2 else geometry.Cylinder((0, 0, 0), (0, 0, 1), r)
        )

    return {1: wall(outer), 2: wall(inner)}


@pytest.mark.parametrize("dim", [2, 3])
def test_slivers_thicker_than_the_wall_give_the_right_volume(dim):
    msh, tags = tube(dim, 0.0)
    boundary = pefem.TrueBoundary(msh, walls(dim, RADIUS, 1), tags)
    assert pefem.integrate(1 * dx(msh), boundary) == pytest.approx(np.pi * (RADIUS**2 - 1))


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
def test_polygons_that_cross_are_refused(dim):
    msh, tags = tube(dim, 0.4)
    with pytest.raises(ValueError, match="inverted cells near"):
        pefem.TrueBoundary(msh, walls(dim, RADIUS, 1), tags)
    with pytest.raises(ValueError, match="inverted cells near"):
        pefem.TrueBoundary.from_mesh(msh, tags)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radii", [(1, RADIUS), (1, 1)], ids=["swapped", "equal"])
def test_shapes_that_leave_no_wall_are_refused(dim, radii):
    msh, tags = tube(dim, 0.0)
    with pytest.raises(ValueError, match="shapes cross near"):
        pefem.TrueBoundary(msh, walls(dim, *radii), tags)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_inverted_cell_far_from_the_boundary_is_refused(dim):
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[6] * dim)
    x = msh.geometry.x[:, :dim]
    x[np.isclose(x, 0.5).all(1), 0] += 0.2
    with pytest.raises(ValueError, match=r"inverted cells near \(0\.[4-7]"):
        pefem.TrueBoundary.from_mesh(msh)
