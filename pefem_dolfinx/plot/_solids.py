"""The 3D pictures of a mesh and of a function."""

from typing import TYPE_CHECKING

import numpy as np

from .._support.arrays import Array
from ._scene import Patches, Scene, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTER, _INTERFACE = np.array([0.9, 0.92, 0.95]), np.array([0.62, 0.87, 0.62])
_OPACITY = 0.3  # of the boundary before an interface


def draw_function(axes: "Axes", patches: Patches, parts: int, values: Array, eye: Array) -> None:
    """Colour the patches by the values at their points, ``(facets, points)``."""
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable()
    scale.set_array(np.ma.masked_invalid(values.ravel()))
    axes.figure.colorbar(scale, ax=axes, shrink=0.8, pad=0.04)  # it settles the scale's limits
    scene = Scene(patches, parts, patches.camera(eye))
    colours = scale.to_rgba(scene.interpolated(values))[:, :3]
    show(axes, scene.shaded(colours, lines=0.45), scene.camera)


def draw_mesh(axes: "Axes", facets: Patches, is_outer: Array, arrows: Array, eye: Array) -> None:
    """Draw straight facets, those of interfaces through the others, and arrows ``(n, 6)``."""
    camera = facets.camera(eye)
    scene = Scene(Patches(*(a[is_outer] for a in facets)), 1, camera)
    image = _with_edges(scene, _OUTER)
    start, end = arrows[:, :3].T, (arrows[:, :3] + arrows[:, 3:]).T
    shown = scene.shows(start)
    if not is_outer.all():
        inner = Scene(Patches(*(a[~is_outer] for a in facets)), 1, camera, closed=False)
        behind = _with_edges(inner, _INTERFACE)
        behind = np.where(behind[..., 3:] > 0, behind, image[..., 3:])  # white within the outline
        image, shown = _OPACITY * image + (1 - _OPACITY) * behind, inner.shows(start)
    show(axes, image.clip(0, 1), camera)
    start, end = (camera.project(x[:, shown])[:2] for x in (start, end))
    if shown.any():
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "minlength": 0}
        drawn = axes.quiver(*start, *(end - start), color="tab:red", clip_on=False, **style)
        drawn.set_in_layout(False)  # Matplotlib takes the box of unclipped arrows for huge


def _with_edges(scene: Scene, colour: Array) -> Array:
    on_edge = scene.changes(scene.facets)
    return scene.shaded(colour * np.where(on_edge, 0.6, 1.0)[:, None], lines=0.5)
