"""The outer facets that some motion may carry onto others, gathered on all ranks."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array, dot, norm
from ..facets import Facets
from .matrices import both_ways, moved, turned

# Vertices match within this part of their facet's shortest edge, which admits rounded coordinates.
_SAME = 1e-2
_PADDING = 0.02  # of the bounding box, relative to its diagonal


class FacetImages(NamedTuple):
    """The facets that one motion carries onto others, by their positions in a :class:`Rim`.

    Attributes:
        source: The facets that are moved.
        image: The facet that each lands on.
        order: For each vertex of a source, the local index of its image, ``(pairs, tdim)``.
    """

    source: Array
    image: Array
    order: Array


class Rim:
    """The outer facets with an image in the mesh's bounding box. The constructor is collective.

    Attributes:
        nodes: The global indices of the vertices, ``(facets, tdim)``.
        vertices: Their coordinates, ``(gdim, facets, tdim)``.
        n_h: The outward normals, ``(gdim, facets)``.
        index: The positions in ``facets`` of those that this rank has contributed.
    """

    def __init__(self, facets: Facets, motions: Sequence[Array]) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._comm = facets.mesh.comm
        x = facets.mesh.geometry.x[:, : facets.tdim]
        bounds = np.array([-x.min(0, initial=np.inf), x.max(0, initial=-np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        bounds += _PADDING * np.linalg.norm(bounds.sum(0))
        is_near = np.zeros(len(facets), dtype=bool)
        for motion in both_ways(motions):
            image = moved(motion, facets.vertices.mean(2)).T
            is_near |= ((-image <= bounds[0]) & (image <= bounds[1])).all(1)
        self.index = np.flatnonzero(is_near & (facets.side == 0))
        self.nodes = self.gathered(facets.global_nodes)
        self.vertices = self.gathered(facets.vertices.swapaxes(0, 1)).swapaxes(0, 1)
        self.n_h = self.gathered(facets.n_h.T).T
        self._tree = KDTree(self.vertices.mean(2).T)

    def gathered(self, rows: Array) -> Array:
        """Given a row for each of a rank's facets, return the rows of the rim. Collective."""
        return np.concatenate(self._comm.allgather(rows[self.index]))

    def pairs(self, motion: Array) -> FacetImages:
        """Find the facets that a motion puts back to back with others."""
        images = moved(motion, self.vertices)
        nearest = self._tree.query(images.mean(2).T)[1]
        apart = norm(images[..., None] - self.vertices[:, nearest, None])  # (facets, tdim, tdim)
        shortest = norm(self.vertices - np.roll(self.vertices, 1, axis=2)).min(1)
        coincide = apart.min(2).max(1) < _SAME * shortest
        are_opposite = dot(turned(motion, self.n_h), self.n_h[:, nearest]) < 0
        source = np.flatnonzero(coincide & are_opposite)
        return FacetImages(source, nearest[source], apart[source].argmin(2))
