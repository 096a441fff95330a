"""The default solver, the user's options, and the matrices from reference tensors."""

import logging

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured as m
from tests.support.iterating import scalar
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def kind(problem):
    problem.solve()
    return problem.solver.getType(), problem.solver.getPC().getType()


def test_small_and_indefinite_problems_get_lu():
    small = scalar(domains.disk(0.25), 2)
    assert kind(small) == ("preonly", "lu")
    assert small.solver.getPC().getFactorSolverType() == "mumps"
    assert kind(scalar(domains.disk(0.03), 3, lambda u, v: -50 * inner(u, v) * dx))[1] == "lu"


@pytest.mark.quick
@pytest.mark.parametrize("dirichlet", [True, False])
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3), (3, 4)])
def test_large_problems_get_multigrid_and_few_iterations(dim, k, dirichlet):
    data = domains.disk(0.02) if dim == 2 else domains.ball(0.13 if k == 2 else 0.17)
    problem = scalar(data, k, lambda u, v: inner(u, v) * dx, dirichlet)
    assert kind(problem) == ("gmres", "mg")
    assert problem.solver.getIterationNumber() <= 30


def test_elasticity_on_a_slender_part():
    data = pefem.io.read_cad(domains.shared_file("screw.step"), COMM, h=3.0)
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [pefem.dirichletbc(0.0, domains.facets_where(V.mesh, lambda x: x[2] < -34.5), V)]
    problem = m.problem(inner(m.stress(u), grad(v)) * dx, inner(1.0, v[0]) * dx, data.boundary, bcs)
    assert kind(problem)[1] == "mg" and problem.solver.getIterationNumber() <= 100


def convection(u, v):
    return inner(2e3 * u.dx(0) + 1e3 * u.dx(1), v) * dx


def test_a_stalled_multigrid_falls_back_and_says_so(caplog):
    data = domains.disk(0.03)
    problem = scalar(data, 3, convection)
    with caplog.at_level(logging.WARNING, "pefem_dolfinx"):
        assert kind(problem)[1] == "lu"
    assert ("falling back to LU" in caplog.text) == (COMM.rank == 0)
    direct = scalar(data, 3, convection, petsc_options=m.DIRECT).solve()
    assert m.largest(problem.u.x.array - direct.x.array) < 1e-9 * m.largest(direct.x.array)


def test_the_users_options_win():
    data = domains.disk(0.03)
    assert kind(scalar(data, 3, petsc_options={"pc_type": "lu"})) == ("preonly", "lu")
    assert kind(scalar(data, 3, petsc_options={"ksp_type": "bcgs"})) == ("bcgs", "mg")
    assert kind(scalar(data, 3, petsc_options={"pc_type": "gamg"})) == ("gmres", "gamg")
    problem = scalar(data, 3, petsc_options={"mg_levels_pc_type": "sor", "ksp_rtol": 1e-3})
    assert kind(problem)[1] == "mg" and problem.solver.getIterationNumber() < 6
    assert problem.solver.getPC().getMGSmoother(1).getPC().getType() == "sor"
    with pytest.raises(RuntimeError, match="linear solver failed"):
        scalar(data, 3, petsc_options={"pc_type": "mg", "ksp_max_it": 2}).solve()


def test_replacing_lu_on_the_solver_object_still_solves():
    data = domains.disk(0.25)
    problem, x = scalar(data, 2), ufl.SpatialCoordinate(data.mesh)
    problem.solver.getPC().setType("gamg")
    problem.bcs[0].g.value = 2
    assert m.nodal_error(problem.solve(), 2 + (1 - dot(x, x)) / 4) < 1e-9


def test_the_command_line_counts_and_the_database_is_left_alone():
    database = PETSc.Options()
    database["t_ksp_type"] = "bcgs"
    try:
        before = database.getAll()
        assert kind(scalar(domains.disk(0.25), 2))[0] == "bcgs"
        assert (
            kind(scalar(domains.disk(0.25), 2, petsc_options={"ksp_type": "gmres"}))[0] == "gmres"
        )
        assert database.getAll() == before
    finally:
        del database["t_ksp_type"]


def test_a_large_singular_problem_is_not_taken_for_solved():
    with pytest.raises(RuntimeError, match="singular"):
        scalar(domains.disk(0.03), 3, dirichlet=False).solve()


@pytest.mark.parametrize(("dim", "shape"), [(2, None), (2, (2,)), (3, None), (3, (3,))])
def test_reference_tensors_give_the_matrix_of_ffcx(dim, shape):
    msh = domains.disk(0.25).mesh if dim == 2 else domains.ball(0.5).mesh
    V = fem.functionspace(msh, ("Lagrange", 3, shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    left = mesh.compute_midpoints(msh, dim, cells)[:, 0] < 0
    tagged = dx(1, subdomain_data=mesh.meshtags(msh, dim, cells, left.astype(np.int32)))
    p, beta = (
        m.interpolant(fem.functionspace(msh, ("DG", 0)), 2 + x[0]),
        m.constant(msh, [1, 2, 3][:dim]),
    )
    flux = m.stress(u) if shape else grad(u) + beta * u.dx(0)
    a = p * inner(flux, grad(v)) * dx + inner(dot(grad(u), beta), v) * dx
    a += ufl.CellDiameter(msh) * (inner(u, v) + inner(u, 2 * v.dx(1))) * tagged
    a += x[1] * inner(u, v) * dx(degree=7) + inner(u, v) * dx(degree=1)
    problem = m.problem(a, None, m.flat(msh))
    assert problem._A.forms[0, 0].prepared.rest is None
    expected = m.petsc.assemble_matrix(fem.form(a))
    expected.assemble()
    problem.assemble_matrix()
    ours = problem.assemble_matrix().copy()
    ours.axpy(-1.0, expected)
    assert ours.norm() < 1e-13 * expected.norm()


def test_interior_facet_terms_are_left_to_dolfinx():
    """Continuous interior penalty: the jumps vanish for the exact solution."""
    msh = domains.mapped_box(2, 6).mesh

    def penalty(u, v):
        return inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS

    data = pefem.MeshData(msh, None, None, {}, domains.mapped_box(2, 6))
    x = ufl.SpatialCoordinate(msh)
    assert m.nodal_error(scalar(data, 2, penalty).solve(), (1 - dot(x, x)) / 4) < 1e-11
