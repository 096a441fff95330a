"""Place labels so that they do not overlap. All lengths are in typographic points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.arrays import Array, norm
from .._support.tables import first_few
from ._figure import fix_scale
from ._legend import Legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT = 8.0
_HEIGHT = 11.5
_LETTER = 5.2
_DISTANCES = (13, 20, 28, 38, 50)
_TURNS = 16
# The positions along the line from an anchor to its label that other labels must not cover.
_ALONG = np.linspace(0, 0.8, 6)[:, None]


class Label(NamedTuple):
    """The label of a face.

    Attributes:
        text: The text of the label.
        anchor: A point where the face is visible, ``(2,)``.
        room: The radius of a circle around the anchor in which only this face is visible.
        away: The direction in which to move the label if it does not fit on the anchor.
    """

    text: str
    anchor: Array
    room: float
    away: Array

    @property
    def half(self) -> Array:
        """Half the width and half the height of the label's box."""
        return np.array([_LETTER * len(self.text) + 5, _HEIGHT]) / 2

    @property
    def fits(self) -> bool:
        """Whether the face has enough room for the label to sit unambiguously on its anchor."""
        return self.room >= max(_HEIGHT / 2, min(self.half[0], _HEIGHT))


def arrange(labels: Sequence[Label]) -> list[Array | None]:
    """Return the centre of each label, on its face or nearby, or ``None`` if there is no room."""
    anchors = np.reshape([label.anchor for label in labels], (-1, 2))
    # Each label's box, which is at infinity until it is placed, and points on its line.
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
    """Return a mask of the points ``(..., 2)`` that lie in any of the given boxes."""
    return (np.abs(points[..., None, :] - centres) < halves).all(-1).any(-1)


def _places(label: Label) -> Array:
    """Return the candidate centres ``(n, 2)`` of a label, in order of preference."""
    turns = np.array(sorted(range(-_TURNS // 2, _TURNS // 2), key=abs)) * 2 * np.pi / _TURNS
    angles = np.arctan2(*label.away[::-1]) + turns
    around = np.column_stack([np.cos(angles), np.sin(angles)])
    steps = [around * (distance + label.half - _HEIGHT / 2) for distance in _DISTANCES]
    return label.anchor + np.vstack([np.zeros((int(label.fits), 2)), *steps])


def draw_label(axes: "Axes", label: Label, centre: Array, colour: Array, unit: float = 1.0) -> None:
    """Draw a label, and a line to its anchor if it is offset. One point is ``unit`` long."""
    if norm(centre - label.anchor) > 0:
        line = unit * np.transpose([label.anchor, centre])
        axes.plot(*line, "k-o", lw=0.6, markersize=2, markevery=[0], clip_on=False)
    box = {"boxstyle": "round,pad=0.18", "fc": 0.65 + 0.35 * colour, "ec": "0.25", "lw": 0.5}
    style = {"size": _FONT, "ha": "center", "va": "center_baseline", "parse_math": False}
    axes.text(*unit * centre, label.text, bbox=box, gid="face", **style)


def plane_unit(x: Array, count: int) -> float:
    """Return one point in mesh units, for a picture of the points ``(2, n)`` with some labels."""
    return np.ptp(x, axis=1).max() / np.clip(6 * count, 380, 900)


def label_plane(
    axes: "Axes", x: Array, labels: dict[int, Label], legend: Legend, unit: float
) -> set[int]:
    """Label a 2D picture of the points ``(2, n)``, and scale it. Return the entries with room."""
    arranged = zip(labels, arrange(list(labels.values())), strict=True)
    places = {entry: place for entry, place in arranged if place is not None}
    for entry, place in places.items():
        draw_label(axes, labels[entry], place, legend.colour_of(entry), unit)
    boxes = [unit * (places[e] + sign * labels[e].half) for e in places for sign in (-1, 1)]
    corners = np.array([x.min(1), x.max(1), *boxes])
    low = corners.min(0) - 10 * unit
    high = corners.max(0) + 10 * unit
    fix_scale(axes, low, high, unit)
    return set(places)


def note_missing(axes: "Axes", texts: list[str], dim: int) -> None:
    """List the labels that could not be drawn in a note below the axes."""
    if texts:
        listed = first_few(texts, 12)
        remedy = "Select them" + (", or choose another view." if dim == 3 else " to see them.")
        place = {"xy": (0.5, 0), "xytext": (0, -24 if dim == 2 else -4), "ha": "center"}
        style = {"va": "top", "size": 8, "color": "0.3", "parse_math": False, "gid": "missing"}
        text = f"Hidden, or too crowded to label: {listed}.\n{remedy}"
        axes.annotate(text, xycoords="axes fraction", textcoords="offset points", **place, **style)
