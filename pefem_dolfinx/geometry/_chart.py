"""A parametrised curve or surface, copied to round-off as piecewise Chebyshev polynomials.

The copy is plain data. It outlives the CAD session that it came from, travels between ranks, and
evaluates with its derivatives in bulk.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import EPS, Array, chunks

_DEGREE = 9
_MAX_PIECES = {1: 4000, 2: 200}  # along one parameter, for a curve and for a surface
_TRIES = {1: 32, 2: 8}  # ends of a piece that are tested at once: a call costs more than its points


def _nodes(degree: int) -> Array:
    """Chebyshev's points in [-1, 1], with the ends."""
    return -np.cos(np.pi * np.arange(degree + 1) / degree)


def _fit(degree: int) -> Array:
    """The matrix from values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_nodes(degree), degree))


# A piece is tested at a higher degree: the coefficients above _DEGREE must vanish.
_TEST_NODES = (_nodes(_DEGREE + 5) + 1) / 2
_TAIL = _fit(_DEGREE + 5)[_DEGREE + 1 :]
_TEST_LINES = np.array([0.0, 0.17, 0.43, 0.61, 0.89, 1.0])  # a surface's other parameter
_DERIVATIVE = chebyshev.chebder(np.eye(_DEGREE + 1))


class Chart:
    """A map from the unit interval or square into space.

    Args:
        function: Takes parameters of shape ``(dim, n)`` and returns points of shape ``(3, n)``.
        dim: The number of parameters.

    Attributes:
        breaks: For each parameter, the ends of the pieces.
        size: The extent of the image.
        tolerance: The distance to which the copy agrees with the original.
    """

    def __init__(self, function: Callable[[Array], Array], dim: int) -> None:
        self.dim = dim
        sample = function(grid([np.linspace(0, 1, 14) ** 1.1] * dim))
        self.size = float(np.linalg.norm(np.ptp(sample, axis=1)))
        self.tolerance = 2e-14 * self.size + 8 * EPS * np.abs(sample).max()
        self.breaks = [self._breaks(function, axis) for axis in range(dim)]
        self._coefficients = np.ascontiguousarray(self._interpolate(function))

    def _interpolate(self, function: Callable[[Array], Array]) -> Array:
        """Coefficients ``(pieces, modes, 3)``, or ``(pieces, pieces, modes, modes, 3)``."""
        s = (_nodes(_DEGREE) + 1) / 2
        fit = _fit(_DEGREE)
        t = [np.concatenate([a + (b - a) * s for a, b in pairwise(ends)]) for ends in self.breaks]
        shape = [n for ends in self.breaks for n in (len(ends) - 1, _DEGREE + 1)]
        values = function(grid(t)).reshape(3, *shape)
        # Pieces a, b; nodes i, j; modes m, n.
        if self.dim == 1:
            return np.einsum("xai,mi->amx", values, fit)
        return np.einsum("xaibj,mi,nj->abmnx", values, fit, fit, optimize=True)

    def _breaks(self, function: Callable[[Array], Array], axis: int) -> Array:
        """March along one parameter in the longest steps that fit, which end at spline knots.

        If that takes too many, the tolerance is raised.
        """
        t = grid([_TEST_NODES, *[_TEST_LINES] * (self.dim - 1)])

        def fits(start: float, stops: Array) -> Array:
            marching_first = np.repeat(t[:, None], len(stops), axis=1)  # (dim, stops, points)
            marching_first[0] = start + (stops[:, None] - start) * t[0]
            x = function(np.roll(marching_first.reshape(self.dim, -1), axis, axis=0))
            tail = _TAIL @ x.reshape(
                3, len(stops), len(_TEST_NODES), -1
            )  # (3, stops, modes, lines)
            return np.abs(tail).max(axis=(0, 2, 3)) <= self.tolerance

        while self.tolerance < 1e-3 * self.size:
            ends = [0.0]
            while len(ends) <= _MAX_PIECES[self.dim]:
                ends.append(_furthest(fits, ends[-1], _TRIES[self.dim]))
                if ends[-1] > 1 - 1e-9:
                    return np.array([*ends[:-1], 1.0])
                if len(ends) > 20 and ends[-1] - ends[-20] < 1e-5:  # stuck in noise
                    break
            self.tolerance *= 30
        raise ValueError(
            "The parametrisation is not finite and piecewise smooth, so it cannot serve as a "
            "boundary. Check it, or split it into smooth parts."
        )

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Points ``(3, n)`` and tangents ``(dim, 3, n)``. Outside [0, 1] the map goes straight."""
        inside = np.clip(t, 0, 1)
        jets = np.empty((1 + self.dim, 3, t.shape[1]))
        for part in chunks(t.shape[1], 2048):
            jets[..., part] = self._jets(inside[:, part])
        return jets[0] + np.einsum("dxn,dn->xn", jets[1:], t - inside), jets[1:]

    def _jets(self, t: Array) -> Array:
        """Points, then tangents, ``(1 + dim, 3, n)``, at parameters ``(dim, n)`` in [0, 1]."""
        pieces, bases = zip(*map(_basis, self.breaks, t), strict=True)
        n = t.shape[1]
        # Sum over the modes of the first parameter: (n, value or slope, all that is left).
        jets = bases[0] @ self._coefficients[pieces].reshape(n, _DEGREE + 1, -1)
        if self.dim == 2:
            # And over those of the second: (n, order in the first, order in the second, 3).
            mixed = bases[1][:, None] @ jets.reshape(n, 2, _DEGREE + 1, 3)
            jets = mixed[:, [0, 1, 0], [0, 0, 1]]
        return jets.transpose(1, 2, 0)


def _basis(ends: Array, t: Array) -> tuple[Array, Array]:
    """The piece of each parameter ``(n,)``, and the modes with their slopes: ``(n, 2, modes)``."""
    piece = np.clip(np.searchsorted(ends, t) - 1, 0, len(ends) - 2)
    half = (ends[piece + 1] - ends[piece]) / 2
    values = chebyshev.chebvander((t - ends[piece]) / half - 1, _DEGREE)
    slopes = values[:, :-1] @ _DERIVATIVE / half[:, None]
    return piece, np.stack([values, slopes], axis=1)


def _furthest(fits: Callable[[float, Array], Array], start: float, tries: int) -> float:
    """The largest end of a piece from ``start`` that fits, by ever finer rows of tries."""
    low = start
    high = 1.0
    while high - low > 3e-5 * (low - start) and high - start > 1e-13:
        stops = np.linspace(low, high, tries + 1)
        good = fits(start, stops[1:])
        if good[-1]:
            return high
        first_bad = 1 + int(good.argmin())
        low = stops[first_bad - 1]
        high = stops[first_bad]
    return low if low > start else high


def grid(axes: list[Array]) -> Array:
    """All combinations of the values on each axis, shape ``(len(axes), n)``."""
    return np.array([t.ravel() for t in np.meshgrid(*axes, indexing="ij")])
