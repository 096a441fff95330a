"""Give each element of a file one tag, from groups that may overlap."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ..._support.arrays import Array, place
from ..._support.reporting import logger
from .entities import entity_numbers, spanned
from .extract import Extracted, straight_simplices
from .file_mesh import FileGroup, FileMesh, Precedence
from .gmsh_elements import ElementBlock
from .node_sets import add_node_sets, settle_namesakes

_UNTAGGED = -1


def extract_file(mesh: FileMesh, wanted: Sequence[str] | None = None) -> Extracted:
    """Convert a file's mesh into tagged, straight simplices. This changes ``mesh``.

    ``wanted`` names the groups to use, in order of precedence. By default all are used.
    """
    tdim = mesh.tdim
    _check_cells(mesh)
    settle_namesakes(mesh)
    if wanted is not None:
        _keep_wanted(mesh, wanted)
    tagger = _Tagger(mesh, wanted)
    cells = tagger.tagged(tdim)
    for dim in range(tdim - 1, 0, -1):
        _check_on_the_cells(mesh, cells, dim)
    add_node_sets(mesh, cells)
    blocks = [cells]
    for dim in reversed(range(tdim)):
        blocks.insert(0, tagger.tagged(dim))
    group_of = [
        {tag: tag for block in of_dim for tag in np.unique(block.entity).tolist()}
        for of_dim in blocks
    ]
    return straight_simplices(mesh.x, blocks, group_of, tagger.names, mesh.rounding)


def _check_cells(mesh: FileMesh) -> None:
    """Raise an error unless the cells fill a plane or a solid domain, and have one order."""
    cells = {
        k: b for k, b in zip(mesh.kinds, mesh.blocks, strict=True) if b.topology.dim == mesh.tdim
    }
    kinds = " and ".join(cells)
    if mesh.tdim < 2:
        found = f"only {kinds} elements" if cells else "no elements"
        raise ValueError(f"The mesh has {found}. Export it with its plane or solid elements.")
    if not np.isfinite(mesh.x).all():
        raise ValueError("The mesh has NaN or infinite coordinates. Export it again.")
    blocks = [block for block in mesh.blocks if block.topology.dim == mesh.tdim]
    if len({block.degree for block in blocks}) > 1:
        raise ValueError(f"The mesh mixes {kinds} elements of different orders. Use one order.")
    size = np.ptp(mesh.x[np.concatenate([block.corners.ravel() for block in blocks])], axis=0)
    if mesh.tdim == 2 and size[2] > 1e-9 * size.max():
        raise ValueError(
            f"The {kinds} elements form a surface in space, and shells cannot be used. Mesh the "
            "volume, or move a plane domain into the xy-plane."
        )


def _check_on_the_cells(mesh: FileMesh, cells: list[ElementBlock], dim: int) -> None:
    """Raise an error if an element of a lower dimension is no facet or edge of a cell."""
    mine = [i for i, block in enumerate(mesh.blocks) if block.topology.dim == dim]
    corners = [mesh.blocks[i].corners for i in mine]
    marked = np.zeros(len(mesh.x), dtype=bool)
    for rows in corners:
        marked[rows] = True
    numbers = entity_numbers(corners + spanned(cells, dim, marked)[0])
    *by_block, of_cells = np.split(numbers, np.cumsum([len(rows) for rows in corners], dtype=int))
    exists = np.bincount(of_cells, minlength=len(numbers)) > 0
    for i, rows, own in zip(mine, corners, by_block, strict=True):
        if not exists[own].all():
            where = place(mesh.x[rows[exists[own].argmin()], : mesh.tdim].mean(0))
            raise ValueError(
                f"The {mesh.kinds[i]} element at {where} is no {('edge', 'face')[dim - 1]} of a "
                "cell, and beams and shells cannot be used. Export the mesh without such elements."
            )


def _keep_wanted(mesh: FileMesh, wanted: Sequence[str]) -> None:
    known = [group.name for group in mesh.groups + mesh.node_sets if group.name]
    for name in wanted:
        if name not in known:
            raise ValueError(f"The mesh has no group {name!r}. Choose groups= from {known}.")
    mesh.groups = [group for group in mesh.groups if group.name in wanted]
    mesh.node_sets = [group for group in mesh.node_sets if group.name in wanted]


class _Tagger:
    """Tags the elements of one dimension at a time, from the highest to the lowest.

    Attributes:
        names: The dimension and the tag of each group that has tagged something so far.
    """

    def __init__(self, mesh: FileMesh, wanted: Sequence[str] | None) -> None:
        self._mesh = mesh
        self._wanted = wanted
        taken = {group.tag for group in mesh.groups}
        self._free_tags = (tag for tag in count(1) if tag not in taken)
        self.names: dict[str, PhysicalGroup] = {}

    def tagged(self, dim: int) -> list[ElementBlock]:
        """Return all cells, or the tagged elements of lower dimension, with tags as ``entity``."""
        mesh = self._mesh
        blocks = [block for block in mesh.blocks if block.topology.dim == dim]
        numbers = entity_numbers([block.corners for block in blocks])
        dims = np.array([block.topology.dim for block in mesh.blocks])
        is_mine = np.repeat(dims == dim, np.diff(mesh.starts))
        entity_of = np.full(len(is_mine), -1)
        entity_of[is_mine] = numbers
        groups = [
            replace(group, members=np.unique(entity_of[members]))
            for group in mesh.groups
            if len(members := group.members[is_mine[group.members]])
        ]
        tags = self._tags(dim, groups, numbers.max(initial=-1) + 1)
        if dim == mesh.tdim and (tags == _UNTAGGED).any():
            tags[tags == _UNTAGGED] = next(self._free_tags) if 0 in tags or not groups else 0
        # An element that the file lists twice is kept once.
        tag_of = np.full(len(numbers), _UNTAGGED, dtype=np.int32)
        tag_of[np.unique(numbers, return_index=True)[1]] = tags
        return _merged(blocks, tag_of)

    def _tags(self, dim: int, groups: list[FileGroup], size: int) -> Array:
        """Return the tag of each of the ``size`` entities that the groups' members number."""
        owner = np.full(size, -1)
        tag_of = np.full(len(groups) + 1, _UNTAGGED, dtype=np.int32)
        same_as = {}
        for i in sorted(range(len(groups)), key=lambda i: self._claim(groups[i])):
            members = groups[i].members
            rivals = [j for j in np.unique(owner[members]).tolist() if j >= 0]
            owner[members[owner[members] < 0]] = i
            if len(rivals) == 1 and np.array_equal(np.flatnonzero(owner == rivals[0]), members):
                same_as[i] = rivals[0]
            elif rivals and groups[i].precedence != Precedence.AUTOMATIC:
                _log_overlap(groups[i], [groups[j] for j in rivals], (owner == i).any())
        for i in np.unique(owner[owner >= 0]).tolist():
            tag_of[i] = next(self._free_tags) if groups[i].tag is None else groups[i].tag
            same_as[i] = i
        for i, j in sorted(same_as.items(), key=lambda pair: (pair[1], pair[0] != pair[1])):
            if groups[i].name and (i == j or groups[i].precedence != Precedence.AUTOMATIC):
                self.names.setdefault(groups[i].name, PhysicalGroup(dim, int(tag_of[j])))
        return tag_of[owner]

    def _claim(self, group: FileGroup) -> tuple[int, int]:
        """Return a key that sorts the groups with the stronger claim first."""
        if self._wanted is not None:
            return list(self._wanted).index(group.name), 0
        return group.precedence, len(group.members)


def _log_overlap(group: FileGroup, rivals: list[FileGroup], keeps_some: bool) -> None:
    logger.warning(
        "The group %s overlaps %s. An element can have only one tag, so %s. To choose the groups "
        "and their order, pass groups= to read_mesh.",
        group.name or group.tag,
        ", ".join(str(rival.name or rival.tag) for rival in rivals[:5])
        + ", ..." * (len(rivals) > 5),
        "it stands only for its other elements" if keeps_some else "it is left out",
    )


def _merged(blocks: list[ElementBlock], tags: Array) -> list[ElementBlock]:
    """Join the tagged elements into one block for each type. ``tags`` runs through all blocks."""
    alike: dict[tuple[object, ...], list[ElementBlock]] = {}
    start = 0
    for block in blocks:
        own = tags[start : start + len(block.nodes)]
        start += len(own)
        if (kept := own != _UNTAGGED).any():
            key = block.topology, block.degree, block.nodes.shape[1]
            alike.setdefault(key, []).append(
                replace(block, nodes=block.nodes[kept], entity=own[kept])
            )
    return [
        replace(
            parts[0],
            nodes=np.vstack([part.nodes for part in parts]),
            entity=np.concatenate([part.entity for part in parts]),
        )
        for parts in alike.values()
    ]
