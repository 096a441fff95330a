"""Patches of cells: each cell with its face neighbours, which may be on other ranks.

A cell is identified across ranks by its *name*, an integer that encodes its owner and its local
index. See :func:`named`.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, matches
from .._support.fetch import Fetch, named
from .._support.parallel import accumulate, rows_sharing_a_key


class CellPatches:
    """The patches around some cells. No ghost cells are needed. All methods are collective.

    A patch is a row of *slots*. The first slot is the cell itself, and the others are its
    neighbours. Unused slots repeat the cell.

    Args:
        msh: The mesh.
        cells: The owned cells to build patches for.
        materials: A label for each owned cell. A patch contains only cells with the label of its
            own cell, since a solution has a kink between two materials.
        deep: Whether a patch also includes the neighbours of the neighbours.

    Attributes:
        filled: Which slots are in use, ``(cells, slots)``.
    """

    def __init__(self, msh: mesh.Mesh, cells: Array, materials: Array, deep: bool) -> None:
        self.cells = cells
        names = _neighbours(msh, cells, materials)
        if deep:
            names = _with_second_ring(msh, names, materials)
        names = _distinct(names)
        self.filled = names != names[:, :1]
        self.filled[:, 0] = True
        self._fetch = Fetch(msh.comm, names)

    def gather(self, rows_of: Callable[[Array], Array]) -> Array:
        """Fetch a row of data for each slot, ``(cells, slots, ...)``, from the owner of its cell.

        Args:
            rows_of: A function that returns one row for each of the given owned cells.
        """
        return self._fetch(rows_of)


def _neighbours(msh: mesh.Mesh, cells: Array, materials: Array) -> Array:
    """Return the name of each cell, followed by the name of its neighbour across each facet.

    Where there is no neighbour of the same material, the cell's own name is repeated.
    """
    tdim = msh.topology.dim
    comm = msh.comm
    index_map = msh.topology.index_map(tdim - 1)
    facets = msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)[: len(materials)]
    # Collect the cells on both sides of the wanted facets, as rows of (global facet index, cell
    # name, material).
    wanted = accumulate(index_map, facets[cells], 1.0) > 0
    cell, local = np.nonzero(wanted[facets])
    numbers = index_map.local_to_global(facets[cell, local])
    sides = np.column_stack([numbers, named(comm.rank, cell), materials[cell]])
    elsewhere = rows_sharing_a_key(comm, numbers[:, None], sides)
    facet, name, material = np.vstack([sides, elsewhere]).T

    names = np.repeat(named(comm.rank, cells)[:, None], tdim + 2, axis=1)
    # Match each facet of each cell with those rows. The row of another cell gives the neighbour.
    place, side = matches(facet, index_map.local_to_global(facets[cells].ravel()))
    patch, local = np.divmod(place, tdim + 1)
    keep = (name[side] != names[patch, 0]) & (material[side] == materials[cells[patch]])
    names[patch[keep], 1 + local[keep]] = name[side[keep]]
    return names


def _with_second_ring(msh: mesh.Mesh, names: Array, materials: Array) -> Array:
    """Add the neighbours of the neighbours to each row of cell names."""
    fetch = Fetch(msh.comm, names)
    asked = np.unique(np.concatenate(fetch.wanted))
    second_ring = _neighbours(msh, asked, materials)
    found = fetch(lambda some: second_ring[np.searchsorted(asked, some)])  # (cells, slots, slots)
    return found.reshape(len(names), names.shape[1] ** 2)


def _distinct(names: Array) -> Array:
    """Remove repeated names from each row, and keep the first name first.

    The rows are shortened as far as possible, and padded with their first name.
    """
    own = names[:, :1]
    names = np.sort(names, axis=1)
    new = (names != own) & (np.diff(names, axis=1, prepend=-1) != 0)
    width = new.sum(1).max(initial=0)
    new_first = np.argsort(~new, axis=1, kind="stable")[:, :width]
    return np.hstack([own, np.take_along_axis(np.where(new, names, own), new_first, axis=1)])
