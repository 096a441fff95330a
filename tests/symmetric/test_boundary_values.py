"""Boundary values that change, in the symmetric form: nothing may keep an old one, or lose it."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m
from tests.support.meshes import domains


class Disk:
    def __init__(self):
        self.data = pefem.symmetrize(domains.disk(0.4).boundary)
        self.boundary = self.data.boundary
        self.V = fem.functionspace(self.data.mesh, ("Lagrange", 2))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.g = m.constant(self.data.mesh, 0)

    def bcs(self, value, **keywords):
        return [pefem.dirichletbc(value, self.boundary.outer_facets, self.V, **keywords)]

    def stiffness(self, u):
        return inner(grad(u), grad(self.v)) * dx


@pytest.mark.skipif(np.dtype(default_scalar_type).kind == "c", reason="a real problem")
def test_a_value_that_changes_after_many_solves_at_rest():
    d = Disk()
    u = fem.Function(d.V)
    F = d.stiffness(u) + inner(u**3 - d.g**3, d.v) * dx
    problem = pefem.NonlinearProblem(
        F, u, bcs=d.bcs(d.g), boundary=d.boundary, petsc_options_prefix="r_"
    )
    for _ in range(20):
        problem.solve()
    d.g.value = 1
    assert m.largest(problem.solve().x.array - 1) < 1e-9


@pytest.mark.parametrize("kind", ["constant", "callable"])
def test_a_reaction_belongs_to_the_values_of_its_solve(kind):
    d = Disk()
    value = d.g if kind == "constant" else lambda x: d.g.value + 0 * x[0]
    problem = m.problem(d.stiffness(d.u), inner(1.0, d.v) * dx, d.boundary, d.bcs(value))
    problem.solve()
    d.g.value = 5
    assert problem.reaction(d.boundary.outer_facets) == approx(-np.pi, abs=1e-10)
    problem.assemble_matrix()
    assert pefem.integrate(problem.solve(assemble=False) * dx, d.boundary) == approx(np.pi / 8)


def test_the_matrix_follows_the_value_of_a_state():
    d = Disk()
    old = fem.Function(d.V)
    a = (1 + inner(grad(old), grad(old))) * inner(grad(d.u), grad(d.v)) * dx
    problem = m.problem(a, inner(1.0, d.v) * dx, d.boundary, d.bcs(0.0, states={old: d.g}))
    d.g.value = 0.1
    problem.solve()
    d.g.value = 0
    assert pefem.integrate(problem.solve() * dx, d.boundary) == approx(np.pi / 8)


@pytest.mark.parametrize("order", [1, -1])
def test_x0_is_told_from_an_equal_state(order):
    """One Newton step of a linear Crank-Nicolson step, against the problem class."""
    d = Disk()
    new, old = fem.Function(d.V), fem.Function(d.V)
    bcs = d.bcs(1.0, states=dict([(new, 1.0), (old, 0.0)][::order]))
    F = inner(new - old, d.v) * dx + 0.5 * d.stiffness(new + old)
    expected = m.problem(*ufl.system(ufl.replace(F, {new: d.u})), d.boundary, bcs).solve()
    J, F = pefem.form([ufl.derivative(F, new), F], boundary=d.boundary, bcs=bcs)
    b = petsc.assemble_vector(F)
    with pytest.raises(ValueError, match="several"):
        petsc.apply_lifting(b, [J], [bcs], x0=[new.x.petsc_vec.copy()], alpha=-1)
    petsc.apply_lifting(b, [J], [bcs], x0=[new.x.petsc_vec], alpha=-1)
    petsc.set_bc(b, bcs, new.x.petsc_vec, -1)
    assert (petsc.assemble_matrix(J, bcs) @ expected.x.petsc_vec + b).norm() < 1e-10 * b.norm()


def test_a_product_with_a_nonzero_value_is_warned_of():
    d = Disk()
    bcs = d.bcs(1.0)
    old = m.interpolant(d.V, 1 + ufl.SpatialCoordinate(d.data.mesh)[0])
    k, step = pefem.form([d.stiffness(d.u), 2 * d.stiffness(d.u)], boundary=d.boundary, bcs=bcs)
    b = petsc.assemble_matrix(k) @ old.x.petsc_vec
    with pytest.raises(ValueError, match="none of the condition's states"):
        petsc.apply_lifting(b, [step], [bcs], x0=[old.x.petsc_vec])
    petsc.apply_lifting(b, [step], [bcs])
    with pytest.warns(pefem.AccuracyWarning, match="never lifted"):
        petsc.set_bc(b, bcs)


def test_blocks_of_different_degrees_must_be_compiled_together():
    d = Disk()
    W = fem.functionspace(d.data.mesh, ("Lagrange", 3))
    u, w = fem.Function(d.V), fem.Function(W)
    F = [d.stiffness(u), inner(grad(w), grad(ufl.TestFunction(W))) * dx]
    J = [[ufl.derivative(F[0], u), None], [None, ufl.derivative(F[1], w)]]
    J = pefem.form(J, boundary=d.boundary)
    b = petsc.assemble_vector([pefem.form(f, boundary=d.boundary) for f in F], kind="mpi")
    with pytest.raises(ValueError, match="in one call"):
        petsc.apply_lifting(b, J, [[], []])


def test_a_wave_equation_of_first_order_needs_both_conditions():
    d = Disk()
    W = d.V.clone()
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [
        [inner(d.u, d.v) * dx, -inner(w, d.v) * dx],
        [inner(grad(d.u), grad(z)) * dx, inner(w, z) * dx],
    ]
    x = ufl.SpatialCoordinate(d.data.mesh)
    exact = 1 - x[0] ** 2 - x[1] ** 2
    L = [inner(d.g, d.v) * dx, inner(4 + exact, z) * dx]
    both = [*d.bcs(0.0), pefem.dirichletbc(0.0, d.boundary.outer_facets, W)]
    uh, _ = m.problem(a, L, d.boundary, both, kind="mpi").solve()
    assert m.nodal_error(uh, exact) < 1e-10
    for one in both:
        with pytest.raises(ValueError, match="no effect"):
            m.problem(a, L, d.boundary, [one], kind="mpi")


def test_a_prestress_with_the_wrong_value_is_warned_of():
    d = Disk()
    stretched = m.interpolant(d.V, 1 + 0.1 * ufl.SpatialCoordinate(d.data.mesh)[0])
    a = (1 + inner(grad(stretched), grad(stretched))) * inner(grad(d.u), grad(d.v)) * dx
    problem = pefem.EigenProblem(
        a,
        inner(d.u, d.v) * dx,
        bcs=d.bcs(0.0, states=[stretched]),
        boundary=d.boundary,
        petsc_options_prefix="e_",
    )
    with pytest.raises(pefem.AccuracyWarning, match="far from"):  # warnings are errors in the tests
        problem.solve(1)
