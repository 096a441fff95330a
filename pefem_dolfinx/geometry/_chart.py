"""Piecewise Chebyshev approximation of a parametrised curve or surface, accurate to round-off.

The approximation consists of plain arrays. It therefore outlives the CAD session that it came from,
can be sent between ranks, and is evaluated with its derivatives at many points at once.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import EPS, Array, chunks

_DEGREE = 9
_MAX_PIECES = {1: 4000, 2: 200}  # along one parameter, for a curve and for a surface
# The number of candidate ends of a piece that are tested in one call of the parametrisation. The
# overhead of a call exceeds the cost of its points.
_TRIES = {1: 32, 2: 8}


def _nodes(degree: int) -> Array:
    """Return the Chebyshev points in [-1, 1], including both ends."""
    return -np.cos(np.pi * np.arange(degree + 1) / degree)


def _fit(degree: int) -> Array:
    """Return the matrix that maps values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_nodes(degree), degree))


# A piece is tested at a higher degree: the coefficients above _DEGREE must vanish.
_TEST_NODES = (_nodes(_DEGREE + 5) + 1) / 2
_TAIL = _fit(_DEGREE + 5)[_DEGREE + 1 :]
_TEST_LINES = np.array([0.0, 0.17, 0.43, 0.61, 0.89, 1.0])  # values of a surface's other parameter
_DERIVATIVE = chebyshev.chebder(np.eye(_DEGREE + 1))


class Chart:
    """A piecewise polynomial map from the unit interval or square into space.

    Args:
        function: The map to approximate. It takes parameters of shape ``(dim, n)`` and returns
            points of shape ``(3, n)``.
        dim: The number of parameters.

    Attributes:
        breaks: For each parameter, the ends of the polynomial pieces.
        size: The diagonal of the bounding box of the curve or surface.
        tolerance: The distance within which the chart agrees with ``function``.
    """

    def __init__(self, function: Callable[[Array], Array], dim: int) -> None:
        self.dim = dim
        sample = function(grid([np.linspace(0, 1, 14) ** 1.1] * dim))
        self.size = float(np.linalg.norm(np.ptp(sample, axis=1)))
        self.tolerance = 2e-14 * self.size + 8 * EPS * np.abs(sample).max()
        self.breaks = [self._breaks(function, axis) for axis in range(dim)]
        self._coefficients = np.ascontiguousarray(self._interpolate(function))

    def _interpolate(self, function: Callable[[Array], Array]) -> Array:
        """Compute the Chebyshev coefficients of ``function`` on every piece.

        Returns:
            Shape ``(pieces, modes, 3)`` for a curve, and ``(pieces, pieces, modes, modes, 3)`` for
            a surface.
        """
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
        """Divide one parameter into the longest pieces on which a polynomial meets the tolerance.

        On a spline, these pieces end at its knots. If too many pieces are needed, the tolerance is
        raised.
        """
        t = grid([_TEST_NODES, *[_TEST_LINES] * (self.dim - 1)])

        def fits(start: float, stops: Array) -> Array:
            """Return whether a polynomial fits on the piece from ``start`` to each of ``stops``."""
            marching_first = np.repeat(t[:, None], len(stops), axis=1)  # (dim, stops, points)
            marching_first[0] = start + (stops[:, None] - start) * t[0]
            x = function(np.roll(marching_first.reshape(self.dim, -1), axis, axis=0))
            # The coefficients above _DEGREE, (3, stops, modes, lines).
            tail = _TAIL @ x.reshape(3, len(stops), len(_TEST_NODES), -1)
            return np.abs(tail).max(axis=(0, 2, 3)) <= self.tolerance

        while self.tolerance < 1e-3 * self.size:
            ends = [0.0]
            while len(ends) <= _MAX_PIECES[self.dim]:
                ends.append(_furthest(fits, ends[-1], _TRIES[self.dim]))
                if ends[-1] > 1 - 1e-9:
                    return np.array([*ends[:-1], 1.0])
                if len(ends) > 20 and ends[-1] - ends[-20] < 1e-5:  # noise prevents progress
                    break
            self.tolerance *= 30
        raise ValueError(
            "The parametrisation is not finite and piecewise smooth, so it cannot serve as a "
            "boundary. Check it, or split it into smooth parts."
        )

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Return points ``(3, n)`` and tangents ``(dim, 3, n)`` at parameters ``(dim, n)``.

        Outside [0, 1] the map is extrapolated linearly.
        """
        inside = np.clip(t, 0, 1)
        jets = np.empty((1 + self.dim, 3, t.shape[1]))
        for part in chunks(t.shape[1], 2048):
            jets[..., part] = self._jets(inside[:, part])
        return jets[0] + np.einsum("dxn,dn->xn", jets[1:], t - inside), jets[1:]

    def _jets(self, t: Array) -> Array:
        """Evaluate the map and its first derivatives at parameters ``(dim, n)`` in [0, 1].

        Returns:
            The points followed by the tangents, ``(1 + dim, 3, n)``.
        """
        pieces, bases = zip(*map(_basis, self.breaks, t), strict=True)
        n = t.shape[1]
        # Sum over the modes of the first parameter: (n, value or derivative, remaining axes).
        jets = bases[0] @ self._coefficients[pieces].reshape(n, _DEGREE + 1, -1)
        if self.dim == 2:
            # Sum over the modes of the second parameter: (n, derivative order in the first,
            # derivative order in the second, 3).
            mixed = bases[1][:, None] @ jets.reshape(n, 2, _DEGREE + 1, 3)
            jets = mixed[:, [0, 1, 0], [0, 0, 1]]
        return jets.transpose(1, 2, 0)


def _basis(ends: Array, t: Array) -> tuple[Array, Array]:
    """Tabulate the Chebyshev basis at the parameters ``t``.

    Returns:
        The piece that contains each parameter, ``(n,)``, and the values and derivatives of the
        modes, ``(n, 2, modes)``.
    """
    piece = np.clip(np.searchsorted(ends, t) - 1, 0, len(ends) - 2)
    half = (ends[piece + 1] - ends[piece]) / 2
    values = chebyshev.chebvander((t - ends[piece]) / half - 1, _DEGREE)
    slopes = values[:, :-1] @ _DERIVATIVE / half[:, None]
    return piece, np.stack([values, slopes], axis=1)


def _furthest(fits: Callable[[float, Array], Array], start: float, tries: int) -> float:
    """Return the end of the longest piece from ``start`` that fits.

    Each pass tests ``tries`` evenly spaced ends, and narrows the search to the interval before the
    first one that fails.
    """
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
    """Return the tensor-product grid of the values on each axis, shape ``(len(axes), n)``."""
    return np.array([t.ravel() for t in np.meshgrid(*axes, indexing="ij")])
