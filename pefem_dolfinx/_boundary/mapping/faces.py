"""The faces (smooth pieces) of a true boundary, and projection onto them and their intersections.

Each facet has an integer *label*, which identifies its face or is one of the constants below.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._support.arrays import EPS, Array, dot, groups, norm
from ...geometry import Shape
from ...geometry._fitted import FittedSurface, SideOf
from ...geometry._shape import checked_projection

FLAT = -1
"""The label of facets that belong to no face, and stay in their own plane."""

JAGGED = -2
"""The label of interface facets that form a staircase along the cells.

Their edges move with the faces that they touch, but do not constrain those faces.
"""

STRAIGHT = -3
"""The label of facets that could not be mapped to their face. They and their edges do not move."""


class Misfit(ValueError):
    """Raised if some facets cannot be mapped to their faces.

    Attributes:
        facets: The positions of those facets among the exterior facets of the rank that found them.
        where: A point of the worst facet.
        cause: What is wrong with that facet's face, as a clause for a message about a CAD file.
    """

    def __init__(self, message: str, facets: Array, where: Array, cause: str) -> None:
        super().__init__(message)
        self.facets = facets
        self.where = where
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Misfit, (str(self), self.facets, self.where, self.cause)


@dataclass(frozen=True)
class Faces:
    """The shapes of a boundary's faces, by label.

    Attributes:
        shapes: The shape of each curved face. A label that is missing here is flat.
        curves: For a pair of labels, the lower first, the CAD curves that the two faces share.
            Faces with no entry meet where their shapes intersect.
        slack: A vertex is on a face if it is closer than this fraction of the facet's size.
        recovered: Whether the shapes are estimates. If so, an edge stays straight where its faces
            do not meet.
        tolerances: For each CAD face, how far its edges and corners are from it in the file.
    """

    shapes: dict[int, Shape]
    curves: dict[tuple[int, int], list[Shape]] = field(default_factory=dict)
    slack: float = 1e-7
    recovered: bool = False
    tolerances: dict[int, float] = field(default_factory=dict)

    def curved(self, labels: Array) -> Array:
        """Return a mask of the labels that have a shape."""
        return np.isin(labels, list(self.shapes))

    @property
    def in_one_plane(self) -> list[tuple[int, int]]:
        """The pairs of flat faces that share a curved edge."""
        return [pair for pair in self.curves if not self.shapes.keys() & pair]

    def may_bend(self, labels: Array) -> Array:
        """Return a mask of the labels whose face is curved, or is listed in ``in_one_plane``."""
        return self.curved(labels) | np.isin(labels, self.in_one_plane)

    def tolerance(self, labels: Array) -> Array:
        """Return the CAD tolerance of each label's face, which is independent of facet size."""
        distinct, position = np.unique(labels, return_inverse=True)
        return np.array([self.tolerances.get(label, 0.0) for label in distinct.tolist()])[position]


@dataclass(frozen=True)
class Sheets:
    """The surface that each facet approximates: the shape of its face, or else its own plane.

    Attributes:
        faces: The shapes of the faces.
        labels: The face of each facet.
        origin: A point of each facet, ``(gdim, facets)``.
        n_h: The outward normal of each facet, ``(gdim, facets)``.
        facing: −1 where ``n_h`` is opposite to the normals of a fitted surface, as on one side of
            an interface, and otherwise +1.
    """

    faces: Faces
    labels: Array
    origin: Array
    n_h: Array
    facing: Array

    def project(self, index: Array, x: Array) -> tuple[Array, Array]:
        """Project points onto the surfaces of the facets ``index``.

        ``x`` has shape ``(gdim, len(index), points)``, and so have the closest points and the
        outward normals that are returned.
        """
        n_h = self.n_h[:, index, None]
        eta = np.empty_like(x)
        n = np.empty_like(x)
        for label, part in groups(self.labels[index]):
            if label in self.faces.shapes:
                shape = self.faces.shapes[label]
                if isinstance(shape, FittedSurface):
                    front = n_h[:, part, 0] * self.facing[index[part]]
                    shape = SideOf(shape, np.repeat(front, x.shape[2], axis=1))
                eta[:, part], n[:, part] = checked_projection(shape, x[:, part])
            else:
                n[:, part] = n_h[:, part]
                off = dot(x[:, part] - self.origin[:, index[part], None], n_h[:, part])
                eta[:, part] = x[:, part] - off * n_h[:, part]
        return eta, np.where(dot(n, n_h) < 0, -n, n)

    def intersect(self, x: Array, point: Array, index: Array, along: Array | None = None) -> Array:
        """Move points onto the intersection of their surfaces, by Gauss-Newton iteration.

        Damping keeps a point from moving in the directions that its surfaces do not determine. So
        the surfaces may coincide, or touch without crossing.

        Args:
            x: The points, ``(gdim, n, m)``: ``n`` rows of ``m`` points that share their surfaces.
            point: Row numbers. Row ``point[i]`` must lie on the surface of facet ``index[i]``.
            index: Positions of facets, one for each entry of ``point``.
            along: For each row, a unit direction in which its points must not move.
        """
        x = x.copy()
        tolerance = 8 * EPS * np.abs(x).max(initial=0.0)
        for _ in range(40):
            if not len(point):
                break
            eta, n = self.project(index, x[:, point])
            off = dot(eta - x[:, point], n)  # (pairs, m)
            rows, row = np.unique(point, return_inverse=True)
            step = _step_to_planes(row, n, off, None if along is None else along[:, rows])
            furthest = np.zeros(len(rows))
            np.maximum.at(furthest, row, np.abs(off).max(1))
            active = (furthest > tolerance) & (norm(step).max(1) > tolerance)
            x[:, rows[active]] += step[:, active]
            point = point[active[row]]
            index = index[active[row]]
        return x


def _step_to_planes(row: Array, n: Array, off: Array, along: Array | None) -> Array:
    """Solve ``n · step = off`` by least squares, over the (row, facet) pairs of each row.

    Args:
        row: The row of each pair. Every row from zero to the last must occur.
        n: The normals, ``(gdim, pairs, m)``.
        off: The distances to the tangent planes, ``(pairs, m)``.
        along: Directions ``(gdim, rows)`` that add the equation ``along · step = 0``.

    Returns:
        The steps, ``(gdim, rows, m)``.
    """
    gdim, _, m = n.shape
    count = row.max() + 1
    matrix = np.zeros((count, m, gdim, gdim))
    if along is not None:
        matrix += np.einsum("in,jn->nij", along, along)[:, None]
    np.add.at(matrix, row, np.einsum("inm,jnm->nmij", n, n))
    right = np.zeros((count, m, gdim))
    np.add.at(right, row, np.moveaxis(off * n, 0, 2))
    # Drop the directions that no surface determines. There, damping alone would magnify round-off
    # to a visible step.
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.einsum("nmik,nmi->nmk", vectors, right) * (values > 1e-14) / (values + 1e-12)
    return np.einsum("nmik,nmk->inm", vectors, sizes)
