"""Integrals, point values, curved output and pictures of H(curl), H(div) and DG functions.

A polynomial is its own extension, so one that the element holds must come back to round-off.
"""

from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, graph, io, mesh
from ufl import curl, div, dot, ds, dx

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import families
from tests.support import manufactured as m
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM

PHASE = 0.6 + 0.8j if np.dtype(default_scalar_type).kind == "c" else 1.0
# Each with the lowest degree that holds all quadratics.
ELEMENTS = {"N1curl": 3, "N2curl": 2, "RT": 3, "BDM": 2, "DG": 2}
SIZES = {2: 0.25, 3: 0.6}


def vector_element(msh, family, k=None):
    shape = (msh.geometry.dim,) if family in ("DG", "Lagrange") else None
    return element(family, msh.basix_cell(), k or ELEMENTS[family], shape=shape)


def field(x, dim):
    """A quadratic vector, ``(dim, ...)``, at points ``(2 or 3, ...)``."""
    z = x[2] if dim == 3 else 0
    return PHASE * np.array([x[0] + x[1] ** 2 - x[1], 2 * x[0] + x[0] * x[1] + z, x[0] * z][:dim])


def curl_of_field(x, dim):
    about_z = 3 - x[1]
    return PHASE * (about_z if dim == 2 else np.array([-1 + 0 * x[0], -x[2], about_z]))


def filled(u):
    u.interpolate(lambda x: field(x, u.ufl_shape[0]))
    u.x.scatter_forward()
    return u


def quadratic(msh, family):
    return filled(fem.Function(fem.functionspace(msh, vector_element(msh, family)), name="E"))


def shuffled(dim):
    return families.domain(dim, SIZES[dim], shuffled=True)


def on_spheres(dim, radii, count=40):
    x = np.random.default_rng(0).normal(size=(dim, count))
    return np.hstack([radius * x / np.linalg.norm(x, axis=0) for radius in radii])


def nodes_and_values(curved):
    V = curved.function_space
    return V.tabulate_dof_coordinates().T, curved.x.array.reshape(-1, V.dofmap.bs).T


def check(u, boundary, factor=1):
    """All results for a multiple of ``field``, on the ring or the ball."""
    dim = boundary.mesh.geometry.dim
    x = on_spheres(dim, [1, 0.999, 0.7, families.HOLE])
    assert pefem.evaluate(u, x.T, boundary) == pytest.approx(factor * field(x, dim).T)
    curls = pefem.evaluate(curl(u), x.T, boundary).T
    assert curls == pytest.approx(factor * curl_of_field(x, dim))
    curved = pefem.to_curved(u, boundary)
    x, values = nodes_and_values(curved)
    assert m.largest(values - factor * field(x, dim)) < 1e-11
    return curved


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ELEMENTS)
def test_values_and_curved_output(family, dim, folder):
    boundary = shuffled(dim)
    curved = check(quadratic(boundary.mesh, family), boundary)
    assert curved.name == "E" and curved.ufl_element().discontinuous
    with io.VTXWriter(COMM, folder / "E.bp", curved) as file:
        file.write(0.0)


@cache
def mixed(dim):
    """Part ``i`` is ``i + 1`` times the field. Its dofs are transformed, permuted, or neither."""
    msh = shuffled(dim).mesh
    parts = [("DG", 2), ("N1curl", 3), ("Lagrange", 3), ("BDM", 2)]
    elements = [vector_element(msh, *part) for part in parts]
    w = fem.Function(fem.functionspace(msh, mixed_element(elements)))
    for i, part in enumerate(elements):
        to_whole = w.function_space.sub(i).dofmap.list
        alone = filled(fem.Function(fem.functionspace(msh, part)))
        V = alone.function_space
        by_cell = alone.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
        w.x.array[to_whole] = (i + 1) * by_cell.reshape(to_whole.shape)
    return w


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("split", [fem.Function.split, ufl.split], ids=["sub", "ufl"])
def test_parts_of_a_mixed_function(split, dim):
    for i, part in enumerate(split(mixed(dim))):
        check(part, shuffled(dim), i + 1)


def test_a_whole_mixed_function_has_no_curved_copy():
    for wrong in (mixed(2), 1.0):
        with pytest.raises(TypeError, match=r"w\.sub\(i\)"):
            pefem.to_curved(wrong, shuffled(2))


@pytest.mark.quick
@pytest.mark.parametrize(
    "dim, part",
    [(2, "N1curl"), (2, "DG"), (2, "sub"), (3, "BDM"), (3, "split")],
)
def test_integrals_obey_gauss_and_stokes(dim, part):
    boundary = shuffled(dim)
    msh, n = boundary.mesh, ufl.FacetNormal(boundary.mesh)
    if part in ELEMENTS:
        u = quadratic(msh, part)
    else:
        u = mixed(dim).sub(3) / 4 if part == "sub" else ufl.split(mixed(dim))[1] / 2
    volume = np.pi * (1 - families.HOLE**2 if dim == 2 else 4 / 3)
    # div u and the last component of curl u have the means 1 and 3.
    inside, around = div(u) + 10 * (u[1].dx(0) - u[0].dx(1)), n[0] * u[1] - n[1] * u[0]
    for form in (inside * dx, (dot(u, n) + 10 * around) * ds):
        assert pefem.integrate(form, boundary) == pytest.approx(31 * PHASE * volume, rel=1e-7)


def rough(boundary, family, k):
    """A function with jumps, the same on any number of ranks."""
    msh = boundary.mesh
    u = fem.Function(fem.functionspace(msh, vector_element(msh, family, k)))
    u.interpolate(lambda x: PHASE * np.sin(7 * x[::-1] + 5 * x)[: msh.geometry.dim])
    u.x.scatter_forward()
    return u


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family, k", [("N1curl", 1), ("N2curl", 3), ("RT", 2)])
def test_curved_output_keeps_the_jumps(family, k, dim):
    """In the cells that stay straight it is DOLFINx's own interpolant."""
    boundary = shuffled(dim)
    u, msh = rough(boundary, family, k), boundary.mesh
    curved = pefem.to_curved(u, boundary)
    plain = fem.Function(fem.functionspace(msh, curved.ufl_element()))
    plain.interpolate(u)
    (x, values), (y, expected) = (
        [array[:, f.function_space.dofmap.list] for array in nodes_and_values(f)]
        for f in (curved, plain)
    )
    straight = (np.abs(x - y) < 1e-13).all((0, 2))
    assert COMM.allreduce(straight.sum()) > 5
    assert m.largest((values - expected)[:, straight]) < 1e-11


def test_curved_output_of_an_expression():
    boundary = shuffled(3)
    x, values = nodes_and_values(
        pefem.to_curved(curl(quadratic(boundary.mesh, "N2curl")), boundary)
    )
    assert m.largest(values - curl_of_field(x, 3)) < 1e-11
    constant = ufl.as_vector([0, 2])
    assert (nodes_and_values(pefem.to_curved(constant, boundary))[1].T == [0, 2]).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_point_between_cells_gets_the_same_cell_on_any_numbering(dim):
    """At vertices, and on the true boundary above edges."""
    msh = shuffled(dim).mesh
    ends = msh.geometry.x[mesh.entities_to_geometry(msh, dim - 1, domains.exterior(msh))[:, :2]]
    radius, middle = np.linalg.norm(ends[:, :1], axis=2), ends.mean(1)
    x = radius * middle / np.linalg.norm(middle, axis=1, keepdims=True)
    x, values = np.vstack([x, msh.geometry.x]), []
    for boundary in (shuffled(dim), families.domain(dim, SIZES[dim])):
        u = fem.Function(fem.functionspace(boundary.mesh, ("DG", 0)))
        u.interpolate(lambda x: np.sin(x[0] + 3 * x[1] + 7 * x[2]))
        values.append(pefem.evaluate(u, x, boundary))
    assert m.largest(values[0] - values[1]) < 1e-12


@pytest.mark.parametrize("dim, family", [(2, "N1curl"), (2, "DG"), (3, "BDM")])
def test_each_side_of_a_cut_has_its_own_field(dim, family):
    data = regions.split_inclusion(dim, 0.3 if dim == 2 else 0.4)
    boundary, tags = data.boundary, data.cell_tags
    u = fem.Function(fem.functionspace(data.mesh, vector_element(data.mesh, family)))
    for tag in (regions.MATRIX, regions.INCLUSION):
        u.interpolate(lambda x, tag=tag: tag * field(x, dim), tags.find(tag))
    u.x.scatter_forward()
    for radius, tag in [(0.499, 2), (0.5, 1), (0.501, 1)]:
        x = on_spheres(dim, [radius])
        assert pefem.evaluate(u, x.T, boundary) == pytest.approx(tag * field(x, dim).T)

    curved = pefem.to_curved(u, boundary)
    nodes = curved.function_space.dofmap.list[tags.indices]
    x, values = (array[:, nodes] for array in nodes_and_values(curved))
    assert m.largest(values - tags.values[:, None] * field(x, dim)) < 1e-11

    core = PHASE * np.pi * regions.RADIUS**dim * (1 if dim == 2 else 4 / 3)
    inside = ufl.Measure("dx", data.mesh, subdomain_data=tags)(regions.INCLUSION)
    across = ufl.Measure("dS", data.mesh, subdomain_data=data.facet_tags)(regions.INTERFACE)
    form = div(u) * inside + 10 * ufl.jump(u, ufl.FacetNormal(data.mesh)) * across
    assert pefem.integrate(form, boundary) == pytest.approx(12 * core, rel=1e-6)
    pytest.importorskip("matplotlib")
    figure = pefem.plot.solution(curl(u) if dim == 2 else div(u), boundary)
    assert COMM.rank or np.isfinite(figure.axes[1].get_ylim()).all()


@pytest.mark.parametrize("last", ["the core", "nothing"])
def test_a_rank_without_boundary_facets(last):
    """An octagon in an octagon. Rank 0 has the outer cells, or all."""
    i, ring = np.arange(8), domains.around(8, 1.0).T
    j = (i + 1) % 8
    cells = np.vstack([np.c_[0 * i + 16, i, j], np.c_[i, i + 8, j + 8], np.c_[i, j, j + 8]])
    owner = (np.arange(24) < 8) * (COMM.size - 1) * (last == "the core")

    def partitioner(comm, size, types, lists):
        mine = owner[: 24 * (COMM.rank == 0), None]
        return graph.adjacencylist(mine.astype(np.int32))._cpp_object

    msh = domains.from_arrays(np.vstack([0.3 * ring, ring, [0, 0]]), cells, None, partitioner)
    boundary, u = pefem.TrueBoundary(msh, geometry.Circle((0, 0), 1)), quadratic(msh, "N1curl")
    check(u, boundary)
    pefem.to_curved(curl(u), boundary)
    assert pefem.integrate(div(u) * dx, boundary) == pytest.approx(PHASE * np.pi)
    pytest.importorskip("matplotlib")
    pefem.plot.solution(u, boundary)


@pytest.mark.parametrize("dim, part", [(2, 0), (2, 1), (3, 1), (3, 3)])
def test_pictures_show_the_norm_on_the_true_domain(dim, part):
    pytest.importorskip("matplotlib")
    largest = (part + 1) * np.linalg.norm(field(on_spheres(dim, [1], 20_000), dim), axis=0).max()
    for u in (mixed(dim).sub(part), ufl.split(mixed(dim))[part]):
        figure = pefem.plot.solution(u, shuffled(dim))
        assert COMM.rank or figure.axes[1].get_ylim()[1] == pytest.approx(largest, rel=0.01)
