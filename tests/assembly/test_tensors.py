"""Cell matrices and vectors from reference tensors, against those of FFCx."""

from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.iterating import SEEDS, noise


@cache
def coupled_fields(dim, kind):
    """A problem whose coefficients vary in the cells, those coefficients, and FFCx's form."""
    msh = iterating.round_domain(dim, 0.5).mesh
    cell, x = msh.basix_cell(), ufl.SpatialCoordinate(msh)
    elements = [
        basix.ufl.element("P", cell, 4 - dim, shape=(dim,)),
        basix.ufl.element("DG", cell, 1),
    ]
    if kind == "mixed":
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    else:
        W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, element) for element in elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    w, k = (fem.Function(fem.functionspace(msh, e)) for e in [("P", 2, (dim,)), ("DG", 0)])
    a = (k * inner(m.stress(u), grad(v)) + inner(grad(u) * w + grad(w) * u, v)) * dx
    a += (ufl.sin(x[0] + w[1]) * inner(p, div(v)) + inner(dot(w, u), q.dx(0))) * dx(degree=5)
    a += div(w) * inner(p, q) * dx(degree=1)
    if kind == "mixed":
        return m.problem(a, None, m.flat(msh)), (w, k), fem.form(a)
    a = ufl.extract_blocks(a)
    return m.problem(a, [None, None], m.flat(msh), kind=kind), (w, k), fem.form(a)


@pytest.mark.parametrize(("dim", "kind"), [(2, "mixed"), (2, "mpi"), (3, "mixed")])
@settings(max_examples=5)
@given(seed=SEEDS, sizes=st.tuples(*[st.sampled_from([1, 1e-3, 0])] * 2))
def test_reference_tensors_of_several_fields_give_the_matrix_of_ffcx(dim, kind, seed, sizes):
    problem, coefficients, form = coupled_fields(dim, kind)
    assert all(block.prepared.rest is None for block in problem._A.forms.values())
    for f, size in zip(coefficients, sizes, strict=True):
        f.x.array[:] = size * noise(np.random.default_rng(seed), len(f.x.array))
        f.x.scatter_forward()
    expected = m.petsc.assemble_matrix(form)
    expected.assemble()
    ours = problem.assemble_matrix().copy()
    ours.axpy(-1.0, expected)
    assert ours.norm() < 1e-13 * expected.norm()


@cache
def loads(dim, metadata=()):
    """A load on two fields in our form and in FFCx's, and its coefficients."""
    msh = iterating.round_domain(dim, 0.5).mesh
    cell, x = msh.basix_cell(), ufl.SpatialCoordinate(msh)
    elements = [basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("DG", cell, 1)]
    v, q = ufl.TestFunctions(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    w, k = (fem.Function(fem.functionspace(msh, e)) for e in [("P", 2, (dim,)), ("DG", 0)])
    left = mesh.locate_entities(msh, dim, lambda x: x[0] < 0.2)
    part = dx(subdomain_id=1, subdomain_data=mesh.meshtags(msh, dim, left, 1), degree=3)
    L = (k * inner(m.stress(w), grad(v)) + inner(x[0] + 1, q)) * dx(metadata=dict(metadata))
    L += (inner(ufl.sin(x[0] + w[1]), div(v)) + inner(2, v[0]) + inner(w, grad(q))) * part
    return pefem.form(L, boundary=m.flat(msh)), fem.form(L), (w, k)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("dim", "metadata"), [(2, ()), (3, ()), (2, (("quadrature_rule", "Gauss-Jacobi"),))]
)
@settings(max_examples=5)
@given(seed=SEEDS, sizes=st.tuples(*[st.sampled_from([1, 1e-3, 0])] * 2))
def test_reference_tensors_give_the_vector_of_ffcx(dim, metadata, seed, sizes):
    form, theirs, coefficients = loads(dim, metadata)
    for f, size in zip(coefficients, sizes, strict=True):
        f.x.array[:] = size * noise(np.random.default_rng(seed), len(f.x.array))
        f.x.scatter_forward()
    expected = fem.assemble_vector(theirs)
    expected.scatter_reverse(la.InsertMode.add)
    ours = pefem.petsc.assemble_vector(form)
    ours.ghostUpdate(addv=True, mode=True)
    error = ours.array - expected.array[: ours.getLocalSize()]
    assert m.largest(error) < 1e-13 * m.largest(ours.array)
