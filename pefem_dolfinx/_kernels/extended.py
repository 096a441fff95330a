"""Pack tables and coefficients into the structures of ``extended.c``, and run it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .build import SCALAR, call
from .facet import coefficient_strides

_LANES = 4  # as in dense.h


class Table(NamedTuple):
    """One derivative of some basis functions at the points of each item.

    Attributes:
        values: The values, ``(items, points, functions)``.
        first: The row or column of the first function in an item's matrix.
    """

    values: Array
    first: int


class Triple(NamedTuple):
    """One product ``test · coefficient · trial``.

    Attributes:
        matrix: The position of the matrix that it adds to, among those of an item.
        coefficient: Its values, broadcastable to ``(items, points)``.
    """

    matrix: int
    test: Table
    coefficient: Array | complex
    trial: Table


def item_matrices(triples: Sequence[Triple], weight: Array, shape: tuple[int, int, int]) -> Array:
    """Sum products over the points of each item, with the weights ``(items, points)``.

    The result has the shape ``(items, *shape)``, and ``shape`` is ``(matrices, rows, columns)``.
    """
    count, points = weight.shape
    _, rows, columns = shape
    # A jump has the widest table, so it is cheapest as the pivot.
    by_pivot = defaultdict(list)
    for matrix, test, coefficient, trial in triples:
        is_transposed = trial.values.shape[2] > test.values.shape[2]
        pivot, other = (trial, test) if is_transposed else (test, trial)
        by_pivot[matrix, is_transposed, id(pivot.values)].append((pivot, coefficient, other))

    kept: list[Array] = []  # the arrays whose addresses the structures hold
    addends = np.zeros((len(triples), 6), dtype=np.int64)
    blocks = []
    done = 0
    steps = coefficient_strides(count, points)
    for (matrix, is_transposed, _), products in by_pivot.items():
        pivot = products[0][0]
        first = min(other.first for *_, other in products)
        width = max(other.first + other.values.shape[2] for *_, other in products) - first
        strides = (1, columns) if is_transposed else (columns, 1)
        offset = matrix * rows * columns + pivot.first * strides[0] + first * strides[1]
        sizes = len(products), pivot.values.shape[2], width
        start = addends[done:].ctypes.data
        blocks.append((_address(pivot, weight), start, *sizes, offset, *strides))
        for _, coefficient, other in products:
            kept.append(np.ascontiguousarray(coefficient, SCALAR))
            table = _address(other, weight), other.values.shape[2], other.first - first
            addends[done] = kept[-1].ctypes.data, *steps[kept[-1].shape], *table
            done += 1

    widest = max(rows, columns)
    work = np.empty((points + widest) * (widest + _LANES), dtype=SCALAR)
    result = np.zeros((count, *shape), dtype=SCALAR)
    call(
        "pefem_extended",
        np.array(blocks, dtype=np.int64),
        len(blocks),
        count,
        points,
        np.ascontiguousarray(weight),
        int(np.prod(shape)),
        np.empty(points, dtype=np.uintp),
        work,
        result,
    )
    return result


def _address(table: Table, weight: Array) -> int:
    """Return the address of a table, whose layout the kernel does not check."""
    values = table.values
    assert values.shape[:2] == weight.shape and values.dtype == np.float64
    assert values.flags.c_contiguous
    return values.ctypes.data
