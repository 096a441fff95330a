"""What repeated assemblies keep gives what a new problem gives, whatever has changed since."""

import gc
import weakref
from functools import cache
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from pefem_dolfinx._assembly.terms import measures
from pefem_dolfinx._assembly.terms.term import Term
from tests.support import manufactured as m
from tests.support.meshes import domains

pytestmark = pytest.mark.filterwarnings("ignore:Time stepping may be unstable")

COMM = domains.COMM
UNIT = 1 + 0.5j if np.issubdtype(default_scalar_type, np.complexfloating) else 1.0
SETTLED = 18  # assemblies after which all that can be stored is


@cache
def wide_gaps(dim):
    """A ring whose bore takes fits and the blend."""
    return domains.boundary_layers(0.6, dim)


def stir(u, seed):
    u.x.array[:] = UNIT * (1 + np.random.default_rng([seed, COMM.rank]).random(len(u.x.array)))
    u.x.scatter_forward()
    return u


def function(V, seed=0):
    return stir(fem.Function(V), seed)


def assert_same(found, expected):
    difference = found.copy()
    difference.axpy(-1.0, expected)
    assert difference.norm() <= 1e-12 * expected.norm()


def run(problem, old, steps=SETTLED):
    """Steps of a time loop, in which only the old solution changes."""
    for step in range(steps):
        stir(old, step)
        problem.assemble_vector()


def heat():
    boundary = domains.boundary_layers(0.6)  # a new one, since it remembers materials
    msh = boundary.mesh
    V, x = fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    s = SimpleNamespace(old=function(V), capacity=function(V, 1), level=1.0)
    s.dt, s.t, s.g = (m.constant(msh, value) for value in (0.1, 0.2, 0.3))
    s.kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    s.kappa.x.array[:] = 1
    a = s.capacity * inner(u, v) * dx + s.dt * s.kappa * inner(grad(u), grad(v)) * dx
    L = s.capacity * inner(s.old, v) * dx - s.dt * s.kappa * inner(grad(s.old), grad(v)) * dx
    L += inner(ufl.sin(s.t * x[0]) - s.old / 2, v) * ds
    bcs = [
        pefem.dirichletbc(
            lambda x: s.level * x[1], domains.facets_where(msh, lambda x: x[0] < -0.5), V
        ),
        pefem.dirichletbc(s.g, domains.facets_where(msh, lambda x: x[0] > 0.5), V),
    ]
    s.new = lambda: m.problem(a, L, boundary, bcs)
    return s


def on_one_rank(u, seed):
    if COMM.rank == seed % COMM.size:
        u.x.array[seed % 3 :: 3] *= 1.5


def inner_dofs(V):
    """A mask of the dofs that are in no boundary cell. Only the fits read those."""
    msh, outer = V.mesh, fem.Function(V).x
    cells = domains.mesh.compute_incident_entities(msh.topology, domains.exterior(msh), 1, 2)
    outer.array[V.dofmap.list[cells]] = 1
    outer.scatter_reverse(la.InsertMode.add)
    outer.scatter_forward()
    return outer.array == 0


def beside_the_boundary_cells(u, seed):
    u.x.array[inner_dofs(u.function_space)] += 1 + seed


def in_place(constant):
    constant.value[...] += 0.1


CHANGES = {
    "nothing": lambda s, seed: None,
    "step": lambda s, seed: in_place(s.dt),
    "time": lambda s, seed: setattr(s.t, "value", 1.0 + seed),
    "value": lambda s, seed: in_place(s.g),
    "callable": lambda s, seed: setattr(s, "level", s.level + 1),
    "one rank": lambda s, seed: on_one_rank(s.capacity, seed),
    "patches": lambda s, seed: beside_the_boundary_cells(s.capacity, seed),
    "materials": lambda s, seed: s.kappa.interpolate(
        lambda x: 1.0 + (np.sin((seed + 2) * np.arctan2(x[1], x[0])) > 0)
    ),
}


def assert_like_new(problem, s):
    new = s.new()
    assert_same(problem.assemble_matrix(), new.assemble_matrix())
    assert_same(problem.assemble_vector(), new.assemble_vector())


@pytest.mark.quick
@pytest.mark.every_case
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_shows_in_the_next_assembly(change):
    s = heat()
    problem = s.new()
    for _ in range(3):
        problem.assemble_matrix()
    run(problem, s.old)
    CHANGES[change](s, 1)
    assert_like_new(problem, s)


@settings(max_examples=6)
@given(
    st.lists(
        st.tuples(st.sampled_from(sorted(CHANGES)), st.integers(0, 20), st.booleans()),
        min_size=2,
        max_size=4,
    )
)
def test_any_series_of_changes(series):
    s = heat()
    problem = s.new()
    for change, steps, in_each_step in series:
        for step in range(steps):
            CHANGES[change if in_each_step else "nothing"](s, step)
            stir(s.old, step)
            problem.assemble_vector()
        CHANGES[change](s, steps)
        assert_like_new(problem, s)


def elastic(msh):
    V = fem.functionspace(msh, ("Lagrange", 2, (msh.geometry.dim,)))
    old, v = function(V), ufl.TestFunction(V)
    L = inner(ufl.sym(grad(old)), grad(v)) * dx + inner(div(old), div(v)) * dx
    return V, old, L, [pefem.slipbc(0.0, domains.facets_where(msh, lambda x: x[0] < 0), V)]


def mixed(msh):
    cell = msh.basix_cell()
    parts = [basix.ufl.element("RT", cell, 2), basix.ufl.element("P", cell, 2)]
    V = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    old = function(V)
    (flux, p), (w, q) = ufl.split(old), ufl.TestFunctions(V)
    return V, old, (inner(flux + grad(p), w) + inner(flux, grad(q))) * dx, []


def other_space(msh):
    V = fem.functionspace(msh, ("Lagrange", 2))
    old, v = function(fem.functionspace(msh, ("Lagrange", 3))), ufl.TestFunction(V)
    return V, old, inner(2 * UNIT * old + 1, v) * dx + inner(grad(old), grad(v)) * ds, []


def with_mass(V, L, boundary, bcs, **options):
    a = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    return m.problem(a, L, boundary, bcs, **options)


@pytest.mark.parametrize(
    ("case", "dim", "natural"),
    [
        (elastic, 2, "conservative"),
        (elastic, 2, "pointwise"),
        (elastic, 3, "conservative"),
        (mixed, 2, "conservative"),
        (other_space, 2, "conservative"),
    ],
)
def test_linear_terms_become_matrices(case, dim, natural, monkeypatch):
    boundary = wide_gaps(dim)
    V, old, L, bcs = case(boundary.mesh)
    problem = with_mass(V, L, boundary, bcs, natural=natural)
    run(problem, old)
    stir(old, 99)
    expected = with_mass(V, L, boundary, bcs, natural=natural).assemble_vector()

    def refuse(term, *arguments):
        assert term.is_empty

    monkeypatch.setattr(Term, "add_to", refuse)
    assert_same(problem.assemble_vector(), expected)


@pytest.mark.parametrize("source", [lambda u: u**2, ufl.conj, lambda u: 1 / u])
def test_other_terms_are_not_taken_for_linear(source):
    boundary = wide_gaps(2)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    old = function(V)
    L = inner(source(old), ufl.TestFunction(V)) * dx(degree=6)
    problem = with_mass(V, L, boundary, [])
    run(problem, old)
    assert_same(problem.b, with_mass(V, L, boundary, []).assemble_vector())


def test_lifting_follows_values_that_are_zero_at_times():
    """The lifted vector is that of the form with the values in place of the trial function."""
    boundary = wide_gaps(2)
    V = fem.functionspace(boundary.mesh, ("Lagrange", 2))
    g, values, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    fixed = inner_dofs(V) | np.isclose(V.tabulate_dof_coordinates()[:, 1], 0)
    bc = fem.dirichletbc(g, np.flatnonzero(fixed).astype(np.int32))
    forms = [
        inner(grad(u), grad(v)) * dx + inner(u, v) * ds for u in (ufl.TrialFunction(V), values)
    ]
    a, L = pefem.form(forms, boundary=boundary)
    for side in (0, 1, -1, 0, 1):
        g.interpolate(lambda x, side=side: UNIT * np.maximum(side * x[0], 0))
        if not side:
            beside_the_boundary_cells(g, 0)
        bc.set(values.x.array)
        b, expected = petsc.create_vector(V), petsc.assemble_vector(L)
        petsc.apply_lifting(b, [a], [[bc]], alpha=-1)
        bc.set(expected.array, alpha=0)
        expected.stateIncrease()
        assert_same(b, expected)


@pytest.mark.parametrize("size", [0, 2**17, 2**19, 2**29])
def test_what_is_kept_stays_within_the_budget_and_goes_with_the_problem(size, monkeypatch):
    monkeypatch.setattr(measures, "_KEPT_BYTES", size * (COMM.rank == 0))
    s = heat()
    problem = s.new()
    run(problem, s.old)
    for _ in range(3):
        problem.assemble_matrix()
    assert_like_new(problem, s)
    budget, alive = problem._equations.measures.budget, weakref.ref(problem._equations.measures)
    assert budget.left >= 0
    gc.disable()
    try:
        del problem
        assert alive() is None
        assert budget.left == size * (COMM.rank == 0)
    finally:
        gc.enable()
