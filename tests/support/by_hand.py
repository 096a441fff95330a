"""DOLFINx's usual sequences of free functions, for the tests of ours."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assign

import pefem_dolfinx as pefem
from pefem_dolfinx import petsc
from tests.support import manufactured as m


def parts(b):
    return b.getNestSubVecs() if b.getType() == "nest" else [b]


def add_ghosts(b):
    for part in parts(b):
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


def matrix(a, bcs=(), module=petsc, **options):
    A = module.assemble_matrix(a, bcs=list(bcs), **options)
    A.assemble()
    return A


def finish(b, a, bcs, x0=None, alpha=1.0, module=petsc):
    """All that comes after ``assemble_vector``."""
    if isinstance(a, list):
        by_block = fem.bcs_by_block(fem.extract_function_spaces(a, 1), bcs)
        module.apply_lifting(b, a, by_block, x0, alpha)
        add_ghosts(b)
        module.set_bc(b, by_block, x0, alpha)
    else:
        module.apply_lifting(b, [a], [bcs], None if x0 is None else [x0], alpha)
        add_ghosts(b)
        module.set_bc(b, bcs, x0, alpha)
    return b


def lu(A):
    """A KSP as a user makes it."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)
    return ksp


def solved(ksp, b, spaces):
    """The solution, in one space or in a list of them."""
    if not isinstance(spaces, list):
        uh = fem.Function(spaces)
        ksp.solve(b, uh.x.petsc_vec)
        uh.x.scatter_forward()
        return uh
    x = petsc.create_vector(spaces, "nest" if b.getType() == "nest" else "mpi")
    ksp.solve(b, x)
    functions = [fem.Function(V) for V in spaces]
    assign(x, functions)
    for uh in functions:
        uh.x.scatter_forward()
    return functions


def solve(a, L, boundary, bcs=(), kind=None, solver=petsc.create_solver, **options):
    """The vector comes first, since it must not need the matrix."""
    a, L = pefem.form([a, L], boundary=boundary, **options)
    b = finish(petsc.assemble_vector(L, kind=kind), a, list(bcs))
    return solved(solver(matrix(a, bcs, kind=kind)), b, fem.extract_function_spaces(L))


def difference(u, reference):
    """The largest difference of two functions, or of lists of them, over the size of each."""
    if isinstance(u, list):
        return max(map(difference, u, reference))
    comm, values = u.function_space.mesh.comm, reference.x.array
    return m.largest(np.abs(u.x.array - values), comm) / m.largest(np.abs(values), comm)
