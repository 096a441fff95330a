"""The slivers between the mesh and the true boundary.

Each facet is swept to the boundary by ``Φ(ξ, t) = ξ + t (η(ξ) − ξ)``. The derivatives of η come
from its polynomial interpolant, whose degree is raised until it has converged.
"""

from typing import NamedTuple

import numpy as np

from ..._support import simplex
from ..._support.arrays import EPS, Array, chunks, cross, dot, norm, perpendicular
from .maps import BoundaryMap
from .shifts import EDGE_DEGREE

# By facet dimension: the first degree tried, and the last.
_DEGREES = {1: (10, 32), 2: (8, EDGE_DEGREE)}
_CONVERGED = 2e-11  # the tolerance for the last coefficient, relative to the facet's size
_ROUGH = 1e-7  # an interpolation error, relative to the facet, that shows a lack of smoothness
_THIN = 0.03  # the thickness, relative to the facet, up to which two points in t are enough


class SliverMap(NamedTuple):
    """The sweep Φ and its derivatives, on a grid of points of shape ``(facets, t, s)``.

    Attributes:
        x: The points Φ(ξ, t).
        det: The signed Jacobian determinant.
        cofactors: ``det`` times the gradient of each facet coordinate, ``(fdim, gdim, ...)``.
        displacement: ``η − ξ``, which is the same for all ``t``: ``(gdim, facets, 1, s)``.
    """

    x: Array
    det: Array
    cofactors: Array
    displacement: Array


class Slivers:
    """The polynomial interpolant of η − ξ on all owned facets. Not collective.

    Args:
        eta: The map.
        unmoved: For an inscribed mesh, the slivers of the same facets before the move. Their
            interpolant then stands in for η, which saves projecting again.

    Attributes:
        order: The effective degree of the interpolant on each facet, which a quadrature rule must
            add to its own degree.
        gap: An upper bound for ``|η − ξ|`` on each facet.
        depths: The largest distance of η behind each facet's plane, and in front of it:
            ``(2, facets)``.
        error: An estimate of the interpolation error on each facet.
    """

    def __init__(self, eta: BoundaryMap, unmoved: "Slivers | None" = None) -> None:
        self.facets = facets = eta.facets
        self._unmoved = unmoved
        self._fdim = fdim = facets.tdim - 1
        self.order = np.zeros(len(facets), dtype=np.int64)
        self.gap = np.zeros(len(facets))
        self.error = np.zeros(len(facets))
        self.depths = np.zeros((2, len(facets)))
        # The coefficients are kept by degree, each (gdim, facets of that degree, modes).
        self._coefficients: dict[int, Array] = {}
        self._degree = np.zeros(len(facets), dtype=np.int64)
        self._row = np.zeros(len(facets), dtype=np.int64)

        unconverged = np.flatnonzero(eta.moved)
        for degree in _DEGREES[fdim]:
            if len(unconverged):
                self._interpolate(eta, unconverged, degree)
                unconverged = unconverged[self.order[unconverged] == degree]

        # Even if η − ξ has a low degree, integrands contain its powers. The quadrature must resolve
        # those that are above the tolerance. An inscribed mesh's move is linear, and adds none.
        highest = _DEGREES[fdim][-1]
        bulge = np.clip((unmoved or self).gap / facets.diameter, 1e-300, 0.5)
        powers = np.minimum(1 + np.log(_CONVERGED) / np.log(bulge), highest)
        self.order = np.maximum(self.order, eta.moved * powers.astype(np.int64))
        # At spline knots and cone tips the interpolant converges slowly, so use the highest rule.
        rough = self.error[unconverged] > _ROUGH * facets.diameter[unconverged]
        self.order[unconverged] = np.where(rough, 5 * highest // 2, highest + 3)

    def _interpolate(self, eta: BoundaryMap, chosen: Array, degree: int) -> None:
        """Interpolate η − ξ at one degree on the chosen facets, and update their attributes."""
        facets = self.facets
        fdim = self._fdim
        noise = 16 * EPS * np.abs(facets.vertices).max(axis=(0, 2), initial=0.0)
        tolerance = _CONVERGED * facets.diameter + noise
        s = simplex.lattice(fdim, degree)
        # The index of the first mode of each degree.
        first_modes = [simplex.dimension(fdim, j - 1) for j in range(degree + 1)]
        coefficients = np.empty((facets.tdim, len(chosen), len(s)))
        for part in chunks(len(chosen), 2**16 // len(s)):
            index = chosen[part]
            displacement = self._sampled(eta, index, s)
            coefficients[:, part] = displacement @ simplex.interpolator(fdim, degree)

            # The largest coefficient of each degree, (facets, degree + 1).
            sizes = np.maximum.reduceat(norm(coefficients[:, part]), first_modes, axis=1)
            matters = sizes > tolerance[index, None]
            self.order[index] = (matters * np.arange(degree + 1)).max(1)
            self.error[index] = 30 * sizes[:, -1]
            self.gap[index] = 1.1 * norm(displacement).max(1)
            height = dot(displacement, facets.n_h[:, index, None])  # (facets, points)
            self.depths[:, index] = (-height).max(1, initial=0.0), height.max(1, initial=0.0)
        self._coefficients[degree] = coefficients
        self._degree[chosen] = degree
        self._row[chosen] = np.arange(len(chosen))

    def _sampled(self, eta: BoundaryMap, index: Array, s: Array) -> Array:
        """Evaluate η − ξ, ``(gdim, facets, points)``."""
        if self._unmoved is None:
            return eta.at(index, s, watertight=True)[0] - self.facets.xi(index, s)
        moves = self.facets.vertices[:, index] - self._unmoved.facets.vertices[:, index]
        return self._unmoved.displacement(index, s)[0] - moves @ simplex.barycentric(s).T

    def points_across(self, index: Array, degree: int) -> Array:
        """Return how many Gauss points in ``t`` each facet needs for polynomials of this degree."""
        thin = self.gap[index] <= _THIN * self.facets.diameter[index]
        return np.where(thin, 2, (degree + 4) // 2)

    def displacement(self, index: Array, s: Array) -> Array:
        """Evaluate η − ξ and its derivatives along the facet.

        Args:
            index: Positions of facets.
            s: Reference points ``(points, fdim)``, or ``(facets, 1, fdim)`` for one on each facet.

        Returns:
            The values followed by the derivatives, ``(1 + fdim, gdim, facets, points)``.
        """
        jets = np.zeros((1 + self._fdim, self.facets.tdim, len(index), s.shape[-2]))
        for degree, coefficients in self._coefficients.items():
            rows = np.flatnonzero(self._degree[index] == degree)
            if not len(rows):
                continue
            c = coefficients[:, self._row[index[rows]]]  # (gdim, rows, modes)
            if s.ndim == 3:
                table = simplex.modes_and_gradients(s[rows, 0], degree)
                jets[:, :, rows, 0] = np.einsum("xfm,rmf->rxf", c, table)
            elif len(rows) == len(index):  # the usual case, which needs no copy
                return c @ simplex.modes_and_gradients(s, degree)[:, None]
            else:
                jets[:, :, rows] = c @ simplex.modes_and_gradients(s, degree)[:, None]
        return jets

    def surface(self, index: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        """Evaluate the geometry of the true boundary at reference points ``s`` of some facets.

        Returns:
            The points and the outward unit normals, each ``(gdim, facets, points)``; the area
            element ``(facets, points)``, negative in a fold; and the tangents
            ``(fdim, gdim, facets, points)``.
        """
        d = self.displacement(index, s)
        tangents = self.facets.edges[:, :, index, None] + d[1:]
        normal = perpendicular(tangents)
        normal *= self.facets.sign[index, None]
        # A curved edge can sweep over the opposite vertex of a narrow facet, whose neighbours then
        # cover that part of the surface a second time. The negative area of the fold cancels it.
        n_h = (self._unmoved or self).facets.n_h  # inscribing may turn a narrow facet far
        side = np.where(dot(normal, n_h[:, index, None]) < 0, -1.0, 1.0)
        area = np.maximum(norm(normal), 1e-300) * side
        return self.facets.xi(index, s) + d[0], normal / area, area, tangents

    def sweep(self, index: Array, s: Array, t: Array) -> SliverMap:
        """Evaluate Φ and its derivatives. Nothing is inverted, so zero thickness is harmless."""
        # All arrays end in the axes (facets, t, s).
        jets = self.displacement(index, s)[:, :, :, None]
        t = t[:, None]
        x = self.facets.xi(index, s)[:, :, None] + t * jets[0]
        tangents = self.facets.edges[:, :, index, None, None] + t * jets[1:]
        d = self.facets.sign[index, None, None] * jets[0]  # ∂Φ/∂t, with the facet's orientation
        if self._fdim == 1:
            cofactors = np.broadcast_to(-perpendicular(d[None]), tangents.shape)
        else:
            cofactors = np.array([cross(tangents[1], d), cross(d, tangents[0])])
        return SliverMap(x, dot(cofactors[0], tangents[0]), cofactors, jets[0])
