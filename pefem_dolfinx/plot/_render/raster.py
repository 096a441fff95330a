"""A depth buffer in NumPy. Matplotlib sorts whole triangles, which goes wrong on real parts."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, chunks

_TRIANGLES_AT_ONCE = 20_000


class Raster(NamedTuple):
    """The visible triangle at each pixel that any triangle covers.

    Attributes:
        pixels: The indices of the covered pixels, counted row by row.
        triangles: The nearest triangle at each of those pixels.
        weights: The pixel's barycentric coordinates in that triangle, ``(3, pixels)``.
    """

    pixels: Array
    triangles: Array
    weights: Array


def rasterise(corners: Array, shape: tuple[int, int]) -> Raster:
    """Find the nearest triangle at the centre of each pixel.

    Args:
        corners: The column, the row and the nearness of the vertices, ``(3, triangles, 3)``.
        shape: The numbers of rows and columns.
    """
    nearest = np.full(shape[0] * shape[1], -np.inf)
    seen = np.full(shape[0] * shape[1], -1)
    planes, has_area = _barycentric_planes(corners)
    slopes = np.einsum("cvt,tv->ct", planes, corners[2])  # the nearness's affine coefficients
    usable = np.flatnonzero(has_area)
    for part in chunks(len(usable), _TRIANGLES_AT_ONCE):
        triangle, row, column = _covered(usable[part], corners[1], planes, shape)
        nearness = slopes[0, triangle] * column + slopes[1, triangle] * row + slopes[2, triangle]
        pixel = row * shape[1] + column
        np.maximum.at(nearest, pixel, nearness)
        wins = nearness == nearest[pixel]
        seen[pixel[wins]] = triangle[wins]
    pixels = np.flatnonzero(seen >= 0)
    row, column = np.divmod(pixels, shape[1])
    a, b, c = planes.take(seen[pixels], axis=2)
    return Raster(pixels, seen[pixels], a * column + b * row + c)


def _barycentric_planes(corners: Array) -> tuple[Array, Array]:
    """Express the barycentric coordinates of triangles as ``λ = a column + b row + c``.

    Returns:
        ``a, b, c`` in one array ``(3, vertices, triangles)``, and a mask of the triangles that are
        not degenerate.
    """
    (x1, y1), (x2, y2) = (np.roll(corners[:2], -k, axis=2).swapaxes(1, 2) for k in (1, 2))
    planes = np.array([y1 - y2, x2 - x1, x1 * y2 - x2 * y1])
    area = planes[2].sum(0)
    has_area = np.abs(area) > 1e-6
    return planes / np.where(has_area, area, 1.0), has_area


def _covered(
    triangles: Array, rows: Array, planes: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Return the triangle, the row and the column of each pixel inside some triangles."""
    line, row = _ranges(rows[triangles].min(1), rows[triangles].max(1), shape[0])
    a, b, c = planes[..., triangles[line]]  # (vertices, lines)
    # Along a row, each λ is positive on one side of its zero.
    zero = -(b * row + c) / np.where(a == 0, 1.0, a)
    left = np.where(a > 0, zero, -np.inf).max(0)
    right = np.where(a < 0, zero, np.inf).min(0)
    span, column = _ranges(left, right, shape[1])
    return triangles[line[span]], row[span], column


def _ranges(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """List the integers of ``range(size)`` in each interval. Return (interval, integer) arrays."""
    first = np.ceil(low - 1e-6).clip(0, size).astype(np.int64)
    counts = np.maximum(np.floor(high + 1e-6).clip(-1, size - 1).astype(np.int64) + 1 - first, 0)
    interval = np.repeat(np.arange(len(counts)), counts)
    return interval, np.arange(len(interval)) + (first - np.cumsum(counts) + counts)[interval]
