"""The default iteration for definite problems in H(curl) and H(div), against LU."""

from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem
from ufl import curl, div, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers import methods
from tests.support import families, iterating
from tests.support import manufactured as m

ITERATES = PETSc.Sys.hasExternalPackage("hypre") and not iterating.IS_COMPLEX
needs_hypre = pytest.mark.skipif(not ITERATES, reason="needs hypre and real scalars")
pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse", "ignore:Time stepping")


@pytest.fixture(autouse=True)
def too_large_for_lu(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)
    monkeypatch.setattr(methods.LU, "cost", lambda task, matrices: float("inf"))


class Posed:
    """``d* d u + c u = f`` on a ball with shuffled vertices, by the default solver and by LU."""

    def __init__(self, family, k, constrained="all", mass=1.0, h=0.4, d=None, **options):
        boundary = families.domain(3, h, shuffled=True)
        V = fem.functionspace(boundary.mesh, (family, k))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        d = d or (curl if "curl" in family else div)
        self.mass = m.constant(V.mesh, mass)
        a = (inner(d(u), d(v)) + self.mass * inner(u, v)) * dx
        f = fem.Function(V)
        f.interpolate(lambda x: x[[1, 2, 2]] ** 2 + 1)
        facets = families.constrained_facets(boundary, constrained)
        bcs = [pefem.dirichletbc(f, facets, V)] if constrained else []
        given = a, inner(f, v) * dx, boundary, bcs
        self.problem = m.problem(*given, petsc_options=options)
        self._direct = m.problem(*given, petsc_options=m.DIRECT)

    def solve(self):
        """Check the solution. Returns the preconditioner's type."""
        found, expected = self.problem.solve().x.array, self._direct.solve().x.array
        assert m.largest(found - expected) < 1e-8 * m.largest(expected)
        return self.problem.solver.getPC().getType()


@needs_hypre
@pytest.mark.quick
@pytest.mark.parametrize(
    ("family", "k", "constrained", "most"),
    [
        ("N1curl", 1, "all", 20),
        ("N1curl", 2, "half", 30),
        ("N2curl", 1, None, 25),
        ("RT", 2, "all", 40),
        ("BDM", 1, "half", 30),
    ],
)
def test_the_iteration_finds_the_solution_of_lu(family, k, constrained, most):
    posed = Posed(family, k, constrained)
    assert posed.solve() == "python"
    assert posed.problem.solver.getIterationNumber() <= most


@needs_hypre
def test_it_copes_with_wide_gaps_and_solves_the_transpose():
    posed = Posed("N1curl", 4, h=0.8)
    assert posed.solve() == "python"
    A, b = posed.problem.A, posed.problem.b
    x, y = A.createVecs()
    posed.problem.solver.solveTranspose(b, x)
    A.multTranspose(x, y)
    assert (y - b).norm() < 1e-7 * b.norm()


@needs_hypre
def test_it_follows_a_new_matrix_and_gives_way_to_lu_if_that_is_indefinite():
    posed = Posed("N1curl", 2)
    for mass, expected in (1.0, "python"), (1e4, "python"), (-300.0, "lu"):
        posed.mass.value = mass
        assert posed.solve() == expected


@pytest.mark.parametrize("change", [{"mass": -1.0}, {"d": grad}, {"mat_mumps_icntl_14": 100}])
def test_other_problems_and_options_get_lu_at_once(change, caplog):
    assert Posed("N1curl", 1, **change).solve() == "lu"
    assert not iterating.changes(caplog)


def test_lu_is_the_default_without_hypre(monkeypatch):
    class WithoutHypre:
        class Sys:
            hasExternalPackage = staticmethod(lambda name: False)

    monkeypatch.setattr(methods.suitability, "PETSc", WithoutHypre)
    assert Posed("N1curl", 1).solve() == "lu"
