"""``chain.c``: from a form's coefficients to the factors of the reference tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .build import SCALAR, call


class Coefficient(NamedTuple):
    """That of one test and one trial derivative.

    Attributes:
        moments: ``(cells or 1, m)``.
        pair: The number of the two components.
        axes: The axes of both derivatives.
    """

    moments: Array
    pair: int
    axes: tuple[int, ...]


def add_factors(
    G: Array, first: int, K: Array, volume: Array, coefficients: Sequence[Coefficient]
) -> None:
    """Add to ``G[cell, pair, first:]`` for coefficients with equally many axes and moments.

    Args:
        G: ``(cells, pairs, factors)``.
        first: Where these ``tdim**order · m`` factors start.
        K: The inverse Jacobians, ``(cells, tdim, tdim)``.
        volume: The size of their determinants.
        coefficients: The coefficients.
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
    return sum(digit * base**place for place, digit in enumerate(reversed(digits)))
