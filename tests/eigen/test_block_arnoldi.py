"""The block Arnoldi method on small problems, against SLEPc's Krylov-Schur and exact values."""

import logging

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers.eigen import solver
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
STOCK = {"eps_type": "krylovschur"}


@pytest.fixture(autouse=True)
def any_size(monkeypatch, caplog):
    monkeypatch.setattr(solver, "_ENTRIES_FOR_BLOCKS", 0)
    caplog.set_level(logging.INFO, "pefem_dolfinx")


def posed(element, stiffness, options, constrained=True, h=0.15):
    boundary = domains.disk(h).boundary
    V = fem.functionspace(boundary.mesh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return pefem.EigenProblem(
        stiffness(u, v) * dx,
        inner(u, v) * dx,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, boundary.outer_facets, V)] * constrained,
        petsc_options_prefix="blocks_",
        petsc_options=options,
    )


def maxwell(u, v):
    return inner(curl(u), curl(v))


def laplace(u, v):
    return inner(grad(u), grad(v))


def elastic(u, v):
    return inner(m.stress(u), grad(v))


def stirred(u, v):
    """It has complex pairs."""
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    return laplace(u, v) + inner(3 * (x[0] * u.dx(1) - x[1] * u.dx(0)), v)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("element", "stiffness", "constrained", "options", "n"),
    [
        (("N1curl", 2), maxwell, True, {}, 12),  # long enough for restarts
        (("N1curl", 2), maxwell, True, {"eps_target": 12.0}, 7),
        (("Lagrange", 2, (2,)), elastic, False, {}, 5),
        (("Lagrange", 2), stirred, True, {}, 5),
    ],
    ids=["kernel", "target", "rigid modes", "complex pairs"],
)
def test_it_finds_the_values_of_krylov_schur(element, stiffness, constrained, options, n, caplog):
    problem = posed(element, stiffness, options, constrained)
    found = problem.solve(n)[0]
    expected = posed(element, stiffness, options | STOCK, constrained).solve(n)[0]
    assert found.real == pytest.approx(expected.real, rel=1e-7, abs=1e-8)
    assert np.abs(found.imag) == pytest.approx(np.abs(expected.imag), abs=1e-7)
    assert "next method" not in caplog.text
    eps = problem.solver
    assert eps.getType() == "gd" and eps.getConverged() >= n
    assert eps.computeError(n - 1) < 1e-7


def test_more_copies_than_a_block_has_vectors_are_all_found():
    values = posed(("Lagrange", 2, (9,)), laplace, {}, h=0.3).solve(10)[0]
    assert values == pytest.approx([2.404826**2] * 9 + [3.831706**2], rel=5e-3)


def test_a_later_setting_gets_krylov_schur():
    problem = posed(("N1curl", 2), maxwell, {})
    first = problem.solve(2)[0]
    problem.solver.setDimensions(ncv=30)
    assert problem.solve(2)[0] == pytest.approx(first, rel=1e-6)
    assert problem.solver.getType() == "krylovschur"
