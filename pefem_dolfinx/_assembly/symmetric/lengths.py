"""The length ρ of the jump rule, from the trace inequality of each boundary cell.

``ρ = 0.4 / μ``, where μ is the largest ratio of ``∫ p²`` over a surface to ``∫ p²`` over the cell
and its slivers, for the polynomials ``p`` of degree ``k − 1``. One μ is for all walls of the cell,
and one for all its true faces. Each takes at most 0.4 of the cell's energy, so a positive form
stays positive.
"""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.points import midpoints
from ..._support import simplex
from ..._support.arrays import Array, place
from ..._support.parallel import collective
from ..._support.reporting import warn
from ..terms.measures import Batch, Place, Rule
from .measures import SymmetricMeasures, rule_of

_FACTOR = 0.4
_LEAST_MASS = 0.01  # a polynomial must keep this part of its mass when the slivers are included
_MOST_GROWTH = 5e8  # measured errors from round-off are about 1e-15 times that growth
_USUAL = 4.0  # 1 / ρ is seldom above this many times k (k + 2) over the height of the cell
_POINTS_AT_ONCE = 16384


class Lengths:
    """ρ, and the mass of the slivers, for elements of degree ``k``. Construction is collective.

    Attributes:
        slivers: The integrals of the products of two modes over each sliver, ``(facets, modes,
            modes)``.
        walls: ρ on each wall that this rank integrates, for the own cell and for the neighbour.
        faces: ρ on each true facet.
        stiffness: For each cell, the penalty ``1 / ρ`` of its walls over the most that is usual.
            It exceeds one where a vertex has slid far along a face, and the solvers must know.

    Raises:
        ValueError: If a polynomial of degree ``k`` has no positive mass in some cell.

    Warns:
        AccuracyWarning: If it has so much that round-off matters.
    """

    def __init__(self, measures: SymmetricMeasures, k: int) -> None:
        facets = measures.facets
        msh = facets.mesh
        self._tdim = facets.tdim
        self._cells, self._row = np.unique(facets.cells, return_inverse=True)
        lower = max(k - 1, 0)
        count = simplex.dimension(facets.tdim, lower)
        with collective(msh.comm):
            curved = np.flatnonzero(measures.boundary.eta.curved)
            batches = measures.batches(rule_of(Place.SLIVER, k), curved, keep=False)
            self.slivers = self._products(batches, k)
            # The modes are orthonormal on the reference cell.
            volume = np.abs(midpoints(msh, self._cells).det)[:, None, None]
            mass = np.eye(self.slivers.shape[1]) + self._by_cell(self.slivers) / volume
            self._check(mass, measures, k)
            whitening = np.linalg.inv(np.linalg.cholesky(mass[:, :count, :count] * volume))
            diameter = np.zeros(len(self._cells))
            np.maximum.at(diameter, self._row, facets.diameter)
            rho = np.zeros((2, len(msh.geometry.dofmaps[0])))
            for on_cells, rules in zip(rho, _surfaces(measures, lower), strict=True):
                surface = self._by_cell(self._products(rules, lower))
                mu = np.linalg.eigvalsh(whitening @ surface @ whitening.swapaxes(1, 2))[:, -1]
                on_cells[self._cells] = _FACTOR / np.maximum(mu, _FACTOR / diameter)
        growth = mass.max(axis=(1, 2))[self._row]
        _warn_of_round_off(*worst(msh.comm, growth, measures.diagnosis.where), k)
        self.walls = rho[0, measures.wall_cells], measures.neighbours.of_cells(rho[0])
        self.faces = rho[1, facets.cells]
        height = np.full(len(self._cells), np.inf)
        np.minimum.at(height, self._row, volume[self._row, 0, 0] / facets.jacobian)
        self.stiffness = np.zeros(rho.shape[1])
        usual = _USUAL * max(k * (k + 2), 1) / height
        self.stiffness[self._cells] = 1 / (rho[0, self._cells] * usual)

    def _products(self, batches: Iterable[Batch], degree: int) -> Array:
        """Integrate the products of two modes over some batches, ``(facets, modes, modes)``."""
        count = simplex.dimension(self._tdim, degree)
        result = np.zeros((len(self._row), count, count))
        for batch in batches:
            modes = batch.points.table(degree).swapaxes(0, 1)  # (items, modes, points)
            weight = batch.weight if batch.place is Place.SLIVER else np.abs(batch.weight)
            result += _summed(
                (modes * weight[:, None]) @ modes.swapaxes(1, 2), batch.index, len(result)
            )
        return result

    def _by_cell(self, matrices: Array) -> Array:
        """Add up the matrices of the facets of each boundary cell."""
        return _summed(matrices, self._row, len(self._cells))

    def _check(self, mass: Array, measures: SymmetricMeasures, k: int) -> None:
        """Raise an error unless each cell's relative mass matrix is safely definite."""
        try:
            np.linalg.cholesky(mass - _LEAST_MASS * np.eye(mass.shape[1]))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(mass)[self._row, 0].argmin()
            raise ValueError(
                f"The mesh is too coarse near {place(measures.diagnosis.where[:, least])} for the "
                f"symmetric form of degree {k}, whose matrices would not be positive definite. Use "
                "smaller cells there, or a lower degree."
            ) from None


def _warn_of_round_off(growth: float, where: Array, k: int) -> None:
    """Warn if a polynomial has so much more mass in the slivers than in its cell."""
    if growth > _MOST_GROWTH:
        warn(
            f"Near {place(where)} the true boundary is too far from its cells for elements of "
            f"degree {k}. Round-off can cause relative errors of {min(growth * 1e-15, 1):.0e}, and "
            "beyond 1e-2 an indefinite matrix. Use smaller cells along the boundary there, or a "
            "lower degree."
        )


def _summed(matrices: Array, rows: Array, count: int) -> Array:
    """Add up matrices ``(n, a, a)`` by their rows, into ``(count, a, a)``."""
    size = matrices.shape[1]
    selection = csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))
    return (selection @ matrices.reshape(len(rows), size * size)).reshape(count, size, size)


def _surfaces(measures: SymmetricMeasures, degree: int) -> list[Iterable[Batch]]:
    """Return rules on all walls and on all true faces. μ needs no more than two or three digits."""
    points = np.full(len(measures.jumping), degree + 2)
    walls = measures.walls.rules(measures.jumping, points, points - 1, _POINTS_AT_ONCE)
    rule = Rule(Place.SURFACE, 0, 2 * degree + 2, patch_fitted=False)
    everywhere = np.arange(len(measures.facets))
    return [map(measures.wall_batch, walls), measures.batches(rule, everywhere, keep=False)]


_known: WeakKeyDictionary[SymmetricMeasures, dict[int, Lengths]] = WeakKeyDictionary()


def lengths_of(measures: SymmetricMeasures, k: int) -> Lengths:
    """Return the lengths for a degree, which are computed once. Collective."""
    found = _known.setdefault(measures, {})
    if k not in found:
        found[k] = Lengths(measures, k)
    return found[k]
