"""Cells with their face neighbours, on whichever ranks those are."""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, matches
from .._support.fetch import Fetch, named
from .._support.parallel import accumulate, rows_sharing_a_key


class CellPatches:
    """The patch of each of some cells. It needs no ghost cells. All methods are collective.

    A patch is a row of slots: the cell, then its neighbours. Slots that are left repeat the cell.

    Args:
        msh: The mesh.
        cells: Owned cells.
        materials: A label for each owned cell. A patch keeps to the label of its cell, since a
            solution has a kink between two materials.
        deep: Whether the neighbours' neighbours belong to it too.

    Attributes:
        filled: Which slots hold a cell of their own, ``(cells, slots)``.
    """

    def __init__(self, msh: mesh.Mesh, cells: Array, materials: Array, deep: bool) -> None:
        self.cells = cells
        names = _neighbours(msh, cells, materials)
        if deep:
            names = _with_second_ring(msh, names, materials)
        self.filled = names != names[:, :1]
        self.filled[:, 0] = True
        self._fetch = Fetch(msh.comm, names)

    def gather(self, rows_of: Callable[[Array], Array]) -> Array:
        """Fetch a row for each slot, ``(cells, slots, ...)``, from the rank that owns its cell.

        Args:
            rows_of: Gives the rows of some owned cells.
        """
        return self._fetch(rows_of)


def _neighbours(msh: mesh.Mesh, cells: Array, materials: Array) -> Array:
    """The name of each cell, then that of its neighbour across each facet, or its own again."""
    tdim = msh.topology.dim
    comm = msh.comm
    index_map = msh.topology.index_map(tdim - 1)
    facets = msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)[: len(materials)]
    # The cells on both sides of the wanted facets: rows of global facet, name and material.
    wanted = accumulate(index_map, facets[cells], 1.0) > 0
    cell, local = np.nonzero(wanted[facets])
    numbers = index_map.local_to_global(facets[cell, local])
    sides = np.column_stack([numbers, named(comm.rank, cell), materials[cell]])
    elsewhere = rows_sharing_a_key(comm, numbers[:, None], sides)
    facet, name, material = np.vstack([sides, elsewhere]).T

    names = np.repeat(named(comm.rank, cells)[:, None], tdim + 2, axis=1)
    # Each facet of each cell meets its sides. The one that is not the cell itself is a neighbour.
    place, side = matches(facet, index_map.local_to_global(facets[cells].ravel()))
    patch, local = np.divmod(place, tdim + 1)
    keep = (name[side] != names[patch, 0]) & (material[side] == materials[cells[patch]])
    names[patch[keep], 1 + local[keep]] = name[side[keep]]
    return names


def _with_second_ring(msh: mesh.Mesh, names: Array, materials: Array) -> Array:
    """Rows of a cell's and its neighbours' names, with the neighbours of those added."""
    fetch = Fetch(msh.comm, names)
    asked = np.unique(np.concatenate(fetch.wanted))
    theirs = _neighbours(msh, asked, materials)
    found = fetch(lambda some: theirs[np.searchsorted(asked, some)])  # (cells, slots, slots)
    return _distinct(found.reshape(len(names), names.shape[1] ** 2))


def _distinct(names: Array) -> Array:
    """Each row with its first name first, then its other names once, and as short as may be."""
    own = names[:, :1]
    names = np.sort(names, axis=1)
    new = (names != own) & (np.diff(names, axis=1, prepend=-1) != 0)
    width = new.sum(1).max(initial=0)
    new_first = np.argsort(~new, axis=1, kind="stable")[:, :width]
    return np.hstack([own, np.take_along_axis(np.where(new, names, own), new_first, axis=1)])
