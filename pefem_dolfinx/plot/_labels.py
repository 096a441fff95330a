"""Labels that do not cover each other. All lengths are in points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.arrays import Array, norm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT, _HEIGHT, _LETTER = 8.0, 11.5, 5.2
_DISTANCES, _TURNS = (13, 20, 28, 38, 50, 64), 16


class Label(NamedTuple):
    """A text for a face.

    Attributes:
        text: What it says.
        anchor: A point where the face is seen, ``(2,)``.
        room: The radius of a circle around that, in which only this face is seen.
        away: The direction that the label should take if it does not fit there.
    """

    text: str
    anchor: Array
    room: float
    away: Array

    @property
    def half(self) -> Array:
        """Half the width and half the height of its box."""
        return np.array([_LETTER * len(self.text) + 5, _HEIGHT]) / 2

    @property
    def fits(self) -> bool:
        """Whether it is clear which face it means, if it is put on its anchor."""
        return self.room >= max(_HEIGHT / 2, min(self.half[0], _HEIGHT))


def arrange(labels: Sequence[Label]) -> list[Array | None]:
    """The centre of each label: on its face, or else nearby. ``None`` where there is no room."""
    anchors = np.reshape([label.anchor for label in labels], (-1, 2))
    # The boxes to keep off: first a dot at each anchor, and then each label that has a place.
    centres, halves = np.vstack([anchors, anchors]), np.full((2 * len(labels), 2), 1.5)
    found: list[Array | None] = [None] * len(labels)
    for i in sorted(range(len(labels)), key=lambda i: -labels[i].room):
        places, own = _places(labels[i]), [i, len(labels) + i]
        apart = np.abs(places[:, None] - centres) >= labels[i].half + halves
        free = np.delete(apart.any(2), own, axis=1).all(1)
        if free.any():
            found[i] = centres[own[1]] = places[free.argmax()]
            halves[own[1]] = labels[i].half + 0.5
    return found


def _places(label: Label) -> Array:
    """Where a label may go, the best first: ``(n, 2)``."""
    turns = np.array(sorted(range(-_TURNS // 2, _TURNS // 2), key=abs)) * 2 * np.pi / _TURNS
    angles = np.arctan2(*label.away[::-1]) + turns
    around = np.column_stack([np.cos(angles), np.sin(angles)])
    steps = [around * (distance + label.half - _HEIGHT / 2) for distance in _DISTANCES]
    return label.anchor + np.vstack([np.zeros((int(label.fits), 2)), *steps])


def draw_label(axes: "Axes", label: Label, centre: Array, colour: Array, unit: float = 1.0) -> None:
    """Write a label, with a line to its anchor if it is elsewhere. A point is ``unit`` long."""
    if norm(centre - label.anchor) > 0:
        line = unit * np.transpose([label.anchor, centre])
        axes.plot(*line, "k-o", lw=0.6, markersize=2, markevery=[0], clip_on=False)
    box = {"boxstyle": "round,pad=0.18", "fc": 0.65 + 0.35 * colour, "ec": "0.25", "lw": 0.5}
    style = {"size": _FONT, "ha": "center", "va": "center_baseline", "parse_math": False}
    axes.text(*unit * centre, label.text, bbox=box, gid="face", **style)
