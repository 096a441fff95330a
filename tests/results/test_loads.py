"""Tractions with a resultant, free bodies and the moments of reactions, against statics."""

from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from ufl import div, dx, grad, inner, sym

import pefem_dolfinx as pefem
from tests.support.meshes import domains, regions


@cache
def part(name, symmetric=False):
    if symmetric:
        return pefem.symmetrize(part(name).boundary)
    if name == "cut":
        return regions.split_inclusion(2, 0.3)
    if name == "rod":
        return domains.meshed(lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 1, 1), 0.6)
    return domains.meshed(half_disk, 0.25)


def half_disk(occ):
    occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(-2, 0, 0, 4, 2))])


def sigma(u):
    return 2 * sym(grad(u)) + div(u) * ufl.Identity(len(u))


def resultant(t, measure, data, about):
    """The force and the moment of a traction, by ``integrate``."""
    gdim = len(t)
    r = ufl.SpatialCoordinate(data.mesh) - fem.Constant(data.mesh, default_scalar_type(about))
    moment = ufl.cross(r, t) if gdim == 3 else [ufl.dot(ufl.perp(r), t)]
    values = [pefem.integrate(item * measure, data.boundary) for item in (*t, *moment)]
    return np.array(values)


def space(data, degree=2):
    return fem.functionspace(data.mesh, ("Lagrange", degree, (data.mesh.geometry.dim,)))


def elastic(data, V, load, bcs=()):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(sigma(u), grad(v)) * dx
    return pefem.LinearProblem(
        a, load(v), bcs=list(bcs), boundary=data.boundary, petsc_options_prefix="l_"
    )


@settings(max_examples=6)
@given(st.sampled_from(["half disk", "rod"]), st.booleans(), st.integers(0, 99))
def test_a_traction_has_its_resultant(name, symmetric, seed):
    data = part(name, symmetric)
    gdim = data.mesh.geometry.dim
    force, about, moment = np.random.default_rng(seed).normal(size=(3, gdim))
    moment = moment if gdim == 3 else moment[0]
    faces = data.faces() - data.faces(**{"xyz"[gdim - 1]: "min"})
    t = pefem.traction(faces, data.boundary, force=force, moment=moment, about=about)
    assert resultant(t, faces.ds, data, about) == approx(np.append(force, moment), abs=1e-7)


def test_a_traction_on_a_round_end_is_that_of_beam_theory():
    data = part("rod")
    force = fem.Constant(data.mesh, default_scalar_type((0, 0, 0)))
    t = pefem.traction(data.faces(z="max"), data.boundary, force=force, moment=(2, 0, 3))
    force.value[2] = 5
    expected = np.array([-0.8 * 3 * 2, 0.6 * 3 * 2, 5 + 0.8 * 2 * 4]) / np.pi
    assert pefem.evaluate(t, [[0.6, 0.8, 1]], data.boundary)[0] == approx(expected, rel=1e-7)


def test_a_traction_on_an_interface_counts_it_once():
    data = part("cut")
    t = pefem.traction(data.between(), data.boundary, force=(1, 2))
    assert pefem.integrate(t[1]("+") * data.between().dS, data.boundary) == approx(2)


def supports(kind, data, V, g):
    """Conditions that the displacement ``g`` meets, and the faces of each."""
    flat = data.faces(**{"xyz"[len(g) - 1]: "min"})
    curved = data.faces(radius=1)
    n = ufl.FacetNormal(data.mesh)
    condition = {
        "dirichlet": lambda: pefem.dirichletbc(g, curved, V),
        "slip": lambda: pefem.slipbc(ufl.dot(g, n), curved, V),
        "tangential": lambda: pefem.tangentialbc(g, curved, V),
    }[kind]()
    return [pefem.dirichletbc(g, flat, V), condition], flat, curved


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("half disk", "dirichlet"),
        ("half disk", "slip"),
        ("half disk", "tangential"),
        ("rod", "slip"),
    ],
)
def test_the_moment_of_each_support_is_that_of_the_exact_stress(name, kind, symmetric):
    data = part(name, symmetric)
    x = ufl.SpatialCoordinate(data.mesh)
    gdim = len(x)
    g = ufl.as_vector([x[1] ** 2 + x[0], x[0] * x[1], x[0] * x[len(x) - 1] - x[1]][:gdim])
    t = sigma(g) * ufl.FacetNormal(data.mesh)
    V = space(data)
    bcs, *faces = supports(kind, data, V, g)
    free = data.faces() - faces[0]

    def load(v):
        return -inner(div(sigma(g)), v) * dx + inner(t, v) * free.ds

    problem = elastic(data, V, load, bcs)
    problem.solve()
    about = np.array([0.3, -2.0, 1.5])[:gdim]
    # The default form interpolates the lever arms on curved faces.
    tolerance = 1e-6 if symmetric else 1e-4 if gdim == 2 else 5e-3
    for some in faces:
        expected = resultant(t, some.ds, data, about)[gdim:]
        found = np.ravel(problem.reaction(some, about=about))
        assert found == approx(expected, abs=tolerance * np.abs(expected).max())


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_support_balances_a_torque_across_an_interface(symmetric):
    data = part("cut", symmetric)
    V = space(data, 3)
    t = pefem.traction(data.between(), data.boundary, force=(1, 0), moment=2.0, about=(0, 1))
    bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
    problem = elastic(data, V, lambda v: inner(t("+"), v("+")) * data.between().dS, bcs)
    problem.solve()
    moment = problem.reaction(data.faces(), about=(0, 1))
    assert moment == approx(-2.0, rel=1e-9 if symmetric else 1e-4)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("name", ["cut", "rod"])
def test_a_free_body_has_the_exact_stress(name, symmetric):
    data = part(name, symmetric)
    x = ufl.SpatialCoordinate(data.mesh)
    g = ufl.as_vector([x[1] ** 2, x[0] * x[1], x[0] * x[len(x) - 1]][: len(x)])
    V = space(data)
    t = sigma(g) * ufl.FacetNormal(data.mesh)
    problem = elastic(data, V, lambda v: -inner(div(sigma(g)), v) * dx + inner(t, v) * ufl.ds)
    modes = pefem.rigid_modes(V)
    problem.A.setNullSpace(modes)
    error = sigma(problem.solve() - g)
    assert abs(pefem.integrate(inner(error, error) * dx, data.boundary)) < 1e-12
    gram = [[a.dot(b) for a in modes.getVecs()] for b in modes.getVecs()]
    assert np.array(gram) == approx(np.eye(3 * len(x) - 3), abs=1e-13)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_free_body_with_a_spring_layer(symmetric):
    """Springs of stiffness 8 that are stretched by 1/2 pass on a uniform tension of 4."""
    data = part("cut", symmetric)
    V = space(data)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(data.mesh)
    joint = data.between()
    gap = 4 / 8 * n("+")
    a = inner(sigma(u), grad(v)) * dx + 8 * inner(ufl.jump(u), ufl.jump(v)) * joint.dS
    L = 4 * inner(n, v) * ufl.ds + 8 * inner(gap, ufl.jump(v)) * joint.dS
    bcs = [pefem.unbonded(joint, V)]
    problem = pefem.LinearProblem(a, L, bcs=bcs, boundary=data.boundary, petsc_options_prefix="s_")
    problem.A.setNullSpace(pefem.rigid_modes(V))
    assert pefem.evaluate(
        div(problem.solve()), [[0, 0, 0], [0.9, 0.9, 0]], data.boundary
    ) == approx(2)


@pytest.mark.parametrize("kind", ["mixed", "subspace", "blocks", "nonlinear"])
def test_a_free_body_with_a_pressure_field(kind):
    """Under a unit tension all round, p = div u is 1/2."""
    data = part("half disk")
    elements = [element("P", "triangle", 1), element("P", "triangle", 2, shape=(2,))]
    if kind == "blocks":
        W = [fem.functionspace(data.mesh, e) for e in elements]
        whole = ufl.MixedFunctionSpace(*W)
    else:
        W = whole = fem.functionspace(data.mesh, mixed_element(elements))
    w = fem.Function(W) if kind == "nonlinear" else None
    p, u = ufl.TrialFunctions(whole) if w is None else ufl.split(w)
    q, v = ufl.TestFunctions(whole)
    a = (2 * inner(sym(grad(u)), grad(v)) + inner(p, div(v)) + inner(div(u) - p, q)) * dx
    L = inner(ufl.FacetNormal(data.mesh), v) * ufl.ds
    options = {"boundary": data.boundary, "petsc_options_prefix": "p_"}
    if kind == "blocks":
        problem = pefem.LinearProblem(ufl.extract_blocks(a), [None, L], **options)
    elif kind == "nonlinear":
        problem = pefem.NonlinearProblem(a + inner(p**3 - 0.125, q) * dx - L, w, **options)
    else:
        problem = pefem.LinearProblem(a, L, **options)
    problem.A.setNullSpace(pefem.rigid_modes(W.sub(1) if kind == "subspace" else W))
    solution = problem.solve()
    pressure = solution[0] if kind == "blocks" else solution.sub(0)
    assert pefem.evaluate(pressure, [[0.2, 0.3, 0]], data.boundary) == approx(0.5)


def loaded(**arguments):
    data = part("half disk")
    return pefem.traction(data.faces(), data.boundary, **arguments)


def moment(about, component=None):
    data = part("half disk")
    V = space(data, 1)
    bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
    problem = elastic(data, V, lambda v: inner(ufl.as_vector([1, 0]), v) * dx, bcs)
    problem.solve()
    return problem.reaction(data.faces(), about=about, V=component and V.sub(component))


MISTAKES = {
    "force=, moment= or both": loaded,
    "a vector with 2 components": lambda: loaded(force=(1, 2, 3)),
    "moment must be one number": lambda: loaded(moment=(0, 0, 1)),
    "finite numbers": lambda: loaded(force=(np.nan, 0)),
    "cannot vary": lambda: loaded(force=ufl.FacetNormal(part("half disk").mesh)),
    "about must be 2 coordinates, not 0": lambda: loaded(force=(1, 0), about=0),
    "about must be 2 coordinates, not 'centre'": lambda: moment("centre"),
    "A moment needs a field": lambda: moment((0, 0), 1),
    "needs a FunctionSpace": lambda: pefem.rigid_modes(fem.Function(space(part("half disk")))),
    "Rigid motions need": lambda: pefem.rigid_modes(space(part("half disk")).sub(0)),
}


@pytest.mark.every_case
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
