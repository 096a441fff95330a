"""The map η of an inscribed mesh."""

import numpy as np

from ..._support.arrays import EPS, Array, dot
from ..facets import Facets
from .maps import BoundaryMap

_IN_PLANE = 1e-9  # a facet that is this close to its plane, relative to its size, has not left it


class InscribedMap(BoundaryMap):
    """A map for moved facets, which stays the same function of their reference coordinates.

    Args:
        facets: The moved facets.
        unmoved: The map of the same facets, in the same order, before the move.
    """

    def __init__(self, facets: Facets, unmoved: BoundaryMap) -> None:
        super().__init__(facets, unmoved.labels)
        self._unmoved = unmoved
        before = unmoved.facets
        moves = facets.vertices - before.vertices  # (gdim, facets, tdim)
        off_plane = np.abs(dot(moves, before.n_h[..., None])).max(1)
        noise = 16 * EPS * np.abs(facets.vertices).max(axis=(0, 2))
        self.moved = unmoved.moved | moves.any(axis=(0, 2))
        self.curved = unmoved.curved | (off_plane > _IN_PLANE * facets.diameter + noise)

    @property
    def unmoved(self) -> BoundaryMap:
        """See :class:`BoundaryMap`."""
        return self._unmoved

    def _at(self, index: Array, s: Array, watertight: bool) -> tuple[Array, Array]:
        return self._unmoved.at(index, s, watertight=watertight)

    def refined(self, facets: Facets, parent: Array, corners: Array) -> BoundaryMap:
        return self._unmoved.refined(facets, parent, corners)

    def taken(self, facets: Facets, index: Array) -> BoundaryMap:
        raise NotImplementedError("An inscribed mesh is not cut. Cut its original instead.")
