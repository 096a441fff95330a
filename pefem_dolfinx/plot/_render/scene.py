"""Shaded images of curved triangles in space."""

from typing import NamedTuple

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, dot, norm, unit
from .camera import Camera
from .raster import rasterise

_LIGHT = unit(np.array([-0.35, 0.55, 0.75]))  # the direction to the light, in the camera's frame
_CREASE = np.cos(np.radians(30))
# An outline is drawn if a neighbouring pixel is more than this many pixels off the tangent plane.
_STEP = 3.0


class CurvedFacets(NamedTuple):
    """Curved facets, sampled at the points of ``simplex.subdivision``.

    Attributes:
        x: The points, ``(facets, points, gdim)``.
        n: The outward normals there.
        faces: The face number of each facet. Lines are drawn between different faces.
    """

    x: Array
    n: Array
    faces: Array

    @property
    def points(self) -> Array:
        """The sample points of all facets, ``(gdim, n)``."""
        return self.x.reshape(-1, self.x.shape[2]).T


class Scene:
    """What a camera sees of some curved facets. The arrays run over the pixels that they cover.

    Args:
        patches: The curved facets.
        parts: The number of pieces into which their sample points divide an edge.
        camera: The camera.
        closed: Whether the surface is seen only from outside, so that back faces can be skipped.

    Attributes:
        facets: The facet that is visible at each pixel.
        grazing: A mask of the pixels whose facet is seen nearly edge-on.
        outline: A mask of the pixels on an edge or on a silhouette.
    """

    def __init__(
        self, patches: CurvedFacets, parts: int, camera: Camera, closed: bool = True
    ) -> None:
        self.camera = camera
        count = patches.x.shape[1]
        projected = camera.project(patches.points)
        n = camera.normals(patches.points, patches.n.reshape(-1, 3).T)
        facing = np.flatnonzero((n[2].reshape(-1, count).max(1) > -0.2) | (not closed))
        pieces = simplex.subdivision(2, parts)[1]
        vertices = (count * facing[:, None, None] + pieces).reshape(-1, 3)  # among all points
        self._pixels, seen, self._weights = rasterise(projected[:, vertices], camera.shape)
        self._vertices = vertices.T[:, seen]
        self.facets = facing[seen // len(pieces)]
        self._n = unit(np.array([self.interpolated(component) for component in n]))
        self._nearness = self.image(self.interpolated(projected[2]), -np.inf)
        self.grazing = np.abs(self._n[2]) < 0.1
        self.outline = self.changes(patches.faces[self.facets]) | self._breaks()

    def interpolated(self, values: Array) -> Array:
        """Interpolate values from the facets' sample points to the pixels."""
        return dot(self._weights, values.ravel().take(self._vertices))

    def image(self, values: Array, background: float) -> Array:
        """Arrange values ``(pixels, ...)`` as an image ``(rows, columns, ...)``."""
        image = np.full((np.prod(self.camera.shape), *values.shape[1:]), background, values.dtype)
        image[self._pixels] = values
        return image.reshape(*self.camera.shape, *values.shape[1:])

    def changes(self, numbers: Array) -> Array:
        """Return a mask of the pixels whose neighbour has another number, or is background."""
        image = self.image(numbers - numbers.min(initial=0), -1)
        columns = self.camera.shape[1]
        steps = np.array([[1], [-1], [columns], [-columns]])
        around = image.take(self._pixels + steps, mode="clip")
        return (around != image.take(self._pixels)).any(0)

    def _breaks(self) -> Array:
        """Return a mask of the pixels beside a crease or a jump in depth."""
        position = self.image(np.arange(len(self._pixels)), -1)
        nearness = self._nearness.take(self._pixels)
        broken = np.zeros(len(self._pixels), bool)
        for axis, step in enumerate((1, self.camera.shape[1])):
            beside = position.take(self._pixels + step, mode="clip")
            n = self._n
            other = self._n.take(beside, axis=1)
            off = np.abs(n[axis] + n[2] * (nearness.take(beside) - nearness))
            found = (beside >= 0) & ((np.abs(dot(n, other)) < _CREASE) | (off > _STEP))
            broken[found] = broken[beside[found]] = True
        return broken

    def shows(self, x: Array) -> Array:
        """Return a mask of the points ``(3, n)`` that the surface does not hide."""
        column, row, nearness = self.camera.project(x)
        last = np.array(self.camera.shape)[:, None] - 1
        at = np.rint(np.nan_to_num([row, column])).clip(0, last).astype(int)
        return nearness > self._nearness[tuple(at)] - _STEP

    def shaded(self, colours: Array, lines: float = 0.7) -> Array:
        """Shade the pixels' RGB colours into an RGBA image, and darken outlines by ``lines``."""
        n = self._n * np.where(self._n[2] < -0.2, -1, 1)
        brightness = 0.58 + 0.16 * np.abs(n[2]) + 0.3 * (_LIGHT @ n).clip(0)
        mirrored = _LIGHT + np.eye(3)[2]
        gloss = 0.07 * (mirrored @ n / norm(mirrored)).clip(0) ** 40
        lit = (colours * brightness[:, None] + gloss[:, None]).clip(0, 1)
        lit[self.outline] *= 1 - lines
        return self.image(np.column_stack([lit, np.ones(len(lit))]).astype(np.float32), 0.0)
