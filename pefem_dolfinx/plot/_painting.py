"""Draw sampled patches into Matplotlib's axes, on rank 0."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support import simplex
from .._support.arrays import Array, norm, unit
from ._render.scene import CurvedFacets
from ._render.solids import draw_function
from ._samples import Patches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.lines import Line2D

Limits = tuple[float | None, float | None]

_DEFAULT_EYE = np.array([0.433, -0.75, 0.5])  # that of Matplotlib
_DEFORMATION = 0.1  # by default, the largest displacement is drawn as this share of the part's size


class Mark(NamedTuple):
    """A point ``(gdim,)`` to mark, the displacement there, and a label."""

    point: Array
    u: Array
    label: str


def natural_scale(patches: Patches) -> float:
    """Return a factor of two digits that makes the displacement visible."""
    size = np.ptp(patches.x, axis=(0, 1)).max()
    largest = np.nan_to_num(norm(patches.u.T)).max()
    return float(f"{_DEFORMATION * size / largest:.2g}") if largest > 0 else 1.0


def paint(
    axes: "Axes", patches: Patches, limits: Limits, eye: Array | None, mark: Mark | None
) -> "ScalarMappable":
    """Colour the patches by their values, and mark a point. Return the colour scale."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    limits = _in_order(limits, patches.values)
    marker = None if mark is None else _marker(axes, mark)
    if patches.x.shape[2] == 2:
        scale = _paint_flat(axes, patches)
        scale.set_clim(*limits)
        return scale
    scale = ScalarMappable(Normalize(*limits))
    scale.set_array(np.ma.masked_invalid(patches.values.ravel()))
    scale.autoscale_None()
    if eye is None and mark is not None:
        eye = _facing(patches, mark.point)
    facets = CurvedFacets(patches.x, patches.n, patches.faces)
    draw_function(axes, facets, patches.parts, patches.values, scale, eye, marker)
    return scale


def add_colour_bar(axes: "Axes", scale: "ScalarMappable", limits: Limits, values: Array) -> None:
    """Add the colour bar. It ends in an arrow where values lie beyond the chosen limits."""
    low, high = limits
    below = low is not None and (values < low).any()
    above = high is not None and (values > high).any()
    extend = ["neither", "min", "max", "both"][int(below) + 2 * int(above)]
    place = {"shrink": 0.7, "pad": 0.1} if axes.name == "3d" else {"pad": 0.04}
    axes.figure.colorbar(scale, ax=axes, extend=extend, **place)


def _in_order(limits: Limits, values: Array) -> Limits:
    """Close an open end of the scale, if all values lie beyond its other end."""
    low, high = limits
    if high is None and low is not None and not (values > low).any():
        return low, low + (abs(low) or 1.0)
    if low is None and high is not None and not (values < high).any():
        return high - (abs(high) or 1.0), high
    return limits


def _paint_flat(axes: "Axes", patches: Patches) -> "ScalarMappable":
    first_point = patches.x.shape[1] * np.arange(len(patches.x))
    pieces = (simplex.subdivision(2, patches.parts)[1] + first_point[:, None, None]).reshape(-1, 3)
    points = patches.x.reshape(-1, 2).T
    axes.set_aspect("equal")
    return axes.tripcolor(*points, patches.values.ravel(), triangles=pieces, shading="gouraud")


def _marker(axes: "Axes", mark: Mark) -> "Line2D":
    """Draw a ring around a point, and give its label in a legend."""
    from matplotlib.patheffects import withStroke

    style = {"marker": "o", "markersize": 11, "markeredgewidth": 1.6, "fillstyle": "none"}
    outline = [withStroke(linewidth=3.6, foreground="white")]
    (ring,) = axes.plot(
        *mark.point[:, None],
        ls="",
        color="red",
        path_effects=outline,
        clip_on=False,
        zorder=10,
        **style,
    )
    ring.set_in_layout(False)  # in 3D, its place is unknown until it is drawn
    axes.figure.legend([ring], [mark.label], loc="outside lower center", frameon=False)
    return ring


def _facing(patches: Patches, point: Array) -> Array | None:
    """Return a view like the default one, from which the surface at a point faces the eye."""
    nearest = norm((patches.x - point).T).T.argmin()
    n = patches.n.reshape(-1, 3)[nearest]
    if n @ _DEFAULT_EYE > 0.25:
        return None
    return unit(_DEFAULT_EYE * np.where(n * _DEFAULT_EYE < -0.05, -1, 1))
