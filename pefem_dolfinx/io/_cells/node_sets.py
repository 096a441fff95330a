"""Turn a set of nodes into the facets, or else the edges or the vertices, that it spans."""

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from .entities import entity_numbers, spanned
from .file_mesh import FileGroup, FileMesh, Precedence
from .gmsh_elements import FACET_WITH, POINT, ElementBlock


def add_node_sets(mesh: FileMesh, cells: list[ElementBlock]) -> None:
    """Append a group of new elements for each node set, except for those of whole cells.

    The ``entity`` of the ``cells`` is their region.
    """
    is_corner = np.zeros(len(mesh.x), dtype=bool)
    for block in cells:
        is_corner[block.corners] = True
    for group in mesh.node_sets:
        marked = np.zeros(len(mesh.x), dtype=bool)
        marked[group.members] = True
        if marked[is_corner].any() and not _is_a_volume(cells, marked, is_corner):
            members = [
                mesh.add("node set", FACET_WITH.get(corners.shape[1], POINT), 1, corners)
                for corners in _highest_entities(cells, marked, is_corner)
            ]
            mesh.groups.append(
                replace(group, members=np.concatenate(members), precedence=Precedence.NODES)
            )


def settle_namesakes(mesh: FileMesh) -> None:
    """Keep one of a node set and an element set that have the same name.

    Programs write both for one selection. For a face, Abaqus lists its nodes and the cells behind
    it, so the element set is kept only if the node set has all the corners of its elements.
    """
    node_sets = {group.name: group for group in mesh.node_sets}
    kept = []
    for group in mesh.groups:
        nodes = node_sets.get(group.name)
        if nodes is None or _stands_for_both(mesh, group, nodes):
            node_sets.pop(group.name, None)
            kept.append(group)
    mesh.groups = kept
    mesh.node_sets = list(node_sets.values())


def _stands_for_both(mesh: FileMesh, elements: FileGroup, nodes: FileGroup) -> bool:
    if elements.precedence == Precedence.MATERIAL:
        return True
    starts = mesh.starts
    chosen = np.zeros(starts[-1], dtype=bool)
    chosen[elements.members] = True
    return all(
        np.isin(block.corners[mask], nodes.members).all()
        for block, mask in zip(mesh.blocks, np.split(chosen, starts[1:-1]), strict=True)
        if block.topology.dim == mesh.tdim
    )


def _is_a_volume(cells: list[ElementBlock], marked: Array, is_corner: Array) -> bool:
    """Return whether the marked nodes are those of some whole cells, such as all of them."""
    left = marked & is_corner
    with_midpoints = (marked & ~is_corner).any()
    for block in cells:
        nodes = block.nodes if with_midpoints else block.corners
        left[nodes[marked[nodes].all(1)]] = False
    return not left.any()


def _highest_entities(cells: list[ElementBlock], marked: Array, is_corner: Array) -> list[Array]:
    """Return the corners of the entities of highest dimension that have most of the marked nodes.

    The nodes of a rim thus give edges, even if a few facets have all their corners on it.
    """
    tdim = cells[0].topology.dim
    with_midpoints = bool((marked & ~is_corner).any())
    for dim in range(tdim - 1, 0, -1):
        corners, regions = spanned(cells, dim, marked, all_nodes=with_midpoints)
        for allowed in _choices(entity_numbers(corners), regions, are_facets=dim == tdim - 1):
            masks = np.split(allowed, np.cumsum([len(rows) for rows in corners])[:-1])
            chosen = [rows[mask] for rows, mask in zip(corners, masks, strict=True)]
            reached = np.unique(np.concatenate([rows.ravel() for rows in chosen]))
            if len(reached) > 0.75 * (marked & is_corner).sum():
                return chosen
    return [np.flatnonzero(marked & is_corner)[:, None]]


def _choices(numbers: Array, regions: Array, *, are_facets: bool) -> list[Array]:
    """Return masks of the entities to try: first the facets that bound a region, and then all."""
    everything = np.ones(len(numbers), dtype=bool)
    if not are_facets:
        return [everything]
    count = np.bincount(numbers)[numbers]
    between_regions = np.bincount(numbers, regions)[numbers] != count * regions
    return [(count == 1) | between_regions, everything]
