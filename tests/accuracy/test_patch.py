"""Polynomials of the elements' degree are reproduced, under every condition and at every scale."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains

CONDITIONS = ["weak", *m.NATURAL]


@pytest.mark.quick
@pytest.mark.parametrize("k", range(1, 7))
@pytest.mark.parametrize("dim", [2, 3])
def test_every_degree(dim, k):
    boundary = domains.disk(0.5).boundary if dim == 2 else domains.ball(0.7).boundary
    for condition in CONDITIONS + ["nodal"] * (dim == 2):
        assert m.patch_error(boundary, k, condition) < 1e-9, condition


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("dim", [2, 3])
def test_cells_with_two_boundary_facets(dim):
    boundary = domains.mapped_box(dim, 4)
    msh = boundary.mesh
    cells = mesh.compute_incident_entities(msh.topology, domains.exterior(msh), dim - 1, dim)
    assert msh.comm.allreduce(len(domains.exterior(msh)) - len(cells)) > 0
    for condition in CONDITIONS + ["nodal"] * (dim == 2):
        assert m.patch_error(boundary, 3, condition) < 1e-9, condition


@pytest.mark.parametrize("condition", [*CONDITIONS, "nodal"])
def test_vertices_off_the_boundary(condition):
    assert m.patch_error(domains.circumscribed(0.5).boundary, 3, condition) < 1e-9


@pytest.mark.quick
@pytest.mark.parametrize("natural", m.NATURAL)
@pytest.mark.parametrize("dim", [2, 3])
def test_mixed_conditions_and_variable_coefficients(dim, natural):
    """Tensor diffusion, convection, reaction by cell tag; weak, nodal, Robin and DOLFINx's."""
    data = domains.hole(0.15) if dim == 2 else domains.cylinder(0.4)
    msh = data.mesh
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    left = mesh.compute_midpoints(msh, dim, cells)[:, 1] < 0
    dx = ufl.Measure("dx", subdomain_data=mesh.meshtags(msh, dim, cells, left.astype(np.int32)))
    exact, beta = m.polynomial(x, 2), ufl.as_vector([1 + x[1], -x[0], 0.5][:dim])
    p = (2 + x[0]) * ufl.Identity(dim) + ufl.outer(beta, beta) / 4

    def residual(w):
        return (
            inner(p * grad(w), grad(v)) * dx
            + inner(dot(beta, grad(w)), v) * dx
            + inner((1 + x[1] ** 2) * w, v) * dx(0)
            + inner(5 * w, v) * dx(1)
            + inner(3 * w, v) * ds
        )

    L = inner(dot(beta, grad(exact)) - div(p * grad(exact)), v) * dx
    L += inner((1 + x[1] ** 2) * exact, v) * dx(0) + inner(5 * exact, v) * dx(1)
    L += inner(3 * exact + dot(p * grad(exact), ufl.FacetNormal(msh)), v) * ds
    curved, flat = (data.facet_tags.find(tag) for tag in (1, 2))
    near = np.intersect1d(curved, domains.facets_where(msh, lambda x: x[0] > 0.1))
    top = np.intersect1d(curved, domains.facets_where(msh, lambda x: x[1] > 0.1))
    bcs = [
        pefem.dirichletbc(exact, near, V),
        pefem.dirichletbc(exact, top, V, enforce="nodal" if dim == 2 else "weak"),
        m.strong_bc(exact, flat, V),
    ]
    uh = m.problem(residual(u), L, data.boundary, bcs, natural=natural).solve()
    assert m.nodal_error(uh, exact) < 1e-9


def scaled_disk_error(length, coefficient, condition):
    msh = domains.meshed(domains.build_disk, 0.25).mesh
    msh.geometry.x[:] *= length
    boundary = pefem.TrueBoundary(msh, geometry.Circle((0, 0), length))
    V = fem.functionspace(msh, ("Lagrange", 3))
    u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), m.constant(msh, length)
    exact, p = m.smooth(ufl.SpatialCoordinate(msh) / size), m.constant(msh, coefficient)
    a = p * inner(grad(u), grad(v)) * dx + p / size**2 * inner(u, v) * dx
    L = 3 * p / size**2 * inner(exact, v) * dx
    L += p * inner(dot(grad(exact), ufl.FacetNormal(msh)), v) * ds
    if condition in m.NATURAL:
        problems = [
            m.problem(a, L, boundary, natural=condition, petsc_options=o)
            for o in (None, m.MULTIGRID)
        ]
    else:
        bcs = [pefem.dirichletbc(exact, domains.exterior(msh), V, enforce=condition)]
        problems = [m.problem(a, L, boundary, bcs, petsc_options=o) for o in (None, m.MULTIGRID)]
    return [m.l2_error(problem.solve(), exact) / length for problem in problems]


@pytest.mark.parametrize("condition", [*CONDITIONS, "nodal"])
def test_units_do_not_matter(condition):
    reference = scaled_disk_error(1, 1, condition)
    for length, coefficient in [(1e-6, 1), (1e3, 1), (1, 1e11), (1e-6, 1e11)]:
        assert scaled_disk_error(length, coefficient, condition) == pytest.approx(
            reference, rel=1e-5
        )


@given(
    aspect=st.floats(0.5, 1),
    angle=st.floats(0, np.pi),
    offset=st.tuples(st.floats(-100, 100), st.floats(-100, 100)),
    exponent=st.floats(-6, 4),
    condition=st.sampled_from([*CONDITIONS, "nodal"]),
    as_curve=st.booleans(),
)
def test_random_ellipses(aspect, angle, offset, exponent, condition, as_curve):
    c, s, scale = np.cos(angle), np.sin(angle), 10.0**exponent
    M, center = (
        scale * np.array([[c, -s * aspect], [s, c * aspect]]),
        scale * np.array(offset)[:, None],
    )
    msh = domains.meshed(domains.build_disk, 0.35).mesh
    msh.geometry.x[:, :2] = (M @ msh.geometry.x[:, :2].T + center).T
    if as_curve:
        shape = geometry.ParametricCurve(
            lambda t: M @ [np.cos(t), np.sin(t)] + center, (0, 2 * np.pi)
        )
    else:
        shape = geometry.LevelSet(lambda x: (np.linalg.solve(M, x[:2] - center) ** 2).sum(0) - 1)
    assert m.patch_error(pefem.TrueBoundary(msh, shape), 2, condition) < 1e-9
