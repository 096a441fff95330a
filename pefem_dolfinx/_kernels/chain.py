"""The wrapper of ``chain.c``, which turns a form's coefficients into reference tensor factors.

See ``_assembly/interior/tensors.py`` for the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .build import SCALAR, call


class Coefficient(NamedTuple):
    """The coefficient of one product of a test derivative and a trial derivative.

    Attributes:
        moments: Its moments against the orthonormal polynomials, ``(cells or 1, m)``.
        pair: The index of the pair of test and trial components.
        axes: The coordinate axes of both derivatives.
    """

    moments: Array
    pair: int
    axes: tuple[int, ...]


def add_factors(
    G: Array, first: int, K: Array, volume: Array, coefficients: Sequence[Coefficient]
) -> None:
    """Add the factors of some coefficients to ``G[cell, pair, first:]``.

    Args:
        G: The factors of the reference tensors, ``(cells, pairs, factors)``.
        first: The offset of these ``tdim**order · m`` factors along the last axis of ``G``.
        K: The inverse Jacobians, ``(cells, tdim, tdim)``.
        volume: The absolute value of each cell's Jacobian determinant.
        coefficients: The coefficients. All must have the same numbers of axes and of moments.
    """
    cells, pairs, width = G.shape
    tdim = K.shape[1]
    order = len(coefficients[0].axes)
    count = coefficients[0].moments.shape[1]
    arrays = [np.ascontiguousarray(C.moments, dtype=SCALAR) for C in coefficients]
    fits = all(array.shape in ((1, count), (cells, count)) for array in arrays)
    if not fits or first + tdim**order * count > width or G.dtype != SCALAR:
        raise ValueError(f"The coefficients do not fit factors of shape {G.shape}.")
    table = [
        (array.ctypes.data, count * (len(array) > 1), C.pair, _number(C.axes, tdim))
        for array, C in zip(arrays, coefficients, strict=True)
    ]
    call(
        "pefem_chain",
        *(cells, tdim, order, pairs, count, width, K, volume),
        *(len(table), np.array(table, dtype=np.int64)),
        np.empty(2 * tdim ** (2 * order)),
        G.reshape(-1)[first:],
    )


def _number(digits: tuple[int, ...], base: int) -> int:
    """Return the integer with these digits, most significant first."""
    return sum(digit * base**place for place, digit in enumerate(reversed(digits)))
