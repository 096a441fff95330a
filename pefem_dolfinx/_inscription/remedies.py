"""Rate the cells after a move, and choose what to change for the next attempt."""

from typing import NamedTuple

import numpy as np

from .._boundary.mapping.inscribed import InscribedMap
from .._boundary.record import BoundaryRecord
from .._support.arrays import Array
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, anywhere, total

USABLE = 0.1
"""A cell of lower quality is faulty."""

_GOOD = 0.25  # a cell of lower quality is a reason to try again
_REACH = 1.5  # and so is a cell with a longer reach
# Beside a tangent face, 4/3 of the depth keeps the whole sweep within the true domain.
_DEEPER = 1.4


class Attempt(NamedTuple):
    """The result of moving the vertices of a mesh.

    Attributes:
        eta: The map of the moved facets.
        x: The node coordinates, ``(nodes, gdim)``.
        volume: Each owned cell's signed volume, over its volume before the move.
        positivity: For each owned cell, the least ratio of ∫p² over the cell and its slivers to ∫p²
            over the cell alone, or one if that is certainly near one.
        lower_positivity: The same, for polynomials of the lower degree only.
        reach: For each owned cell, how far outside it its true surface lies.
        behind: How far the true boundary still lies behind each facet's plane.
    """

    eta: InscribedMap
    x: Array
    volume: Array
    positivity: Array
    lower_positivity: Array
    reach: Array
    behind: Array

    @property
    def quality(self) -> Array:
        """The lesser of :attr:`volume` and :attr:`positivity`."""
        return np.minimum(self.volume, self.positivity)

    @property
    def faulty(self) -> Array:
        """The owned cells that cannot be used."""
        return np.flatnonzero(~(self.quality >= USABLE))

    def serves_lower_degrees(self) -> bool:
        """Return whether all cells can be used up to the lower degree. Collective."""
        quality = np.minimum(self.volume, self.lower_positivity)
        return not anywhere(self.eta.facets.mesh.comm, ~(quality >= USABLE))

    def faults(self) -> tuple[int, float]:
        """Return a key for comparing attempts, in which smaller is better. Collective."""
        comm = self.eta.facets.mesh.comm
        poor = (self.quality < _GOOD) | (self.reach > _REACH)
        excess = np.log(np.maximum(self.reach / _REACH, 1))
        return total(comm, len(self.faulty)), round(total(comm, poor + excess), 3)


class NextAttempt:
    """The settings of the next attempt, which start from the least moves.

    Args:
        record: The boundary, before any vertex is moved.
        depth: How far the true boundary lies behind each exterior facet.
        stuck: A mask of the nodes that cannot move.

    Attributes:
        depth: How far each exterior facet must move back.
        may_slide: A mask of the nodes that may move further to stay in their planes.
        flattened: A mask of the owned cells for which boundary nodes give way too.
        narrow: A mask of the owned cells that should be widened, to shorten their reach.
    """

    def __init__(self, record: BoundaryRecord, depth: Array, stuck: Array) -> None:
        self._record = record
        self._nodes = owned_nodes(record.mesh)
        cells = len(self._nodes)
        self._least_depth = self.depth = depth
        self.may_slide = np.ones(len(stuck), dtype=bool)
        self.flattened, self.narrow, self._failed = np.zeros((3, cells), dtype=bool)
        self._has_curved = np.bincount(record.facets.cells[record.eta.curved], minlength=cells) > 0
        # Beside a stuck node, only deeper moves of the other nodes can help.
        self._may_restart = ~stuck[self._nodes].any(1)
        self._rings = 0

    def follow(self, attempt: Attempt) -> bool:
        """Give each poor cell its next remedy, and return whether any was left. Collective.

        If a cell is flattened or narrow, boundary nodes give way too, and if its slivers subtract
        too much, its curved facets move deeper. After that, its nodes start again with the shortest
        moves, for which they may leave their planes.
        """
        record = self._record
        is_flat = attempt.volume < _GOOD
        is_narrow = (attempt.reach > _REACH) & ~is_flat
        subtracts = (attempt.positivity < _GOOD) & ~is_flat
        poor = is_flat | is_narrow | subtracts
        has_a_first_remedy = is_flat | is_narrow | self._has_curved
        restart = poor & self._may_restart & (self._failed | ~has_a_first_remedy)
        deepen = subtracts & self._has_curved & ~restart
        changed = restart | deepen | (is_flat & ~self.flattened) | (is_narrow & ~self.narrow)

        deeper = deepen[record.facets.cells] & record.eta.curved
        self.depth = np.where(deeper, _DEEPER * self.depth + attempt.behind, self.depth)
        if anywhere(record.mesh.comm, restart):
            self._restart(restart)
        self._failed |= poor
        self.flattened |= is_flat
        self.narrow |= is_narrow
        return anywhere(record.mesh.comm, changed)

    def _restart(self, cells: Array) -> None:
        """Give the nodes in and around some cells their shortest moves. Collective."""
        index_map = self._record.mesh.geometry.index_map()
        of_facets = self._record.facets.nodes
        afresh = accumulate(index_map, self._nodes[cells], 1.0) > 0
        for _ in range(self._rings):
            afresh |= accumulate(index_map, of_facets[afresh[of_facets].any(1)], 1.0) > 0
        # Along a narrow face, the fault may just pass to the next cell. More rings overtake it.
        self._rings = 2 * self._rings + 1
        self._may_restart &= ~cells
        self.may_slide &= ~afresh
        self.depth = np.where(afresh[of_facets].any(1), self._least_depth, self.depth)
