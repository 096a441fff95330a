"""Patch tests, orders, symmetry and balance of the symmetric form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import symmetric as s
from tests.support.meshes import domains

KINDS = [
    ("poisson", "natural"),
    ("poisson", "dirichlet"),
    ("elasticity", "dirichlet"),
    ("elasticity", "slip"),
    ("elasticity", "tangential"),
    ("stokes", "dirichlet"),
    ("stokes", "slip"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("equation", "kind"), KINDS)
@pytest.mark.parametrize(("name", "k"), [("plate", 3), ("bend", 2)])
def test_polynomials_are_exact_and_the_matrix_is_symmetric(name, k, equation, kind):
    problem, error, _ = s.solved(s.part(name), k, equation, kind, s.polynomials(k))
    assert error < 2e-11
    assert s.asymmetry(problem.A) < 1e-14


@pytest.mark.parametrize(("name", "k"), [("plate", 1), ("plate", 5), ("dimple", 1), ("dimple", 4)])
def test_polynomials_of_the_lowest_and_highest_degrees_are_exact(name, k):
    assert s.solved(s.part(name), k, "poisson", "dirichlet", s.polynomials(k))[1] < 2e-11


ORDERS = [
    *(("plate", k, "poisson", "dirichlet") for k in (1, 3, 5)),
    ("plate", 2, "elasticity", "slip"),
    ("plate", 4, "stokes", "dirichlet"),
    ("bend", 3, "poisson", "natural"),
    ("dimple", 2, "elasticity", "dirichlet"),
]


@pytest.mark.parametrize(("name", "k", "equation", "kind"), ORDERS)
def test_full_order_near_the_interpolant(name, k, equation, kind):
    meshes = [s.part(name), pefem.symmetrize(pefem.refine(s.plain(name).boundary).boundary)]
    found = np.array([s.solved(data, k, equation, kind)[1:] for data in meshes])
    assert (found[:, 0] < 1.5 * found[:, 1]).all()
    assert np.log2(found[0, 0] / found[1, 0]) > k + 0.6


@pytest.mark.filterwarnings("ignore::pefem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("condition", ["weak", "conservative"])
@pytest.mark.parametrize("gap", [0.4, 1.3, 2.0])
def test_thin_layers_are_near_the_interpolant(gap, condition):
    """At the wide gaps, the penalties dwarf the reaction term, which must not count as absent."""
    plain = domains.boundary_layers(gap)
    assert m.in_a_layer(pefem.symmetrize(plain).boundary, condition) < 2
    assert gap > 1.3 or m.in_a_layer(plain, condition) > 2


def test_plain_elements_miss_that_order():
    meshes = [domains.disk(h) for h in (0.3, 0.15)]
    plain = [m.poisson(data, 3, "weak", plain=True) for data in meshes]
    m.assert_second_order([data.mesh for data in meshes], plain)
    symmetric = [pefem.symmetrize(data.boundary) for data in meshes]
    ours = [m.poisson(data, 3, "weak") for data in symmetric]
    m.assert_full_order([data.mesh for data in meshes], ours, 3)


@pytest.mark.parametrize("name", ["plate", "dimple"])
def test_forces_and_moments_balance(name):
    data = s.part(name)
    gdim = data.mesh.geometry.dim
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (gdim,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    hole, side = (
        data.faces(radius=0.6 if gdim == 3 else 0.5, near=[0, 0, 0][:gdim]),
        data.faces(x=1),
    )
    f = ufl.as_vector([x[1] ** 2, 1 + x[0], x[0] * x[1]][:gdim])
    a = inner(m.stress(u), grad(v)) * dx
    bcs = [pefem.slipbc(0.01, hole, V), pefem.dirichletbc(0.0, side, V)]
    problem = m.problem(a, inner(f, v) * dx + inner(f, v) * ds, data.boundary, bcs)
    problem.solve()
    load = [pefem.integrate(f[i] * dx, data.boundary) for i in range(gdim)]
    assert problem.reaction(data.faces()) == approx(-np.array(load), abs=1e-10)
    parts = sum(problem.reaction(faces, V=V) for faces in (hole, side, data.faces() - hole - side))
    assert parts == approx(-np.array(load), abs=1e-10)

    # On springs, the rigid motions are test functions, so the springs take the whole moment.
    uh = m.problem(a + inner(u, v) * hole.ds, inner(f, v) * dx, data.boundary).solve()
    turn = ufl.as_vector([-x[1], x[0], 0][:gdim])
    moment = pefem.integrate(ufl.dot(f, turn) * dx, data.boundary)
    assert pefem.integrate(ufl.dot(uh, turn) * hole.ds, data.boundary) == approx(moment, abs=1e-10)


@pytest.mark.parametrize("name", ["plate", "bend"])
def test_a_dirichlet_component_beside_a_slip_condition(name):
    """Both constrain the same facets, and the normal is oblique to the component."""
    data = s.part(name)
    a, L, bcs, exact = s.manufactured(data, 2, "elasticity", "slip", s.polynomials(2))
    V = a.arguments()[0].ufl_function_space()
    bcs.append(pefem.dirichletbc(exact[1], data.boundary.outer_facets, V.sub(1)))
    problem = m.problem(a, L, data.boundary, bcs, petsc_options=m.DIRECT)
    assert m.nodal_error(problem.solve(), exact) < 1e-10
    assert s.asymmetry(problem.A) < 1e-14


@settings(max_examples=8)
@given(st.integers(1, 4), st.floats(0.3, 0.6), st.floats(0.6, 0.85), st.floats(0, 0.49))
def test_positive_forms_give_positive_matrices(k, h, radius, nu):
    """On a coarse ring, for any thickness and Poisson's ratio."""

    def build(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.05, 0, 0, radius, radius))])

    data = pefem.symmetrize(domains.meshed(build, h, MPI.COMM_SELF).boundary)
    V = fem.functionspace(data.mesh, ("Lagrange", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, data.faces(hole=True), V)]
    lam = m.constant(data.mesh, 2 * nu / (1 - 2 * nu))
    for form in inner(m.stress(u, 1.0, lam), grad(v)) * dx, inner(u, v) * dx:
        A = pefem.petsc.assemble_matrix(pefem.form(form, boundary=data.boundary, bcs=bcs), bcs)
        assert np.linalg.eigvalsh(A.convert("dense").getDenseArray())[0] > 0
