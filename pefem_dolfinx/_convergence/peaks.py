"""Estimate the error of an extremum, by comparing the fields of two degrees around it.

Two degrees can agree on a peak by luck, but not on the whole field in all cells that could hold it.
"""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._results.extrema.extremum import Extremum, landscape_of
from .._results.extrema.landscape import spread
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
        change: The largest difference of the degrees in the cell of the peak.
        relief: The range of the field in that cell.
        size: The diameter of that cell, in the units of the mesh.
    """

    error: float
    by_cell: Array
    change: float
    relief: float
    size: float


def compare(higher: Extremum, lower: Extremum) -> PeakErrors:
    """Compare two extrema on one mesh, of which the first has the higher degree. Collective."""
    landscape = landscape_of(higher)
    rough = replace(landscape, program=landscape_of(lower).program)
    msh = landscape.record.mesh
    scale = max(abs(higher.value), abs(lower.value) * 1e-16, 1e-100)
    peak = landscape.sign * higher.value / scale
    summit = higher.point[: msh.geometry.dim, None, None]
    by_cell = np.zeros(len(owned_cells(msh)))
    at_the_peak = (np.inf, 0.0, 0.0, 0.0, 0.0)
    with collective(msh.comm):
        for pieces in landscape.pieces:
            for index, _, points, values in landscape.samples(pieces):
                values = values / scale
                others = rough.values(points, pieces.is_inside[index]) / scale
                # A sample above the peak is outside the true domain.
                counts = np.isfinite(values + others) & (values <= peak + _TIE)
                change, doubt = _doubts(
                    np.where(counts, values, 0) - np.where(counts, others, 0), counts
                )
                values = np.where(counts, values, -np.inf)
                shortfall = peak - values.max(1)
                np.maximum.at(by_cell, points.cells, doubt - shortfall)

                # Of the pieces that meet at the peak, it belongs to the one that is highest there.
                sizes = _diameters(points.vertices)
                remoteness = np.where(counts, norm(points.x - summit), np.inf).min(1) / sizes
                i = (remoteness + shortfall).argmin()
                found = (
                    remoteness[i] + shortfall[i],
                    doubt[i],
                    change[i],
                    spread(values)[i],
                    sizes[i],
                )
                at_the_peak = min(at_the_peak, found)
    _, own_doubt, *of_its_cell = map(float, min(msh.comm.allgather(at_the_peak)))
    error = max(own_doubt, msh.comm.allreduce(float(by_cell.max(initial=0.0)), MPI.MAX))
    return PeakErrors(error, by_cell, *of_its_cell)


def _doubts(differences: Array, counts: Array) -> tuple[Array, Array]:
    """Return each piece's largest difference, and a bound on the error of its higher degree."""
    largest = np.abs(differences).max(1)
    mean = np.abs(differences.sum(1)) / np.maximum(counts.sum(1), 1)
    trust = np.maximum(1 / (1 + largest / _UNRESOLVED), _LEAST_TRUST)
    return largest, _OF_THE_LARGEST * largest / trust + _OF_THE_MEAN * mean


def _diameters(vertices: Array) -> Array:
    """Return the longest edge of each cell, given its vertices ``(cells, vertices, gdim)``."""
    return np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=3).max(axis=(1, 2))
