"""Parallel projections of a part on an image."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._support.arrays import Array, cross, norm, unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FRONT = (0.6, -1.0, 0.7)
"""The direction that a part is seen from by default."""

_MARGIN = 4  # in pixels


def directions(view: npt.ArrayLike, *, several: bool = False) -> Array:
    """A user's ``view`` as unit vectors ``(views, 3)``."""
    given = np.atleast_2d(view)
    is_real = given.dtype.kind in "iuf" and np.isfinite(given).all()
    fits = given.shape[1:] == (3,) and (len(given) == 1 or (several and len(given) > 1))
    if not (is_real and fits and given.any(1).all()):
        raise ValueError(
            f"view must be the direction from the part to the eye, as (1, -1, 1) or (0, 0, -1)"
            f"{', or a list of such' if several else ''}, not {view!r}."
        )
    return unit(given.T.astype(float)).T


class Camera:
    """Looks at some points from a direction, with z upwards, or y if it looks along z.

    Args:
        eye: The unit vector from the points to the camera.
        x: The points, ``(3, n)``.
        pixels: The length of the image's longer side.

    Attributes:
        frame: As rows, the directions to the right, upwards and to the eye.
        shape: The image's numbers of rows and columns. Its first row is the lowest.
    """

    def __init__(self, eye: Array, x: Array, pixels: int) -> None:
        right = unit(cross(np.eye(3)[2 if norm(eye[:2]) > 1e-3 else 1], eye))
        self.frame = np.array([right, cross(eye, right), eye])
        seen = self.frame @ x
        self._origin, sides = seen.min(1), np.ptp(seen[:2], axis=1)
        self._scale = (pixels - 2 * _MARGIN - 1) / sides.max()
        columns, rows = (np.rint(self._scale * sides).astype(int) + 2 * _MARGIN + 1).tolist()
        self.shape = rows, columns

    def project(self, x: Array) -> Array:
        """The column, the row and the nearness of points ``(3, ...)``, all in pixels."""
        return ((x.T @ self.frame.T - self._origin) * self._scale + _MARGIN).T

    def draw_triad(self, axes: "Axes", at: Array, length: float) -> None:
        """Show the directions of x, y and z around a place in the axes."""
        for name, (right, up) in zip("xyz", self.frame[:2].T, strict=True):
            if (shown := np.hypot(right, up)) > 0.1:
                step = length * np.array([right, up])
                axes.plot(*np.transpose([at, at + step]), color="0.4", lw=0.9, clip_on=False)
                beyond = at + step * (1 + 0.3 / shown)
                axes.text(*beyond, name, color="0.4", size=8, ha="center", va="center")
