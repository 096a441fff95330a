"""Check the user's choice of the interfaces to cut."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh

from .._boundary.interfaces.sides import sides_between
from .._support.arrays import Array
from .._support.parallel import collective, distinct
from .._support.tables import first_few
from .selection import Pair, region_pairs

Cut = Literal["all"] | Iterable[Sequence[int | str]] | None
"""The argument ``cut`` of ``split_regions``."""


def chosen_pairs(
    cut: Cut, msh: Mesh, regions: Array, groups: dict[str, PhysicalGroup]
) -> frozenset[Pair]:
    """Return the pairs of regions that ``cut`` names, lower tag first. Collective.

    ``regions`` has the region of each owned cell of the uncut mesh.
    """
    comm = msh.comm
    touching = region_pairs(comm, sides_between(msh, regions))
    tags = sorted(distinct(comm, regions))
    known: dict[int | str, int] = {tag: tag for tag in tags}
    known |= {n: g.tag for n, g in groups.items() if g.dim == msh.topology.dim and g.tag in tags}
    with collective(comm):
        if isinstance(cut, str) and cut == "all":
            mine = touching
        else:
            mine = {_pair(entry, known, touching) for entry in _entries(cut)}
    return frozenset().union(*comm.allgather(mine))


def _entries(cut: Any) -> list[Any]:
    """Return the pairs in ``cut``, which may also be a single pair."""
    entries = [] if cut is None else list(cut) if _is_a_list(cut) else [cut]
    if len(entries) == 2 and not any(map(_is_a_list, entries)):
        return [entries]
    entries = [list(entry) if _is_a_list(entry) else [] for entry in entries]
    if any(len(entry) != 2 for entry in entries):
        raise ValueError(
            f'cut must be "all" or a list of pairs of regions, such as [(1, 2)], not {cut!r}.'
        )
    return entries


def _is_a_list(item: object) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str)


def _pair(entry: list[Any], known: dict[int | str, int], touching: set[Pair]) -> Pair:
    """Return the tags of a pair of regions, after checking that the regions meet."""
    for region in entry:
        if not isinstance(region, str | int | np.number) or region not in known:
            raise ValueError(
                f"cut names the region {region!r}, but no cell has that tag or name. Use one of "
                f"{first_few(list(map(repr, known)), 24)}."
            )
    first, second = sorted(known[region] for region in entry)
    if (first, second) not in touching:
        pairs = first_few(list(map(str, sorted(touching))), 12) or "none"
        raise ValueError(
            f"cut names the regions {entry[0]!r} and {entry[1]!r}, but no facet lies between them. "
            f"The pairs of regions that meet are: {pairs}."
        )
    return first, second
