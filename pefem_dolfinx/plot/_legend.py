"""The colour and the text of each face."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._boundary.selection.face_set import titled
from .._support.arrays import Array

_GREY = "#dcdcdc"
_BY_TAG = "#8fbce6 #f7b977 #9ad49a #f09a9a #c3aee0 #f0dc82 #86d3d3 #eeb0d5 #c9a98f #c5d977 #a3a8f0"
_SELECTED = "#4a9be8 #ff9838 #58c060 #ee6666 #b48ae0 #e8d040"


class Legend(NamedTuple):
    """The colour and the label of each face. Faces that share a label share an *entry*.

    Attributes:
        colours: The faces' colours, ``(faces, 3)``.
        entries: Each face's entry, or -1.
        texts: Each entry's text.
    """

    colours: Array
    entries: Array
    texts: list[str]

    def colour_of(self, entry: int) -> Array:
        """Return the colour of an entry's faces."""
        return self.colours[np.argmax(self.entries == entry)]


def legend_of(tags: Array, names: dict[int, str], selected: Sequence[Array]) -> Legend:
    """Colour the faces by tag, or, given ``selected`` masks, by the last mask that has the face."""
    from matplotlib.colors import to_rgba_array

    shade = np.where(tags < 0, -1, np.searchsorted(np.unique(tags[tags >= 0]), tags))
    if selected:
        shade = (np.arange(1, len(selected) + 1)[:, None] * selected).max(0) - 1
    palette = to_rgba_array([*(_SELECTED if selected else _BY_TAG).split(), _GREY])[:, :3]
    colours = palette[np.where(shade < 0, -1, shade % (len(palette) - 1))]
    labelled = (shade >= 0) & (tags >= 0)
    entries = np.full(len(tags), -1)
    pairs = np.column_stack([tags, shade])[labelled]
    distinct, entries[labelled] = np.unique(pairs, axis=0, return_inverse=True)
    texts = [titled(tag, names) for tag in distinct[:, 0].tolist()]
    return Legend(colours, entries, texts)


def legend_by_name(tags: Array, names: dict[int, str]) -> Legend:
    """Label each region with its tag, and give the regions of one name the same colour."""
    first_with = {names.get(tag, tag): tag for tag in reversed(tags.tolist())}
    alike = np.array([first_with[names.get(tag, tag)] for tag in tags.tolist()])
    return legend_of(tags, names, ())._replace(colours=legend_of(alike, names, ()).colours)
