"""The wrapper of ``schwarz.c``: a sweep over overlapping patches of each rank's diagonal block."""

import ctypes

import numpy as np
from scipy import sparse
from scipy.linalg import cython_lapack

from .._support.arrays import Array
from .build import SCALAR, SINGLE, call
from .rows import Csr


class SchwarzSweep:
    """The factors of a matrix on some patches, for sweeps. Not collective.

    Args:
        matrix: A square matrix, which the sweeps read without a copy.
        bs: The number of consecutive rows of a node.
        patches: Has an entry for each node of each patch, ``(patches, nodes)``. No patch is empty.
    """

    def __init__(self, matrix: Csr, bs: int, patches: sparse.csr_array) -> None:
        rows = len(matrix[0]) - 1
        has_blocks = np.zeros(1, dtype=np.int64)
        if bs == 3:
            call("pefem_has_blocks", rows // 3, *matrix[:2], has_blocks)
        starts = patches.indptr.astype(np.int64)
        nodes = patches.indices.astype(np.int32)
        if not has_blocks[0]:  # each row becomes a node
            starts *= bs
            nodes = (bs * nodes[:, None] + np.arange(bs, dtype=np.int32)).ravel()
            bs = 1
        sizes = bs * np.diff(starts)
        largest = sizes.max(initial=0)
        self._patches = len(sizes), bs, starts, nodes, *matrix
        self._factors = (
            np.empty((sizes * (sizes - 1)).sum(), dtype=SINGLE),
            np.empty(2 * sizes.sum(), dtype=SCALAR),
            np.empty(sizes.sum(), dtype=np.int32),
        )
        work = np.full(rows, -1, dtype=np.int32), np.empty(largest**2, dtype=SCALAR)
        call("pefem_factor_patches", *self._patches, _getrf(), *self._factors, *work)
        self._residual = np.empty(largest, dtype=SCALAR)

    def improve(self, b: Array, x: Array) -> None:
        """Apply one sweep to ``A x = b``, starting from the given ``x``."""
        call("pefem_sweep_patches", *self._patches, *self._factors, b, x, self._residual)


def _getrf() -> int:
    """Return the address of LAPACK's LU factorisation, which SciPy exports for compiled code."""
    capsule = cython_lapack.__pyx_capi__["zgetrf" if SCALAR.kind == "c" else "dgetrf"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return pointer_in(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
