"""Every field is solved in its own scale, and no good answer is refused."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, la, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner, sym

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import costs, defaults
from pefem_dolfinx._solvers.reuse import lagged_lu
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM

POWERS = st.integers(-9, 9)
ONES = (0, 0, 0, 0, 0)


class Reactor:
    """Heat and a species that warm and consume each other, in units given by powers of ten.

    Args:
        powers: Those of the length, the two unknowns, and the factors on the two equations.
        layout: A "mixed" element, one "vector" element, or "blocks".
        nonlinear: Whether the reaction is quadratic.
    """

    def __init__(self, powers, layout, nonlinear, options=None):
        length, *self.units, heat_factor, species_factor = 10.0 ** np.array(powers)
        boundary = iterating.round_domain(2, 0.25, length)
        msh = boundary.mesh
        P2 = element("P", "triangle", 2)
        if layout == "blocks":
            spaces = [fem.functionspace(msh, P2) for _ in range(2)]
            W = ufl.MixedFunctionSpace(*spaces)
            self.w = unknowns = [fem.Function(V) for V in spaces]
        else:
            pair = element("P", "triangle", 2, shape=(2,))
            W = fem.functionspace(msh, mixed_element([P2, P2]) if layout == "mixed" else pair)
            spaces = [W.sub(0), W.sub(1)]
            self.w = fem.Function(W)
            unknowns = ufl.split(self.w)
        unknowns = unknowns if nonlinear else ufl.TrialFunctions(W)
        T, c = (u / m.constant(msh, unit) for u, unit in zip(unknowns, self.units, strict=True))
        s, r = ufl.TestFunctions(W)
        area = m.constant(msh, length**2)
        f, g = m.constant(msh, heat_factor), m.constant(msh, species_factor)
        self.rate = m.constant(msh, 20)
        a = f * (area * inner(grad(T), grad(s)) - inner(c, s)) * dx
        a += (
            g
            * (area * inner(grad(c), grad(r)) + inner(self.rate * c * (c if nonlinear else 1), r))
            * dx
        )
        L = (f * inner(3.0, s) + g * inner(1.0, r)) * dx
        walls = boundary.outer_facets
        bcs = [pefem.dirichletbc(u, walls, V) for u, V in zip(self.units, spaces, strict=True)]
        split = ufl.extract_blocks if layout == "blocks" else lambda form: form
        common = {"boundary": boundary, "bcs": bcs, "petsc_options": options}
        common["petsc_options_prefix"] = "reactor_"
        if nonlinear:
            self.problem = pefem.NonlinearProblem(split(a - L), self.w, **common)
        else:
            self.problem = pefem.LinearProblem(split(a), split(L), u=self.w, **common)

    def solve(self):
        """The two fields, without their units."""
        self.problem.solve()
        parts = self.w if isinstance(self.w, list) else [self.w.sub(i).collapse() for i in (0, 1)]
        return [np.sort(u.x.array.real) / unit for u, unit in zip(parts, self.units, strict=True)]


@pytest.mark.quick
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("layout", "options"),
    [("mixed", None), ("blocks", None), ("vector", None), ("vector", {"pc_type": "mg"})],
    ids=str,
)
@settings(max_examples=3)
@given(st.tuples(*[POWERS] * 5))
@example((0, 9, -9, 0, 0))
@example((-3, 2, -6, 0, -9))
@example((9, -9, 9, 9, -9))
def test_solves_give_the_same_fields_in_any_units(layout, options, nonlinear, powers):
    """The second and third solve may keep the factors, or start from the earlier solutions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lagged_lu, "WORTH_IT_ABOVE", 0)
        scaled = Reactor(powers, layout, nonlinear, options)
        plain = Reactor(ONES, layout, nonlinear, m.DIRECT)
        for rate in (20, 20.5, 60):
            scaled.rate.value = plain.rate.value = rate
            for found, expected in zip(scaled.solve(), plain.solve(), strict=True):
                assert m.largest(found - expected) < 1e-7 * m.largest(expected)


def test_the_users_krylov_method_serves_the_small_field_too():
    options = {
        "ksp_type": "gmres",
        "pc_type": "jacobi",
        "ksp_rtol": 1e-11,
        "ksp_gmres_restart": 300,
    }
    scaled = Reactor((0, 3, -9, 0, 0), "mixed", False, options)
    for found, expected in zip(scaled.solve(), Reactor(ONES, "mixed", False).solve(), strict=True):
        assert m.largest(found - expected) < 1e-7 * m.largest(expected)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_component_that_nothing_drives_stays_zero(nonlinear):
    boundary = iterating.round_domain(2, 0.1)
    V = fem.functionspace(boundary.mesh, ("P", 2, (2,)))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(w), grad(v)) - inner(4.0, v[0])) * dx
    common = {"boundary": boundary, "bcs": [pefem.dirichletbc(0.0, boundary.outer_facets, V)]}
    common |= {"petsc_options_prefix": "zero_", "petsc_options": {"pc_type": "mg"}}
    if nonlinear:
        pefem.NonlinearProblem(F, w, **common).solve()
    else:
        F = ufl.replace(F, {w: ufl.TrialFunction(V)})
        pefem.LinearProblem(ufl.lhs(F), ufl.rhs(F), u=w, **common).solve()
    assert pefem.integrate(w[0] * dx, boundary) == pytest.approx(np.pi / 2)
    assert m.largest(w.x.array[1::2]) == 0


def rod(width, cells):
    msh = mesh.create_box(COMM, [[0, 0, 0], [1, width, width]], [cells, 1, 1])
    V = fem.functionspace(msh, ("P", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, 2e11 * inner(sym(grad(u)), sym(grad(v))) * dx, inner(-7.8e4, v[2]) * dx


@pytest.mark.parametrize("options", [None, m.DIRECT], ids=str)
def test_a_slender_rod_bends_as_a_beam_but_needs_its_support(options):
    V, a, L = rod(0.002, 150)
    foot = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[0] < 1e-12)
    boundary = m.flat(V.mesh)
    uh = m.problem(a, L, boundary, [pefem.dirichletbc(0.0, foot, V)], petsc_options=options).solve()
    assert m.largest(uh.x.array) == pytest.approx(1.5 * 7.8e4 / 2e11 / 0.002**2, rel=1e-2)
    sliding = [pefem.dirichletbc(0.0, foot, V.sub(0))]
    with pytest.raises(RuntimeError, match="singular"):
        m.problem(a, L, boundary, sliding, petsc_options=options).solve()


@pytest.mark.parametrize("options", [None, m.MULTIGRID | {"mg_coarse_pc_type": "redundant"}])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_solid_that_can_turn_about_its_support_is_refused(dim, options):
    msh = mesh.create_unit_square(COMM, 5, 5) if dim == 2 else mesh.create_unit_cube(COMM, 3, 3, 3)
    V = fem.functionspace(msh, ("P", 2, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = inner(m.stress(u), grad(v)) * dx, inner(ufl.as_vector([1.0, 0.3, 0.6][:dim]), v) * dx
    axis = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    hinge = fem.dirichletbc(m.constant(msh, [0] * dim), axis, V)
    with pytest.raises(RuntimeError, match="hinge"):
        m.problem(a, L, m.flat(msh), [hinge], petsc_options=options).solve()


def inclusion_error(viscosity, contrast):
    """The error of a flow around a stiff inclusion."""
    boundary = iterating.round_domain(2, 0.1)
    msh = boundary.mesh
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(msh, mixed_element(parts))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    mu = fem.Function(fem.functionspace(msh, ("DG", 0)))
    mu.interpolate(lambda x: viscosity * np.where(np.hypot(x[0] - 0.2, x[1]) < 0.4, contrast, 1.0))
    a = (2 * mu * inner(sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    rotation = ufl.as_vector([-x[1], x[0]])  # a rigid rotation has no stress in any material
    wall = domains.facets_where(msh, lambda x: x[1] < 0.8)
    problem = m.problem(a, None, boundary, [pefem.dirichletbc(rotation, wall, W.sub(0))])
    return m.nodal_error(problem.solve().sub(0).collapse(), rotation)


@pytest.mark.parametrize("viscosity", [1, 1e21])
def test_mumps_gets_more_workspace_if_it_runs_out(viscosity, monkeypatch):
    monkeypatch.setattr(defaults, "_MUMPS_EXTRA_MEMORY", 1)
    assert inclusion_error(viscosity, 1e6) < 1e-7


def test_mumps_gets_less_workspace_if_its_margin_does_not_fit(monkeypatch):
    monkeypatch.setattr(defaults, "_MUMPS_EXTRA_MEMORY", 2 * 10**9)
    assert inclusion_error(1, 1e6) < 1e-7
    monkeypatch.setattr(defaults, "_LEAST_MUMPS_EXTRA_MEMORY", 10**9)
    with pytest.raises(RuntimeError, match="do not fit in memory"):
        inclusion_error(1, 1e6)


def test_a_contrast_beyond_double_precision_is_refused():
    assert inclusion_error(1, 1e10) < 1e-3
    with pytest.raises(RuntimeError, match="reduce that contrast"):
        inclusion_error(1, 1e16)


@pytest.mark.parametrize("weak", [1e-6, 1e-9])
def test_a_weak_reaction_sets_the_level(weak):
    boundary = iterating.round_domain(2, 0.1)
    V = fem.functionspace(boundary.mesh, ("P", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    c = m.constant(V.mesh, weak)
    a, L = (inner(grad(u), grad(v)) + c * inner(u, v)) * dx, inner(x[0] + 300 * c, v) * dx
    uh = m.problem(a, L, boundary).solve()
    assert pefem.integrate(uh * dx, boundary) == pytest.approx(300 * np.pi, rel=1e-2)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_free_body_warns_unless_its_loads_balance(nonlinear):
    boundary = iterating.round_domain(2, 0.1)
    V = fem.functionspace(boundary.mesh, ("P", 2, (2,)))
    u, v = fem.Function(V) if nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V)
    rigid = [fem.Function(V) for _ in range(3)]
    rigid[0].x.array[::2] = rigid[1].x.array[1::2] = 1
    rigid[2].interpolate(lambda x: (-x[1], x[0]))
    la.orthonormalize([f.x for f in rigid])
    push = m.constant(V.mesh, [0, 0])
    a, L = inner(m.stress(u), grad(v)) * dx, inner(push - ufl.FacetNormal(V.mesh), v) * ufl.ds
    common = {"boundary": boundary, "petsc_options_prefix": "free_"}
    problem = pefem.NonlinearProblem(a - L, u, **common) if nonlinear else m.problem(a, L, boundary)
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[f.x.petsc_vec for f in rigid]))
    problem.solve()
    push.value = [0.05, 0]
    with pytest.warns(pefem.AccuracyWarning, match="out of balance"):
        problem.solve()


def test_a_thin_part_gets_lu_and_a_bulky_one_multigrid(monkeypatch):
    monkeypatch.setattr(costs, "DIRECT_UP_TO", {3: 0})
    for cells, expected in ([20, 20, 1], "lu"), ([6, 6, 6], "mg"):
        msh = mesh.create_box(COMM, [[0, 0, 0], cells], cells)
        V = fem.functionspace(msh, ("P", 2, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        problem = m.problem(inner(m.stress(u), grad(v)) * dx, None, m.flat(msh))
        assert problem.solver.getPC().getType() == expected


@pytest.mark.parametrize("search", [None, {"snes_linesearch_type": "basic"}], ids=str)
def test_newton_finds_no_equilibrium_for_a_body_without_supports(search):
    boundary = iterating.round_domain(2, 0.25)
    V = fem.functionspace(boundary.mesh, ("P", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(m.stress(u), grad(v)) + inner(1.0, v[1])) * dx
    problem = pefem.NonlinearProblem(
        F, u, boundary=boundary, petsc_options_prefix="falling_", petsc_options=search
    )
    with pytest.raises(RuntimeError, match="Newton"):
        problem.solve()


def test_newton_converges_beside_a_boundary_penalty():
    boundary = iterating.round_domain(2, 0.1)
    V = fem.functionspace(boundary.mesh, ("P", 3))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner((1 + u * u) * grad(u), grad(v)) - inner(4.0, v)) * dx + 1e14 * inner(
        u - 1, v
    ) * ufl.ds
    pefem.NonlinearProblem(F, u, boundary=boundary, petsc_options_prefix="penalty_").solve()
    # By Kirchhoff's transform, u + u³ / 3 = 7/3 − r².
    assert pefem.integrate((u + u**3 / 3) * dx, boundary) == pytest.approx(11 * np.pi / 6, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "newtontr", "snes_tr_delta0": 1e9},
        {"snes_linesearch_type": "bt", "snes_max_it": 2},
    ],
)
def test_another_nonlinear_solver_warns_of_a_field_that_it_has_not_solved(options):
    with pytest.warns(pefem.AccuracyWarning, match="one norm"):
        Reactor((0, 0, 0, 9, -9), "mixed", True, options).solve()
