"""Joints that cannot be imposed are refused on every rank, with the remedy."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.iterating import IS_COMPLEX
from tests.support.jointed import joints, periodic
from tests.support.meshes import domains, periodic_cells


def solve(data, V, bcs, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    L = ufl.inner(fem.Function(V), v) * ufl.dx
    problem = manufactured.problem(a, L, data.boundary, bcs, **options)
    problem.solve()
    return problem


@pytest.mark.quick
def test_faces_that_are_not_meshed_alike():
    data = domains.meshed(periodic_cells.crossed(3, (0.4, 0.5, 0.5), 0.45, void=True), 0.3)
    V = periodic.space(data.mesh, "heat", 1)
    with pytest.raises(ValueError, match=r"do not match.*periodic="):
        pefem.periodicbc(data.faces(x=1), data.faces(x=0), V)


def test_faces_with_as_many_facets_that_do_not_match():
    msh = mesh.create_unit_square(domains.COMM, 3, 3)
    msh.geometry.x[:, 1] **= 1 + msh.geometry.x[:, 0]
    sides = [domains.facets_where(msh, lambda x, c=c: np.isclose(x[0], c)) for c in (1, 0)]
    with pytest.raises(ValueError, match="no translation or rotation"):
        pefem.periodicbc(*sides, periodic.space(msh, "heat", 1))


def test_invalid_arguments_of_periodicbc():
    cell = periodic.cell("ring", 2, 0.25)
    data, (one, other, _) = cell.data, cell.pairs[0]
    V = periodic.space(data.mesh, "elastic", 1)
    with pytest.raises(ValueError, match="both in facets and in source"):
        pefem.periodicbc(one, one | other, V)
    with pytest.raises(ValueError, match="not zero"):
        pefem.periodicbc(one, other, V, phase=0)
    with pytest.raises(TypeError, match="phase must be"):
        pefem.periodicbc(one, other, V, phase=[1, 1])
    if not IS_COMPLEX:
        with pytest.raises(ValueError, match="complex build"):
            pefem.periodicbc(one, other, V, phase=1j)
    with pytest.raises(NotImplementedError, match="continuous field"):
        pefem.periodicbc(one, other, fem.functionspace(data.mesh, ("DG", 1)))
    with pytest.raises(ValueError, match="cannot be turned"):
        pefem.periodicbc(one, other, fem.functionspace(data.mesh, ("P", 1, (3,))))
    with pytest.raises(ValueError, match="whole vector"):
        solve(data, V, [pefem.periodicbc(one, other, V.sub(0))])
    with pytest.raises(ValueError, match="subtract those"):
        solve(data, V, [*cell.conditions(V), pefem.dirichletbc(0.0, data.faces(), V.sub(1))])
    with pytest.raises(ValueError, match="each pair of sides once"):
        solve(data, V, [*cell.conditions(V), pefem.periodicbc(other, one, V)])
    with pytest.raises(ValueError, match="flux is no reaction"):
        solve(data, V, cell.conditions(V)).reaction(one, V=V)
    with pytest.raises(NotImplementedError, match="periodic faces"):
        solve(data, V, cell.conditions(V), kind="is")


def test_invalid_arguments_of_unbonded():
    whole = joints.uncut(2, 0.3)
    with pytest.raises(ValueError, match="Call split_regions first"):
        pefem.unbonded(whole.between(), periodic.space(whole.mesh, "heat", 1))
    data = joints.bodies(2, 0.3)
    V = periodic.space(data.mesh, "heat", 1)
    with pytest.raises(ValueError, match="Lagrange space of vectors"):
        pefem.unbonded(data.between(), V, sliding=True)
    with pytest.raises(ValueError, match="on the outer boundary"):
        solve(data, V, [pefem.unbonded(data.faces(), V)])
    with pytest.raises(ValueError, match="only one of them"):
        solve(data, V, [pefem.unbonded(data.between(), V), pefem.dirichletbc(0, data.between(), V)])


def test_the_symmetric_form_asks_whether_a_known_function_is_periodic():
    cell = periodic.cell("void", 2, 0.25, True)
    V = periodic.space(cell.data.mesh, "heat", 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx for w in (u, fem.Function(V)))
    with pytest.raises(ValueError, match="states="):
        manufactured.problem(a, L, cell.data.boundary, cell.conditions(V))
