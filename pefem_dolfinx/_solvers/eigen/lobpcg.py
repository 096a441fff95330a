"""Knyazev's LOBPCG for a nonsymmetric pencil: the lowest eigenvalues without a factorisation.

It seeks the largest ``μ`` of ``M x = μ A x``, so the constrained rows give ``μ = 0``. Schur vectors
take the place of eigenvectors, so a complex pair needs no complex numbers. Vectors are the rows of
arrays ``(vectors, owned dofs)``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from ..._support.parallel import on_root

Map = Callable[[Array], Array]

# The block grows until its last eigenvalue and the last wanted one differ by this factor. Without
# such a spectral gap, convergence is very slow.
_GAP = 1.2
_FIRST_CHECK = 30
_MOST_STEPS = 200
_SAME = 1e-8


class Maps(NamedTuple):
    """Functions that apply ``A``, ``M`` and a preconditioner for ``A``. All are collective."""

    A: Map
    M: Map
    precondition: Map


class _Basis(NamedTuple):
    """Orthonormal vectors, and their products with ``A`` and ``M``."""

    V: Array
    AV: Array
    MV: Array


class Pairs(NamedTuple):
    """Eigenvalues ``λ = 1 / μ``, and their eigenvectors.

    With real scalars, the two vectors of a complex pair are the real and the imaginary part of its
    eigenvector.
    """

    values: Array
    vectors: Array


def lowest(comm: MPI.Comm, maps: Maps, owned: int, n: int, tolerance: float) -> Pairs | None:
    """Compute the ``n`` eigenpairs nearest to zero, or return ``None`` on a stall. Collective.

    Args:
        comm: The communicator.
        maps: The two matrices and the preconditioner.
        owned: The number of dofs that this rank owns.
        n: The number of eigenvalues wanted.
        tolerance: The relative error of the eigenvectors at which to stop, as estimated by the
            preconditioned residual.
    """

    def inner(a: Array, b: Array) -> Array:
        return comm.allreduce(a.conj() @ b.T)

    size = n + 2
    errors: list[Array] = []  # for each step, the error of each vector
    start = np.random.default_rng(comm.rank).normal(size=(size, owned)).astype(SCALAR)
    W = maps.precondition(maps.M(start))
    basis = _Basis(*np.zeros((3, 0, owned), dtype=SCALAR))
    before = 0
    for step in range(_MOST_STEPS):
        W = _orthonormal(inner, W, basis.V)
        basis = _Basis(*map(np.vstack, zip(basis, (W, maps.A(W), maps.M(W)), strict=True)))
        projected = inner(basis.V, basis.AV), inner(basis.V, basis.MV)
        if not np.isfinite(projected).all() or len(basis.V) < size:
            return None
        # One rank decides, so that round-off cannot make the ranks differ.
        T, Z, size = on_root(comm, partial(_ritz, *projected, n, size, before, grow=step > 3))
        basis = _Basis(*(Z.T @ part for part in basis))
        before = size
        X = basis.V[:size]
        mu = np.abs(scipy.linalg.eigvals(T))
        W = basis.MV[:size] - T.T @ basis.AV[:size]
        # Skip converged vectors, until all wanted ones have nearly converged.
        active = np.ones(size, dtype=bool)
        if errors and len(errors[-1]) == size and errors[-1][:n].max() > 10 * tolerance:
            active = errors[-1] > tolerance
        W = maps.precondition(W[active])
        W -= inner(X, W).T @ X
        errors.append(errors[-1].copy() if not active.all() else np.zeros(size))
        errors[-1][active] = _norms(comm, W) / np.sort(mu)[::-1][active]
        if active.all() and errors[-1][:n].max() <= tolerance:
            values, coefficients = on_root(comm, partial(_eigenpairs, T, n))
            return Pairs(values, coefficients.T @ X)
        if _stalls([error[:n].max() for error in errors], tolerance):
            break
    return None


def _eigenpairs(T: Array, n: int) -> tuple[Array, Array]:
    """Return the ``n`` lowest ``λ`` of the Schur form ``T``, and their eigenvectors as columns."""
    mu, vectors = scipy.linalg.eig(T)
    order = np.argsort(-np.abs(mu), kind="stable")[:n]
    values = 1 / mu[order]
    vectors = vectors[:, order]
    if SCALAR.kind != "c":
        vectors = np.where(values.imag > 0, vectors.imag, vectors.real)
    # The eigenvectors of a multiple eigenvalue may be nearly dependent, so orthonormalise them.
    ends = np.flatnonzero(np.abs(np.diff(values)) > _SAME * np.abs(values[1:])) + 1
    return values, np.hstack([np.linalg.qr(part)[0] for part in np.split(vectors, ends, axis=1)])


def _norms(comm: MPI.Comm, W: Array) -> Array:
    return np.sqrt(comm.allreduce(np.einsum("vi,vi->v", W.conj(), W).real))


def _stalls(errors: list[float], tolerance: float) -> bool:
    """Return whether the rate over the later half of the steps is too slow to converge in time."""
    steps = len(errors)
    if steps < _FIRST_CHECK:
        return False
    gained = np.log(min(errors[: steps // 2]) / min(errors)) / (steps / 2)
    return bool(np.log(min(errors) / tolerance) > 2 * gained * (_MOST_STEPS - steps))


def _orthonormal(inner: Callable[[Array, Array], Array], W: Array, V: Array) -> Array:
    """Return an orthonormal basis for the part of ``W`` that is orthogonal to ``V``."""
    for _ in range(2):
        W = W - inner(V, W).T @ V
        gram = inner(W, W)
        scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * gram * scale))
        kept = values > 1e-13
        W = (scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])).T @ W
    return W


def _ritz(
    A: Array, M: Array, n: int, size: int, before: int, grow: bool
) -> tuple[Array, Array, int]:
    """Solve the projected eigenproblem: the Rayleigh-Ritz step.

    Args:
        A: The stiffness matrix, projected on the basis.
        M: The mass matrix, projected on the basis.
        n: The number of eigenvalues wanted.
        size: The minimum size of the block.
        before: The size of the previous block, whose vectors come first in the basis.
        grow: Whether the block may grow until it extends past a spectral gap.

    Returns:
        The Schur form of the block; a matrix whose columns are the coefficients of the block's
        vectors, followed by those of its latest search directions; and the size of the block.
    """
    T, Z = _sorted_schur(np.linalg.solve(A, M))
    mu = np.sort(np.abs(scipy.linalg.eigvals(T)))[::-1]
    while grow and size < min(2 * n + 10, len(T)) and mu[size - 1] * _GAP > mu[n - 1]:
        size += 1
    if size < len(T) and T[size, size - 1] != 0:  # a complex pair stays together
        size += 1
    block = Z[:, :size]
    rest = Z[:, size:]
    moved = rest @ scipy.linalg.orth(rest[:before].conj().T, rcond=1e-14) if before else rest[:, :0]
    return T[:size, :size], np.hstack([block, moved]), size


def _sorted_schur(matrix: Array) -> tuple[Array, Array]:
    """Return the Schur form ``matrix Z = Z T``, sorted by decreasing magnitude of eigenvalue."""
    T, Z = scipy.linalg.schur(matrix)
    (move,) = scipy.linalg.get_lapack_funcs(("trexc",), (T,))
    first = 0
    while first < len(T):
        # A complex pair of a real matrix is a 2 × 2 block with equal diagonal entries.
        pairs = np.abs(T.diagonal(-1) * T.diagonal(1))
        squares = np.abs(T.diagonal()) ** 2 + np.pad(pairs, (0, 1)) + np.pad(pairs, (1, 0))
        T, Z, _ = move(T, Z, first + int(squares[first:].argmax()) + 1, first + 1)
        first += 2 if first + 1 < len(T) and T[first + 1, first] != 0 else 1
    return T, Z
