"""``sweep.c``: symmetric Gauss-Seidel on a rank's own rows and columns."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from .._support.arrays import Array
from .build import SCALAR, call
from .rows import Csr, own_columns

_SINGLE = np.complex64 if SCALAR.kind == "c" else np.float32
_NULL = 0


class _Triangle(NamedTuple):
    """``L`` or ``U``, as the kernels take it."""

    nodes: int
    bs: int
    coupled: int
    rising: int
    starts: Array
    columns: Array
    values: Array

    def add(self, c: Array, sign: int, x: Array, y: Array) -> None:
        """``y = c + sign · T x``."""
        call("pefem_pass", *self, sign, c, x, y)

    def solve(self, c: Array, x: Array) -> None:
        """``(I + T) x = c``."""
        self.add(c, -1, x, x)


class GaussSeidelSweep:
    """A copy of a matrix as ``D (L + I + U)``. Arrays hold the owned entries. Not collective.

    Args:
        A: The matrix.
        bs: The number of components, which are solved for together if there are up to three.
        at: The rows and columns to take, node by node. No method touches the others.
        damping: For each row, how much larger in size its diagonal entry is taken to be.
    """

    def __init__(
        self, A: PETSc.Mat, bs: int = 1, at: Array | None = None, damping: Array | None = None
    ) -> None:
        csr = own_columns(A)
        bs = bs if bs <= 3 else 1
        self._at = np.s_[:] if at is None else at
        self._index = _NULL if at is None else at.astype(np.int32)
        n = (len(csr[0]) - 1 if at is None else len(at)) // bs
        self._D, self._inverse = diagonals = np.empty((2, n, bs, bs), dtype=SCALAR)
        if bs == 1 and at is None and damping is None:
            self._L, self._U = _by_entries(csr, diagonals)
        else:
            self._L, self._U = _by_blocks(csr, self._at, damping, diagonals)
        # Work vectors, each followed by one more number for the kernel to read.
        self._c, self._t, self._x = np.zeros((3, n * bs + 1), dtype=SCALAR)[:, :-1]

    def solve(self, b: Array, x: Array) -> None:
        """One sweep from a guess of zero."""
        self._divide(b)
        self._L.solve(self._c, self._t)
        self._U.solve(self._t, self._x)
        x[self._at] = self._x

    def product(self, y: Array) -> None:
        """``y = A x`` for the result of the last sweep, at a quarter of the usual cost."""
        self._L.add(self._t, 1, self._x, self._c)  # t is (I + U) x
        call("pefem_scale", *self._L[:2], self._D, _NULL, self._c, self._index, y)

    def improve(self, b: Array, x: Array) -> None:
        """One sweep from the guess ``x``."""
        c = self._c
        t = self._t
        upper = self._x
        self._divide(b)
        t[:] = x[self._at]
        self._U.add(c, -1, t, upper)  # c − U x
        self._L.solve(upper, t)
        t += c
        t -= upper  # c − L t
        self._U.solve(t, self._x)
        x[self._at] = self._x

    def solve_transposed(self, b: Array, x: Array) -> None:
        """The exact transpose of :meth:`solve`."""
        self._t[:] = b[self._at]
        for triangle in (self._U, self._L):
            call("pefem_solve_transposed", *triangle, self._t)
        inverse = np.ascontiguousarray(self._inverse.transpose(0, 2, 1))
        call("pefem_scale", *self._L[:2], inverse, _NULL, self._t, self._index, x)

    def _divide(self, b: Array) -> None:
        """``c = D⁻¹ b``."""
        call("pefem_scale", *self._L[:2], self._inverse, self._index, b, _NULL, self._c)


def _by_entries(csr: Csr, diagonals: Array) -> list[_Triangle]:
    """``L`` and ``U`` of a whole matrix. ``D`` and its inverse go into ``diagonals``."""
    n = diagonals.shape[1]
    counts = np.zeros((2, n + 1), dtype=np.int64)
    call("pefem_count_entries", n, *csr[:2], *counts[:, 1:])
    L, U = (_triangle(n, 1, 0, rising, counts[1 - rising]) for rising in (1, 0))
    call("pefem_split_entries", n, *csr, *L[-3:], *U[-3:], *diagonals)
    return [L, U]


def _by_blocks(
    csr: Csr, at: Array | slice, damping: Array | None, diagonals: Array
) -> list[_Triangle]:
    """The same for blocks, and for some of the rows and columns."""
    n, bs = diagonals.shape[1:3]
    rows = len(csr[0]) - 1
    taken = np.arange(rows, dtype=np.int32)[at]
    place = np.full(rows, -1, dtype=np.int32)
    place[taken] = (4 * np.arange(n, dtype=np.int32)[:, None] + np.arange(bs)).ravel()
    counts = np.zeros((2, n + 1), dtype=np.int64)
    coupled = np.zeros(1, dtype=np.int64)
    matrix = (taken, place, *csr)
    unseen = np.full(n, -1, dtype=np.int32)
    call("pefem_count_blocks", n, bs, *matrix, unseen.copy(), *counts[:, 1:], coupled)

    shape = (n, bs, int(coupled[0]))
    longest = int(counts.sum(0).max()) + 1
    L, U = (_triangle(*shape, rising, counts[1 - rising]) for rising in (1, 0))
    room = unseen, np.empty(longest, dtype=np.int32), np.empty((longest, bs, bs), dtype=SCALAR)
    damped = _NULL if damping is None else damping
    call("pefem_split", *shape, *matrix, damped, *L[-3:], *U[-3:], *diagonals, *room)
    return [L, U]


def _triangle(n: int, bs: int, coupled: int, rising: int, counts: Array) -> _Triangle:
    """Room for blocks, whose number in each row follows a zero in ``counts``."""
    starts = np.cumsum(counts)
    values = np.zeros(starts[-1] * bs ** (1 + coupled) + 1, dtype=_SINGLE)
    return _Triangle(n, bs, coupled, rising, starts, np.empty(starts[-1], np.int32), values)


class GaussSeidel:
    """One sweep as a preconditioner. PETSc calls the methods by these names."""

    sweep: GaussSeidelSweep

    def setUp(self, pc: PETSc.PC) -> None:
        """Get ready for the matrix of a preconditioner."""
        self.sweep = GaussSeidelSweep(pc.getOperators()[1])

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            self.sweep.solve(source, target)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The exact transpose of :meth:`apply`."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            self.sweep.solve_transposed(source, target)
