"""Keep the cells of a new mesh on the same ranks as the cells that they come from."""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._kernels import bridge
from .._support.arrays import Array, matches


def as_parents(msh: mesh.Mesh, parent: Array) -> Callable[..., object]:
    """Create a partitioner that gives each cell the owner and the ghost ranks of its parent."""
    shared = msh.topology.index_map(msh.topology.dim).index_to_dest_ranks(0)
    # Pairs of a child and a position in shared.array, whose entry is a rank that ghosts the parent.
    ghosted = np.repeat(np.arange(len(shared.offsets) - 1), np.diff(shared.offsets))
    child, position = matches(ghosted, parent)
    starts = np.searchsorted(child, np.arange(len(parent) + 1))
    # The owner comes first in each child's list.
    destinations = np.insert(shared.array[position], starts[:-1], msh.comm.rank)
    starts += np.arange(len(starts))
    return lambda *_: bridge.adjacency(destinations, starts)
