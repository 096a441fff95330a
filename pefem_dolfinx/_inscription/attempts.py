"""Move the vertices of a mesh, check the cells, and try again with changes around the poor ones."""

from functools import partial

import numpy as np

from .._boundary.mapping.slivers import Slivers
from .._boundary.record import BoundaryRecord
from .._refinement.snapping import on_interfaces
from .._refinement.untangle import Freedom, give_way, shape_kept, volume_kept
from .._support.arrays import Array
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, anywhere, collective
from .copying import moved_map
from .moves import Moves, WithinBounds, needed_depths
from .positivity import DEGREE, LOWER_DEGREE, doubtful_cells, smallest_eigenvalues
from .reach import nearness, reaches
from .remedies import USABLE, Attempt, NextAttempt

_AIM = 0.5  # vertices give way until cells have kept this much of their volume or their shape
_NEAR = 1.0  # the reach that widening a cell aims at
_ATTEMPTS = 8


class Mover:
    """Moves the vertices of a boundary's mesh, in place. All that it does is collective.

    Attributes:
        before: The node coordinates before the move, ``(nodes, gdim)``.
        bounds: The constraints on the boundary nodes.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        msh = record.mesh
        self._record = record
        self._x = msh.geometry.x[:, : msh.topology.dim]
        self._nodes = owned_nodes(msh)
        self.before = self._x.copy()
        self.bounds = Moves(record)
        with collective(msh.comm):
            self._depth = needed_depths(record.eta, record.slivers)
        tags = record.markings
        self._tagged = on_interfaces(msh, None, [tags.ridge_tags, tags.peak_tags])
        self._nearness = partial(nearness, self._touching(record.facets.nodes))
        self._on_surfaces = self._tagged | self._touching(self.bounds.facets.nodes)

    def stuck(self) -> Array:
        """Return a mask of the nodes that should move, but cannot."""
        return self.bounds.least(self._depth, np.zeros(len(self._x), dtype=bool))[1]

    def best(self) -> Attempt:
        """Leave the mesh as the best attempt has moved it, and return that attempt."""
        remedies = NextAttempt(self._record, self._depth, self.stuck())
        best = attempt = self._attempt(remedies)
        for _ in range(_ATTEMPTS - 1):
            if not remedies.follow(attempt):
                break
            attempt = self._attempt(remedies)
            if attempt.faults() < best.faults():
                best = attempt
        self._x[:] = best.x
        return best

    def _attempt(self, remedies: NextAttempt) -> Attempt:
        """Move the nodes, starting from their places before the move, and rate the cells."""
        msh = self._record.mesh
        x = self._x
        before = self.before
        depth = remedies.depth
        flattened = remedies.flattened
        narrow = remedies.narrow
        moves, stuck = self.bounds.least(depth, remedies.may_slide)
        x[:] = before + moves
        if anywhere(msh.comm, flattened | narrow):
            freedom = WithinBounds(self._tagged | stuck, self.bounds, depth, before, moves)
            # The shape comes first: a narrow facet could also regain the volume by turning over.
            enclosed = flattened & self._on_surfaces[self._nodes].all(1)
            give_way(msh, before, freedom, shape_kept, np.where(enclosed, _AIM, -np.inf))
            give_way(msh, before, freedom, self._nearness, np.where(narrow, -_NEAR, -np.inf))
            around = self._touching(self._nodes[narrow])[self._nodes].any(1)
            give_way(msh, before, freedom, volume_kept, _AIM, np.flatnonzero(flattened | around))
        give_way(msh, before, Freedom(self._on_surfaces), volume_kept, _AIM)
        return self._rated()

    def _rated(self) -> Attempt:
        """Rate the cells as they are now."""
        msh = self._record.mesh
        x = self._x
        volume = volume_kept(x, self.before, self._nodes)[0]
        eta = moved_map(self._record)
        facets = eta.facets
        positivity = np.ones((2, len(volume)))
        reach = np.zeros(len(volume))
        with collective(msh.comm):
            slivers = Slivers(eta, self._record.slivers)
            index = np.flatnonzero(eta.moved & (volume[facets.cells] >= USABLE))
            np.maximum.at(reach, facets.cells[index], reaches(slivers, index))
            cells = doubtful_cells(slivers, index)
            positivity[:, cells] = smallest_eigenvalues(slivers, cells, [DEGREE, LOWER_DEGREE])
        behind = needed_depths(eta, slivers)
        return Attempt(eta, x.copy(), volume, positivity[0], positivity[1], reach, behind)

    def _touching(self, nodes: Array) -> Array:
        """Return a mask of the nodes that any rank lists."""
        return accumulate(self._record.mesh.geometry.index_map(), nodes, 1.0) > 0
