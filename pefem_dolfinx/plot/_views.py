"""Several views of a solid side by side, with each face labelled where it is seen."""

from typing import TYPE_CHECKING

import numpy as np

from .._support.arrays import Array, groups, norm
from ._figure import fix_scale
from ._labels import Label, arrange, draw_label
from ._legend import Legend
from ._render.camera import directions, looking_at
from ._render.scene import CurvedFacets, Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VIEWS = np.array([(0.6, -1.0, 0.7), (-0.6, 1.0, -0.7), (1.0, 0.6, 1.1), (-1.0, -0.6, -1.1)])
_DENSITY = 2.6  # image pixels per typographic point
_GAP = 36  # the space between two views, in points
_TRIAD = 16  # the length of the lines that show x, y and z, in points


class View:
    """A shaded image, with a label for each legend entry that it shows. Lengths are in points."""

    def __init__(self, patches: CurvedFacets, parts: int, legend: Legend, eye: Array) -> None:
        side = np.clip(44 * np.sqrt(len(legend.texts)), 300, 800)  # more labels need more room
        self.camera = looking_at(patches.points, eye, int(_DENSITY * side))
        scene = Scene(patches, parts, self.camera)
        faces = patches.faces[scene.facets]
        self.image = scene.shaded(legend.colours[faces])
        self.size = np.array(self.camera.shape[::-1]) / _DENSITY
        self.labels = self._labels(scene, legend.entries[faces], legend.texts)

    def _labels(self, scene: Scene, entries: Array, texts: list[str]) -> dict[int, Label]:
        """Anchor each entry's label amid the pixels of its faces furthest from any outline."""
        from scipy.ndimage import distance_transform_edt

        covered = scene.image(np.ones(len(entries), dtype=bool), False)
        room = distance_transform_edt(scene.image(~scene.outline, False))[covered] / _DENSITY
        places = (np.argwhere(covered)[:, ::-1] + 0.5) / _DENSITY
        labels = {}
        for entry, pixels in groups(np.where(scene.grazing, -1, entries)):
            # Fewer pixels may be a hidden face, seen through a crack between two facets.
            if entry >= 0 and len(pixels) > 3:
                roomy = pixels[room[pixels] >= 0.85 * room[pixels].max()]
                best = roomy[norm((places[roomy] - places[roomy].mean(0)).T).argmin()]
                anchor = places[best]
                labels[entry] = Label(texts[entry], anchor, room[best], anchor - self.size / 2)
        return labels


def draw_views(
    axes: "Axes", patches: CurvedFacets, parts: int, legend: Legend, eyes: Array | None
) -> set[int]:
    """Draw the views from ``eyes``, or the default ones. Return the entries that got a label."""
    if eyes is None:
        views = _default_views(patches, parts, legend)
    else:
        views = [View(patches, parts, legend, eye) for eye in eyes]
    cell = np.max([view.size for view in views], axis=0) + _GAP
    columns = min(len(views), 2 if cell[0] < 2.2 * cell[1] else 1)
    row, column = np.divmod(np.arange(len(views)), columns)
    corners = cell * np.column_stack([column, row.max() - row])
    origins = [corner + (cell - view.size) / 2 for corner, view in zip(corners, views, strict=True)]
    for view, corner, origin in zip(views, corners, origins, strict=True):
        extent = np.column_stack([origin, origin + view.size]).ravel()
        axes.imshow(view.image, origin="lower", extent=extent, interpolation="antialiased")
        view.camera.draw_triad(axes, corner + _GAP / 2, _TRIAD)
    fix_scale(axes, np.zeros(2), corners.max(0) + cell, 1.0)
    axes.set_axis_off()
    return _write(axes, views, origins, legend)


def _default_views(patches: CurvedFacets, parts: int, legend: Legend) -> list[View]:
    """Return two opposite views, and two more if they show faces that the first two hide."""
    eyes = directions(_VIEWS, several=True)
    views = [View(patches, parts, legend, eye) for eye in eyes[:2]]
    if len(seen := _seen(views)) < len(legend.texts):
        more = [View(patches, parts, legend, eye) for eye in eyes[2:]]
        views += more if _seen(more) - seen else []
    return views


def _seen(views: list[View]) -> set[int]:
    """Return the legend entries that are visible in any of the views."""
    return {entry for view in views for entry in view.labels}


def _write(axes: "Axes", views: list[View], origins: list[Array], legend: Legend) -> set[int]:
    """Draw the labels, and return the entries that got one.

    An entry is labelled in every view where the label fits on its face, or else in the view that
    shows the face best. A label for which there is no room is left out.
    """
    entries = []
    labels = []
    for entry in sorted(_seen(views)):
        found = [
            label._replace(anchor=label.anchor + origin)
            for view, origin in zip(views, origins, strict=True)
            if (label := view.labels.get(entry))
        ]
        chosen = [label for label in found if label.fits] or [max(found, key=lambda a: a.room)]
        entries += [entry] * len(chosen)
        labels += chosen
    written = set()
    for entry, label, place in zip(entries, labels, arrange(labels), strict=True):
        if place is not None:
            draw_label(axes, label, place, legend.colour_of(entry))
            written.add(entry)
    return written
