"""The boundary mesh that faces are recovered from, on one rank."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.arrays import (
    Array,
    components,
    edge_vectors,
    groups,
    longest_edge,
    matches,
    norm,
    perpendicular,
)
from ...geometry import Shape
from ..mapping.shifts import edge_keys

_MAX_ROUNDING = 0.02  # as a fraction of the size of a typical facet


class Face(NamedTuple):
    """A recovered face: its facets, its shape, and its estimated distance from the real surface."""

    facets: Array
    shape: Shape
    error: float


class Surface:
    """A boundary mesh. A *piece* is an array of connected facets; a *link* joins two neighbours.

    Attributes:
        x: The points, ``(gdim, n)``.
        nodes: The vertices of each facet, ``(facets, gdim)``.
        n_h: The outward normals, ``(gdim, facets)``.
        tags: The tag of each facet, or -1.
        rounding: How far the rounding of their coordinates may have moved the points.
    """

    def __init__(self, x: Array, nodes: Array, n_h: Array, tags: Array, rounding: float) -> None:
        self.x = x
        self.nodes = nodes
        self.n_h = n_h
        self.tags = tags
        self.gdim = len(x)
        typical = np.median(longest_edge(x[:, nodes])) if len(nodes) else 0.0
        self.rounding = min(rounding, _MAX_ROUNDING * float(typical))

    @property
    def edges(self) -> Array:
        """An integer for each edge (in 2D, each vertex) of each facet, ``(facets, gdim)``."""
        nodes = np.sort(self.nodes, axis=1)
        return nodes if self.gdim == 2 else edge_keys(nodes)[:, ::-1]

    @cached_property
    def links(self) -> Array:
        """The pairs of facets that share an edge, shape ``(2, n)``."""
        keys = self.edges.ravel()
        i, j = matches(keys, keys)
        manifold = np.bincount(i)[i] == 2  # exactly two facets share the edge
        return np.array([i, j])[:, manifold & (i < j)] // self.gdim

    @cached_property
    def turn(self) -> Array:
        """The angle between the normals of the two facets of each link."""
        a = self.n_h[:, self.links[0]]
        b = self.n_h[:, self.links[1]]
        return 2 * np.arcsin(np.minimum(norm(a - b) / 2, 1))

    @cached_property
    def tilt(self) -> Array:
        """The angle by which rounding may have turned each facet."""
        corners = self.x[:, self.nodes]
        width = norm(perpendicular(edge_vectors(corners)))
        if self.gdim == 3:
            width /= longest_edge(corners)
        return self.rounding / width

    def pieces(self, facets: Array, linked: Array) -> Iterator[Array]:
        """Split some facets into pieces that are connected through the links in the mask."""
        labels = components(self._links_among(facets, linked), len(facets))
        return (facets[part] for _, part in groups(labels))

    def _links_among(self, facets: Array, linked: Array) -> Array:
        """Return the marked links between some facets, as pairs ``(2, n)`` of their positions."""
        position = np.full(len(self.nodes), -1)
        position[facets] = np.arange(len(facets))
        ends = position[self.links[:, linked]]
        return ends[:, (ends >= 0).all(0)]

    def cut_open(self, facets: Array, linked: Array) -> tuple[Array, Array]:
        """Extract some facets as a separate mesh, in which only the marked links connect them.

        Returns:
            The points ``(gdim, n)`` of that mesh, and the vertices of each facet. A vertex on a
            sharp edge is duplicated for each side, which separates the two sides of a trailing
            edge.
        """
        nodes = self.nodes[facets]
        a, b = self._links_among(facets, linked)
        # Each facet starts with its own copy of each vertex, and a link merges the copies of the
        # vertices that its two facets share.
        link, i, j = np.nonzero(nodes[a][:, :, None] == nodes[b][:, None])
        joined = np.array([a[link] * self.gdim + i, b[link] * self.gdim + j])
        # Number the groups of merged copies, in the order of their vertices.
        keys = nodes.ravel().astype(np.int64) * nodes.size + components(joined, nodes.size)
        distinct, numbers = np.unique(keys, return_inverse=True)
        return self.x[:, distinct // nodes.size], numbers.reshape(nodes.shape)

    def corners(self, facets: Array) -> Array:
        """Return the vertex coordinates of each of some facets, ``(gdim, facets, gdim)``."""
        return self.x[:, self.nodes[facets]]

    def points(self, facets: Array) -> Array:
        """Return the coordinates of the distinct vertices of some facets, ``(gdim, n)``."""
        return self.x[:, np.unique(self.nodes[facets])]

    def inner_vertices(self, facets: Array) -> int:
        """Count the vertices that are surrounded only by the given facets."""
        vertices, count = np.unique(self.nodes[facets], return_counts=True)
        return int((count == self._valence[vertices]).sum())

    @cached_property
    def _valence(self) -> Array:
        return np.bincount(self.nodes.ravel())
