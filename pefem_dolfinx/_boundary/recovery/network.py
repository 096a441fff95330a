"""The interfaces of a mesh as one surface, in which three or more facets can share an edge."""

from functools import cached_property

import numpy as np

from ..._support.arrays import Array, dot, matches, norm, unit
from .surface import Surface

_MAX_TURN = np.radians(55)  # at a junction, a facet that turns further does not continue another


class Network(Surface):
    """A mesh of each interface facet once. Normals are oriented consistently only within a tag."""

    @cached_property
    def links(self) -> Array:
        """The pairs of neighbours. At a junction, only facets that continue each other count."""
        return self._joints // self.gdim

    @cached_property
    def turn(self) -> Array:
        """The angle by which each link bends."""
        return self._bend(*self._joints)

    @cached_property
    def _inward(self) -> Array:
        """The inward unit conormal of each edge, ``(gdim, facets × edges)`` as in ``edges``."""
        x = self.x[:, np.sort(self.nodes, axis=1)]  # (gdim, facets, vertices)
        if self.gdim == 2:
            return unit(x[..., ::-1] - x).reshape(2, -1)
        start = x[..., [0, 0, 1]]
        end = x[..., [1, 2, 2]]
        opposite = x[..., ::-1]
        along = unit(end - start)
        across = opposite - start
        return unit(across - dot(across, along) * along).reshape(3, -1)

    def _bend(self, i: Array, j: Array) -> Array:
        """Return the turning angle between the facets at positions ``i`` and ``j`` in ``edges``."""
        return 2 * np.arcsin(np.minimum(norm(self._inward[:, i] + self._inward[:, j]) / 2, 1))

    @cached_property
    def _joints(self) -> Array:
        """The links, as pairs ``(2, n)`` of flat positions in ``edges``."""
        edge = np.unique(self.edges.ravel(), return_inverse=True)[1]
        i, j = matches(edge, edge)
        i, j = i[i != j], j[i != j]
        linked = (np.bincount(edge)[edge[i]] == 2) | (self._bend(i, j) <= _MAX_TURN)
        # Where two circles touch, each continues around its own region, and not into the other.
        beside = linked & self._nothing_between(i, j)
        linked &= beside | ~np.isin(edge[i], edge[i[beside]])
        # A facet with several possible continuations is linked to none of them.
        choices = np.bincount(i[linked], minlength=len(edge))
        return np.array([i, j])[:, linked & (i < j) & (choices[i] == 1) & (choices[j] == 1)]

    def _nothing_between(self, i: Array, j: Array) -> Array:
        """Return whether ``j`` is next to ``i`` in the cyclic order of facets around their edge."""
        own = self._inward[:, i]
        other = self._inward[:, j]
        angle = np.arctan2(dot(other, self.n_h[:, i // self.gdim]), dot(other, own)) % (2 * np.pi)
        first = np.full(self.nodes.size, np.inf)
        last = np.zeros(self.nodes.size)
        np.minimum.at(first, i, angle)
        np.maximum.at(last, i, angle)
        return (angle == first[i]) | (angle == last[i])
