"""Labels that do not cover each other. All lengths are in points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.arrays import Array, norm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT = 8.0
_HEIGHT = 11.5
_LETTER = 5.2
_DISTANCES = (13, 20, 28, 38, 50)
_TURNS = 16
_ALONG = np.linspace(0, 0.8, 6)[:, None]  # where a line from an anchor to its label is kept clear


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
    # For each label its box, which is nowhere until it has a place, and points of its line.
    centres = np.full_like(anchors, np.inf)
    halves = np.zeros_like(anchors)
    lines = np.repeat(anchors[:, None], len(_ALONG), axis=1)
    reach = _DISTANCES[-1] + 2 * max((label.half[0] for label in labels), default=0)
    for i in sorted(range(len(labels)), key=lambda i: -labels[i].room):
        label = labels[i]
        places = _places(labels[i])
        around = np.abs(anchors - label.anchor).max(1) < 2 * reach
        around[i] = False
        own_lines = label.anchor + _ALONG * (places[:, None] - label.anchor)
        blocked = (
            _within(places, centres[around], halves[around] + label.half)
            | _within(places, lines[around].reshape(-1, 2), label.half + 1.5)
            | _within(own_lines, centres[around], halves[around]).any(1)
        )
        if not blocked.all():
            best = blocked.argmin()
            centres[i] = places[best]
            halves[i] = label.half + 0.5
            lines[i] = own_lines[best]
    return [centre if np.isfinite(centre[0]) else None for centre in centres]


def _within(points: Array, centres: Array, halves: Array) -> Array:
    """Which of the points ``(..., 2)`` are in any of some boxes."""
    return (np.abs(points[..., None, :] - centres) < halves).all(-1).any(-1)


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
