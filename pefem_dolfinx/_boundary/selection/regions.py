"""The regions of a mesh, and the selection of them that ``MeshData.regions`` returns."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from ..._support.arrays import Array, place
from ..._support.parallel import distinct
from ..._support.tables import Tabular, first_few
from ..facets import check_tags, shared_tag_values
from .face_set import titled
from .names import region_names

UNTAGGED = -1
"""The region of the cells that have no tag."""

Key: TypeAlias = "int | str | RegionSet | tuple[Key, ...] | list[Key]"
"""What a user may give for some regions."""


class Regions:
    """All regions of a mesh. The constructor is collective, and the methods are not.

    Attributes:
        mesh: The mesh.
        cell_tags: Its cell tags.
        of_cells: The region of each owned and ghost cell.
        owned: The region of each owned cell.
        tags: The sorted tags that occur on any rank.
        has_untagged: Whether a cell on any rank has no tag.
        names: The names of the regions.
        counts: The number of cells of each region.
        boxes: The lower and upper corner of each region's vertices, ``(2, regions, gdim)``.
    """

    def __init__(
        self, msh: Mesh, cell_tags: MeshTags | None, groups: Mapping[str, PhysicalGroup]
    ) -> None:
        if cell_tags is None:
            raise ValueError(
                "This mesh has no cell tags, so it has no regions. Make them with "
                "dolfinx.mesh.meshtags, and pass them to MeshData or to split_regions."
            )
        tdim = msh.topology.dim
        check_tags("cell_tags", cell_tags, msh, tdim)
        self.mesh = msh
        self.cell_tags = cell_tags
        cells = np.arange(len(msh.geometry.dofmaps[0]))
        self.of_cells = shared_tag_values(msh, cell_tags, cells, UNTAGGED)
        self.owned = self.of_cells[: msh.topology.index_map(tdim).size_local]
        found = distinct(msh.comm, self.owned)
        self.has_untagged = UNTAGGED in found
        self.tags = sorted(found - {UNTAGGED})
        self.names = region_names(groups, tdim, set(self.tags))
        self.counts, self.boxes = self._extents()

    def _extents(self) -> tuple[Array, Array]:
        """Compute :attr:`counts` and :attr:`boxes`. Collective."""
        msh = self.mesh
        cells = np.flatnonzero(self.owned != UNTAGGED)
        rows = np.searchsorted(self.tags, self.owned[cells])
        x = msh.geometry.x[msh.geometry.dofmaps[0][cells], : msh.geometry.dim]
        # The upper corners are negated, so that one minimum serves for both.
        boxes = np.full((2, len(self.tags), msh.geometry.dim), np.inf)
        np.minimum.at(boxes[0], rows, x.min(1))
        np.minimum.at(boxes[1], rows, -x.max(1))
        msh.comm.Allreduce(MPI.IN_PLACE, boxes, MPI.MIN)
        boxes[1] *= -1
        return msh.comm.allreduce(np.bincount(rows, minlength=len(self.tags))), boxes

    def find(self, key: Key) -> set[int]:
        """Return the tags that a user's tag, name, selection or list of them stands for."""
        if isinstance(key, tuple | list) and key:
            return set().union(*map(self.find, key))
        if isinstance(key, RegionSet):
            if key.mesh is not self.mesh or key._regions.cell_tags is not self.cell_tags:
                raise ValueError(
                    "These regions belong to another mesh or to other cell tags. After refine, "
                    "split_regions or symmetrize, select them again from the result."
                )
            return set(key.tags)
        if isinstance(key, bool) or not isinstance(key, Integral | str):
            given = repr(key) if isinstance(key, tuple | list | float) else type(key).__name__
            raise TypeError(
                f"Expected a cell tag, the name of a region, or data.regions(...), not {given}."
            )
        found = self.names.find(key) if isinstance(key, str) else {int(key)} & set(self.tags)
        if not found:
            raise ValueError(self._unknown(key))
        return found

    def _unknown(self, key: Integral | str) -> str:
        """Return the message about a tag or a name that no region has."""
        known = f"The regions are {self.listed(self.tags)}. print(data.regions()) lists them."
        if not isinstance(key, str):
            return f"No region has the tag {key}. {known}"
        levels = {name.lower(): name for path in self.names.levels.values() for name in path}
        close = get_close_matches(key.lower(), levels, 1)
        hint = f"Did you mean {levels[close[0]]!r}? " if close else ""
        if not levels:
            hint = "None has a name: select them by tag. "
        return f"No region has the name {key!r}. {hint}{known}"

    def listed(self, tags: Iterable[int]) -> str:
        """List some regions with their names, for a message."""
        names = self.names.own
        return first_few([titled(tag, names) for tag in sorted(tags)], 20)


class RegionSet(Tabular):
    """A set of regions of a mesh, selected by :meth:`MeshData.regions`.

    Integrate over it with :attr:`dx`. ``a | b`` is the union of two sets, ``a & b`` is their
    intersection, ``a - b`` is their difference, and ``len(a)`` is the number of regions. Print a
    set, or display it in Jupyter, for a table of its regions, with the centre and the size of the
    box around the vertices of each. None of these operations is collective.

    The operators raise ``ValueError`` if the sets belong to different meshes, or no region is left.
    """

    def __init__(self, regions: Regions, tags: Iterable[int]) -> None:
        self._regions = regions
        self._tags = tuple(sorted(tags))

    @property
    def mesh(self) -> Mesh:
        """The mesh that the regions were selected on."""
        return self._regions.mesh

    @property
    def tags(self) -> tuple[int, ...]:
        """The sorted cell tags of these regions."""
        return self._tags

    @property
    def names(self) -> tuple[str, ...]:
        """The name for each of :attr:`tags`, which is empty if the region has none."""
        names = self._regions.names.own
        return tuple(names.get(tag, "") for tag in self._tags)

    @property
    def cells(self) -> Array:
        """The sorted indices of this rank's cells in these regions, ghosts included."""
        return np.flatnonzero(np.isin(self._regions.of_cells, self._tags)).astype(np.int32)

    @property
    def dx(self) -> ufl.Measure:
        """The UFL measure over these regions. A form may mix several with other ``dx`` terms."""
        tags = self._tags if len(self) > 1 else self._tags[0]
        data = self._regions.cell_tags
        return ufl.Measure("dx", self.mesh, subdomain_id=tags, subdomain_data=data)

    def __len__(self) -> int:
        return len(self._tags)

    def __or__(self, other: "RegionSet") -> "RegionSet":
        return RegionSet(self._regions, self._regions.find((self, other)))

    def __and__(self, other: "RegionSet") -> "RegionSet":
        common = set(self._tags) & self._regions.find(other)
        if not common:
            raise ValueError("The two sets have no region in common.")
        return RegionSet(self._regions, common)

    def __sub__(self, other: "RegionSet") -> "RegionSet":
        left = set(self._tags) - self._regions.find(other)
        if not left:
            raise ValueError("No region is left: the second set contains all regions of the first.")
        return RegionSet(self._regions, left)

    def _table(self) -> list[list[str]]:
        regions = self._regions
        low, high = regions.boxes
        digits = 3 - int(np.floor(np.log10((high - low).max() / 2)))
        lines = [["tag", "name", "cells", "centre", "size", "path"]]
        for tag, name in zip(self._tags, self.names, strict=True):
            row = regions.tags.index(tag)
            centre = ((low[row] + high[row]) / 2).round(digits) + 0.0  # turns -0 into 0
            size = " × ".join(f"{side:.3g}" for side in high[row] - low[row])
            count = str(regions.counts[row])
            path = regions.names.path(tag)
            lines.append([str(tag), name or "-", count, place(centre), size, path or "-"])
        nested = any(len(regions.names.levels.get(tag, ())) > 1 for tag in self._tags)
        return lines if nested else [line[:-1] for line in lines]
