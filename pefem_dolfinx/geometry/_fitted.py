"""A smooth surface through the vertices of a mesh."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander

from .._support.arrays import Array, chunks, cross, dot, norm, unit

_NEIGHBOURS = 48
_BLENDED = 4
_OPPOSED = -0.5  # normals with a smaller scalar product belong to the two sides of a wall
_SEARCH = 6  # beside a thin wall, this many times more vertices are searched for those of one side


class FittedSurface:
    """A blend of local fits, one through each vertex.

    In the frame ``(u, v, w)`` of a vertex the fit is ``w (1 + a u + b v + c w) = p(u, v)``, with
    ``p`` of degree 6. The first factor makes it exact on all quadrics.

    Args:
        x: The vertices, ``(3, n)``. One on a sharp edge comes once for each side.
        normals: Rough outward normals there.
    """

    def __init__(self, x: Array, normals: Array) -> None:
        from scipy.spatial import KDTree  # slow to import and often not needed

        self._x, self._normals, self._tree = x, normals, KDTree(x.T)
        count = min(_NEIGHBOURS, x.shape[1] - 1)
        self._degree = max(d for d in range(2, 7) if d == 2 or d * (d + 3) / 2 <= 0.6 * count)
        distances, near = self._nearest(x.T, normals.T, count + 1)
        first = unit(cross(normals, np.eye(3)[:, np.abs(normals).argmin(0)]))
        axes = np.array([first, cross(normals, first), normals])
        self._frames = (axes / distances[:, -1]).transpose(2, 0, 1)
        parts = [
            self._fit(np.arange(x.shape[1])[part], near[part, 1:], normals)
            for part in chunks(x.shape[1], 2048)
        ]
        self._factor, self._p = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def _nearest(self, points: Array, sides: Array | None, count: int) -> tuple[Array, Array]:
        """The distances and numbers of the nearest vertices, each ``(n, count)``.

        Args:
            points: Shape ``(n, 3)``.
            sides: A rough normal at each. Vertices across a thin wall from it then come last.
            count: How many to find.
        """
        distances, near = self._tree.query(points, count)
        if sides is None:
            return distances, near

        def opposed(rows: Array | slice, vertices: Array) -> Array:
            return np.einsum("xnk,nx->nk", self._normals[:, vertices], sides[rows]) < _OPPOSED

        thin = np.flatnonzero(opposed(slice(None), near[:, : 2 * _BLENDED]).any(1))
        if len(thin):
            d, vertices = self._tree.query(points[thin], min(_SEARCH * count, self._tree.n))
            d += opposed(thin, vertices) * d[:, -1:]
            order = np.argsort(d, axis=1, kind="stable")[:, :count]
            distances[thin] = np.take_along_axis(d, order, axis=1)
            near[thin] = np.take_along_axis(vertices, order, axis=1)
        return distances, near

    def _fit(self, own: Array, near: Array, normals: Array) -> tuple[Array, Array]:
        u, v, w = np.einsum(
            "nij,jnk->ink", self._frames[own], self._x[:, near] - self._x[:, own, None]
        )
        # Vertices on the far side of a thin wall, or around a tight bend, face another way.
        facing = dot(normals[:, near], normals[:, own, None]).clip(0) ** 2
        weight = facing / (0.05 + u * u + v * v + w * w) ** 2

        def solve(columns: Array, right: Array, cut: float) -> Array:
            inverse = np.linalg.pinv(columns * weight[..., None], cut)
            return np.einsum("nck,nk->nc", inverse, right * weight)

        bent = np.stack([u * w, v * w, w * w], axis=2)
        columns = np.dstack([-bent, u, v, u * u, u * v, v * v])
        quadric = solve(columns, w, 1e-9)
        exact = np.abs(np.einsum("nkc,nc->nk", columns, quadric) - w).max(1) < 1e-9
        factor = quadric[:, :3]  # a large one could bring a second sheet near the surface
        factor *= (exact | (np.abs(factor).max(1) < 1))[:, None]
        i, j = np.array([at for at in np.ndindex(7, 7) if 0 < sum(at) <= self._degree]).T
        columns = polyvander(u, 6)[..., i] * polyvander(v, 6)[..., j]
        right = w + np.einsum("nkc,nc->nk", bent, factor)
        # The quadratic part goes first, so that what the data leave open stays zero above it.
        low = i + j <= 2
        c = np.zeros((len(own), len(i)))
        c[:, low] = solve(columns[..., low], right, 1e-9)
        c += solve(columns, right - np.einsum("nkc,nc->nk", columns, c), 1e-6)
        p = np.zeros((len(own), 7, 7))
        p[:, i, j] = c
        return factor, p

    def _fits_at(self, vertex: Array) -> Any:
        """A function from points ``(n, 3)`` to the distances and normals of fits ``(n, k)``."""
        frames, origin = self._frames[vertex], self._x.T[vertex]
        p, factor = self._p[vertex], self._factor[vertex]
        slope = np.diag(np.arange(1.0, 7.0), 1)

        def evaluate(y: Array) -> tuple[Array, Array]:
            local = np.einsum("nkij,nkj->nki", frames, y[:, None] - origin)
            U, V = polyvander(local[..., 0], 6), polyvander(local[..., 1], 6)
            pV, Up = np.einsum("nkij,nkj->nki", p, V), np.einsum("nki,nkij->nkj", U, p)
            scale = 1 + (factor * local).sum(2)
            gradient = factor * local[..., 2:]
            gradient += np.dstack([-(U @ slope * pV).sum(2), -(V @ slope * Up).sum(2), scale])
            gradient = np.einsum("nki,nkij->nkj", gradient, frames)
            length = np.linalg.norm(gradient, axis=2)
            value = local[..., 2] * scale - (U * pV).sum(2)
            return value / length, gradient / length[..., None]

        return evaluate

    def project(self, x: Array, sides: Array | None = None) -> tuple[Array, Array]:
        """See :meth:`Shape.project`. The point is on the surface, and nearly the closest.

        Rough outward normals ``sides``, ``(3, n)``, keep each point to its side of a thin wall.
        """
        points, normals = x.T.copy(), np.empty_like(x.T)
        for part in chunks(x.shape[1], 2048):
            # These weights interpolate, and vanish where a vertex leaves the nearest few.
            side = None if sides is None else sides.T[part]
            d, vertex = self._nearest(points[part], side, _BLENDED + 1)
            d = np.maximum(d, 1e-12 * d[:, -1:])
            weight = (d[:, -1:] / d[:, :-1] - 1 + 1e-12) ** 2
            weight /= weight.sum(1, keepdims=True)
            fits = self._fits_at(vertex[:, :-1])
            for _ in range(6):
                off, n = fits(points[part])
                off, n = (weight * off).sum(1), np.einsum("nk,nkj->nj", weight, n)
                points[part] -= off[:, None] * n / (n * n).sum(1, keepdims=True)
                if (np.abs(off) < 1e-11 * d[:, -1]).all():
                    break
            normals[part] = n
        return points.T, unit(normals.T)

    def gap_and_error(self, triangles: Array, n_h: Array) -> tuple[float, float]:
        """The largest gap above a triangle's centre, and disagreement of its vertices' fits."""
        centres = self._x[:, triangles].mean(2)
        y = self.project(centres, n_h)[0]
        error = np.nan_to_num(np.abs(self._fits_at(triangles)(y.T)[0]), nan=np.inf).max()
        return float(norm(y - centres).max()), float(error)

    def __repr__(self) -> str:
        return "fitted surface"


class SideOf:
    """A fitted surface, for points whose rough outward normals ``(3, n)`` are known."""

    def __init__(self, surface: FittedSurface, sides: Array) -> None:
        self._surface, self._sides = surface, sides

    def project(self, x: Array) -> tuple[Array, Array]:
        """See :meth:`Shape.project`."""
        return self._surface.project(x, self._sides)

    def __repr__(self) -> str:
        return repr(self._surface)
