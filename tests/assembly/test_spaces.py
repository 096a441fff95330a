"""Spaces that share an element and not its numbering."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.meshes import domains

VELOCITY = element("Lagrange", "triangle", 2, shape=(2,))


def spaces(msh):
    W = fem.functionspace(msh, mixed_element([element("Lagrange", "triangle", 1), VELOCITY]))
    return W, fem.functionspace(msh, VELOCITY), W.sub(1).collapse()[0]


def solution(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.as_vector([1 + x[0] - dot(x, x), x[0] * x[1]])


@pytest.mark.quick
@pytest.mark.parametrize("odd_one", ["part", "unknown", "load", "test", "trial"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_collapsed_space_in_any_place(odd_one, nonlinear):
    boundary = domains.boundary_layers(0.4)
    msh, exact = boundary.mesh, solution(boundary.mesh)
    W, V, collapsed = spaces(msh)
    w = fem.Function(W)
    w.x.array[:] = 0.5
    uh = w.sub(1) if odd_one == "part" else fem.Function(collapsed if odd_one == "unknown" else V)
    u = ufl.TrialFunction(collapsed if odd_one == "trial" else V)
    v = ufl.TestFunction(collapsed if odd_one == "test" else V)
    walls = domains.exterior(msh)
    options = {"boundary": boundary, "petsc_options_prefix": "spaces_"}
    options["bcs"] = [pefem.dirichletbc(exact, walls, V)]
    if nonlinear:
        F = (inner(grad(uh), grad(v)) + inner(dot(uh, uh) * uh, v)) * dx
        F += inner(div(grad(exact)) - dot(exact, exact) * exact, v) * dx
        J = ufl.derivative(F, uh, u) if odd_one == "trial" else None
        problem = pefem.NonlinearProblem(F, uh, J=J, **options)
    else:
        load = inner(-div(grad(exact)), ufl.TestFunction(collapsed) if odd_one == "load" else v)
        problem = pefem.LinearProblem(inner(grad(u), grad(v)) * dx, load * dx, u=uh, **options)
    assert problem.solve() is uh and m.l2_error(uh, exact) < 1e-9
    area = pefem.integrate(1 * dx(msh), boundary)
    assert problem.reaction(walls) == pytest.approx([-4 * area, 0], abs=1e-8)
    assert abs(m.mesh_integral((w[0] - 0.5) ** 2 * dx)) < 1e-24, "the other part is left alone"


def test_a_form_on_an_uncollapsed_subspace_is_refused():
    data = domains.disk(0.4)
    V = spaces(data.mesh)[0].sub(1)
    with pytest.raises(ValueError, match=r"collapse\(\)"):
        m.problem(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, None, data.boundary)


@pytest.mark.parametrize("options", [None, m.MULTIGRID], ids=["LU", "multigrid"])
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 3), (3, 2)])
def test_an_element_with_its_own_dof_ordering(dim, k, options):
    boundary = domains.boundary_layers(0.4, dim)
    msh = boundary.mesh
    count = element("Lagrange", msh.basix_cell(), k).dim
    ordering = np.random.default_rng(0).permutation(count).tolist()
    V = fem.functionspace(msh, element("Lagrange", msh.basix_cell(), k, dof_ordering=ordering))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact, constrained = m.polynomial(x, k), domains.facets_where(msh, lambda x: x[0] > 0)
    L = inner(-div(grad(exact)), v) * dx + inner(dot(grad(exact), ufl.FacetNormal(msh)), v) * ufl.ds
    bcs = [pefem.dirichletbc(exact, constrained, V)]
    problem = m.problem(inner(grad(u), grad(v)) * dx, L, boundary, bcs, petsc_options=options)
    assert m.l2_error(problem.solve(), exact) < 1e-9
