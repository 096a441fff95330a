"""Find the highest point of a landscape: sample all pieces, and climb in the promising ones."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array, padded
from ..._support.parallel import collective
from ..locate import locate
from ..surfaces import Surfaces
from .climbing import Starts, climb
from .landscape import Landscape, Sampled, spread
from .pieces import Pieces

_BETWEEN_SAMPLES = 0.25  # a piece may exceed its samples by this share of their range
_MOST_STARTS = 1000  # for each kind of piece, on each rank


class Summits(NamedTuple):
    """The highest points of some pieces. ``x`` has shape ``(n, 3)``."""

    value: Array
    x: Array
    is_inside: Array
    region: Array


def highest(landscape: Landscape) -> tuple[float, Array]:
    """Return the maximum, and a point ``(3,)`` where it is taken. Collective."""
    record = landscape.record
    comm = record.mesh.comm
    regions = Surfaces(record).regions
    with collective(comm):
        starts = {pieces: _starts(landscape, pieces) for pieces in landscape.pieces}
    sure = [
        s.value[pieces.is_inside[s.pieces]].max(initial=-np.inf) for pieces, s in starts.items()
    ]
    floor = comm.allreduce(max(sure), MPI.MAX)
    with collective(comm):
        mine = [_summits(landscape, *item, floor, regions) for item in starts.items()]
    found = [summits for theirs in comm.allgather(mine) for summits in theirs]
    value, x, is_inside, region = map(np.concatenate, zip(*found, strict=True))

    # Only the points that would win need the costly test whether they are in the true domain.
    doubtful = np.flatnonzero(value > value[is_inside].max(initial=-np.inf))
    if len(doubtful):
        rank, cell = locate(record, x[doubtful])
        here = rank == comm.rank
        agrees = np.zeros(len(doubtful), dtype=np.int64)
        agrees[here] = regions[cell[here]] == region[doubtful[here]]
        is_inside[doubtful] = comm.allreduce(agrees) > 0
    if not is_inside.any():
        raise ValueError(
            "where selects no point of the domain at which the expression is finite. Check its "
            "coordinates and units. A region must be larger than about a fifth of a cell."
        )
    best = np.where(is_inside, value, -np.inf).argmax()
    return float(value[best]), x[best]


def _starts(landscape: Landscape, pieces: Pieces) -> Starts:
    """Return the best sample of each piece that has a point which counts."""
    empty = np.zeros((0, pieces.simplices[-1].stop))
    batches = [Starts(np.zeros(0, dtype=np.int64), empty, np.zeros(0), np.zeros(0), empty)]
    batches += [_best_samples(batch) for batch in landscape.samples(pieces)]
    return Starts(*map(np.concatenate, zip(*batches, strict=True)))


def _best_samples(batch: Sampled) -> Starts:
    counts = np.isfinite(batch.values)
    best = batch.z[batch.values.argmax(1)]
    anchor = counts @ batch.z / np.maximum(counts.sum(1, keepdims=True), 1)
    starts = Starts(batch.pieces, best, batch.values.max(1), spread(batch.values), anchor)
    return starts.only(counts.any(1))


def _summits(
    landscape: Landscape, pieces: Pieces, starts: Starts, floor: float, regions: Array
) -> Summits:
    """Climb in the pieces that may exceed ``floor``."""
    # A piece that the marker cuts has few samples, whose range says little.
    ranges = starts.spread
    if landscape.marker is not None and len(ranges):
        ranges = np.maximum(ranges, ranges[np.argsort(-starts.value)[:32]].max())
    hope = starts.value + _BETWEEN_SAMPLES * ranges
    order = np.argsort(-hope)[:_MOST_STARTS]
    chosen = order[hope[order] >= floor]
    is_inside = pieces.is_inside[starts.pieces]
    chosen = np.union1d(chosen, np.flatnonzero(is_inside & (starts.value >= floor))[:1])
    ends = climb(landscape, pieces, starts._replace(spread=ranges).only(chosen), floor)
    x = np.zeros((0, 3))
    if len(chosen):
        x = padded(pieces.at(ends.pieces, ends.z[:, None]).x).T
    return Summits(ends.value, x, is_inside[chosen], regions[pieces.cells[ends.pieces]])
