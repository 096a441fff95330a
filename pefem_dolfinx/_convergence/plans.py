"""Choose what the next round does: raise the degree, or refine some cells."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from .._support.arrays import Array
from .._support.parallel import total
from .._support.tags import owned_cells
from . import marking
from .estimates import Estimate
from .singular import is_suspect

_STALLED = 0.6  # a refinement that leaves more than this share of an error has missed its cause
_MOVED = 0.5  # unless it has moved the value by this share of the difference of the degrees
_MOSTLY = 0.6
_FEW = 16  # so many doubtful cells are refined even if their peak may be singular
_FAR = 3.0  # one refinement seldom divides an error by more than this
_RESOLVED = 0.2  # a peak with a larger error is not resolved at all


class Trend(NamedTuple):
    """The estimate of an open result, and that on the mesh before, if it had the same degree."""

    now: Estimate
    before: Estimate | None

    @property
    def is_suspect(self) -> bool:
        """Whether the result is a peak that may be singular."""
        return self.now.peak is not None and is_suspect(self.now.peak)

    @property
    def has_stalled(self) -> bool:
        """Whether the last refinement has done little, though the place is resolved."""
        is_unresolved = self.is_suspect or (
            self.now.peak is not None and self.now.error > _RESOLVED
        )
        if self.before is None or is_unresolved:
            return False
        # Beside a strong singularity the error falls slowly, but each refinement moves the value.
        moved = np.abs(self.now.value - self.before.value).max()
        has_moved = moved > _MOVED * self.now.change * np.abs(self.now.value).max()
        return self.now.error > _STALLED * self.before.error and not has_moved

    @property
    def is_widespread(self) -> bool:
        """Whether the error does not come from the cells at a peak. A number has no such cells."""
        if (peak := self.now.peak) is None or self.has_stalled:
            return True
        from_afar = max(peak.from_afar, peak.worst_from_afar)
        return peak.error < _RESOLVED and from_afar > _MOSTLY * peak.error


class Marked(NamedTuple):
    """The cells to refine.

    Attributes:
        once: A mask of the owned cells.
        twice: A mask of those whose children are refined too.
        spots: The places and the cell sizes of suspect peaks, which are refined twice as well.
    """

    once: Array
    twice: Array
    spots: list[tuple[Array, float]]

    def again(self, coarse: Mesh, fine: Mesh) -> Array:
        """Return a mask of the cells for the second refinement. Collective."""
        marked = marking.within(fine, coarse, self.twice)
        for point, size in self.spots:
            marked |= marking.at_the_point(fine, point, size / 2)
        return marked


def around_the_peaks(msh: Mesh, trends: list[Trend], rtol: float) -> Marked:
    """Mark the cells that the open extrema need. Collective."""
    once, twice = np.zeros((2, len(owned_cells(msh))), dtype=bool)
    spots = []
    for trend in trends:
        point = trend.now.point
        if (peak := trend.now.peak) is None or point is None:
            continue
        cells = marking.in_doubt(msh, peak, rtol)
        if trend.is_suspect:  # one spot tells whether it is singular, and a whole edge is costly
            once |= marking.at_the_point(msh, point, peak.size)
            once |= cells & (total(msh.comm, cells) <= _FEW)
            spots.append((point, peak.size))
            continue
        once |= cells
        is_falling = trend.before is None or peak.error < trend.before.error / 2
        if is_falling and not trend.is_widespread and _FAR * rtol < peak.error < _RESOLVED:
            twice |= cells & (peak.by_cell > rtol)
    return Marked(once, twice, spots)
