"""The 3D pictures of a mesh and of a function."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._support.arrays import Array
from .camera import Camera, angles
from .scene import CurvedFacets, Scene

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from mpl_toolkits.mplot3d import Axes3D
    from mpl_toolkits.mplot3d.art3d import Line3D

_OUTER = np.array([0.9, 0.92, 0.95])
_INTERFACE = np.array([0.62, 0.87, 0.62])
_OPACITY = 0.3  # the opacity of the boundary in front of an interface
# An axis loses its ticks, which would overlap, if its cosine with the view is larger.
_END_ON = 0.99
_HIDDEN = 0.35  # the opacity of a marker behind the solid
_ARROW_WIDTH = 0.8  # in points
_ZOOM = 0.94  # with a larger zoom, a rod that is seen from its side reaches beyond the axes


def draw_function(
    axes: "Axes3D",
    patches: CurvedFacets,
    parts: int,
    values: Array,
    scale: "ScalarMappable",
    eye: Array | None,
    marker: "Line3D | None",
) -> None:
    """Draw curved facets, coloured by the values ``(facets, points)`` at their sample points.

    The ``marker`` of a point turns pale in the views in which the solid hides that point.
    """

    def paint(camera: Camera) -> Array:
        scene = Scene(patches, parts, camera)
        if marker is not None:
            marker.set_alpha(1.0 if scene.shows(np.array(marker.get_data_3d()))[0] else _HIDDEN)
        return scene.shaded(scale.to_rgba(scene.interpolated(values))[:, :3], lines=0.45)

    _add_solid(axes, paint, patches.points, eye)


def draw_mesh(
    axes: "Axes3D", facets: CurvedFacets, is_outer: Array, arrows: Array, eye: Array | None
) -> None:
    """Draw straight facets and arrows ``(n, 6)``. Interfaces show through the outer facets."""
    outer, inner = (CurvedFacets(*(a[some] for a in facets)) for some in (is_outer, ~is_outer))
    arrows = arrows[arrows[:, 3:].any(1)]
    lines = axes.quiver(*arrows.T, color="tab:red")

    def paint(camera: Camera) -> Array:
        scene = Scene(outer, 1, camera)
        image = _with_edges(scene, _OUTER)
        if len(inner.x):
            scene = Scene(inner, 1, camera, closed=False)
            behind = _with_edges(scene, _INTERFACE)
            # White inside the silhouette.
            behind = np.where(behind[..., 3:] > 0, behind, image[..., 3:])
            image = (_OPACITY * image + (1 - _OPACITY) * behind).clip(0, 1)
        if len(arrows):
            # Hidden arrows get zero width. Arrows are drawn after the image, and Matplotlib repeats
            # the widths for their heads.
            lines.set_linewidth(_ARROW_WIDTH * scene.shows(arrows[:, :3].T))
        return image

    _add_solid(axes, paint, facets.points, eye)


def _add_solid(
    axes: "Axes3D", paint: Callable[[Camera], Array], x: Array, eye: Array | None
) -> None:
    """Add the image of a solid to the axes, and fit their limits to its points ``(3, n)``."""
    from .artist import Solid

    axes.add_artist(Solid(axes, paint))
    axes.set(**{f"{name}lim": (row.min(), row.max()) for name, row in zip("xyz", x, strict=True)})
    axes.set_box_aspect(np.ptp(x, axis=1), zoom=_ZOOM)
    axes.set_proj_type("ortho")
    axes.locator_params(nbins=4)
    if eye is not None:
        axes.view_init(*angles(eye))
        for name, along in zip("xyz", eye, strict=True):
            if abs(along) > _END_ON:
                axes.set(**{f"{name}ticks": []})


def _with_edges(scene: Scene, colour: Array) -> Array:
    """Shade a scene in one colour, with darker lines on the edges of its facets."""
    on_edge = scene.changes(scene.facets)
    return scene.shaded(colour * np.where(on_edge, 0.6, 1.0)[:, None], lines=0.5)
