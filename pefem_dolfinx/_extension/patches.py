"""Cells with their face neighbours, on whichever ranks those are."""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, matches
from .._support.parallel import accumulate, rows_sharing_a_key


class Patches:
    """The patch of each of some cells. It needs no ghost cells. All methods are collective.

    A patch has ``tdim + 2`` slots: the cell, then its neighbour across each facet. A slot with no
    neighbour repeats the cell.

    Args:
        msh: The mesh.
        cells: Owned cells.
        materials: A label for each owned cell. A patch keeps to the label of its cell, since a
            solution has a kink between two materials.

    Attributes:
        filled: Which slots hold a cell of their own, ``(cells, slots)``.
    """

    def __init__(self, msh: mesh.Mesh, cells: Array, materials: Array) -> None:
        self.cells, self._comm = cells, msh.comm
        facet, rank, cell, material = _sides(msh, cells, materials).T
        own_facets = _global_facets(msh, cells)
        place, side = matches(facet, own_facets.ravel())
        patch, local = np.divmod(place, own_facets.shape[1])
        other = (rank[side] != self._comm.rank) | (cell[side] != cells[patch])
        keep = other & (material[side] == materials[cells[patch]])
        patch, slot, side = patch[keep], 1 + local[keep], side[keep]

        shape = (len(cells), 1 + own_facets.shape[1])
        self.filled = np.zeros(shape, dtype=bool)
        self.filled[:, 0] = self.filled[patch, slot] = True
        owner, member = np.full(shape, self._comm.rank), np.repeat(cells[:, None], shape[1], axis=1)
        owner[patch, slot], member[patch, slot] = rank[side], cell[side]
        owners = range(self._comm.size)
        self._wanted = self._comm.alltoall([member[owner == r] for r in owners])
        self._arrival = np.argsort(np.argsort(owner.ravel(), kind="stable")).reshape(shape)

    def gather(self, rows_of: Callable[[Array], Array]) -> Array:
        """Fetch a row for each slot, ``(cells, slots, ...)``, from the rank that owns its cell.

        Args:
            rows_of: Gives the rows of some owned cells.
        """
        parts = self._comm.alltoall([rows_of(cells) for cells in self._wanted])
        return np.concatenate(parts)[self._arrival]


def _local_facets(msh: mesh.Mesh) -> Array:
    """The facets of each owned cell, ``(cells, tdim + 1)``."""
    tdim = msh.topology.dim
    facets = msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)
    return facets[: msh.topology.index_map(tdim).size_local]


def _global_facets(msh: mesh.Mesh, cells: Array) -> Array:
    facets = _local_facets(msh)[cells]
    index_map = msh.topology.index_map(msh.topology.dim - 1)
    return index_map.local_to_global(facets.ravel()).reshape(facets.shape)


def _sides(msh: mesh.Mesh, cells: Array, materials: Array) -> Array:
    """The cells on both sides of each facet of some cells. Collective.

    Returns:
        Rows of the facet's global number, and the cell's rank, number there and material.
    """
    index_map, facets = msh.topology.index_map(msh.topology.dim - 1), _local_facets(msh)
    wanted = accumulate(index_map, facets[cells], 1.0) > 0
    cell, local = np.nonzero(wanted[facets])
    numbers = index_map.local_to_global(facets[cell, local])
    rows = np.column_stack([numbers, np.full(len(cell), msh.comm.rank), cell, materials[cell]])
    return np.vstack([rows, rows_sharing_a_key(msh.comm, numbers[:, None], rows)])
