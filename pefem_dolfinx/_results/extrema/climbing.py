"""A pattern search for the maximum within each of many pieces at once. Not collective.

The search needs no derivative, so an expression may have kinks. Its steps run parallel to the edges
of a piece, and so they can follow the piece's boundary.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._support.arrays import Array
from .landscape import Landscape
from .pieces import Pieces

_SHORTEST = 1e-8  # the last step, in barycentric coordinates
_ITERATIONS = 120
_ONWARD = np.array([1.0, 3.0])  # the multiples of the last two moves to try, which follow a ridge
_BISECTIONS = 12
_ON_THE_WAY = np.linspace(0, 1, 6)  # where the way to an anchor is interpolated
_TO_POWERS = np.linalg.inv(np.vander(_ON_THE_WAY, increasing=True)).T


class Starts(NamedTuple):
    """The best point so far in each of some pieces.

    Attributes:
        pieces: The pieces.
        z: The point in each, ``(pieces, coordinates)``.
        value: The function there.
        spread: The range of the function's samples in the piece.
        anchor: A point that the marker accepts, away from its rim if possible.
    """

    pieces: Array
    z: Array
    value: Array
    spread: Array
    anchor: Array

    def only(self, chosen: Array) -> "Starts":
        """Return the pieces selected by a mask or by positions."""
        return Starts(*(values[chosen] for values in self))


def climb(landscape: Landscape, pieces: Pieces, starts: Starts, floor: float) -> Starts:
    """Improve the points. A piece is given up once it cannot exceed the known value ``floor``."""
    directions = _edge_directions(pieces)
    z = starts.z.copy()
    value = starts.value.copy()
    trail = np.array([z, z])  # the points before the last move and before the one before it
    step = np.full(len(z), 0.5 / landscape.spacing(pieces))
    is_inside = pieces.is_inside[starts.pieces]
    active = np.arange(len(z))
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        index = starts.pieces[active]
        onward = _ONWARD[:, None] * (z - trail[1])[active, None]
        moves = np.concatenate([step[active, None, None] * directions, onward], axis=1)
        trials = _within_piece(z[active, None], moves)
        if landscape.marker is not None:
            trials = _within_marker(landscape, pieces, index, trials, starts.anchor[active])
        values = landscape.values(pieces.at(index, trials), is_inside[active])

        best = np.arange(len(active)), values.argmax(1)
        gain = values[best] - value[active]
        moved = active[gain > 0]
        trail[:, moved] = z[moved], trail[0, moved]
        z[moved] = trials[best][gain > 0]
        value[moved] = values[best][gain > 0]
        # A gain of second order in the step shows that the step is too long.
        step[active[gain <= 0.01 * starts.spread[active] * step[active] ** 2]] /= 3

        floor = value[is_inside].max(initial=floor)
        hope = value + starts.spread * np.sqrt(step)
        active = np.flatnonzero((step > _SHORTEST) & (hope >= floor))
    return starts._replace(z=z, value=value)


def _edge_directions(pieces: Pieces) -> Array:
    """Return the vectors along the edges of a piece, both ways: ``(directions, coordinates)``."""
    unit = np.eye(pieces.simplices[-1].stop)
    return np.array([unit[i] - unit[j] for s in pieces.simplices for i, j in permutations(s, 2)])


def _within_piece(z: Array, moves: Array) -> Array:
    """Add moves ``(pieces, trials, coordinates)``, but stop them at the boundary of the piece."""
    room = np.divide(z, -moves, out=np.ones_like(moves), where=z + moves < 0)
    return (z + room.min(2, keepdims=True) * moves).clip(0)


def _within_marker(
    landscape: Landscape, pieces: Pieces, index: Array, trials: Array, anchor: Array
) -> Array:
    """Pull the trials that the marker rejects back to its rim, towards their piece's anchor.

    The search then slides along the rim, where the maximum often lies.
    """
    row, column = np.nonzero(~landscape.counts(pieces.at(index, trials).x))
    if not len(row):
        return trials
    outer = trials[row, column]
    way = anchor[row] - outer
    # On a true face the way is curved, and a polynomial is far cheaper to evaluate than the face.
    x = pieces.at(index[row], outer[:, None] + _ON_THE_WAY[:, None] * way[:, None]).x
    powers = np.moveaxis((x - x[..., :1]) @ _TO_POWERS, 2, 0)  # (powers, gdim, trials)
    # Bisect the logarithm of the share of the way, since the rim may be very near.
    low = np.full(len(row), np.log(_SHORTEST))
    high = np.zeros(len(row))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        counts = landscape.counts(x[..., 0] + polyval(np.exp(middle), powers, tensor=False))
        high = np.where(counts, middle, high)
        low = np.where(counts, low, middle)
    trials[row, column] = outer + np.exp(high)[:, None] * way
    return trials
