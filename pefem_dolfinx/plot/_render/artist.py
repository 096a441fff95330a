"""An image in 3D axes that follows their view. Importing this module imports Matplotlib."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.image import BboxImage

from ..._support.arrays import Array, norm
from .camera import Camera

if TYPE_CHECKING:
    from matplotlib.backend_bases import RendererBase
    from mpl_toolkits.mplot3d import Axes3D

_SAMPLES = 2  # image pixels along one pixel of the figure, for antialiasing
_PIXELS = 16, 2000  # the smallest and the largest width of an image
_RIM = 2  # a border of pixels that is cropped, since finding outlines needs each pixel's neighbours


class Solid(BboxImage):
    """An artist that fills 3D axes with an RGBA image, which ``paint`` renders at every draw."""

    def __init__(self, axes: "Axes3D", paint: Callable[[Camera], Array]) -> None:
        super().__init__(
            axes.bbox, origin="lower", interpolation="antialiased", resample=True, zorder=0
        )
        self._paint = paint
        self.set_data(np.zeros((1, 1, 4)))

    def draw(self, renderer: "RendererBase") -> None:
        if self.get_visible():
            size = _SAMPLES * renderer.get_image_magnification() * self.bbox.width
            camera = _camera_of(self.axes, int(np.clip(size, *_PIXELS)))
            self.set_data(self._paint(camera)[_RIM:-_RIM, _RIM:-_RIM])
            super().draw(renderer)


def _camera_of(axes: "Axes3D", pixels: int) -> Camera:
    """Return the axes' projection as a camera, whose square image covers the axes plus a rim."""
    to_pixels = np.diag([*pixels / axes.viewLim.size, -1.0, 1.0])
    to_pixels[:2, 3] = _RIM - 0.5 - pixels * axes.viewLim.p0 / axes.viewLim.size
    matrix = to_pixels @ axes.get_proj()
    # Scale the nearness to pixels too, using the derivatives at the centre of the axis limits.
    middle = matrix @ np.append(np.reshape(axes.get_w_lims(), (3, 2)).mean(1), 1)
    slopes = norm((matrix[:3, :3] - np.outer(middle[:3] / middle[3], matrix[3, :3])).T)
    matrix[2] *= np.sqrt(slopes[0] * slopes[1]) / slopes[2]
    return Camera(matrix, (pixels + 2 * _RIM,) * 2)
