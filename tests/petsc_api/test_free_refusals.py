"""A sequence of free functions that cannot be right gets an error with the remedy, on all ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as upstream
from ufl import ds, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import by_hand
from tests.support import manufactured as m
from tests.support.by_hand import finish, matrix
from tests.support.free_problems import CONDITIONS, compiled, flow, setup
from tests.support.meshes import domains


@pytest.fixture
def s():
    s = setup("disk", 2, vector=True)
    s.bcs, (s.ours, s.load) = CONDITIONS["touching"](s), compiled(s, s.a, s.L)
    s.b = petsc.assemble_vector(s.load)
    return s


def product_with_a_bare_matrix(s):
    """Crank-Nicolson's explicit half lacks the term of the slip wall."""
    matrix(s.ours).mult(m.interpolant(s.V, s.g).x.petsc_vec, s.b)
    finish(s.b, s.ours, CONDITIONS["slip"](s))


def stale_load(s):
    factor = m.interpolant(s.V, s.g)
    (load,) = compiled(s, inner(factor, s.v) * ds)
    b = petsc.assemble_vector(load)
    factor.x.array[:] **= 2
    finish(b, s.ours, CONDITIONS["slip"](s))


def values_lifted_and_dropped(s):
    petsc.apply_lifting(s.b, [s.ours], [s.bcs])
    petsc.set_bc(s.b, s.bcs, alpha=0)


def neighbour_of_dolfinx_left_out(s):
    """Its dofs at the junction would get our integrals."""
    junction = fem.locate_dofs_geometrical(s.V, lambda x: x[0] < -0.999)
    matrix(s.ours, [fem.dirichletbc(m.constant(s.msh, [0, 0]), junction, s.V), *s.bcs])
    finish(s.b, s.ours, s.bcs)


def assembled_into_a_coefficient(s):
    w = fem.Function(s.V)
    petsc.assemble_vector(w.x.petsc_vec, compiled(s, inner(w + s.g, s.v) * ds)[0])
    petsc.set_bc(w.x.petsc_vec, s.bcs)


def two_boundaries(s):
    polygon = pefem.form(s.a, boundary=m.flat(s.msh))
    matrices = [matrix(a, s.bcs) for a in (s.ours, polygon)]
    petsc.set_bc(matrices[0].createVecLeft(), s.bcs)


def load_copied_into_a_function(s):
    petsc.apply_lifting(s.b, [s.ours], [s.bcs])
    b = fem.Function(s.V)
    s.b.copy(b.x.petsc_vec)
    petsc.set_bc(b.x.petsc_vec, s.bcs)


def on_a_new_space(s, with_load):
    V = s.V.clone()
    forms = compiled(s, inner(s.g, ufl.TestFunction(V)) * ds) if with_load else ()
    petsc.set_bc(petsc.create_vector(V), [pefem.dirichletbc(1.0, s.left, V)])
    return forms


def flat_list_for_blocks(_):
    s = flow("ball", mixed=False)
    petsc.set_bc(petsc.assemble_vector(pefem.form(s.L, boundary=s.boundary)), s.bcs)


def constrained_block_is_none(_):
    s = flow("ball", mixed=False)
    matrix(pefem.form(s.a, boundary=s.boundary), [pefem.dirichletbc(0.0, s.left, s.spaces[1])])


def other_space(s):
    return fem.functionspace(s.msh, ("Lagrange", 1))


OURS, THEIRS = "from pefem_dolfinx.petsc", "functions of pefem_dolfinx.petsc"
CASES = [
    (OURS, lambda s: upstream.assemble_matrix(fem.form(s.a), bcs=s.bcs)),
    (OURS, lambda s: upstream.apply_lifting(s.b, [fem.form(s.a)], [s.bcs])),
    (OURS, lambda s: fem.assemble_matrix(fem.form(s.a), bcs=s.bcs)),
    (
        "those of pefem_dolfinx",
        lambda s: upstream.LinearProblem(s.a, s.L, bcs=s.bcs, petsc_options_prefix="p_").solve(),
    ),
    ("pefem_dolfinx.petsc.set_bc", lambda s: upstream.set_bc(s.b, s.bcs)),
    ("pefem_dolfinx.petsc.set_bc", lambda s: s.bcs[0].set(s.b.array)),
    ("locate_dofs_topological", lambda s: s.bcs[0].dof_indices()),
    (THEIRS, lambda s: upstream.assemble_vector(s.load)),
    (THEIRS, lambda s: upstream.create_matrix(s.ours)),
    (THEIRS, lambda s: fem.assemble_scalar(compiled(s, s.x[0] * ds)[0])),
    ("in place of fem.form", lambda s: matrix(fem.form(s.a), s.bcs)),
    ("in place of fem.form", lambda s: petsc.apply_lifting(s.b, [fem.form(s.a)], [s.bcs])),
    ("Compile all of them", lambda s: petsc.assemble_vector([s.load, fem.form(s.L)])),
    ("Compile it with", lambda s: petsc.assemble_matrix(s.a)),
    ("without fem.form", lambda s: compiled(s, fem.form(s.a))),
    ("needs a measure", lambda s: compiled(s, s.x[0])),
    ("without fem.form", lambda s: m.problem(fem.form(s.a), s.L, s.boundary)),
    ("dtype must be", lambda s: pefem.form(s.a, np.float32, boundary=s.boundary)),
    ("another mesh", lambda s: pefem.form(s.a, boundary=domains.disk(0.5).boundary)),
    ("with 2 arguments", lambda s: petsc.assemble_matrix(s.load)),
    ("Leave those arguments out", lambda s: petsc.assemble_vector(s.load, np.zeros(0))),
    ("a list of lists", lambda s: petsc.apply_lifting(s.b, [s.ours], s.bcs)),
    (
        "size of its space",
        lambda s: petsc.assemble_vector(petsc.create_vector(other_space(s)), s.load),
    ),
    (
        "does not fit these forms",
        lambda s: petsc.assemble_matrix(
            matrix(
                compiled(
                    s,
                    ufl.inner(*(f(other_space(s)) for f in (ufl.TrialFunction, ufl.TestFunction)))
                    * ds,
                )[0]
            ),
            s.ours,
        ),
    ),
    (
        "same boundary and natural",
        lambda s: finish(s.b, pefem.form(s.a, boundary=s.boundary, natural="pointwise"), s.bcs),
    ),
    (
        'Use natural="conservative"',
        lambda s: pefem.form(
            inner(grad(s.u), grad(s.v)) * ds, boundary=s.boundary, natural="pointwise"
        ),
    ),
    ("cannot tell which forms", product_with_a_bare_matrix),
    ("cannot tell which forms", stale_load),
    ("alpha=0 drops them", values_lifted_and_dropped),
    ("shares dofs", neighbour_of_dolfinx_left_out),
    ("a solution or a right-hand side", load_copied_into_a_function),
    ("a solution or a right-hand side", assembled_into_a_coefficient),
    ("several boundaries", two_boundaries),
    ("learns the true boundary", lambda s: on_a_new_space(s, False)),
    ("no bilinear form", lambda s: on_a_new_space(s, True)),
    ("one for each block", flat_list_for_blocks),
    ("ZeroBaseForm", constrained_block_is_none),
    ("make a PETSc.KSP", lambda s: petsc.create_solver(matrix(fem.form(s.a)))),
    ("tangentialbc needs", lambda s: pefem.tangentialbc(0.0, s.left, s.V.sub(0))),
]


@pytest.mark.quick
@pytest.mark.parametrize("message, case", CASES)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_refused(s, message, case):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        case(s)


def test_the_solver_of_a_problem_takes_no_vector_from_set_bc(s):
    problem = m.problem(s.a, s.L, s.boundary, s.bcs)
    problem.solve()
    with pytest.raises(ValueError, match="in its own way"):
        problem.solver.solve(finish(s.b, s.ours, s.bcs), problem.x)


@pytest.mark.skipif(domains.COMM.size == 1, reason="needs two ranks")
def test_a_condition_on_one_rank_alone(s):
    pin = fem.dirichletbc(m.constant(s.msh, [0, 0]), np.zeros(1, dtype=np.int32), s.V)
    bcs = [pin] * (domains.COMM.rank == 0)
    for call in (lambda: matrix(s.ours, bcs), lambda: m.problem(s.a, s.L, s.boundary, bcs)):
        with pytest.raises(ValueError, match="on every rank"):
            call()


def test_a_linear_form_that_was_not_converted_warns(s):
    with pytest.warns(pefem.AccuracyWarning, match="form of DOLFINx"):
        finish(petsc.assemble_vector(fem.form(s.L)), s.ours, s.bcs[:1])
    finish(petsc.assemble_vector(fem.form(s.L)), s.ours, s.bcs)  # no term reaches a free row


def test_slip_rows_that_would_lose_their_digits_warn(s):
    bcs = CONDITIONS["slip"](s)
    by_hand.solve(s.a, s.L, s.boundary, bcs)
    with pytest.warns(pefem.AccuracyWarning, match="scaled for an earlier matrix"):
        matrix(compiled(s, m.constant(s.msh, 2e11) * s.a)[0], bcs)
