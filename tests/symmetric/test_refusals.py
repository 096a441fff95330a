"""What the symmetric form refuses or warns of, on every rank and by name."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support import symmetric as s


def arguments(element=("Lagrange", 2)):
    data = s.part("plate")
    V = fem.functionspace(data.mesh, element)
    return data, V, ufl.TrialFunction(V), ufl.TestFunction(V)


@pytest.mark.parametrize(("family", "name"), [("N1curl", r"H\(curl\)"), ("RT", r"H\(div\)")])
def test_piola_elements(family, name):
    data, V, u, v = arguments((family, 1))
    with pytest.raises(NotImplementedError, match=name):
        m.problem(inner(u, v) * dx, inner(fem.Function(V), v) * dx, data.boundary)
    with pytest.raises(NotImplementedError, match=name):
        pefem.form(inner(u, v) * dx, boundary=data.boundary)


def test_dg_methods_inexact_rules_and_nitsche_terms():
    data, _, u, v = arguments(("Lagrange", 3))
    p, q = arguments(("DG", 1))[2:]
    at_points = fem.Function(
        fem.functionspace(data.mesh, basix.ufl.quadrature_element("triangle", degree=4))
    )
    refused = {
        "DG methods": inner(grad(p), grad(q)) * dx,
        "reduced integration": inner(grad(u), grad(v)) * dx(degree=2),
        "quadrature elements": inner(at_points, v) * dx(degree=4),
        "in ds terms": inner(u, grad(v)[0]) * ds,
    }
    for name, form in refused.items():
        with pytest.raises(NotImplementedError, match=name):
            pefem.form(form, boundary=data.boundary)


def test_options_of_the_default_form():
    data, _, u, v = arguments()
    a, L = inner(u, v) * dx, inner(1.0, v) * dx
    with pytest.raises(ValueError, match="pointwise"):
        m.problem(a, L, data.boundary, natural="pointwise")
    with pytest.raises(NotImplementedError, match='"is"'):
        m.problem(a, L, data.boundary, kind="is")


@pytest.mark.quick
def test_a_gradient_in_a_flux_needs_states_on_curved_faces_only():
    data, V, u, v = arguments()
    old = fem.Function(V, name="old")
    a, L = inner(grad(u), grad(v)) * dx, inner(grad(old), grad(v)) * dx
    with pytest.raises(ValueError, match=r"'old'.*states=.*V\.clone\(\)"):
        m.problem(a, L, data.boundary, [pefem.dirichletbc(0.0, data.faces(hole=True), V)])
    old.interpolate(lambda x: x[1] * (x[0] - 1))
    flat = pefem.dirichletbc(0.0, data.faces(x=1), V)
    uh = m.problem(a, L, data.boundary, [flat]).solve()
    assert m.largest(uh.x.array - old.x.array) < 1e-10


def test_a_condition_without_a_flux():
    data, V, u, v = arguments()
    a, L = inner(u, v) * dx, inner(1.0, v) * dx
    bcs = [pefem.dirichletbc(0.0, data.faces(hole=True), V)]
    with pytest.raises(ValueError, match="no effect"):
        m.problem(a, L, data.boundary, bcs)
    a, L = pefem.form([a, L], boundary=data.boundary, bcs=bcs)
    b = pefem.petsc.assemble_vector(L)
    pefem.petsc.apply_lifting(b, [a], [bcs])
    with pytest.raises(ValueError, match="no effect"):
        pefem.petsc.set_bc(b, bcs)


def test_states_must_be_functions_that_suit_the_condition():
    data, V, _, _ = arguments()
    hole = data.faces(hole=True)
    with pytest.raises(TypeError, match=r"states=\[u_old\]"):
        pefem.dirichletbc(0.0, hole, V, states=fem.Function(V))
    with pytest.raises(TypeError, match="not a Function"):
        pefem.dirichletbc(0.0, hole, V, states=[2 * fem.Function(V)])
    with pytest.raises(ValueError, match="does not suit"):
        pefem.dirichletbc(0.0, hole, V, states=[fem.Function(arguments(("Lagrange", 2, (2,)))[1])])


def test_a_coating_within_a_cell_is_warned_of():
    data, _, u, v = arguments()
    x = ufl.SpatialCoordinate(data.mesh)
    kappa = ufl.conditional(ufl.lt(ufl.real((x[0] - 0.1) ** 2 + x[1] ** 2), 0.52**2), 100, 1)
    with pytest.warns(pefem.AccuracyWarning, match="positive definite"):
        pefem.petsc.assemble_matrix(
            pefem.form(kappa * inner(grad(u), grad(v)) * dx, boundary=data.boundary)
        )
