"""H(curl), H(div) and DG functions in all the ways that Lagrange functions are used."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, outer

import pefem_dolfinx as pefem
from tests.support import by_hand, growth
from tests.support import families as f
from tests.support import manufactured as m
from tests.support.meshes import domains


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_darcy_flow_in_blocks_with_a_free_pressure_level(kind):
    boundary = f.domain(2, 0.3, shuffled=True)
    spaces = [fem.functionspace(boundary.mesh, e) for e in (("BDM", 2), ("DG", 1))]
    W, x = ufl.MixedFunctionSpace(*spaces), ufl.SpatialCoordinate(boundary.mesh)
    (sigma, u), (tau, v), flux = ufl.TrialFunctions(W), ufl.TestFunctions(W), f.vector(x, 2, True)
    a = ufl.extract_blocks((inner(sigma, tau) - inner(u, div(tau)) + inner(div(sigma), v)) * dx)
    L = ufl.extract_blocks((inner(flux + grad(x[0]), tau) + inner(div(flux), v)) * dx)
    bcs = [pefem.dirichletbc(flux, boundary.outer_facets, spaces[0])]
    for found in (
        m.problem(a, L, boundary, bcs, kind=kind).solve(),
        by_hand.solve(list(map(list, a)), list(L), boundary, bcs, kind),
    ):
        assert max(f.errors([(found[0], flux), (grad(found[1]), grad(x[0]))], 2)) < 1e-9


def test_magnetostatics_with_a_gauge_in_a_mixed_element():
    boundary = f.domain(3, 0.5, shuffled=True)
    elements = [element("Lagrange", "tetrahedron", 3), element("N2curl", "tetrahedron", 2)]
    W, x = (
        fem.functionspace(boundary.mesh, mixed_element(elements)),
        ufl.SpatialCoordinate(boundary.mesh),
    )
    exact = curl(f.vector(x, 3, True))
    w, (q, v) = fem.Function(W), ufl.TestFunctions(W)
    p, A = ufl.split(w)

    def H(A):  # saturation
        return (1 + 0.01 * dot(curl(A), curl(A))) * curl(A)

    F = (inner(H(A), curl(v)) + inner(grad(p) - curl(H(exact)), v) + inner(A, grad(q))) * dx
    bcs = [pefem.dirichletbc(ufl.as_vector([0, *exact]), boundary.outer_facets, W)]
    problem = pefem.NonlinearProblem(F, w, boundary=boundary, bcs=bcs, petsc_options_prefix="n_")
    problem.solve()
    assert problem.solver.getIterationNumber() < 12
    assert max(f.errors([(A, exact), (p, 0)], 2)) < 1e-7


def test_stokes_flow_with_a_divergence_conforming_dg_method():
    boundary, cell = f.domain(2, 0.3, shuffled=True), "triangle"
    msh = boundary.mesh
    W = fem.functionspace(msh, mixed_element([element("BDM", cell, 2), element("DG", cell, 1)]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n, penalty = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), f.penalty(msh, 2)
    exact = curl(m.polynomial(x, 3))
    U, V = (2 * avg(outer(n, w).T) for w in (u, v))
    tested, data = penalty * v - dot(grad(v), n), exact + f.off(x, (2,))
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    a += (inner(avg(penalty) * U - avg(grad(u)), V) - inner(U, avg(grad(v)))) * dS
    a += (inner(u, tested) - inner(dot(grad(u), n), v)) * ds
    L = inner(grad(x[1]) - div(grad(exact)), v) * dx + inner(data, tested) * ds
    bcs = [pefem.dirichletbc(data, boundary.outer_facets, W.sub(0))]
    u, p = ufl.split(m.problem(a, L, boundary, bcs).solve())
    assert max(f.errors([(u, exact), (grad(p), grad(x[1])), (div(u), 0)], 2)) < 1e-7


@pytest.mark.parametrize("family", ["N1curl", "BDM"])
def test_they_are_coefficients_of_lagrange_problems_also_from_a_parent_mesh(family):
    parent = f.domain(3, 0.5, shuffled=True).mesh
    cells = np.arange(len(parent.geometry.dofmaps[0]), dtype=np.int32)[::-1].copy()
    msh, to_parent = mesh.create_submesh(parent, 3, cells)[:2]
    source = fem.Function(fem.functionspace(parent, (family, 2)))
    source.interpolate(lambda x: [1 + x[1], x[0] + 2 * x[2], 2 * x[1] - x[2]])
    V, x = fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)
    exact = x[0] + x[0] * x[1] + 2 * x[1] * x[2] - x[2] ** 2 / 2  # whose gradient that is
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(msh)
    a, L = (
        (inner(grad(u), grad(v)) + inner(u, v)) * dx,
        (inner(source, grad(v)) + inner(exact, v)) * dx,
    )
    uh = m.problem(a, L, f.true_boundary(msh), entity_maps=[to_parent]).solve()
    assert m.l2_error(uh, exact) < 1e-9


def test_dolfinx_holds_the_flat_ends_and_a_function_is_the_value():
    data = domains.cylinder(0.4)
    V, x = fem.functionspace(data.mesh, ("N1curl", 2)), ufl.SpatialCoordinate(data.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), f.vector(x, 1, True)
    ends = np.concatenate([data.facet_tags.find(2), data.facet_tags.find(3)])
    side = pefem.dirichletbc(m.interpolant(V, exact), data.facet_tags.find(1), V)
    bcs = [side, m.strong_bc(exact, ends, V)]
    a, L = (inner(curl(u), curl(v)) + inner(u, v)) * dx, inner(exact, v) * dx
    for uh in (
        m.problem(a, L, data.boundary, bcs).solve(),
        by_hand.solve(a, L, data.boundary, bcs),
    ):
        assert m.l2_error(uh, exact) < 1e-9


@settings(max_examples=6)
@given(seed=st.integers(0, 999), family=st.sampled_from(["N1curl", "N2curl", "RT", "BDM"]))
def test_the_numbers_of_the_vertices_do_not_matter(seed, family):
    def flux_and_size(msh):
        boundary, V = f.true_boundary(msh), fem.functionspace(msh, (family, 2))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        bcs = [pefem.dirichletbc(f.vector(x, 3, True), boundary.outer_facets, V)]
        uh = m.problem(inner(u, v) * dx, None, boundary, bcs).solve()
        return [pefem.integrate(inner(uh, uh) * measure, boundary) for measure in (dx, ds)]

    serial, random = f.whole(3, 0.7), np.random.default_rng(seed)
    order = random.permutation(len(serial.geometry.x))
    cells = random.permuted(np.argsort(order)[serial.geometry.dofmaps[0]], axis=1)
    shuffled = domains.from_arrays(serial.geometry.x[order], cells)
    assert flux_and_size(shuffled) == pytest.approx(flux_and_size(serial), rel=1e-9)


def projection(value=0.0, condition=pefem.dirichletbc, **options):
    boundary = f.domain(2, 0.3)
    V = fem.functionspace(boundary.mesh, ("RT", 1))
    bcs = [
        condition(value(V.mesh) if callable(value) else value, boundary.outer_facets, V, **options)
    ]
    problem = m.problem(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, None, boundary, bcs)
    problem.solve()
    return problem


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: projection(1.0), "whole vector"),
        (lambda: projection(lambda msh: ufl.SpatialCoordinate(msh)[0]), "whole vector"),
        (lambda: projection(condition=pefem.slipbc), "Use dirichletbc"),
        (lambda: projection(condition=pefem.tangentialbc), "Use dirichletbc"),
        (lambda: projection(enforce="nodal"), "needs Lagrange"),
        (lambda: projection().reaction(f.domain(2, 0.3).outer_facets), "Integrate a flux"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        mistake()


def step(boundary, equation, k, mass):
    V = growth.space(boundary.mesh, equation, k)
    a, u, v, _ = growth.stiffness_form(equation, "natural", V, 1)
    return a + m.constant(V.mesh, mass) * inner(u, v) * dx


@pytest.mark.serial
@pytest.mark.parametrize("equation", ["Maxwell", "mixed heat", "DG heat", "transport"])
def test_time_steps_are_stable_or_warn(equation):
    narrow, wide = (domains.boundary_layers(gap) for gap in (0.06, 0.4))
    assert growth.amplification(narrow, equation, "natural", 3) < 1 + 1e-6
    with pytest.warns(pefem.AccuracyWarning, match="unstable"):
        assert growth.amplification(wide, equation, "natural", 3) > 1.1
    with pytest.warns(pefem.AccuracyWarning, match="elements of degree 3 are known to be stable"):
        m.problem(step(wide, equation, 3, 1e4), None, wide).assemble_matrix()
    for steady in (1.0, *[-1e4] * (equation in ("Maxwell", "DG heat"))):
        m.problem(step(wide, equation, 3, steady), None, wide).assemble_matrix()


@pytest.mark.parametrize("mass_first", [True, False])
def test_a_mass_matrix_warns_once_another_form_makes_it_a_time_step(mass_first):
    wide = domains.boundary_layers(0.4)
    V = fem.functionspace(wide.mesh, ("N1curl", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    first, second = (
        lambda: by_hand.matrix(pefem.form(inner(u, v) * dx, boundary=wide)),
        lambda: pefem.form(inner(curl(fem.Function(V)), curl(v)) * dx, boundary=wide),
    )[:: 1 if mass_first else -1]
    first()
    with pytest.warns(pefem.AccuracyWarning, match=r"H\(curl\) elements"):
        second()


def test_no_warning_for_a_compressible_pressure_or_a_wave_in_a_metal():
    wide = domains.boundary_layers(0.4)
    elements = [element("Lagrange", "triangle", 2, shape=(2,)), element("DG", "triangle", 1)]
    W = fem.functionspace(wide.mesh, mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(1e4 * u, v) + inner(grad(u), grad(v)) - inner(p, div(v)) + inner(div(u) + p, q)
    m.problem(a * dx, None, wide).assemble_matrix()
    V, x = fem.functionspace(wide.mesh, ("N1curl", 3)), ufl.SpatialCoordinate(wide.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(curl(u), curl(v)) - inner(1e4 * x[0] * u, v)
    m.problem(a * dx, None, wide).assemble_matrix()


def test_magnetostatics_without_a_gauge_warns():
    boundary = f.domain(2, 0.3)
    V, x = fem.functionspace(boundary.mesh, ("N1curl", 2)), ufl.SpatialCoordinate(boundary.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    conductivity = ufl.max_value(ufl.real(x[0]), 0)
    for mass in (0, conductivity):
        a = inner(curl(u), curl(v)) + inner(mass * u, v)
        with pytest.warns(pefem.AccuracyWarning, match="no gauge"):
            m.problem(a * dx, None, boundary).assemble_matrix()


def darcy_and_tracer(spaces):
    """The forms of a mixed Poisson problem, and of a step of transport around the centre."""
    W = ufl.MixedFunctionSpace(*spaces)
    (sigma, p, c), (tau, q, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n = ufl.SpatialCoordinate(spaces[0].mesh), ufl.FacetNormal(spaces[0].mesh)
    b = ufl.as_vector((-x[1], x[0]))
    a = (inner(sigma, tau) - inner(p, div(tau)) + inner(div(sigma), q)) * dx
    a += (inner(c, w) - inner(b * c, grad(w))) * dx
    a += inner(ufl.jump((dot(b, n) + abs(dot(b, n))) / 2 * c), ufl.jump(w)) * dS
    L = [ufl.ZeroBaseForm((ufl.TestFunction(spaces[0]),))]
    L += [inner(1 + x[0], ufl.TestFunction(V)) * dx for V in spaces[1:]]
    return [list(row) for row in ufl.extract_blocks(a)], L


def test_a_tracer_beside_a_darcy_flow_keeps_the_balance_of_the_true_domain():
    boundary = f.domain(2, 0.3)
    spaces = [fem.functionspace(boundary.mesh, e) for e in (("RT", 2), ("DG", 1), ("DG", 1))]
    a, L = darcy_and_tracer(spaces)
    for sigma, _, c in (m.problem(a, L, boundary).solve(), by_hand.solve(a, L, boundary)):
        assert pefem.integrate(c * dx, boundary) == pytest.approx(
            np.pi * (1 - f.HOLE**2), rel=1e-10
        )
        assert f.errors([(div(sigma), 1 + ufl.SpatialCoordinate(boundary.mesh)[0])], 2)[0] < 1e-11


def test_a_dg_space_that_changes_its_role_warns():
    boundary = f.domain(2, 0.3)
    spaces = [fem.functionspace(boundary.mesh, e) for e in (("RT", 2), ("DG", 1), ("DG", 1))]
    a, L = darcy_and_tracer(spaces)
    pefem.petsc.assemble_vector(pefem.form(L[1], boundary=boundary))
    with pytest.warns(pefem.AccuracyWarning, match="another role"):
        pefem.form(a, boundary=boundary)


@pytest.mark.parametrize(("dim", "space"), [(2, ("BDM", 3)), (3, ("N1curl", 2))])
def test_reference_tensors_agree_with_ffcx(dim, space):
    msh = f.domain(dim, 0.3 if dim == 2 else 0.5, shuffled=True).mesh
    V, weight = fem.functionspace(msh, space), fem.Function(fem.functionspace(msh, ("DG", 0)))
    weight.interpolate(lambda x: 2 + x[0])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    C = m.constant(msh, np.random.default_rng(0).random((dim, dim)))
    a = inner(C * grad(u), grad(v)) + inner(weight * C * u + grad(u)[0, :], v) + inner(u[1], div(v))
    ours = by_hand.matrix(pefem.form(a * dx, boundary=m.flat(msh)))
    theirs = by_hand.matrix(fem.form(a * dx), module=fem.petsc)
    assert (ours - theirs).norm() < 1e-13 * theirs.norm()
