"""The kernels against a second implementation: the Taylor sum, written in plain UFL."""

import ctypes
import os
import subprocess
import sys
from math import factorial
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dot, dx, grad, inner

from pefem_dolfinx._kernels import build
from tests.support import manufactured as m
from tests.support.meshes import domains


def taylor(f, d, degree):
    """``f(ξ + d)`` for a polynomial ``f``."""
    total, derivative = f, f
    for order in range(1, degree + 1):
        derivative = grad(derivative)
        term = derivative
        for _ in range(order):
            term = dot(term, d)
        total += term / factorial(order)
    return total


def setting(dim, k):
    data = domains.disk(0.4) if dim == 2 else domains.ball(0.7)
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    x = ufl.SpatialCoordinate(data.mesh)
    eta = x / ufl.sqrt(dot(x, x))
    return data, V, ufl.TrialFunction(V), ufl.TestFunction(V), x, eta, ufl.ds(degree=2 * k + 2)


def assembled(form):
    A = petsc.assemble_matrix(fem.form(form))
    A.assemble()
    return A


def difference(A, B):
    D = A.copy()
    D.axpy(-1.0, B)
    return D.norm()


@pytest.mark.quick
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 4), (3, 3)])
def test_neumann_term_is_the_taylor_form(dim, k):
    data, _, u, v, x, eta, ds = setting(dim, k)
    a, d, n_h = inner((2 + x[0]) * grad(u), grad(v)) * dx, eta - x, ufl.FacetNormal(data.mesh)
    tau = (2 + eta[0]) * dot(taylor(grad(u), d, k - 1), eta) - (2 + x[0]) * dot(grad(u), n_h)
    ours = m.problem(a, None, data.boundary, natural="pointwise").assemble_matrix()
    ours.axpy(-1.0, assembled(a))
    expected = assembled(inner(tau, v) * ds)
    assert difference(ours, expected) < 1e-11 * expected.norm()


@pytest.mark.parametrize(("dim", "k"), [(2, 2), (2, 4), (3, 3)])
def test_dirichlet_rows_are_the_taylor_form(dim, k):
    data, V, u, v, x, eta, ds = setting(dim, k)
    a, facets = inner(grad(u), grad(v)) * dx, domains.exterior(data.mesh)
    bcs = [m.pefem.dirichletbc(0.0, facets, V)]
    ours = m.problem(a, None, data.boundary, bcs).assemble_matrix()
    rows, interior = assembled(inner(taylor(u, eta - x, k), v) * ds), assembled(a)
    dofs = fem.locate_dofs_topological(V, dim - 1, facets)
    dofs = dofs[dofs < V.dofmap.index_map.size_local]
    theta = rows.createVecLeft()
    theta.array[dofs] = ours.getDiagonal().array[dofs] / rows.getDiagonal().array[dofs]
    size = (ours.getDiagonal().array[dofs] / interior.getDiagonal().array[dofs]).real
    assert ((size > 0.5) & (size < 2)).all(), "the rows are as large as those that they replace"
    rows.diagonalScale(L=theta)
    interior.zeroRowsLocal(dofs, diag=0.0)
    ours.axpy(-1.0, interior)
    assert difference(ours, rows) < 1e-11 * rows.norm()


BUILD = "from pefem_dolfinx._kernels import build; print(build.library()._name)"


def building(cache, **environment):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", BUILD], env=environment, text=True, **pipes)


@pytest.mark.serial
def test_jobs_that_start_together_share_one_build(tmp_path):
    paths = {job.communicate()[0].strip() for job in [building(tmp_path) for _ in range(3)]}
    assert paths == {str(path) for path in (tmp_path / "fenics").iterdir()}
    assert ctypes.CDLL(paths.pop()).pefem_facet
    cached = building(tmp_path, CC="no-such-compiler")
    cached.communicate()
    assert cached.returncode == 0


@pytest.mark.serial
def test_a_missing_compiler_is_named(tmp_path):
    assert (
        "no-such-compiler was not found"
        in building(tmp_path, CC="no-such-compiler").communicate()[1]
    )


@pytest.mark.serial
def test_a_damaged_library_is_rebuilt(tmp_path):
    """A stand-in for the compiler copies the real library, to save the time of compiling."""
    intact = Path(build.library()._name).read_bytes()
    compiler = tmp_path / "cc"
    compiler.write_text(
        f'#!/bin/sh\nwhile [ "$1" != -o ]; do shift; done\ncp "{build.library()._name}" "$2"\n'
    )
    compiler.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", str(compiler))
        path = build._built(tmp_path / "fenics")
        half = len(intact) // 2
        for damaged in b"", b"garbage" * 999, intact[:half] + bytes(len(intact) - half):
            path.write_bytes(damaged)
            assert build._built(path.parent).read_bytes() == intact
    path.write_bytes(intact[:half])  # loading this one would crash
    for job in [building(tmp_path, CC=str(compiler)) for _ in range(3)]:
        assert job.communicate()[0].strip() == str(path)
    assert path.read_bytes() == intact


def test_arguments_that_do_not_fit_a_c_function_are_refused():
    rows = np.array([0, 1], dtype=build.INDEX)
    counts = np.zeros((2, 1), dtype=np.int64)
    build.call("pefem_count_entries", 1, rows, rows, *counts)
    with pytest.raises(TypeError, match=r"array of int32 for `int64_t \*lower`"):
        build.call("pefem_count_entries", 1, rows, rows, *counts.astype(np.int32))
    with pytest.raises(TypeError, match="for `int64_t n`"):
        build.call("pefem_count_entries", counts[0], rows, rows, *counts)
    with pytest.raises(ValueError, match="not contiguous"):
        build.call("pefem_count_entries", 1, rows[::-1], rows, *counts)
    with pytest.raises(ValueError, match="longer"):
        build.call("pefem_count_entries", 1, rows, rows)


@pytest.mark.parametrize("dim", [2, 3])
def test_constant_moduli_in_blocks_equal_varying_ones_through_petsc(dim):
    """Only constant moduli share their quadrature, and only our matrices are filled by nodes."""
    data = setting(dim, 3)[0]
    V = fem.functionspace(data.mesh, ("Lagrange", 3, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    one = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 1)))
    one.x.array[:] = 1
    energy = inner(ufl.sym(grad(u)) + 2 * ufl.div(u) * ufl.Identity(dim), grad(v))
    ours = m.problem(energy * dx, None, data.boundary)
    stock = m.problem(one * energy * dx, None, data.boundary, kind="aij")
    expected = stock.assemble_matrix()
    assert difference(ours.assemble_matrix(), expected) < 1e-12 * expected.norm()
