"""A high-order surface through one vertex of a mesh and its neighbours.

In the local frame ``(u, v, w)`` of the vertex, the surface is
``w (1 + a u + b v + c w) = p(u, v)``, where the polynomial ``p`` has degree 6 at most. The factor
in parentheses makes the fit exact on all quadrics.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from .._support.arrays import Array

MAX_DEGREE = 6
_SLOPE = np.diag(np.arange(1.0, MAX_DEGREE + 1), 1)  # from the powers of u to their derivatives


class LocalFits(NamedTuple):
    """The local fits of some vertices. Unlike elsewhere, vectors have their components last.

    Attributes:
        origin: The coordinates of the vertex, ``(..., 3)``.
        frame: The matrix that maps an offset from ``origin`` to ``(u, v, w)``, ``(..., 3, 3)``.
        factor: The coefficients ``a``, ``b`` and ``c``, ``(..., 3)``.
        p: The coefficient of each monomial ``u^i v^j``, ``(..., 7, 7)``.
    """

    origin: Array
    frame: Array
    factor: Array
    p: Array

    def of(self, vertices: Array) -> "LocalFits":
        """Select the fits of ``vertices``, ``(n, k)``: ``k`` fits for each of ``n`` points."""
        return LocalFits(*(array[vertices] for array in self))

    def distances(self, y: Array) -> tuple[Array, Array]:
        """Return the distances ``(n, k)`` of points ``(n, 3)`` from their fits, and the normals.

        The normals have shape ``(n, k, 3)``. A distance is the residual of the fit's equation over
        the norm of its gradient, so it has a sign.
        """
        local = np.einsum("nkij,nkj->nki", self.frame, y[:, None] - self.origin)
        w = local[..., 2]
        U = polyvander(local[..., 0], MAX_DEGREE)
        V = polyvander(local[..., 1], MAX_DEGREE)
        pV = np.einsum("nkij,nkj->nki", self.p, V)
        Up = np.einsum("nki,nkij->nkj", U, self.p)
        scale = 1 + (self.factor * local).sum(2)
        defect = w * scale - (U * pV).sum(2)

        dp_du = (U @ _SLOPE * pV).sum(2)
        dp_dv = (V @ _SLOPE * Up).sum(2)
        local_gradient = self.factor * w[..., None] + np.dstack([-dp_du, -dp_dv, scale])
        gradient = np.einsum("nki,nkij->nkj", local_gradient, self.frame)
        slope = np.linalg.norm(gradient, axis=2)
        return defect / slope, gradient / slope[..., None]


def fit_neighbours(local: Array, facing: Array, degree: int) -> tuple[Array, Array]:
    """Compute ``factor`` and ``p`` of :class:`LocalFits` by weighted least squares.

    Args:
        local: The coordinates of each vertex's neighbours in its frame, ``(3, n, neighbours)``.
        facing: The scalar product of each neighbour's normal with the vertex's normal,
            ``(n, neighbours)``.
        degree: The degree of ``p``.
    """
    u, v, w = local
    # Neighbours across a thin wall or around a tight bend face another way, and get little weight.
    weight = facing.clip(0) ** 2 / (0.05 + u * u + v * v + w * w) ** 2

    def solve(columns: Array, right: Array, cut: float) -> Array:
        inverse = np.linalg.pinv(columns * weight[..., None], cut)
        return np.einsum("nck,nk->nc", inverse, right * weight)

    # The factor comes from the best-fitting quadric. A large factor could bring a second sheet of
    # the zero set near the surface, so it is kept only if the quadric fits exactly.
    bent = np.stack([u * w, v * w, w * w], axis=2)
    columns = np.dstack([-bent, u, v, u * u, u * v, v * v])
    quadric = solve(columns, w, 1e-9)
    exact = np.abs(_combined(columns, quadric) - w).max(1) < 1e-9
    factor = quadric[:, :3]
    factor *= (exact | (np.abs(factor).max(1) < 1))[:, None]

    # Fit the quadratic part of p first, so that higher coefficients stay zero where the data do
    # not determine them.
    shape = MAX_DEGREE + 1, MAX_DEGREE + 1
    i, j = np.array([powers for powers in np.ndindex(shape) if 0 < sum(powers) <= degree]).T
    columns = polyvander(u, MAX_DEGREE)[..., i] * polyvander(v, MAX_DEGREE)[..., j]
    right = w + _combined(bent, factor)
    quadratic = i + j <= 2
    coefficients = np.zeros((len(w), len(i)))
    coefficients[:, quadratic] = solve(columns[..., quadratic], right, 1e-9)
    coefficients += solve(columns, right - _combined(columns, coefficients), 1e-6)
    p = np.zeros((len(w), *shape))
    p[:, i, j] = coefficients
    return factor, p


def _combined(columns: Array, coefficients: Array) -> Array:
    """Multiply columns ``(n, neighbours, c)`` by coefficients ``(n, c)``, and sum over ``c``."""
    return np.einsum("nkc,nc->nk", columns, coefficients)
