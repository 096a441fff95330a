"""A real expression on a part of the true domain, with its values at sample points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..._assembly.terms.limits import with_limits
from ..._boundary.record import BoundaryRecord
from ..._extension.jets import Jets
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Program
from ..._support import simplex
from ..._support.arrays import Array, chunks, padded, place
from ..._support.parallel import collective
from ..._support.tags import owned_cells
from .pieces import Pieces, StraightCells

Marker = Callable[[Array], Array]

_POINTS_AT_ONCE = 32768
_CHEAP = 100_000  # a small mesh is sampled more densely, up to about this many points
_DENSEST = 12
_IMAGINARY = 1e-6  # a smaller imaginary part, relative to the real one, is an error of the solver


class Sampled(NamedTuple):
    """The values ``(pieces, points)`` at the points ``z`` of some pieces."""

    pieces: Array
    z: Array
    points: CellPoints
    values: Array


@dataclass(frozen=True)
class Landscape:
    """The function whose maximum is sought. No method is collective.

    Attributes:
        record: The boundary.
        program: The expression.
        sign: The factor of the expression, which is −1 for a minimum.
        degree: The highest degree of its functions.
        size: A typical magnitude of the expression.
        pieces: The pieces to search.
        marker: The user's function that tells which points count, or ``None`` if all do.
    """

    record: BoundaryRecord
    program: Program
    sign: float
    degree: int
    size: float
    pieces: list[Pieces]
    marker: Marker | None

    def spacing(self, pieces: Pieces) -> int:
        """Return the degree of the lattice on which some pieces are sampled."""
        tdim = self.record.facets.tdim
        cells = self.record.mesh.topology.index_map(tdim).size_global
        is_solid = tdim == 3 and isinstance(pieces, StraightCells)
        cheap = [d for d in range(_DENSEST + 1) if cells * simplex.dimension(tdim, d) <= _CHEAP]
        return max(4, self.degree + 1 if is_solid else 2 * self.degree, *cheap)

    def samples(self, pieces: Pieces) -> Iterator[Sampled]:
        """Evaluate the function on a lattice in each piece that the marker meets, in batches."""
        z = pieces.lattice(self.spacing(pieces))
        for part in chunks(len(pieces.cells), _POINTS_AT_ONCE // len(z)):
            index = np.arange(part.start, part.stop)
            points = pieces.at(index, z)
            if not (is_met := self.counts(points.x).any(1)).any():
                continue
            if not is_met.all():
                index = index[is_met]
                points = pieces.at(index, z)
            yield Sampled(index, z, points, self.values(points, pieces.is_inside[index]))

    def counts(self, x: Array) -> Array:
        """Return a mask of the points ``(gdim, ...)`` that the marker accepts."""
        if self.marker is None:
            return np.ones(x.shape[1:], dtype=bool)
        marked = np.asarray(self.marker(padded(x)))
        if marked.shape != (x[0].size,) or marked.dtype != bool:
            raise ValueError(
                "where(x) must return one boolean for each of the points x, of shape (3, n), as "
                f"`lambda x: x[2] > 5` does. It returned {marked.dtype} of shape {marked.shape}."
            )
        return marked.reshape(x.shape[1:])

    def values(self, points: CellPoints, is_inside: Array) -> Array:
        """Evaluate the function. It is −∞ at the points that do not count.

        Only in the rows that are marked ``is_inside`` must the expression be finite.
        """
        counts = self.counts(points.x)
        with np.errstate(all="ignore"):
            found = with_limits(self.program, points, Jets(points)).get(0, 0.0)
        found = np.broadcast_to(found, counts.shape)
        is_usable = np.isfinite(found)
        if (faulty := counts & ~is_usable & is_inside[:, None]).any():
            raise ValueError(
                f"The expression is {found[faulty][0].real} at {place(points.x[:, faulty][:, 0])}. "
                "Leave that place out with where=, or guard the expression there."
            )
        found = np.where(counts & is_usable, found, 0)
        imaginary = np.abs(found.imag) * is_inside[:, None]
        if imaginary.max() > _IMAGINARY * np.abs(found).max(initial=self.size):
            raise ValueError(
                "The expression has complex values, which have no order. Pass abs(expr) or "
                "ufl.real(expr)."
            )
        return np.where(counts & is_usable, self.sign * found.real, -np.inf)


def typical_size(program: Program, msh: Mesh) -> float:
    """Return the largest finite magnitude of an expression at the cells' midpoints. Collective."""
    cells = owned_cells(msh)
    size = 0.0
    with collective(msh.comm), np.errstate(all="ignore"):
        for part in chunks(len(cells), _POINTS_AT_ONCE):
            points = midpoints(msh, cells[part])
            # An expression for faces needs a facet and a normal, and any will do.
            points.normal = np.ones((points.tdim, 1, 1)) / np.sqrt(points.tdim)
            points.local = np.zeros(len(points.cells), dtype=np.int32)
            values = np.abs(np.ravel(program(Jets(points)).get(0, 0.0)))
            size = max(size, values[np.isfinite(values)].max(initial=0.0))
    return msh.comm.allreduce(float(size), MPI.MAX)


def spread(values: Array) -> Array:
    """Return the range of the finite values in each row, or zero if it has none."""
    lowest = np.where(np.isfinite(values), values, np.inf).min(1)
    return np.where(np.isfinite(lowest), values.max(1), 0.0) - np.nan_to_num(lowest, posinf=0.0)
