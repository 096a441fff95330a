"""Estimate the error of an extremum, by comparing the fields of two degrees around it.

Two degrees can agree on a peak by luck, but not on the whole field in all cells that could hold it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._results.extrema.extremum import Extremum, landscape_of
from .._results.extrema.landscape import Sampled, spread
from .._support.arrays import Array, norm
from .._support.parallel import collective
from .._support.tags import owned_cells

_TIE = 1e-9  # values that differ by less than this share of the peak are equal
# The difference of two degrees has a part that oscillates within a cell, and a mean. The first is
# the cell's own error, of which the higher degree has 5 to 60 %. The second comes from afar, and
# beside a singularity the higher degree leaves twice as much of it as it removes.
_OF_THE_LARGEST = 0.6
_OF_THE_MEAN = 2.0
_UNRESOLVED = 0.1  # a difference of this share of the peak is only half as trustworthy
_LEAST_TRUST = 0.25


class PeakErrors(NamedTuple):
    """The uncertainty of a peak, relative to the peak.

    Attributes:
        error: By how much the peak may be off.
        by_cell: For each owned cell, by how much the field there may exceed the peak, or zero.
        rise: By how much the peak has grown from the lower degree.
        worst_from_afar: The same as ``from_afar``, in the cell that may exceed the peak most.
        change: The largest difference of the degrees in the cell of the peak.
        from_afar: The part of the doubt in that cell that refining it would not remove.
        relief: The range of the field in that cell.
        size: The diameter of that cell, in the units of the mesh.
        left_out: The share of that cell's samples that do not count.
    """

    error: float
    by_cell: Array
    rise: float
    worst_from_afar: float
    change: float
    from_afar: float
    relief: float
    size: float
    left_out: float


class _Compared(NamedTuple):
    """The two degrees in each piece of a batch. The last five are as in :class:`PeakErrors`.

    Attributes:
        remoteness: Is least for the piece of the peak. Of the pieces that meet there, that is the
            one with the highest values.
        shortfall: By how much the piece's samples stay below the peak.
        doubt: A bound on the error of the higher degree.
    """

    remoteness: Array
    shortfall: Array
    doubt: Array
    change: Array
    from_afar: Array
    relief: Array
    size: Array
    left_out: Array


def compare(higher: Extremum, lower: Extremum) -> PeakErrors:
    """Compare two extrema on one mesh, of which the first has the higher degree. Collective."""
    landscape = landscape_of(higher)
    rough = replace(landscape, program=landscape_of(lower).program)
    msh = landscape.record.mesh
    by_cell = np.zeros(len(owned_cells(msh)))
    candidates = []
    worst = (0.0, 0.0)  # the largest excess, and the part of its doubt that comes from afar
    with collective(msh.comm):
        for pieces in landscape.pieces:
            for batch in landscape.samples(pieces):
                others = rough.values(batch.points, pieces.is_inside[batch.pieces])
                found = _compared(batch, others, landscape.sign * higher.value, higher.point)
                excess = found.doubt - found.shortfall
                np.maximum.at(by_cell, batch.points.cells, excess)
                worst = max(worst, (float(excess.max()), float(found.from_afar[excess.argmax()])))
                candidates.append([float(row[found.remoteness.argmin()]) for row in found])
    _, _, doubt, *of_its_cell = min(msh.comm.allreduce(candidates))
    largest, worst_from_afar = max(msh.comm.allgather(worst))
    rise = landscape.sign * (higher.value - lower.value) / max(abs(higher.value), 1e-100)
    error = max(doubt, largest, abs(rise))
    return PeakErrors(error, by_cell, rise, worst_from_afar, *of_its_cell)


def _compared(batch: Sampled, others: Array, peak: float, point: Array) -> _Compared:
    """Compare the samples of the higher degree with ``others``, those of the lower."""
    scale = max(abs(peak), 1e-100)
    x = batch.points.x
    # A sample above the peak is outside the true domain.
    counts = np.isfinite(batch.values + others) & (batch.values <= peak + _TIE * scale)
    values = np.where(counts, batch.values / scale, -np.inf)
    differences = (np.where(counts, batch.values, 0) - np.where(counts, others, 0)) / scale
    change = np.abs(differences).max(1)
    from_afar = _OF_THE_MEAN * np.abs(differences.sum(1)) / np.maximum(counts.sum(1), 1)
    trust = np.maximum(1 / (1 + change / _UNRESOLVED), _LEAST_TRUST)
    doubt = _OF_THE_LARGEST * change / trust + from_afar
    shortfall = peak / scale - values.max(1)
    size = _diameters(batch.points.vertices)
    distance = np.where(counts, norm(x - point[: len(x), None, None]), np.inf).min(1)
    remoteness = distance / size + shortfall
    left_out = np.isinf(batch.values).mean(1)
    relief = spread(values)
    return _Compared(remoteness, shortfall, doubt, change, from_afar, relief, size, left_out)


def _diameters(vertices: Array) -> Array:
    """Return the longest edge of each cell, given its vertices ``(cells, vertices, gdim)``."""
    return np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=3).max(axis=(1, 2))
