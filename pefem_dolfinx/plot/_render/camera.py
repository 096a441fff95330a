"""Projections of a part onto an image."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import numpy.typing as npt

from ..._support.arrays import Array, cross, dot, norm, unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 4  # in pixels
_ALONG_Z = 1e-3  # the sine of the angle within which a view is along z


def directions(view: npt.ArrayLike, *, several: bool = False) -> Array:
    """Check a user's ``view`` argument, and return it as unit vectors ``(views, 3)``."""
    given = np.atleast_2d(view)
    is_real = given.dtype.kind in "iuf" and np.isfinite(given).all()
    fits = given.shape[1:] == (3,) and (len(given) == 1 or (several and len(given) > 1))
    if not (is_real and fits and given.any(1).all()):
        raise ValueError(
            "view must be the direction from the part to the eye, such as (1, -1, 1) or (0, 0, -1)"
            f"{', or a list of such directions' if several else ''}, not {view!r}."
        )
    return unit(given.T.astype(float)).T


def angles(eye: Array) -> tuple[float, float]:
    """Return Matplotlib's elevation and azimuth for a view. Up is z, or y in a view along z."""
    level = norm(eye[:2])
    azimuth = np.arctan2(eye[1], eye[0]) if level > _ALONG_Z else -np.sign(eye[2]) * np.pi / 2
    return float(np.degrees(np.arctan2(eye[2], level))), float(np.degrees(azimuth))


class Camera(NamedTuple):
    """A parallel or perspective projection onto an image.

    Attributes:
        matrix: Maps homogeneous coordinates to the column, the row and the *nearness*, in pixels.
            The nearness is the negated depth, so it grows towards the eye.
        shape: The numbers of rows and columns of the image. The first row is at the bottom.
    """

    matrix: Array
    shape: tuple[int, int]

    def project(self, x: Array) -> Array:
        """Return the column, row and nearness of points ``(3, n)``, or NaN behind the eye."""
        image = self.matrix[:, :3] @ x + self.matrix[:, 3:]
        return image[:3] / np.where(image[3] > 0, image[3], np.nan)

    def normals(self, x: Array, n: Array) -> Array:
        """Transform the normals ``n`` at the points ``x``, ``(3, n)``, to image coordinates."""
        return unit(np.linalg.inv(self.matrix).T[:3] @ np.vstack([n, -dot(n, x)]))

    def draw_triad(self, axes: "Axes", at: Array, length: float) -> None:
        """Draw the directions of x, y and z, starting from the point ``at`` of the axes."""
        for name, (right, up) in zip("xyz", unit(self.matrix[:2, :3].T), strict=True):
            if (shown := np.hypot(right, up)) > 0.1:
                step = length * np.array([right, up])
                axes.plot(*np.transpose([at, at + step]), color="0.4", lw=0.9, clip_on=False)
                beyond = at + step * (1 + 0.3 / shown)
                axes.text(*beyond, name, color="0.4", size=8, ha="center", va="center")


def looking_at(x: Array, eye: Array, pixels: int) -> Camera:
    """Return a parallel projection that just fits some points. Up is z, or y in a view along z.

    Args:
        x: The points, ``(3, n)``.
        eye: The unit vector from the points to the camera.
        pixels: The length of the image's longer side.
    """
    right = unit(cross(np.eye(3)[2 if norm(eye[:2]) > _ALONG_Z else 1], eye))
    frame = np.array([right, cross(eye, right), eye])
    seen = frame @ x
    matrix = np.eye(4)
    sides = np.ptp(seen[:2], axis=1)
    scale = (pixels - 2 * _MARGIN - 1) / sides.max()
    matrix[:3] = np.column_stack([scale * frame, _MARGIN - scale * seen.min(1)])
    columns, rows = (np.rint(scale * sides).astype(int) + 2 * _MARGIN + 1).tolist()
    return Camera(matrix, (rows, columns))
