"""Knyazev's LOBPCG, for the lowest pairs of a large Hermitian pencil.

The basis is kept orthonormal, after Hetmaniuk and Lehoucq. SLEPc's own LOBPCG breaks down on the
rigid modes of a free body, and tests the plain residual, which in a slender part is large long
after the pair is accurate. Here the test is on the preconditioned residual, which estimates the
error in energy. SLEPc takes only the last Rayleigh-Ritz step, so that the user's ``EPS`` has the
pairs. Vectors are the rows of arrays ``(vectors, owned dofs)``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from ..._assembly.matrix import Forms
from ..._assembly.without_walls import MatrixWithoutWalls
from ..._kernels.rows import products, without_zeros
from ..._support.arrays import Array
from ..._support.parallel import anywhere, on_root
from ..defaults import factor_package
from ..failures import explained
from .davidson import create_multigrid
from .eps import converged_pairs, deflation_space
from .pencil import Pairs, shifted
from .preconditioned import PreconditionedMethod
from .vectors import as_petsc, inner, random_vectors

Preconditioner: TypeAlias = Callable[[Array], Array]

_GUARDS = 3  # vectors beyond the wanted ones, which speed up the last of those; a quarter if more
_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors
_NEARLY_ZERO = 1e-3  # of the block's highest eigenvalue; a rigid mode's error is relative to this
_AT_ROUND_OFF = 1e-4  # the error that is enough for a pair whose value no longer improves
_ANY_RESIDUAL = 1e300
_DEFAULTS = {
    "eps_type": "lobpcg",
    "st_type": "precond",
    "st_ksp_type": "preonly",
    "st_pc_type": "none",
}


class Lobpcg(PreconditionedMethod):
    """An :class:`EigenMethod` for the lowest eigenvalues of one elliptic field, with the multigrid.

    A block of random vectors finds all copies of a multiple eigenvalue, so it needs no deflation.

    The tolerance is the relative error of the modes, in energy.
    """

    can_deflate = False

    def start(self, n: int) -> Pairs:
        """Iterate, and pass the result through the problem's own ``EPS``."""
        shared = self._shared
        eps = shared.eps
        A = self._pencil.A
        count = shared.count(n, self.spare)
        with explained("The eigensolver"):
            sizes = count, PETSc.DETERMINE
            operators = A, self._pencil.M
            shared.configure(operators, _DEFAULTS, self._wanted, 0.0, sizes, hermitian=True)
            eps.setLOBPCGBlockSize(count)
            eps.setUp()
            if len(left_out := deflation_space(eps)):
                eps.setDeflationSpace(as_petsc(A, left_out))
                raise RuntimeError("The eigensolver's block iteration takes no deflation space.")
            eps.setInitialSpace(as_petsc(A, self._iterate(self._preconditioner(), count)))
            eps.setConvergenceTest(eps.Conv.ABS)
            eps.setTolerances(_ANY_RESIDUAL)
            try:
                with shared.options.applied():
                    eps.solve()
            finally:
                eps.setConvergenceTest(eps.Conv.REL)
                eps.setTolerances(self.tolerance)
        return converged_pairs(eps)

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Return no pairs. The search never asks, since the method cannot deflate."""
        return Pairs(np.empty(0), basis[:0])

    def _preconditioner(self) -> Preconditioner:
        """Set up an approximation of ``(A − shift M)⁻¹``."""
        pencil = self._pencil
        K = shifted(pencil.A, pencil.M, self.shift)
        return partial(_one_by_one, create_multigrid(pencil, K, self._shared.options.prefix))

    def _iterate(self, inverse: Preconditioner, count: int) -> Array:
        """Return the lowest ``count`` eigenvectors, or raise ``RuntimeError`` if that stalls."""
        pencil = self._pencil
        comm = pencil.system.comm
        M = without_zeros(pencil.M)
        is_free = ~pencil.system.replaced()  # the other dofs have no mass, and stay zero
        size = count + max(_GUARDS, count // 4)
        steps = inverse(products(M, random_vectors(M, size, seed=0)))
        # The vectors, and their products with A and with M: (3, vectors, owned dofs). The first
        # ``size`` are the Ritz vectors, and the others the directions of the previous step.
        basis = np.empty((3, 0, len(is_free)), steps.dtype)
        active = np.arange(size)
        values = np.full(size, np.inf)
        for _ in range(int(self._patience) + 2):
            new, inertia = _orthonormal(comm, M, steps * is_free, basis)
            basis = np.concatenate([basis, [new, products(pencil.A, new), inertia]], axis=1)
            stiffness, mass = (inner(comm, basis[0], images) for images in basis[1:])
            step = partial(_rayleigh_ritz, stiffness, mass, self.shift.real, size, active)
            if (found := on_root(comm, step)) is None:
                raise RuntimeError("The eigensolver's block iteration has broken down.")
            # Ritz values only fall, so one that has not is at the round-off of the matrices.
            is_settled = found[0] >= values
            values, combinations = found
            limits = np.where(is_settled, max(self.tolerance, _AT_ROUND_OFF), self.tolerance) ** 2
            limits *= np.maximum(np.abs(values), _NEARLY_ZERO * abs(values[-1]))
            basis = combinations.T @ basis

            # A pair that has converged rests, until all have. Then all are tested again.
            while True:
                residuals = basis[1, active] - values[active, None] * basis[2, active]
                steps = inverse(residuals)
                energies = np.abs(comm.allreduce(np.einsum("vi,vi->v", residuals.conj(), steps)))
                is_open = ~(energies <= limits[active]) | (active >= count)
                if (active[is_open] < count).any():
                    break
                if len(active) == size:
                    return basis[0, :count]
                active = np.arange(size)
            active = active[is_open]
            steps = steps[is_open]
        raise RuntimeError("The eigensolver's block iteration has stalled.")


class LobpcgWithoutWalls(Lobpcg):
    """The same with the factors of the stiffness matrix without walls, which suit a thin part.

    Args:
        stiffness: The stiffness form.
        arguments: Those of :class:`Lobpcg`.
    """

    name = "the preconditioner without walls"

    def __init__(self, stiffness: Forms, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._stiffness = stiffness

    def _preconditioner(self) -> Preconditioner:
        pencil = self._pencil
        A = MatrixWithoutWalls(pencil.system, self._stiffness).assemble(like=pencil.A)
        pc = PETSc.PC().create(A.comm)
        pc.setOptionsPrefix(f"{self._shared.options.prefix}modes_")
        pc.setOperators(shifted(A, pencil.M, self.shift))
        A.destroy()
        factor_package(pc, pencil.symmetry.symmetric)
        pc.setUp()
        if anywhere(pencil.system.comm, pc.getFailedReason()):
            raise RuntimeError("The eigensolver cannot factorise the matrix without walls.")
        return partial(_all_at_once, pc)


def _one_by_one(pc: PETSc.PC, loads: Array) -> Array:
    """Apply a preconditioner to each vector. Collective."""
    x, b = pc.getOperators()[0].createVecs()
    results = np.empty_like(loads)
    for load, result in zip(loads, results, strict=True):
        with b as values:
            values[:] = load
        pc.apply(b, x)
        result[:] = x.array_r
    return results


def _all_at_once(pc: PETSc.PC, loads: Array) -> Array:
    """Solve for all vectors in one pass over the factors, which bounds the time. Collective."""
    sizes = pc.getOperators()[0].getSizes()[0], (PETSc.DECIDE, len(loads))
    B, X = (PETSc.Mat().createDense(sizes, comm=pc.comm).setUp() for _ in range(2))
    B.getDenseArray()[:] = loads.T
    B.assemble()
    X.assemble()
    pc.matApply(B, X)
    results = X.getDenseArray().T.copy()
    B.destroy()
    X.destroy()
    return results


def _orthonormal(comm: MPI.Comm, M: PETSc.Mat, vectors: Array, basis: Array) -> tuple[Array, Array]:
    """Return ``M``-orthonormal vectors that extend a basis by these, and their products with ``M``.

    ``basis`` is as in :meth:`Lobpcg._iterate`. Collective.
    """
    for _ in range(2):
        vectors = vectors - inner(comm, basis[2], vectors).T @ basis[0]
        inertia = products(M, vectors)
        combinations = on_root(comm, partial(_independent, inner(comm, vectors, inertia)))
        vectors = combinations.T @ vectors
    return vectors, combinations.T @ inertia


def _independent(gram: Array) -> Array:
    """Return, as columns, orthonormal combinations of the vectors that have this Gram matrix."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    scales = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    weights, directions = np.linalg.eigh(np.nan_to_num(scales[:, None] * gram * scales))
    kept = weights > _DEPENDENT
    return scales[:, None] * directions[:, kept] / np.sqrt(weights[kept])


def _rayleigh_ritz(
    A: Array, M: Array, shift: float, size: int, active: Array
) -> tuple[Array, Array] | None:
    """Solve the projected problem, or return ``None`` unless ``A − shift M`` is definite.

    Returns:
        The lowest ``size`` values, and orthonormal combinations of the basis as columns. Those are
        the Ritz vectors, and then the directions in which the ``active`` ones have moved.
    """
    if len(A) < size:
        return None
    try:  # the lowest values keep their digits if they are the largest of the inverse problem
        inverses, vectors = scipy.linalg.eigh(M, A - shift * M)
    except (np.linalg.LinAlgError, ValueError):
        return None
    inverses = inverses[::-1][:size]
    ritz = vectors[:, ::-1][:, :size] / np.sqrt(inverses)
    moves = ritz[:, active]
    moves[:size] = 0
    for _ in range(2):
        moves = moves - ritz @ (ritz.conj().T @ M @ moves)
        moves = moves @ _independent(moves.conj().T @ M @ moves)
    return shift + 1 / inverses, np.hstack([ritz, moves])
