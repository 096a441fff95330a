"""Bad input gets an error that names the cause, on all ranks."""

import subprocess
import sys
from types import SimpleNamespace

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

CIRCLE = geometry.Circle((0, 0), 1)


@pytest.fixture
def s():
    data = domains.disk(0.25)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v, facets = ufl.TrialFunction(V), ufl.TestFunction(V), domains.exterior(data.mesh)
    a, L = inner(grad(u), grad(v)) * dx, inner(4.0, v) * dx
    x, bcs = ufl.SpatialCoordinate(data.mesh), [pefem.dirichletbc(0.0, facets, V)]
    msh, boundary, tags = data.mesh, data.boundary, data.facet_tags
    return SimpleNamespace(**locals())


def mass(s, element):
    V = fem.functionspace(s.msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return m.problem(inner(u, v) * dx, None, s.boundary)


def with_coefficient(s, element):
    f = fem.Function(fem.functionspace(s.msh, element))
    return m.problem(s.a, inner(inner(f, f), s.v) * dx, s.boundary)


def solve(s, a=None, L=None, value=0.0, **options):
    bcs = [pefem.dirichletbc(value, s.facets, s.V)]
    return m.problem(a or s.a, L or s.L, s.boundary, bcs, **options).solve()


def curved_mesh(s):
    cmap = fem.coordinate_element(mesh.CellType.triangle, 2, basix.LagrangeVariant.equispaced)
    return fem.interpolate_geometry(s.msh, cmap)


def moved_mesh(_):
    data = domains.meshed(domains.build_disk, 0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    problem = m.problem(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, None, data.boundary)
    data.mesh.geometry.x[:] *= 1e-3
    problem.solve()


QUADRATURE = basix.ufl.quadrature_element("triangle", degree=2)
CASES = {
    "quadrilateral cells": lambda s: pefem.TrueBoundary(
        mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral), CIRCLE
    ),
    "mesh is curved": lambda s: pefem.TrueBoundary(curved_mesh(s), CIRCLE),
    "float32": lambda s: pefem.TrueBoundary(
        mesh.create_unit_square(COMM, 3, 3, dtype=np.float32), CIRCLE
    ),
    "pass `.mesh`": lambda s: pefem.TrueBoundary(s.data, CIRCLE),
    "is not a shape": lambda s: pefem.TrueBoundary(s.msh, lambda x: x),
    "Unknown tag 9: no facet": lambda s: pefem.TrueBoundary(s.msh, {9: CIRCLE}, s.tags),
    "need facet_tags": lambda s: pefem.TrueBoundary(s.msh, {1: CIRCLE}),
    "belong to another mesh": lambda s: pefem.TrueBoundary(
        s.msh, CIRCLE, domains.disk(0.5).facet_tags
    ),
    "moved or scaled": moved_mesh,
    "must be a TrueBoundary": lambda s: m.problem(s.a, s.L, CIRCLE),
    "is an interior facet": lambda s: pefem.dirichletbc(
        0.0, mesh.locate_entities(s.msh, 1, lambda x: x[0] > 0.6), s.V
    ),
    "empty on every rank": lambda s: pefem.dirichletbc(0.0, s.tags.find(9), s.V),
    "not the dofs": lambda s: pefem.dirichletbc(
        0.0, fem.locate_dofs_topological(s.V, 1, s.facets), s.V
    ),
    "flat array of integers": lambda s: pefem.dirichletbc(0.0, [s.facets, s.facets], s.V),
    "enforce must be": lambda s: pefem.dirichletbc(0.0, s.facets, s.V, enforce="strong"),
    "2D meshes only": lambda s: pefem.dirichletbc(
        0.0, [], fem.functionspace(domains.ball(0.7).mesh, ("P", 2)), enforce="nodal"
    ),
    r"has shape \(2,\)": lambda s: pefem.dirichletbc(s.x, s.facets, s.V),
    r"has shape \(3, \d+\)": lambda s: solve(s, value=lambda x: x),
    "must be a number": lambda s: pefem.dirichletbc("x[0]", s.facets, s.V),
    "space of vectors": lambda s: pefem.slipbc(0.0, s.facets, s.V),
    "no boundary dofs": lambda s: pefem.dirichletbc(
        0.0, s.facets, fem.functionspace(s.msh, ("DG", 1))
    ),
    "not the problem's": lambda s: m.problem(
        s.a, s.L, s.boundary, [pefem.dirichletbc(0.0, s.facets, s.V.clone())]
    ),
    r"bcs=\[bc\]": lambda s: m.problem(s.a, s.L, s.boundary, s.bcs[0]),
    r"Unknown tag 9 in ds": lambda s: solve(s, L=inner(1.0, s.v) * ds(9, subdomain_data=s.tags)),
    r"Unknown tag 9 in dx": lambda s: solve(
        s, L=inner(1.0, s.v) * dx(9, subdomain_data=s.data.cell_tags)
    ),
    "quadrature rule": lambda s: solve(s, L=inner(1.0, s.v) * ds(scheme="vertex")),
    "no tags to look in": lambda s: solve(s, L=inner(1.0, s.v) * ds(1)),
    "Hellan-Herrmann-Johnson": lambda s: mass(s, ("HHJ", 1)),
    "Regge elements are not": lambda s: with_coefficient(s, ("Regge", 1)),
    "Crouzeix-Raviart": lambda s: mass(s, ("CR", 1)),
    "Quadrature elements": lambda s: mass(s, QUADRATURE),
    "Fourth-order": lambda s: solve(s, a=inner(div(grad(s.u)), div(grad(s.v))) * dx),
    "differentiates FacetNormal": lambda s: solve(
        s, L=inner(div(s.x[0] * ufl.FacetNormal(s.msh)), s.v) * ds
    ),
    "not linear in it": lambda s: solve(s, a=inner(ufl.sin(s.u), s.v) * dx),
    "exactly once": lambda s: solve(s, a=s.a - s.L),
    "without fem.form": lambda s: solve(s, a=fem.form(s.a)),
    "another mesh than": lambda s: m.problem(s.a, s.L, domains.disk(0.5).boundary),
    "natural must be": lambda s: solve(s, natural="exact"),
    "DIVERGED_MAX_IT": lambda s: solve(s, petsc_options={"pc_type": "none", "ksp_max_it": 2}),
    "problem is singular": lambda s: m.problem(s.a, s.L, s.boundary).solve(),
    "right-hand side holds NaN": lambda s: solve(
        s, value=lambda x: np.where(x[0] > 0.9, np.nan, 0)
    ),
    "matrix holds NaN": lambda s: solve(s, a=m.constant(s.msh, np.nan) * s.a),
    "Call solve": lambda s: m.problem(s.a, s.L, s.boundary, s.bcs).reaction(s.facets),
    "contains a test or trial": lambda s: pefem.integrate(s.L, s.boundary),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", CASES)
def test_refused(s, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        CASES[message](s)


def test_cg_set_on_the_solver_is_refused(s):
    problem = m.problem(s.a, s.L, s.boundary, s.bcs)
    problem.solver.setType("cg")
    with pytest.raises(ValueError, match="not symmetric"):
        problem.solve()


def test_a_dolfinx_condition_on_curved_facets_warns(s):
    with pytest.warns(pefem.AccuracyWarning, match="loses its order") as caught:
        m.problem(s.a, s.L, s.boundary, [m.strong_bc(s.x[0], s.facets, s.V)])
    assert caught[0].filename == m.__file__


def test_a_function_set_at_the_boundary_dofs_alone_warns(s):
    g = fem.Function(s.V)
    g.x.array[fem.locate_dofs_topological(s.V, 1, s.facets)] = 1
    with pytest.warns(pefem.AccuracyWarning, match="zero except at the boundary dofs"):
        solve(s, value=g)


@pytest.mark.serial
@pytest.mark.parametrize(
    "setup",
    ["sys.modules['dolfinx'] = None", "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.5.2'"],
)
def test_import_says_how_to_get_dolfinx(setup):
    code = f"import sys; {setup}; import pefem_dolfinx"
    message = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "needs DOLFINx 0.11" in message and ".[wheels]" in message
