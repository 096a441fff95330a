"""Check the user's choice of the interfaces to cut."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Literal

from .._boundary.selection.regions import UNTAGGED, Key, Regions
from .._support.parallel import collective
from .._support.tables import first_few
from .selection import Pair

Cut = Literal["all"] | Iterable[Sequence[Key]] | None
"""The argument ``cut`` of ``split_regions``."""


def chosen_pairs(cut: Cut, regions: Regions, touching: set[Pair]) -> frozenset[Pair]:
    """Return those of the ``touching`` pairs of regions that ``cut`` names. Collective."""
    comm = regions.mesh.comm
    with collective(comm):
        if isinstance(cut, str) and cut == "all":
            mine = [touching]
        else:
            mine = [_pairs(entry, regions, touching) for entry in _entries(cut)]
    return frozenset().union(*comm.allgather(set().union(*mine)))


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


def _pairs(entry: list[Key], regions: Regions, touching: set[Pair]) -> set[Pair]:
    """Return the pairs of regions that meet between the two sides of an entry."""
    first, second = (
        {UNTAGGED} if isinstance(key, Integral) and key == UNTAGGED else regions.find(key)
        for key in entry
    )
    if not (found := touching & {(min(a, b), max(a, b)) for a in first for b in second}):
        pairs = first_few(list(map(str, sorted(touching))), 12) or "none"
        raise ValueError(
            f"cut asks for the interface between {regions.listed(first)} and "
            f"{regions.listed(second)}, but no facet lies between them. The pairs of regions that "
            f"meet are: {pairs}."
        )
    return found
