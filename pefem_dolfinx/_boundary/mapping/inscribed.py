"""The map η of an inscribed mesh."""

import numpy as np

from ..._support import simplex
from ..._support.arrays import EPS, Array, dot, norm
from ..facets import Facets
from .maps import BoundaryMap


class InscribedMap(BoundaryMap):
    """A map for moved facets, which stays the same function of their reference coordinates.

    Args:
        facets: The moved facets.
        original: The map of the facets before the move.
        index: The position of each moved facet among the facets of ``original``.
    """

    def __init__(self, facets: Facets, original: BoundaryMap, index: Array) -> None:
        super().__init__(facets, original.labels[index])
        self._original = original
        self._index = index
        before = original.facets
        moves = facets.vertices - before.xi(index, simplex.vertices(facets.tdim - 1))
        noise = 1e-10 * facets.diameter + 16 * EPS * np.abs(facets.vertices).max(axis=(0, 2))
        off_plane = np.abs(dot(moves, before.n_h[:, index, None])).max(1)
        self.moved = original.moved[index] | (norm(moves).max(1) > noise)
        self.curved = original.curved[index] | (off_plane > noise)

    def _at(self, index: Array, s: Array, watertight: bool) -> tuple[Array, Array]:
        return self._original.at(self._index[index], s, watertight=watertight)

    def refined(self, facets: Facets, parent: Array, corners: Array) -> BoundaryMap:
        return self._original.refined(facets, self._index[parent], corners)

    def taken(self, facets: Facets, index: Array) -> "InscribedMap":
        return InscribedMap(facets, self._original, self._index[index])
