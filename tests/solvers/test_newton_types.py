"""Other types of SNES, chosen by option or on the object, solve the problem or say why not."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import iterating
from tests.support import manufactured as m

needs_real = pytest.mark.skipif(iterating.IS_COMPLEX, reason="bounds need real scalars")


def unknown(shape=(), h=0.25):
    boundary = iterating.round_domain(2, h)
    V = fem.functionspace(boundary.mesh, ("P", 2, shape))
    return boundary, fem.Function(V), ufl.TestFunction(V)


def nonlinear(F, u, boundary, options, *, supported=True, J=None):
    bcs = [pefem.dirichletbc(0.0, boundary.outer_facets, u.function_space)] * supported
    return pefem.NonlinearProblem(
        F, u, J=J, bcs=bcs, boundary=boundary, petsc_options_prefix="types_", petsc_options=options
    )


def diffusion(options=None, *, picard=False):
    """A problem with the solution 1 − r², and a function that gives its error."""
    boundary, u, v = unknown()
    x = ufl.SpatialCoordinate(boundary.mesh)
    exact = 1 - ufl.dot(x, x)
    F = (inner((1 + u) * grad(u), grad(v)) - inner(8 * exact, v)) * dx
    J = inner((1 + u) * grad(ufl.TrialFunction(u.function_space)), grad(v)) * dx if picard else None
    return nonlinear(F, u, boundary, options, J=J), lambda: m.nodal_error(u, exact)


@needs_real
def test_the_type_can_be_changed_on_the_object_and_back():
    problem, error = diffusion()
    problem.solver.setTolerances(rtol=1e-10)
    for kind, most_steps in ("qn", 1000), ("newtonls", 6):
        problem.u.x.array[:] = 0
        problem.solver.setType(kind)
        problem.solve()
        assert error() < 1e-8 and problem.solver.getIterationNumber() <= most_steps
        assert (
            problem.solver.getType() == kind
            and problem.solver.getTolerances()[:3:2] == (1e-10,) * 2
        )


def test_a_new_type_keeps_what_is_set_on_the_factors():
    problem, _ = diffusion()
    problem.solver.setType("ksponly")
    pc = problem.solver.getKSP().getPC()
    pc.getFactorMatrix().setMumpsIcntl(24, 1)
    problem.solve()
    assert pc.getFactorMatrix().getMumpsIcntl(24) == 1


@pytest.mark.parametrize("above", [0, 10**6], ids=["multigrid", "LU"])
def test_finite_differences_make_up_for_an_approximate_jacobian(above, monkeypatch, caplog):
    iterating.force(monkeypatch, caplog, above)
    steps = []
    for options in None, {"snes_mf_operator": None}:
        problem, error = diffusion(options, picard=True)
        problem.solve()
        assert error() < 1e-9
        steps.append(problem.solver.getIterationNumber())
    assert steps[1] <= 6 < steps[0]


@pytest.mark.quick
def test_one_linear_step_finds_no_equilibrium_for_a_body_without_supports():
    boundary, u, v = unknown((2,))
    F = (inner(m.stress(u), grad(v)) + inner(1.0, v[1])) * dx
    with pytest.raises(RuntimeError, match="singular"):
        nonlinear(F, u, boundary, {"snes_type": "ksponly"}, supported=False).solve()
    assert m.largest(u.x.array) == 0


def test_one_linear_step_solves_a_neumann_problem_if_its_loads_balance():
    boundary, u, v = unknown()
    flux, x = m.constant(boundary.mesh, -2), ufl.SpatialCoordinate(boundary.mesh)
    F = (inner(grad(u), grad(v)) - inner(4.0, v)) * dx - inner(flux, v) * ufl.ds
    problem = nonlinear(F, u, boundary, {"snes_type": "ksponly"}, supported=False)
    problem.solve()
    level = pefem.integrate((u + ufl.dot(x, x)) * dx, boundary) / np.pi
    assert abs(level) < 1 and m.nodal_error(u, level - ufl.dot(x, x)) < 1e-6
    flux.value = -1
    with pytest.raises(RuntimeError, match="out of balance"):
        problem.solve()


def test_one_linear_step_serves_a_small_component():
    boundary, u, v = unknown((2,), h=0.1)
    small = m.constant(boundary.mesh, 1e-14)
    F = (inner(grad(u), grad(v)) - inner(4.0, v[0]) - inner(4 * small, v[1])) * dx
    F += inner(50 * u[0].dx(0) * small, v[1]) * dx + inner(30 * u[1], v[1]) * dx
    found = []
    for options in {"snes_type": "ksponly", "pc_type": "mg"}, m.DIRECT:
        u.x.array[:] = 0
        found.append(nonlinear(F, u, boundary, options).solve().x.array[1::2].copy())
    assert m.largest(found[0] - found[1]) < 1e-8 * m.largest(found[1])


def obstacle(kind, unit):
    """A membrane that presses against a flat ceiling, beside a field that is ``unit`` as large."""
    boundary = iterating.round_domain(2, 0.1)
    W = fem.functionspace(boundary.mesh, mixed_element([element("P", "triangle", 2)] * 2))
    w = fem.Function(W)
    (u, T), (v, s), size = ufl.split(w), ufl.TestFunctions(W), m.constant(boundary.mesh, unit)
    F = (inner(grad(u), grad(v)) - 4 * v + inner(grad(T), grad(s)) - 4 * size * s) * dx
    problem = nonlinear(F, w, boundary, {"snes_type": kind})
    lower, upper = problem.x.duplicate(), problem.x.duplicate()
    lower.set(PETSc.NINFINITY)
    w.sub(0).interpolate(lambda x: 0.5 + 0 * x[0])
    w.x.array[w.x.array == 0] = PETSc.INFINITY
    w.x.petsc_vec.copy(upper)
    w.x.array[:] = 0
    problem.solver.setVariableBounds(lower, upper)
    return problem, lambda: pefem.integrate(u * dx, boundary)


@needs_real
@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_an_obstacle_problem(kind):
    """The membrane touches up to the radius a, where 1 − a² + 2 a² ln a = 1 / 2."""
    problem, volume = obstacle(kind, 1)
    a = 0.432067
    for _ in range(2):
        problem.u.x.array[:] = 0
        problem.solve()
        assert volume() == pytest.approx(np.pi / 2 * (1 - a**2) ** 2, rel=1e-2)


@needs_real
@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_a_solver_for_bounds_warns_of_a_field_that_it_has_not_solved(kind):
    with pytest.warns(pefem.AccuracyWarning, match="one norm"):
        obstacle(kind, 1e13)[0].solve()


@needs_real
def test_a_solver_for_bounds_needs_no_bounds():
    boundary, u, v = unknown((2,))
    F = (inner(grad(u), grad(v)) - inner(4.0, v[0])) * dx
    nonlinear(F, u, boundary, {"snes_type": "vinewtonssls"}).solve()
    assert pefem.integrate(u[0] * dx, boundary) == pytest.approx(np.pi / 2)
