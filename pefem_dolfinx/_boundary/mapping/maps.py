"""The map η, given either by projection onto shapes or by a polynomial on each facet."""

from abc import ABC, abstractmethod

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, chunks, norm, perpendicular, unit
from ..._support.parallel import distinct
from ..._support.reporting import Progress
from ..facets import Facets
from .faces import FLAT, Faces, Sheets
from .junctions import junction_shifts
from .shifts import Shift

_POINTS_AT_ONCE = 32768


class BoundaryMap(ABC):
    """The map η on the owned exterior facets. Creating a map is collective; evaluating it is not.

    Attributes:
        labels: The face that each facet belongs to.
        curved: A mask of the facets that approximate a curved face.
        moved: A mask of the facets on which η is not the identity. It includes the flat facets
            beside a curved edge, which slide in their plane.
    """

    facets: Facets
    labels: Array
    curved: Array
    moved: Array

    def __init__(self, facets: Facets, labels: Array) -> None:
        self.facets = facets
        self.labels = labels
        self._saved: dict[bytes, tuple[Array, Array]] = {}

    @property
    def unmoved(self) -> "BoundaryMap":
        """The map before the mesh was inscribed, or else this map. It knows the true faces."""
        return self

    @abstractmethod
    def _at(self, index: Array, s: Array, watertight: bool) -> tuple[Array, Array]:
        """Evaluate η and n on facets that are in :attr:`moved`."""

    @abstractmethod
    def refined(self, facets: Facets, parent: Array, corners: Array) -> "BoundaryMap":
        """Return the map for the facets of a refined mesh.

        Args:
            facets: The new facets.
            parent: For each new facet, the position of its parent among this map's facets.
            corners: The new facets' vertices in the reference coordinates of their parents,
                ``(n, tdim, fdim)``.
        """

    @abstractmethod
    def taken(self, facets: Facets, index: Array) -> "BoundaryMap":
        """Restrict the map to its facets ``index``, which are the ``facets`` of another mesh."""

    def at(self, index: Array, s: Array, *, watertight: bool = False) -> tuple[Array, Array]:
        """Evaluate η(ξ) and the outward normal n there, each of shape ``(gdim, facets, points)``.

        Args:
            index: Positions in :attr:`facets`.
            s: Points on the reference facet.
            watertight: Whether η must be continuous to round-off between faces. It may then leave a
                CAD face by the tolerance of the file.
        """
        eta = self.facets.xi(index, s)
        n = np.repeat(self.facets.n_h[:, index, None], len(s), axis=2)
        moved = np.flatnonzero(self.moved[index])
        with Progress("Projecting on the true boundary") as progress:
            for part in chunks(len(moved), _POINTS_AT_ONCE // len(s)):
                rows = moved[part]
                eta[:, rows], n[:, rows] = self._at(index[rows], s, watertight)
                progress.update(f"{part.stop} of {len(moved)} facets")
        return eta, n

    def remembered(self, index: Array, s: Array) -> tuple[Array, Array]:
        """Evaluate η and n like :meth:`at`, and cache the result by facet and set of points."""
        key = s.tobytes()
        if key not in self._saved:
            shape = (2, self.facets.tdim, len(self.facets), len(s))
            self._saved[key] = np.zeros(len(self.facets), dtype=bool), np.empty(shape)
        known, (eta, n) = self._saved[key]
        if (new := index[~known[index]]).size:
            eta[:, new], n[:, new] = self.at(new, s)
            known[new] = True
        return eta[:, index], n[:, index]


class ProjectedMap(BoundaryMap):
    """The map to the closest point on each facet's face, after the ``shifts`` where faces meet.

    ``shifts`` is a result of :func:`junction_shifts`, and is computed if it is needed and not
    given. ``facing`` is as in :class:`Sheets`, and +1 by default.
    """

    def __init__(
        self,
        facets: Facets,
        faces: Faces,
        labels: Array,
        shifts: tuple[Shift, Shift] | None = None,
        facing: Array | None = None,
    ) -> None:
        super().__init__(facets, labels)
        self.faces = faces
        facing = np.ones(len(facets), dtype=np.int64) if facing is None else facing
        self.sheets = Sheets(faces, labels, facets.vertices[..., 0], facets.n_h, facing)
        self.moved = self.curved = faces.curved(labels)
        if shifts is None and len(distinct(facets.mesh.comm, labels)) > 1:
            shifts = junction_shifts(facets, self.sheets)
        self._shifts = shifts
        if shifts is not None:
            self.moved = self.curved | shifts[0].support()

    def _at(self, index: Array, s: Array, watertight: bool) -> tuple[Array, Array]:
        xi = self.facets.xi(index, s)
        if self._shifts is None:
            return self.sheets.project(index, xi)
        before, after = self._shifts
        eta, n = self.sheets.project(index, xi + before(index, s))
        return (eta + after(index, s) if watertight else eta), n

    def refined(self, facets: Facets, parent: Array, corners: Array) -> "ProjectedMap":
        return ProjectedMap(facets, self.faces, self.labels[parent])

    def taken(self, facets: Facets, index: Array) -> "ProjectedMap":
        shifts = self._shifts and (self._shifts[0].taken(index), self._shifts[1].taken(index))
        return ProjectedMap(
            facets, self.faces, self.labels[index], shifts, self.sheets.facing[index]
        )


class PolynomialMap(BoundaryMap):
    """The map to the surface of a curved mesh, which is a polynomial on each facet.

    Args:
        facets: The straight facets.
        labels: The face of each facet.
        degree: The polynomial degree of the surface.
        coefficients: The coefficients of η − ξ in the orthonormal polynomials,
            ``(gdim, facets, modes)``.
    """

    def __init__(self, facets: Facets, labels: Array, degree: int, coefficients: Array) -> None:
        super().__init__(facets, labels)
        self.degree = degree
        self.coefficients = coefficients
        noise = 1e-13 * np.abs(facets.vertices).max(axis=(0, 2), initial=0.0)
        self.moved = norm(coefficients).max(1) > noise
        across = np.einsum("xfm,xf->fm", coefficients, facets.n_h)
        self.curved = np.abs(across).max(1) > noise + 1e-9 * facets.diameter

    def _at(self, index: Array, s: Array, watertight: bool) -> tuple[Array, Array]:
        # η − ξ, then its derivatives along the facet: (1 + fdim, gdim, facets, points).
        jets = self.coefficients[:, index] @ simplex.modes_and_gradients(s, self.degree)[:, None]
        normal = perpendicular(self.facets.edges[:, :, index, None] + jets[1:])
        return self.facets.xi(index, s) + jets[0], self.facets.sign[index, None] * unit(normal)

    def refined(self, facets: Facets, parent: Array, corners: Array) -> "PolynomialMap":
        fdim = facets.tdim - 1
        everywhere = np.arange(len(facets))
        lattice = simplex.lattice(fdim, self.degree)
        # Evaluate the parent's η at the new facets' lattice points. In the parent's reference
        # coordinates these points are s, of shape (facets, points, fdim).
        s = simplex.barycentric(lattice) @ corners
        modes = simplex.modes(s.reshape(-1, fdim), self.degree)
        modes = modes.reshape(len(lattice), *s.shape[:2])  # (modes, facets, points)
        eta = np.einsum("xfv,fqv->xfq", self.facets.vertices[:, parent], simplex.barycentric(s))
        eta += np.einsum("xfm,mfq->xfq", self.coefficients[:, parent], modes)
        displacement = eta - facets.xi(everywhere, lattice)
        coefficients = displacement @ simplex.interpolator(fdim, self.degree)
        return PolynomialMap(facets, self.labels[parent], self.degree, coefficients)

    def taken(self, facets: Facets, index: Array) -> "PolynomialMap":
        return PolynomialMap(facets, self.labels[index], self.degree, self.coefficients[:, index])

    def followed_by(self, facets: Facets, coefficients: Array) -> "PolynomialMap":
        """Return the map extended to further facets.

        ``facets`` lists this map's facets, followed by the new ones, which get the
        ``coefficients``.
        """
        labels = np.concatenate([self.labels, np.full(coefficients.shape[1], FLAT)])
        joined = np.concatenate([self.coefficients, coefficients], axis=1)
        return PolynomialMap(facets, labels, self.degree, joined)
