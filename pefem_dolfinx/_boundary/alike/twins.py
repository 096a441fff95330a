"""The vertices and edges on periodic faces that are copies of each other, on any ranks."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..._support.arrays import EPS, Array, components
from ..facets import Facets
from .matrices import from_the_first, moved, turned
from .rim import Rim


class Twins:
    """The sets of nodes that motions carry onto each other. A corner of a cube is one of eight.

    Without motions there are no twins, and nothing changes. All methods are collective, and their
    arrays of nodes include the ghosts.

    Args:
        facets: The exterior facets of an uncut mesh.
        motions: The motions between its periodic faces.

    Attributes:
        facet_pairs: The number of pairs of facets, on all ranks.
        on_an_axis: A mask of the nodes that a rotation leaves in place.
    """

    def __init__(self, facets: Facets, motions: Sequence[Array]) -> None:
        self._comm = facets.mesh.comm
        index_map = facets.mesh.geometry.index_map()
        self._size = index_map.size_global
        self._numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        ends, which = _paired_nodes(facets, motions)
        self.facet_pairs = len(which)
        steps = np.reshape(motions, (-1, 4, 4))[np.repeat(which, facets.tdim)]

        numbers, pairs = np.unique(ends.ravel(), return_inverse=True)
        source, image = pairs = pairs.reshape(2, -1)
        first, paths = from_the_first(pairs, steps, len(numbers))
        self._counts = np.bincount(first)
        self._nodes = np.flatnonzero(np.isin(self._numbers, numbers))
        position = np.searchsorted(numbers, self._numbers[self._nodes])
        self._first = first[position]
        self._paths = paths[position]
        self._is_owned = self._nodes < index_map.size_local

        # On an axis, two ways from the first twin differ by a rotation.
        detour = np.abs(steps @ paths[source] - paths[image])[:, :3, :3].max((1, 2))
        self.on_an_axis = np.zeros(len(self._numbers), dtype=bool)
        self.on_an_axis[self._nodes] = np.isin(self._first, first[source[detour > 1e-3]])

        keys = self._keys(ends, np.roll(ends, 1, axis=2))
        self._edge_keys, pairs = np.unique(keys.ravel(), return_inverse=True)
        self._edge_sets = components(pairs.reshape(2, -1), len(self._edge_keys))

    def closed(self, mask: Array) -> Array:
        """Add the twins of the marked nodes to a mask."""
        return self.summed(mask.astype(np.float64)) > 0

    def closed_edges(self, ends: Array, mask: Array) -> Array:
        """Add the twins of the marked edges to a mask, given the edges' nodes ``(2, edges)``."""
        keys = self._keys(*self._numbers[ends])
        edges = np.flatnonzero(np.isin(keys, self._edge_keys))
        sets = self._edge_sets[np.searchsorted(self._edge_keys, keys[edges])]
        marks = np.bincount(sets, mask[edges], len(self._edge_keys)).astype(np.float64)
        self._comm.Allreduce(MPI.IN_PLACE, marks)
        closed = mask.copy()
        closed[edges] = marks[sets] > 0
        return closed

    def summed(self, values: Array) -> Array:
        """Give each node the sum of the values of all its twins and itself."""
        sums = values.copy()
        sums[self._nodes] = self._sums(values[None, self._nodes])[0]
        return sums

    def summed_vectors(self, vectors: Array) -> Array:
        """Do as :meth:`summed` for vectors ``(gdim, nodes)``, which turn with the motions."""
        sums = vectors.copy()
        at_first = turned(self._paths.swapaxes(1, 2), vectors[:, self._nodes])
        sums[:, self._nodes] = turned(self._paths, self._sums(at_first))
        return sums

    def align(self, x: Array) -> None:
        """Make twins images of their mean place, in the coordinates ``(nodes, gdim)``.

        A coordinate that is right to round-off is not changed, so that a zero stays a zero.
        """
        at_first = moved(np.linalg.inv(self._paths), x[self._nodes].T)
        aligned = moved(self._paths, self._sums(at_first) / self._counts[self._first]).T
        round_off = 4 * EPS * self._comm.allreduce(np.abs(aligned).max(initial=0.0), MPI.MAX)
        is_off = np.abs(aligned - x[self._nodes]) > round_off
        x[self._nodes] = np.where(is_off, aligned, x[self._nodes])

    def _sums(self, rows: Array) -> Array:
        """Add up the columns of the twins, in an array with a column for each of ``_nodes``."""
        if not self.facet_pairs:
            return rows
        sums = np.zeros((len(self._counts), len(rows)))
        np.add.at(sums, self._first[self._is_owned], rows.T[self._is_owned])
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[self._first].T

    def _keys(self, a: Array, b: Array) -> Array:
        """Return an integer for each edge between two global nodes."""
        return np.minimum(a, b) * self._size + np.maximum(a, b)


def _paired_nodes(facets: Facets, motions: Sequence[Array]) -> tuple[Array, Array]:
    """Pair the facets of all ranks. Collective.

    Returns:
        The global nodes of the sources and of their images, ``(2, pairs, tdim)``, and the position
        of each pair's motion.
    """
    ends = [np.zeros((2, 0, facets.tdim), dtype=np.int64)]
    if motions:
        rim = Rim(facets, motions)
        for source, image, order in map(rim.pairs, motions):
            ends.append(np.array([rim.nodes[source], rim.nodes[image[:, None], order]]))
    counts = np.array([part.shape[1] for part in ends[1:]], dtype=np.int64)
    return np.concatenate(ends, axis=1), np.repeat(np.arange(len(motions)), counts)
