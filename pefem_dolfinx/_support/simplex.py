"""Points, quadrature rules and orthonormal polynomials on the reference simplices, from Basix."""

from functools import cache
from math import comb

import basix
import numpy as np

from .arrays import Array

CELL = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def dimension(dim: int, degree: int) -> int:
    """Return the dimension of the polynomials of at most this degree, or 0 if it is negative."""
    return comb(degree + dim, dim) if degree >= 0 else 0


def barycentric(s: Array) -> Array:
    """Return the barycentric coordinates ``(..., dim + 1)`` of reference points ``(..., dim)``."""
    return np.concatenate([1 - s.sum(-1, keepdims=True), s], axis=-1)


def vertices(dim: int) -> Array:
    """Return the vertices of the reference simplex, ``(dim + 1, dim)``."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


@cache
def facet_vertices(tdim: int) -> Array:
    """Return the local vertex numbers of each facet of a cell, ``(tdim + 1, tdim)``."""
    return np.array(basix.topology(CELL[tdim])[tdim - 1])


@cache
def lattice(dim: int, degree: int) -> Array:
    """Return symmetric interpolation points ``(n, dim)``, which match on a shared edge."""
    return basix.create_lattice(
        CELL[dim], degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )


@cache
def quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    """Return the points ``(n, dim)`` and weights of a rule that is exact for this degree."""
    return basix.make_quadrature(CELL[dim], degree)


def modes(s: Array, degree: int) -> Array:
    """Tabulate the orthonormal polynomials (the *modes*) at points ``(n, dim)``.

    The result has shape ``(modes, n)``, and is ordered by increasing degree.
    """
    return basix.tabulate_polynomials(
        basix.PolynomialType.legendre, CELL[s.shape[1]], degree, np.ascontiguousarray(s)
    )


def modes_and_gradients(s: Array, degree: int) -> Array:
    """Tabulate the orthonormal polynomials, then their derivatives: ``(1 + dim, modes, n)``."""
    return basix.polynomials.tabulate_polynomial_set(
        CELL[s.shape[1]], basix.PolysetType.standard, degree, 1, np.ascontiguousarray(s)
    )


@cache
def interpolator(dim: int, degree: int) -> Array:
    """Return the matrix that maps a row of values on :func:`lattice` to modal coefficients."""
    return np.linalg.inv(modes(lattice(dim, degree), degree))


@cache
def differentiation(dim: int, degree: int) -> Array:
    """Return the differentiation matrices ``D`` of the orthonormal polynomials.

    For a polynomial with the coefficients ``c``, the derivative along reference axis ``r`` has the
    coefficients ``c @ D[r]``.
    """
    s, weights = quadrature(dim, 2 * degree)
    table = modes_and_gradients(s, degree)
    return (table[1:] * weights) @ table[0].T


@cache
def subdivision(dim: int, parts: int) -> tuple[Array, Array]:
    """Subdivide the reference segment or triangle by cutting each edge into equal parts.

    Returns:
        The points ``(n, dim)``, and the vertices ``(parts ** dim, dim + 1)`` of the pieces.
    """
    steps = np.arange(parts + 1)
    if dim == 1:
        return steps[:, None] / parts, np.column_stack([steps[:-1], steps[1:]])
    level = steps[:, None] + steps
    number = np.cumsum(level <= parts).reshape(level.shape) - 1
    i, j = np.nonzero(level < parts)
    k, m = np.nonzero(level < parts - 1)
    upright = [number[i, j], number[i + 1, j], number[i, j + 1]]
    inverted = [number[k + 1, m], number[k + 1, m + 1], number[k, m + 1]]
    return np.argwhere(level <= parts) / parts, np.hstack([upright, inverted]).T
