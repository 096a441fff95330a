"""Exterior facets that belong together in pairs, across a cut or a period."""

import numpy as np

from ..._support.arrays import Array
from ..._support.fetch import Fetch, named
from ..facets import Facets


class Pairing:
    """Pairs some exterior facets, the *sides*, each with a *twin* that may be on another rank.

    The constructor is collective.

    Args:
        facets: The exterior facets.
        signs: For each of them, +1 or −1 if it is a side, and otherwise 0. Twins differ in sign.
        twins: For each side, the name (see :func:`named`) of its twin's position among the sides.

    Attributes:
        index: The positions of the sides among the exterior facets.
        row: For each exterior facet that is a side, its position in ``index``.
        order: For each vertex of a side, the local index of the matching vertex in the twin,
            ``(sides, tdim)``.
    """

    order: Array

    def __init__(self, facets: Facets, signs: Array, twins: Array) -> None:
        self.facets = facets
        self.signs = signs
        self.index = np.flatnonzero(signs)
        self.row = np.cumsum(signs != 0) - 1
        self._fetch = Fetch(facets.mesh.comm, twins)

    def with_twins(self, mask: Array) -> Array:
        """Add the twin of each marked side to a mask of the exterior facets. Collective."""
        both = mask.copy()
        both[self.index] |= self.across(mask[self.index])
        return both

    def across(self, rows: Array) -> Array:
        """Given a row of data for each side, return the row of each side's twin. Collective."""
        return self._fetch(rows.__getitem__)

    def twin_cells(self) -> Array:
        """Return the name of the cell of each side's twin. Collective."""
        return self.across(named(self.facets.mesh.comm.rank, self.facets.cells[self.index]))

    def only(self, mask: Array) -> "Pairing":
        """Return the pairs in a mask of the exterior facets that marks both twins. Collective."""
        kept = mask[self.index]
        twins = self.across(named(self.facets.mesh.comm.rank, np.cumsum(kept) - 1))
        some = Pairing(self.facets, self.signs * mask, twins[kept])
        some.order = self.order[kept]
        return some
