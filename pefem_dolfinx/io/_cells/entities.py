"""Find the facets, edges and vertices of a file's cells, and compare them by their corners."""

import numpy as np

from ..._support.arrays import Array
from .gmsh_elements import Corners, ElementBlock, Topology


def parts_of(shape: Topology, dim: int) -> tuple[Corners, ...]:
    """Return the vertices, the edges or the faces of an element type."""
    return (tuple((i,) for i in range(len(shape.corners))), shape.edges, shape.faces)[dim]


def entity_numbers(corners: list[Array]) -> Array:
    """Number some elements, so that those with the same corners get the same number.

    ``corners`` has an array ``(n, m)`` for each block. The result runs through all blocks. A corner
    that an element lists twice counts once.
    """
    width = max((rows.shape[1] for rows in corners), default=1)
    padded = [np.pad(rows, ((0, 0), (0, width - rows.shape[1])), "edge") for rows in corners]
    keys = np.sort(np.vstack([np.zeros((0, width), dtype=np.int64), *padded]), axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    is_new = np.diff(keys[order], axis=0, prepend=-2).any(1)
    numbers = np.empty(len(keys), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers


def spanned(
    cells: list[ElementBlock], dim: int, marked: Array, *, all_nodes: bool = False
) -> tuple[list[Array], Array]:
    """Find the cells' entities of dimension ``dim`` whose corners are all marked.

    Args:
        cells: The cells of the mesh.
        dim: A dimension below that of the cells.
        marked: A mask of the nodes.
        all_nodes: Whether the other nodes of an entity must be marked too.

    Returns:
        The corners of the entities, as arrays ``(n, m)``, and the ``entity`` of the cell that each
        was found in. An entity is listed once for each of its cells.
    """
    corners = []
    regions = []
    for block in cells:
        is_marked = marked[block.nodes]
        near = np.flatnonzero(is_marked.sum(1) > dim)
        for part in parts_of(block.topology, dim):
            columns = block.columns_of(part) if all_nodes and dim else list(part)
            rows = near[is_marked[near][:, columns].all(1)]
            corners.append(block.nodes[rows][:, part])
            regions.append(block.entity[rows])
    return corners, np.concatenate(regions)


def free_facets(cells: list[ElementBlock], corners: list[Array]) -> list[Array]:
    """Keep those of some facets, given by arrays of corners ``(n, m)``, that have only one cell."""
    every = [block.nodes[:, facet] for block in cells for facet in block.topology.facets]
    numbers = entity_numbers(corners + every)
    *by_array, of_cells = np.split(numbers, np.cumsum([len(rows) for rows in corners], dtype=int))
    is_free = np.bincount(of_cells, minlength=len(numbers)) == 1
    return [rows[is_free[own]] for rows, own in zip(corners, by_array, strict=True)]
