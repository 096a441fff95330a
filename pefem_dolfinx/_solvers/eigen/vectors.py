"""Sets of distributed vectors, stored as the rows of arrays ``(vectors, owned dofs)``."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..._kernels.build import SCALAR
from ..._support.arrays import Array


def inner(comm: MPI.Comm, tests: Array, vectors: Array) -> Array:
    """Return the inner products of two sets of vectors, ``(tests, vectors)``. Collective."""
    return comm.allreduce(tests.conj() @ vectors.T)


def orthonormal(comm: MPI.Comm, vectors: Array, dependent: float = 1e-7) -> Array:
    """Return an orthonormal basis of the vectors' span, by Gram-Schmidt. Collective.

    A vector is left out if the earlier ones cancel all but the fraction ``dependent`` of it.
    """
    basis = np.empty_like(vectors)
    count = 0
    for given in vectors:
        vector = given
        for _ in range(2):
            vector = vector - inner(comm, vector, basis[:count]).conj() @ basis[:count]
        squares = np.array([np.vdot(given, given), np.vdot(vector, vector)]).real
        before, after = np.sqrt(comm.allreduce(squares))
        if after > dependent * before:
            basis[count] = vector / after
            count += 1
    return basis[:count]


def random_vectors(A: PETSc.Mat, count: int, seed: int) -> Array:
    """Return random vectors for the columns of ``A``. They depend only on the seed and the rank."""
    generator = np.random.default_rng([seed, A.comm.rank])
    return generator.normal(size=(count, A.getLocalSize()[1])).astype(SCALAR)


def as_petsc(A: PETSc.Mat, vectors: Array) -> list[PETSc.Vec]:
    """Copy vectors into new PETSc vectors for the columns of ``A``. Collective."""
    copies = [A.createVecRight() for _ in vectors]
    for copy, vector in zip(copies, vectors, strict=True):
        copy.array_w[:] = vector
    return copies
