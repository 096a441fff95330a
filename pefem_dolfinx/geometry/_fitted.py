"""A smooth surface through the vertices of a mesh."""

import numpy as np

from .._support.arrays import Array, any_perpendicular, chunks, cross, dot, norm, unit
from ._local_fits import MAX_DEGREE, LocalFits, fit_neighbours

_NEIGHBOURS = 48  # the number of vertices that each local fit uses
_BLENDED = 4  # the number of local fits that are blended at each point
_OPPOSED = -0.5  # normals with a smaller scalar product belong to opposite sides of a wall
_SEARCH = (
    6  # at a thin wall, this many times more vertices are searched, to find enough on one side
)


class FittedSurface:
    """A surface that blends local fits, one through each vertex.

    Args:
        x: The vertices, ``(3, n)``. A vertex on a sharp edge is listed once for each side.
        normals: Approximate outward normals at the vertices, ``(3, n)``.
    """

    def __init__(self, x: Array, normals: Array) -> None:
        from scipy.spatial import KDTree  # slow to import and often not needed

        self._x = x
        self._normals = normals
        self._tree = KDTree(x.T)
        count = min(_NEIGHBOURS, x.shape[1] - 1)
        # A polynomial without a constant term has d (d + 3) / 2 coefficients.
        determined = [d for d in range(MAX_DEGREE + 1) if d * (d + 3) / 2 <= 0.6 * count]
        degree = max([2, *determined])
        distances, near = self._nearest(x.T, normals.T, count + 1)

        # The local frames, (n, axis, 3), are scaled so that the neighbours lie in the unit ball.
        first = any_perpendicular(normals)
        axes = np.array([first, cross(normals, first), normals])
        frames = (axes / distances[:, -1]).transpose(2, 0, 1)
        parts = []
        for part in chunks(x.shape[1], 2048):
            own = np.arange(part.start, part.stop)
            neighbours = near[part, 1:]
            local = np.einsum("nij,jnk->ink", frames[own], x[:, neighbours] - x[:, own, None])
            facing = dot(normals[:, neighbours], normals[:, own, None])
            parts.append(fit_neighbours(local, facing, degree))
        factor, p = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        self._fits = LocalFits(x.T, frames, factor, p)

    def _nearest(self, points: Array, sides: Array | None, count: int) -> tuple[Array, Array]:
        """Return the distances and indices of the nearest vertices, each ``(n, count)``.

        Args:
            points: The points to search around, ``(n, 3)``.
            sides: An approximate normal at each point, or ``None``. With normals, the vertices on
                the other side of a thin wall come last.
            count: The number of vertices to find for each point.
        """
        distances, near = self._tree.query(points, count)
        if sides is None:
            return distances, near

        def opposed(rows: Array | slice, vertices: Array) -> Array:
            return np.einsum("xnk,nx->nk", self._normals[:, vertices], sides[rows]) < _OPPOSED

        thin = np.flatnonzero(opposed(slice(None), near[:, : 2 * _BLENDED]).any(1))
        if len(thin):
            d, vertices = self._tree.query(points[thin], min(_SEARCH * count, self._tree.n))
            d += opposed(thin, vertices) * d[:, -1:]  # further than any on the point's own side
            order = np.argsort(d, axis=1, kind="stable")[:, :count]
            distances[thin] = np.take_along_axis(d, order, axis=1)
            near[thin] = np.take_along_axis(vertices, order, axis=1)
        return distances, near

    def project(self, x: Array, sides: Array | None = None) -> tuple[Array, Array]:
        """See :meth:`Shape.project`. The result is on the surface, but only nearly the closest.

        Approximate outward normals ``sides``, ``(3, n)``, keep each point on its own side of a thin
        wall.
        """
        points = x.T.copy()
        normals = np.empty_like(x.T)
        for part in chunks(x.shape[1], 2048):
            side = None if sides is None else sides.T[part]
            d, nearest = self._nearest(points[part], side, _BLENDED + 1)
            fits = self._fits.of(nearest[:, :-1])
            # With these weights the blend interpolates the vertices. A vertex's weight falls to
            # zero where it stops being one of the _BLENDED nearest.
            d = np.maximum(d, 1e-12 * d[:, -1:])
            weight = (d[:, -1:] / d[:, :-1] - 1 + 1e-12) ** 2  # (points, blended)
            weight /= weight.sum(1, keepdims=True)
            for _ in range(6):  # Newton's method for a blended distance of zero
                distances, directions = fits.distances(points[part])
                off = (weight * distances).sum(1)
                n = np.einsum("nk,nkj->nj", weight, directions)
                points[part] -= off[:, None] * n / (n * n).sum(1, keepdims=True)
                if (np.abs(off) < 1e-11 * d[:, -1]).all():
                    break
            normals[part] = n
        return points.T, unit(normals.T)

    def gap_and_error(self, triangles: Array, n_h: Array) -> tuple[float, float]:
        """Estimate the distance of the surface from the mesh, and the error of the surface.

        Returns:
            The largest distance from the centre of a triangle to the surface, and the largest
            distance from a projected centre to the local fits of that triangle's vertices.
        """
        centres = self._x[:, triangles].mean(2)
        y = self.project(centres, n_h)[0]
        distances, _ = self._fits.of(triangles).distances(y.T)
        error = np.nan_to_num(np.abs(distances), nan=np.inf).max()
        return float(norm(y - centres).max()), float(error)

    def __repr__(self) -> str:
        return "fitted surface"


class SideOf:
    """A fitted surface that projects points with known approximate outward normals ``(3, n)``."""

    def __init__(self, surface: FittedSurface, sides: Array) -> None:
        self._surface = surface
        self._sides = sides

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        return self._surface.project(x, self._sides)

    def __repr__(self) -> str:
        return repr(self._surface)
