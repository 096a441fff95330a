"""The matrices of the Rayleigh-Ritz step, against exact eigenvalues and Green's formula."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import default_scalar_type, fem, graph, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros, jnp_zeros
from ufl import avg, curl, div, dot, ds, dx, grad, inner, jump

import pefem_dolfinx as pefem
from pefem_dolfinx._assembly.interior.prepared import Compiler
from pefem_dolfinx._assembly.ritz import is_hermitian, ritz_matrices
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._problems.equations import Equations
from pefem_dolfinx._problems.matrix import ProblemMatrix
from tests.support import manufactured as m
from tests.support import materials
from tests.support.meshes import domains, regions

IS_COMPLEX = np.dtype(default_scalar_type).kind == "c"


def arguments(msh, description):
    V = fem.functionspace(msh, description)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def posed(a, mass, boundary, bcs=()):
    """The first three arguments of ``ritz_matrices``."""
    equations = Equations(a, mass, unpack(boundary), bcs, "conservative", None, Compiler())
    return *(ProblemMatrix(equations, form).forms for form in (a, mass)), equations.system


def matrices(a, mass, boundary, functions, bcs=()):
    return ritz_matrices(*posed(a, mass, boundary, bcs), [[u] for u in functions])


def hermitian(a, boundary):
    return is_hermitian(posed(a, a, boundary)[0])


def eigenvalues(a, mass, boundary, bcs, n):
    problem = pefem.EigenProblem(a, mass, boundary=boundary, bcs=bcs, petsc_options_prefix="r_")
    modes = [mode if isinstance(mode, list) else [mode] for mode in problem.solve(n)[1]]
    stiffness_forms, mass_forms, system = posed(a, mass, boundary, bcs)
    assert is_hermitian(stiffness_forms) and is_hermitian(mass_forms)
    return scipy.linalg.eigvalsh(*ritz_matrices(stiffness_forms, mass_forms, system, modes))


def rough(V, seed=0):
    """A function with random dofs, so that it jumps across every wall and meets no condition."""
    u = fem.Function(V)
    real, imaginary = np.random.default_rng([seed, V.mesh.comm.rank]).random((2, len(u.x.array)))
    u.x.array[:] = real + 1j * imaginary if IS_COMPLEX else real
    u.x.scatter_forward()
    return u


def interpolated(V, expression):
    u = fem.Function(V)
    u.interpolate(fem.Expression(expression, V.element.interpolation_points))
    return u


def everywhere(condition, boundary, V):
    return [condition(0.0, boundary.outer_facets, V)]


def round_modes(*kinds):
    zeros = [np.repeat(kind(n, 3), 1 + (n > 0)) for kind in kinds for n in range(6)]
    return np.sort(np.concatenate(zeros)) ** 2


BOUNDARIES = {
    "disk": lambda: domains.disk(0.5).boundary,
    "circumscribed": lambda: domains.circumscribed(0.4).boundary,
    "ball": lambda: domains.ball(0.6).boundary,
    "cylinder": lambda: domains.cylinder(0.5).boundary,
}


@pytest.mark.quick
@pytest.mark.every_case
@pytest.mark.parametrize("name", BOUNDARIES)
def test_greens_formula_holds_for_a_test_function_that_jumps(name):
    boundary = BOUNDARIES[name]()
    V, u, v = arguments(boundary.mesh, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    kappa = interpolated(V, 2 + x[0])
    smooth = interpolated(V, m.polynomial(x, 2))
    test = rough(V)
    a = kappa * inner(grad(u), grad(v)) * dx + 3 * inner(u, v) * ds
    K, M = matrices(a, inner(u, v) * dx, boundary, [test, smooth])
    flux = kappa * grad(smooth)
    strong = inner(-div(flux), test) * dx + inner(dot(flux, n) + 3 * smooth, test) * ds
    assert K[0, 1] == pytest.approx(pefem.integrate(strong, boundary), rel=1e-6)
    assert M[0, 1] == pytest.approx(pefem.integrate(inner(smooth, test) * dx, boundary), rel=1e-9)
    assert M[0, 0] == pytest.approx(pefem.integrate(inner(test, test) * dx, boundary), rel=1e-9)


@pytest.mark.parametrize("condition", [pefem.dirichletbc, pefem.slipbc, pefem.tangentialbc])
def test_a_condition_takes_the_traction_out_of_greens_formula(condition):
    boundary = domains.ball(0.6).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 2, (3,)))
    x = ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    free, allowed = {
        pefem.dirichletbc: (m.constant(V.mesh, 0) * ufl.Identity(3), 0 * x),
        pefem.slipbc: (ufl.Identity(3) - ufl.outer(n, n), ufl.as_vector([-x[1], x[0], 0])),
        pefem.tangentialbc: (ufl.outer(n, n), x),
    }[condition]
    smooth = interpolated(V, allowed + (1 - dot(x, x)) * ufl.as_vector([1, 2, 3]))
    test = rough(V)
    springs = m.constant(V.mesh, [[3, 1, 0], [1, 2, 1], [0, 1, 5]])
    a = inner(m.stress(u), grad(v)) * dx + inner(springs * u, v) * ds
    bcs = everywhere(condition, boundary, V)
    K, _ = matrices(a, inner(u, v) * dx, boundary, [test, smooth], bcs)
    traction = free * (m.stress(smooth) * n + springs * smooth)
    strong = inner(-div(m.stress(smooth)), test) * dx + inner(traction, test) * ds
    assert K[0, 1] == pytest.approx(pefem.integrate(strong, boundary), rel=1e-6)


@pytest.mark.parametrize("side", ["+", "-"])
@pytest.mark.parametrize("dim", [2, 3])
def test_greens_formula_across_an_interface_with_a_spring(dim, side):
    data = regions.split_inclusion(dim, 0.3)
    dx, ds, dS = materials.measures(data)
    V, u, v = arguments(data.mesh, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    # On the interface u = 1, and the spring takes up the jump 5 · 3 − 2 of the flux.
    slopes = materials.by_region(data, {regions.MATRIX: 3, regions.INCLUSION: 2})
    kappa = materials.by_region(data, {regions.MATRIX: 5, regions.INCLUSION: 1})
    smooth = interpolated(V, 1 + slopes * (dot(x, x) - regions.RADIUS**2))
    test = rough(V)
    a = 5 * inner(grad(u), grad(v)) * dx(regions.MATRIX)
    a += inner(grad(u), grad(v)) * dx(regions.INCLUSION)
    a += 13 * inner(u(side), v(side)) * dS(regions.INTERFACE)
    K, _ = matrices(a, inner(u, v) * dx, data.boundary, [test, smooth])
    flux = kappa * grad(smooth)
    strong = inner(-div(flux), test) * dx + inner(dot(flux, n), test) * ds
    assert K[0, 1] == pytest.approx(pefem.integrate(strong, data.boundary), rel=1e-6)


@pytest.mark.parametrize(
    ("space", "derivative", "exact", "error"),
    [
        ("Lagrange", grad, np.pi**2, 2 * 8.8e-6),
        ("N1curl", curl, 2.743707269992269**2, 2 * 6.9e-7),
        ("RT", div, 2.081575977818101**2, 1e-6),
    ],
    ids=["Laplace", "Maxwell", "sound"],
)
def test_the_lowest_eigenvalue_of_the_ball(space, derivative, exact, error):
    boundary = domains.ball(0.35).boundary
    V, u, v = arguments(boundary.mesh, (space, 3))
    a = inner(derivative(u), derivative(v)) * dx
    found = eigenvalues(
        a, inner(u, v) * dx, boundary, everywhere(pefem.dirichletbc, boundary, V), 3
    )
    assert found[0] == pytest.approx(exact, rel=error)


@pytest.mark.parametrize("condition", [pefem.slipbc, pefem.tangentialbc])
def test_the_vector_laplacian_on_the_disk(condition):
    boundary = domains.disk(0.25).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 3, (2,)))
    a = (inner(div(u), div(v)) + inner(curl(u), curl(v))) * dx
    found = eigenvalues(a, inner(u, v) * dx, boundary, everywhere(condition, boundary, V), 3)
    assert found == pytest.approx(round_modes(jn_zeros, jnp_zeros)[:3], rel=1.5e-7)


@pytest.mark.parametrize("blocks", [False, True])
def test_a_multiplier_without_mass(blocks):
    boundary = domains.disk(0.25).boundary
    pair = [element("Lagrange", "triangle", 4, shape=(2,)), element("Lagrange", "triangle", 3)]
    if blocks:
        W = ufl.MixedFunctionSpace(*(fem.functionspace(boundary.mesh, e) for e in pair))
    else:
        W = fem.functionspace(boundary.mesh, mixed_element(pair))
    u, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    mass = inner(u, v) * dx
    if blocks:
        a = ufl.extract_blocks(a)
        mass = [[mass, None], [None, None]]
    bcs = everywhere(pefem.dirichletbc, boundary, W.ufl_sub_space(0) if blocks else W.sub(0))
    assert eigenvalues(a, mass, boundary, bcs, 1) == pytest.approx(jn_zeros(1, 1) ** 2, rel=1e-8)


def test_an_axisymmetric_ball_with_a_condition_on_its_axis():
    """The lowest torsional mode of the clamped ball has the first root of tan x = x."""

    def build(occ):
        occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, -2, 0, 2, 4))])

    boundary = domains.meshed(build, 0.2).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 4))
    r = ufl.SpatialCoordinate(V.mesh)[0]
    a = (inner(u.dx(0) - u / r, v.dx(0) - v / r) + inner(u.dx(1), v.dx(1))) * r * dx
    bcs = everywhere(pefem.dirichletbc, boundary, V)
    found = eigenvalues(a, inner(u, v) * r * dx, boundary, bcs, 1)
    assert found[0] == pytest.approx(4.493409457909064**2, rel=1e-8)


def test_one_component_held_by_a_condition_of_dolfinx():
    boundary = domains.cylinder(0.5).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 3, (2,)))
    ends = domains.facets_where(V.mesh, lambda x: np.abs(x[2] - 0.5) > 0.499)
    side = np.setdiff1d(boundary.outer_facets, ends)
    dofs = fem.locate_dofs_topological(V.sub(0), 2, ends)
    bcs = [
        fem.dirichletbc(default_scalar_type(0), dofs, V.sub(0)),
        pefem.dirichletbc(0.0, side, V.sub(1)),
    ]
    found = eigenvalues(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, boundary, bcs, 2)
    assert found == pytest.approx([(jn_zeros(0, 1)[0] / 0.8) ** 2, np.pi**2], rel=3e-4)


def test_steklov_values_and_a_constant_mode():
    boundary = domains.disk(0.25).boundary
    _, u, v = arguments(boundary.mesh, ("Lagrange", 3))
    found = eigenvalues(inner(grad(u), grad(v)) * dx, inner(u, v) * ds, boundary, [], 9)
    assert found == pytest.approx([0, 1, 1, 2, 2, 3, 3, 4, 4], rel=1.5e-6, abs=1e-13)


def test_a_rigid_motion_has_no_energy_at_a_wide_gap():
    boundary = domains.boundary_layers(0.7, 3)
    V, u, v = arguments(boundary.mesh, ("Lagrange", 2, (3,)))
    rotation = interpolated(V, ufl.cross(ufl.as_vector([1, 2, 3]), ufl.SpatialCoordinate(V.mesh)))
    a = inner(m.stress(u), grad(v)) * dx
    K, _ = matrices(a, inner(u, v) * dx, boundary, [rotation, rough(V)])
    assert np.abs(K[0]).max() < 1e-12 * abs(K[1, 1])


@pytest.mark.serial
def test_terms_on_facets_within_the_mesh():
    boundary = domains.disk(0.25).boundary
    V, u, v = arguments(boundary.mesh, ("DG", 3))
    n = ufl.FacetNormal(V.mesh)
    inside = inner(avg(grad(u)), jump(v, n)) * ufl.dS
    a = inner(grad(u), grad(v)) * dx + 240 * inner(jump(u), jump(v)) * ufl.dS - inside
    a += (240 * inner(u, v) - inner(grad(u), v * n) - inner(u * n, grad(v))) * ds
    assert not hermitian(a, boundary)
    a -= inner(jump(u, n), avg(grad(v))) * ufl.dS
    assert eigenvalues(a, inner(u, v) * dx, boundary, [], 1) == pytest.approx(m.drum(1), rel=2e-7)


@pytest.mark.skipif(not IS_COMPLEX, reason="PETSc is real")
def test_a_hermitian_form_with_complex_coefficients():
    """A constant vector potential does not change the eigenvalues."""
    boundary = domains.disk(0.25).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 4))
    potential = m.constant(V.mesh, [1j, 0.5j])
    a = inner(grad(u) + potential * u, grad(v) + potential * v) * dx
    found = eigenvalues(
        a, inner(u, v) * dx, boundary, everywhere(pefem.dirichletbc, boundary, V), 1
    )
    assert found == pytest.approx(m.drum(1), rel=1e-8)
    assert not hermitian(a + 1e-6j * inner(u, v) * ds, boundary)


def matrices_of_waves(msh):
    boundary = pefem.TrueBoundary(msh, pefem.geometry.Sphere((0, 0, 0), 1))
    V, u, v = arguments(msh, ("Lagrange", 2, (3,)))
    functions = [fem.Function(V), fem.Function(V)]
    functions[0].interpolate(lambda x: np.sin(3 * x))
    functions[1].interpolate(lambda x: np.cos(4 * x[::-1] + x))
    a = inner(m.stress(u), grad(v)) * dx + inner(u, v) * ds
    bcs = [pefem.slipbc(0.0, domains.facets_where(msh, lambda x: x[2] > 0.1), V)]
    assert hermitian(a, boundary)
    return np.array(matrices(a, inner(u, v) * dx, boundary, functions, bcs))


@pytest.mark.every_case
@pytest.mark.parametrize("layout", ["scattered", "one rank", "ghosted"])
def test_the_partition_does_not_matter(layout):
    serial = domains.meshed(domains.build_ball, 0.6, MPI.COMM_SELF).mesh
    cells = serial.geometry.dofmaps[0]

    def partitioner(comm, *_):
        ranks = np.arange(len(cells) * (comm.rank == 0), dtype=np.int32) % comm.size
        return graph.adjacencylist(ranks[:, None] * (layout == "scattered"))._cpp_object

    if layout == "ghosted":
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    distributed = domains.from_arrays(serial.geometry.x, cells, partitioner=partitioner)
    assert matrices_of_waves(distributed) == pytest.approx(matrices_of_waves(serial), rel=1e-9)


def test_forms_that_get_no_step():
    boundary = domains.disk(0.5).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 2))
    a = inner(grad(u), grad(v)) * dx
    mass = inner(u, v) * dx
    stored = fem.Function(fem.functionspace(V.mesh, quadrature_element("triangle", degree=4)))
    stored.x.array[:] = 2
    functions = [rough(V)]
    for term in (inner(u, v) * dx(degree=1), inner(grad(u), grad(v)) * ds, 1e8 * inner(u, v) * ds):
        assert matrices(a + term, mass, boundary, functions) is None
    K, M = matrices(stored * inner(u, v) * dx, mass, boundary, functions)
    assert pytest.approx(2 * M) == K


@pytest.mark.parametrize(
    ("family", "gap", "has_step"),
    [("N1curl", 0.15, True), ("N1curl", 0.6, False), ("RT", 0.6, True), ("RT", 0.9, False)],
)
def test_no_step_at_wide_gaps(family, gap, has_step):
    boundary = domains.boundary_layers(gap, 3)
    V, u, v = arguments(boundary.mesh, (family, 2))
    found = matrices(inner(u, v) * dx, inner(u, v) * dx, boundary, [rough(V)])
    assert (found is not None) == has_step


@settings(max_examples=10)
@given(exponents=st.tuples(*[st.integers(-9, 9)] * 2), skew=st.sampled_from([0, 1e-8, 1]))
def test_symmetry_is_judged_in_the_units_of_each_component(exponents, skew):
    boundary = domains.disk(0.5).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 1, (2,)))
    units = np.diag(10.0 ** np.array(exponents))
    coupling = m.constant(V.mesh, units @ [[2, 0.3 + skew], [0.1 * 3, 1]] @ units)
    assert hermitian(inner(coupling * grad(u), grad(v)) * dx, boundary) == (not skew)


def test_symmetry_depends_on_the_values_and_not_on_the_notation():
    boundary = domains.disk(0.5).boundary
    V, u, v = arguments(boundary.mesh, ("Lagrange", 2, (2,)))
    x = ufl.SpatialCoordinate(V.mesh)
    prestress = m.stress(interpolated(V, ufl.as_vector([x[0] * x[1], x[0] ** 2])))
    wind = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2,))))
    a = inner(m.stress(u) + grad(u) * prestress, grad(v)) * dx + inner(grad(u) * wind, v) * dx
    forms = posed(a, a, boundary)[0]
    assert is_hermitian(forms)
    wind.x.array[:1] = V.mesh.comm.rank == 0  # in one cell of one rank
    assert not is_hermitian(forms)
    assert not hermitian(inner(u, v) * dx + inner(u[0], v[1]) * ds, boundary)


def test_symmetry_across_an_interface():
    data = regions.split_inclusion(2, 0.3)
    dx, _, dS = materials.measures(data)
    _, u, v = arguments(data.mesh, ("Lagrange", 1))
    one_way = inner(u, v) * dx + inner(u("+"), v("-")) * dS(regions.INTERFACE)
    assert not hermitian(one_way, data.boundary)
    assert hermitian(one_way + inner(u("-"), v("+")) * dS(regions.INTERFACE), data.boundary)
