"""An initial guess from earlier solutions: their combination with the smallest residual.

This is Fischer's projection, in the form that needs no symmetry. In a time loop it extrapolates to
high order, whatever the time-stepping scheme and the step sizes.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array

_MOST = 16  # the number of directions at which the basis restarts
_KEPT = 8  # the number of solutions kept at a restart
_CARRIED = 5  # the number of solutions kept when the matrix changes
_DEPENDENT = 1e-14

Product = Callable[[Array], Array]


class History:
    """A basis ``X`` of earlier solutions, chosen so that the products ``Y = A X`` are orthonormal.

    All methods are collective. Arrays contain owned entries, with one direction in each row.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._X: Array = np.zeros((0, 0))
        self._Y: Array = np.zeros((0, 0))
        self._count = 0
        self._solutions: list[Array] = []  # the latest ones, by their coefficients in X
        self._waiting: list[tuple[Array, Array]] = []  # a guess's coefficients, and its correction
        self._guess: Array = np.zeros(0)

    def forget_matrix(self) -> None:
        """Discard the basis because the matrix has changed, but keep the latest solutions."""
        X = self._X[: self._count]
        none = np.zeros(0)
        earlier = [c @ X[: len(c)] for c in self._solutions[-_CARRIED:]]
        earlier += [step + c @ X[: len(c)] if len(c) else step for c, step in self._waiting]
        self._waiting = [(none, x) for x in earlier[-_CARRIED:]]
        self._count = 0
        self._solutions = []

    def guess(self, product: Product, b: Array) -> Array | None:
        """Return a guess for ``A x = b``, or ``None`` if there are no earlier solutions.

        ``product`` computes the matrix-vector product with ``A``.
        """
        for coefficients, step in self._waiting:
            self._add(product, coefficients, step)
        self._waiting = []
        if self._count >= _MOST:
            self._restart()
        X = self._X[: self._count]
        Y = self._Y[: self._count]
        if not self._count:
            self._guess = np.zeros(0)
            return None
        self._guess = self._inner(Y, b)
        return self._guess @ X

    def note(self, step: Array, *, from_guess: bool) -> None:
        """Record a solution. With ``from_guess``, ``step`` is the solution minus the guess."""
        self._waiting.append((self._guess if from_guess else np.zeros(0), step))

    def _inner(self, rows: Array, v: Array) -> Array:
        return self._comm.allreduce((rows @ v.conj()).conj())

    def _add(self, product: Product, coefficients: Array, step: Array) -> None:
        """Add the solution ``coefficients @ X + step``, and extend the basis if that is needed."""
        if not len(self._X):  # pages that are not written yet take no memory
            self._X, self._Y = np.empty((2, _MOST, len(step)), dtype=step.dtype)
        X = self._X[: self._count]
        Y = self._Y[: self._count]
        A_step = product(step)
        before = self._norm(A_step)
        solution = np.zeros(self._count + 1, dtype=step.dtype)
        solution[: len(coefficients)] = coefficients
        for again in (True, False):  # Gram-Schmidt needs a second round if the first cancels much
            along = self._inner(Y, A_step)
            step = step - along @ X
            A_step = A_step - along @ Y
            solution[:-1] += along
            size = self._norm(A_step)
            if size > before / 2 or not again:
                break
            A_step = product(step)
        if size > _DEPENDENT * before:
            solution[-1] = size
            self._X[self._count] = step / size
            self._Y[self._count] = A_step / size
            self._count += 1
        self._solutions.append(solution[: self._count])
        del self._solutions[:-_KEPT]

    def _norm(self, v: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(np.vdot(v, v).real)))

    def _restart(self) -> None:
        """Shrink the basis to the span of the latest solutions."""
        padded = np.array([np.pad(c, (0, self._count - len(c))) for c in self._solutions])
        Q, R = np.linalg.qr(padded.T)
        count = Q.shape[1]
        self._X[:count] = Q.T @ self._X
        self._Y[:count] = Q.T @ self._Y
        self._count = count
        self._solutions = list(R.T)
