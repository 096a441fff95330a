"""Axisymmetric models, whose terms such as u[0] / r are 0 / 0 on the axis."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from ufl import dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

ON_AXIS = [(0.0, 1.0), (0.0, 1.37), (0.0, 2.0)]


@cache
def quarter_ring():
    """The section of the upper half of a hollow sphere, with the radii 1 and 2."""

    def build(occ):
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
        occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 3, 3))])

    return domains.meshed(build, 0.2)


def strain(u, r):
    g = grad(u)
    return ufl.sym(ufl.as_tensor([[g[0, 0], g[0, 1], 0], [g[1, 0], g[1, 1], 0], [0, 0, u[0] / r]]))


def stress(u, r):
    return 2 * strain(u, r) + 1.5 * ufl.tr(strain(u, r)) * ufl.Identity(3)


def lame(x):
    """The displacement under a unit pressure inside, for μ = 1 and λ = 1.5."""
    return x * (1 / 6.5 + 2 / dot(x, x) ** 1.5) / 7


def pressurised(held_by, natural="conservative"):
    data = quarter_ring()
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
    equator, axis = data.faces(y=0), data.faces(x=0)
    on_axis = pefem.dirichletbc(0.0, axis, V.sub(0))
    bcs = {
        "components": [pefem.dirichletbc(0.0, equator, V.sub(1)), on_axis],
        "slip": [pefem.slipbc(0.0, equator | axis, V)],
        "equator only": [pefem.slipbc(0.0, equator, V)],
        "outside": [
            pefem.slipbc(0.0, equator | axis, V),
            pefem.dirichletbc(lame(x), data.faces(radius=2), V),
        ],
    }[held_by]
    a = inner(stress(u, x[0]), strain(v, x[0])) * x[0] * dx
    L = -inner(n, v) * x[0] * data.faces(radius=1).ds
    problem = m.problem(a, L, data.boundary, bcs, natural=natural)
    problem.solve()
    return problem


@pytest.mark.quick
@pytest.mark.parametrize("natural", ["conservative", "pointwise"])
@pytest.mark.parametrize("held_by", ["components", "slip", "equator only", "outside"])
def test_a_thick_sphere_has_lames_force_and_stress(held_by, natural):
    data = quarter_ring()
    problem = pressurised(held_by, natural)
    assert problem.reaction(data.faces(y=0))[1] == pytest.approx(-0.5, abs=1e-3)
    if held_by != "equator only":
        assert problem.reaction(data.faces(x=0)) == pytest.approx([0, 0], abs=1e-3)
    hoop = stress(problem.u, ufl.SpatialCoordinate(data.mesh)[0])[2, 2]
    exact = (1 + 4 / np.array(ON_AXIS)[:, 1] ** 3) / 7
    assert pefem.evaluate(hoop, ON_AXIS, data.boundary) == pytest.approx(exact, rel=0.02)


def test_curved_output_and_pictures_have_the_stress_on_the_axis():
    data = quarter_ring()
    sigma = stress(pressurised("outside").u, ufl.SpatialCoordinate(data.mesh)[0])
    von_mises = ufl.sqrt(1.5 * inner(ufl.dev(sigma), ufl.dev(sigma)))
    curved = pefem.to_curved(von_mises, data.boundary)
    radius = np.linalg.norm(curved.function_space.tabulate_dof_coordinates(), axis=1)
    assert m.largest(curved.x.array * radius**3 * 7 / 12 - 1) < 0.03
    figure = pefem.plot.solution(von_mises, data.boundary)
    values = COMM.bcast(figure and figure.axes[0].collections[0].get_array().filled(np.nan))
    assert [values.min(), values.max()] == pytest.approx([12 / 56, 12 / 7], rel=0.02)


def test_a_tangential_condition_on_the_axis():
    """u = (r, 0) has a uniform stress, and no tangential part on the axis."""
    data = quarter_ring()
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    r = ufl.SpatialCoordinate(data.mesh)[0]
    exact = ufl.as_vector([r, 0])
    rest = data.faces(y=0) | data.faces(radius=1) | data.faces(radius=2)
    bcs = [pefem.tangentialbc(0.0, data.faces(x=0), V), pefem.dirichletbc(exact, rest, V)]
    a = inner(stress(u, r), strain(v, r)) * r * dx
    L = inner(m.constant(data.mesh, [0, 0]), v) * dx
    assert m.nodal_error(m.problem(a, L, data.boundary, bcs).solve(), exact) < 1e-9


def on_a_square(size=1.0, offset=0.0):
    """u = (r (2 + z), 1 + z) in units of ``size``, on a mesh whose axis is at r = ``offset``."""
    msh = mesh.create_rectangle(COMM, [[offset * size, 0], [size, size]], [2, 2])
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: [x[0] / size * (2 + x[1] / size), 1 + x[1] / size])
    return u, ufl.SpatialCoordinate(msh)[0] / size, m.flat(msh)


@given(
    exponent=st.integers(-9, 9),
    offset=st.sampled_from([0.0, 1e-16, -1e-15]),
    error=st.sampled_from([0.0, 1e-13, -1e-4]),
    z=st.floats(0, 1),
)
def test_the_limit_ignores_units_round_off_and_a_small_error_on_the_axis(
    exponent, offset, error, z
):
    size = 10.0**exponent
    u, r, boundary = on_a_square(size, offset)
    u.x.array[::2] += error
    spellings = [u[0] / r, u[0] * (1 / r), u[0] * r**-1, u[0] * r / r**2, abs(u[0] / abs(r))]
    found = pefem.evaluate(ufl.as_vector(spellings), [(offset * size, z * size)], boundary)
    assert found == pytest.approx(2 + z, rel=1e-7)


def test_a_small_term_beside_the_quotient_keeps_its_value():
    u, r, boundary = on_a_square()
    w = fem.Function(u.function_space)
    w.interpolate(lambda x: [1 + x[0], 0.01 + x[0]])
    assert pefem.evaluate(u[0] / r + w[1], [(0, 0.3)], boundary) == pytest.approx(2.31)


def test_a_conditional_keeps_the_value_that_it_gives_on_the_axis():
    u, r, boundary = on_a_square()
    guarded = ufl.conditional(ufl.gt(ufl.real(r), 1e-10), u[0] / r, 7.0)
    assert pefem.evaluate(guarded, [(0, 0.3)], boundary) == 7


def test_boundary_integrals_and_values_take_the_limit_too():
    u, r, boundary = on_a_square()
    assert pefem.integrate(u[0] / r * ds, boundary) == pytest.approx(10)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 1))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(u[0] / r, boundary.outer_facets, V)]
    L = inner(m.constant(V.mesh, 0), v) * dx
    wh = m.problem(inner(grad(w), grad(v)) * dx, L, boundary, bcs).solve()
    assert m.nodal_error(wh, 1 + u[1]) < 1e-9
    repeated = m.problem(inner(w, v) * dx, inner(u[0] / r, v) * ds, boundary)
    for _ in range(12):  # long enough for the term to be stored
        assert pefem.integrate(repeated.solve() * dx, boundary) == pytest.approx(10)


def test_what_has_no_limit_is_not_given_one():
    u, r, boundary = on_a_square()
    infinite = ufl.as_vector([1 / r, u[1] / r, u[0] / r**2, ufl.ln(r) * r / r, 1 / ufl.sqrt(r)])
    assert not np.isfinite(pefem.evaluate(infinite, [(0, 0.3)], boundary)).any()
    with pytest.raises(ValueError, match="finite"):
        pefem.integrate(u[1] / r * ds, boundary)
    u.x.array[:] = np.nan
    assert np.isnan(pefem.evaluate(u[0] / r, [(0, 0.3), (0.5, 0.5)], boundary)).all()
    with pytest.raises(ValueError, match="finite"):
        pefem.integrate(u[0] / r * r * ds, boundary)
