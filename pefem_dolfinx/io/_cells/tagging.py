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
        owner = np.full(size, len(groups))
        for i in sorted(range(len(groups)), key=lambda i: self._claim(groups[i]))[::-1]:
            owner[groups[i].members] = i
        owned = np.bincount(owner, minlength=len(groups) + 1)
        tag_of = np.full(len(groups) + 1, _UNTAGGED, dtype=np.int32)
        for i in np.flatnonzero(owned[:-1]).tolist():
            tag = groups[i].tag
            tag_of[i] = next(self._free_tags) if tag is None else tag
        reduced: list[FileGroup] = []
        hidden: list[FileGroup] = []
        for i, group in enumerate(groups):
            # A group that has just the members of another one shares its tag.
            first = owner[group.members[0]]
            is_whole = (owner[group.members] == first).all() and owned[first] == len(group.members)
            is_own = group.precedence != Precedence.AUTOMATIC
            if group.name and (owned[i] or (is_whole and is_own)):
                tag = int(tag_of[first if is_whole else i])
                self._name(group.name, PhysicalGroup(dim, tag))
            if not is_whole and (owned[i] or is_own):
                (reduced if owned[i] else hidden).append(group)
        _log_overlaps(reduced, hidden)
        return tag_of[owner]

    def _name(self, name: str, group: PhysicalGroup) -> None:
        """Give a group its name, unless another has it already."""
        known = self.names.setdefault(name, group)
        if known != group:
            logger.warning(
                "The name %r stands for the tag %d of dimension %d. Select its elements of "
                "dimension %d by their tag, %d.",
                *(name, known.tag, known.dim, group.dim, group.tag),
            )

    def _claim(self, group: FileGroup) -> tuple[int, int]:
        """Return a key that sorts the groups with the stronger claim first."""
        if self._wanted is not None:
            return list(self._wanted).index(group.name), 0
        return group.precedence, len(group.members)


def _log_overlaps(reduced: list[FileGroup], hidden: list[FileGroup]) -> None:
    """Log the groups that have lost some or all of their elements to others."""
    outcomes = [
        f"{outcome}: {', '.join(str(group.name or group.tag) for group in groups)}."
        for outcome, groups in [("Only partly tagged", reduced), ("Left out", hidden)]
        if groups
    ]
    if outcomes:
        logger.warning(
            "Some groups overlap, and an element can have only one tag. %s To choose the groups "
            "and their order, pass groups= to read_mesh.",
            " ".join(outcomes),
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
