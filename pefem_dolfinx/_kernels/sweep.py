"""The wrapper of ``sweep.c``: symmetric Gauss-Seidel on each rank's diagonal block."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from .._support.arrays import Array
from .build import SCALAR, SINGLE, call
from .rows import Csr, diagonal_block

_NULL = 0


class _Triangle(NamedTuple):
    """The strictly triangular factor ``T``, which is ``L`` or ``U``, as the kernels take it.

    Attributes:
        nodes: The number of block rows.
        bs: The block size.
        coupled: 1 if whole blocks are stored, and 0 if only their diagonals are.
        rising: 1 for ``L``, whose rows are visited in increasing order, and 0 for ``U``.
        starts: The offset of each block row.
        columns: The first scalar column of each block.
        values: The entries, in single precision.
    """

    nodes: int
    bs: int
    coupled: int
    rising: int
    starts: Array
    columns: Array
    values: Array

    def add(self, c: Array, sign: int, x: Array, y: Array) -> None:
        """Compute ``y = c + sign · T x``."""
        call("pefem_pass", *self, sign, c, x, y)

    def solve(self, c: Array, x: Array) -> None:
        """Solve ``(I + T) x = c``."""
        self.add(c, -1, x, x)


class GaussSeidelSweep:
    """A copy of a matrix in the form ``D (L + I + U)``, for sweeps. Not collective.

    The vectors that the methods take are arrays of the owned entries.

    Args:
        A: The matrix.
        bs: The number of components of a node. Up to three are solved for together as a block.
        at: The rows and columns to use, ordered node by node. No method touches the others.
        damping: For each row, an amount to add to the magnitude of its diagonal entry.
    """

    def __init__(
        self, A: PETSc.Mat, bs: int = 1, at: Array | None = None, damping: Array | None = None
    ) -> None:
        csr = diagonal_block(A)
        bs = bs if bs <= 3 else 1
        self._at = np.s_[:] if at is None else at
        self._index = _NULL if at is None else at.astype(np.int32)
        n = (len(csr[0]) - 1 if at is None else len(at)) // bs
        self._D, self._inverse = diagonals = np.empty((2, n, bs, bs), dtype=SCALAR)
        if bs == 1 and at is None and damping is None:
            self._L, self._U = _by_entries(csr, diagonals)
        else:
            self._L, self._U = _by_blocks(csr, self._at, damping, diagonals)
        # Work vectors. Each is padded by one entry, which the kernel may read.
        self._c, self._t, self._x = np.zeros((3, n * bs + 1), dtype=SCALAR)[:, :-1]

    def solve(self, b: Array, x: Array) -> None:
        """Apply one symmetric sweep to ``A x = b``, starting from zero."""
        self._divide(b)
        self._L.solve(self._c, self._t)
        self._U.solve(self._t, self._x)
        x[self._at] = self._x

    def product(self, y: Array) -> None:
        """Compute ``y = A x`` for the result ``x`` of the last sweep, at a quarter of the cost."""
        self._L.add(self._t, 1, self._x, self._c)  # t is (I + U) x
        call("pefem_scale", *self._L[:2], self._D, _NULL, self._c, self._index, y)

    def improve(self, b: Array, x: Array) -> None:
        """Apply one symmetric sweep to ``A x = b``, starting from the given ``x``."""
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
        """Apply the exact transpose of :meth:`solve`."""
        self._t[:] = b[self._at]
        for triangle in (self._U, self._L):
            call("pefem_solve_transposed", *triangle, self._t)
        inverse = np.ascontiguousarray(self._inverse.transpose(0, 2, 1))
        call("pefem_scale", *self._L[:2], inverse, _NULL, self._t, self._index, x)

    def _divide(self, b: Array) -> None:
        """Compute ``D⁻¹ b`` into the work vector ``c``."""
        call("pefem_scale", *self._L[:2], self._inverse, self._index, b, _NULL, self._c)


def _by_entries(csr: Csr, diagonals: Array) -> list[_Triangle]:
    """Return ``L`` and ``U`` of a whole scalar matrix. Write ``D`` and ``D⁻¹`` to ``diagonals``."""
    n = diagonals.shape[1]
    counts = np.zeros((2, n + 1), dtype=np.int64)
    call("pefem_count_entries", n, *csr[:2], *counts[:, 1:])
    L, U = (_triangle(n, 1, 0, rising, counts[1 - rising]) for rising in (1, 0))
    call("pefem_split_entries", n, *csr, *L[-3:], *U[-3:], *diagonals)
    return [L, U]


def _by_blocks(
    csr: Csr, at: Array | slice, damping: Array | None, diagonals: Array
) -> list[_Triangle]:
    """Return ``L`` and ``U`` by blocks, for the rows and columns ``at``.

    ``D`` and its inverse are written to ``diagonals``.
    """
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
    work = unseen, np.empty(longest, dtype=np.int32), np.empty((longest, bs, bs), dtype=SCALAR)
    damped = _NULL if damping is None else damping
    call("pefem_split", *shape, *matrix, damped, *L[-3:], *U[-3:], *diagonals, *work)
    return [L, U]


def _triangle(n: int, bs: int, coupled: int, rising: int, counts: Array) -> _Triangle:
    """Allocate a triangular factor. ``counts`` is a zero, then the number of blocks in each row."""
    starts = np.cumsum(counts)
    values = np.zeros(starts[-1] * bs ** (1 + coupled) + 1, dtype=SINGLE)
    return _Triangle(n, bs, coupled, rising, starts, np.empty(starts[-1], np.int32), values)


class GaussSeidel:
    """One symmetric sweep as a PETSc Python preconditioner. PETSc fixes the method names."""

    sweep: GaussSeidelSweep

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the sweep from the preconditioning matrix of ``pc``."""
        self.sweep = GaussSeidelSweep(pc.getOperators()[1])

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            self.sweep.solve(source, target)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the exact transpose of :meth:`apply`."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            self.sweep.solve_transposed(source, target)
