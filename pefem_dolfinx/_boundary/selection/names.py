"""The names of a mesh's regions: those of its physical groups, or of the solids in its CAD file."""

from collections.abc import Mapping
from typing import NamedTuple

from dolfinx.io.gmsh import PhysicalGroup

Levels = tuple[str, ...]
"""The place of a solid in its assembly, from the whole assembly down to the solid's own name."""


class GroupsAndSolids(dict[str, PhysicalGroup]):
    """The physical groups of a model whose cell tags are the numbers of named solids.

    The solids are not entries: a program may loop over the groups, and several solids may have one
    name. As an attribute, they go wherever the groups go.

    Attributes:
        solids: The levels of every solid, by cell tag. A solid without a name has no levels.
    """

    def __init__(self, groups: Mapping[str, PhysicalGroup], solids: dict[int, Levels]) -> None:
        super().__init__(groups)
        self.solids = solids


def solids_of(groups: Mapping[str, PhysicalGroup]) -> dict[int, Levels]:
    """Return the levels of the solids that came with these groups, by cell tag."""
    return groups.solids if isinstance(groups, GroupsAndSolids) else {}


class RegionNames(NamedTuple):
    """The levels of each named region, by cell tag. A physical group has one level.

    ``groups`` has the tag of every group of cells, since those with the same cells share a tag.
    """

    levels: dict[int, Levels]
    groups: dict[str, int]

    @property
    def own(self) -> dict[int, str]:
        """The regions' own names, by cell tag."""
        return {tag: levels[-1] for tag, levels in self.levels.items()}

    def path(self, tag: int) -> str:
        """Return a region's levels, joined by slashes."""
        return "/".join(self.levels.get(tag, ()))

    def find(self, name: str) -> set[int]:
        """Return the regions with this name, or else those that have it as a part of their path."""
        found = {tag for tag, own in self.own.items() if own == name}
        found |= {tag for own, tag in self.groups.items() if own == name}
        return found or {tag for tag in self.levels if name in _runs(self.levels[tag])}


def _runs(levels: Levels) -> set[str]:
    """Return every run of consecutive levels, joined by slashes."""
    ends = range(1, len(levels) + 1)
    return {"/".join(levels[start:end]) for end in ends for start in range(end)}


def region_names(groups: Mapping[str, PhysicalGroup], tdim: int, tags: set[int]) -> RegionNames:
    """Return the names of the regions of a mesh whose cells have these tags."""
    solids = solids_of(groups)
    # Cell tags that the user has made anew are not the numbers of the solids.
    levels = dict(solids) if solids.keys() == tags else {}
    levels |= {group.tag: (name,) for name, group in groups.items() if group.dim == tdim}
    tag_of = {name: g.tag for name, g in groups.items() if g.dim == tdim and g.tag in tags}
    named = {tag: found for tag, found in levels.items() if found and tag in tags}
    return RegionNames(named, tag_of)
