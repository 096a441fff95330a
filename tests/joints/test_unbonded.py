"""Joints that are not welded, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner, jump

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.jointed import joints

MODELS = {
    "resistance": joints.contact_resistance,
    "sliding": lambda data, k: joints.shrink_fit(data, k, "sliding"),
    "spring": lambda data, k: joints.shrink_fit(data, k, "spring"),
}
SIZES = {2: (0.16, 0.08, 0.04), 3: (0.18, 0.09)}


def errors(model, dim, k, form):
    parts = [joints.bodies(dim, h, form) for h in SIZES[dim]]
    found = []
    for data in parts:
        problem, exact = MODELS[model](data, k)
        uh = problem.solve()
        found.append([joints.error(uh, exact)])
    return [data.mesh for data in parts], found


@pytest.mark.quick
@pytest.mark.parametrize("form", ["default", "symmetric"])
@pytest.mark.parametrize(("dim", "k"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("model", MODELS)
def test_the_full_order(model, dim, k, form):
    assert manufactured.rates(*errors(model, dim, k, form))[0] > k + 0.7


@pytest.mark.parametrize("model", ["resistance", "spring"])
def test_plain_elements_miss_it(model):
    manufactured.assert_second_order(*errors(model, 2, 3, "plain"))


@pytest.mark.parametrize("conductance", [1.0, 1e3])
def test_heat_is_conserved_at_a_joint_with_wide_gaps(conductance):
    data = joints.bodies(2, 0.5)
    V = fem.functionspace(data.mesh, ("Lagrange", 5))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    joint = data.between()
    a = inner(grad(u), grad(v)) * dx + conductance * inner(jump(u), jump(v)) * joint.dS
    L = inner(joints.core_of(data) * (1 + 50 * x[0] ** 3), v) * dx
    bcs = [pefem.unbonded(joint, V), pefem.dirichletbc(0.0, data.faces(), V)]
    problem = manufactured.problem(a, L, data.boundary, bcs)
    passing = pefem.integrate(conductance * jump(problem.solve()) * joint.dS, data.boundary)
    assert [abs(passing), -problem.reaction(data.faces())] == pytest.approx(
        [np.pi / 4] * 2, rel=1e-7
    )
