"""The peak of a field on a fillet of Netgen's curved mesh, and the estimate of its error."""

from itertools import product
from typing import NamedTuple

import ngsolve as ng
import numpy as np

SPACING = {2: 10, 3: 6}  # of the samples in a facet and in a cell
CANDIDATES = 6  # the elements in which the search goes on
ZOOMS = 8
X = ng.CF((ng.x, ng.y, ng.z))


class Peak(NamedTuple):
    """The highest value, its element, and the samples ``(elements, points)``, or −∞ outside."""

    value: float
    element: int
    samples: np.ndarray


class Fillet:
    """The facets of a fillet on one mesh, or the cells at a ball, and the cell of each."""

    def __init__(self, mesh, place):
        self.mesh = mesh
        self.place = place
        self.dim = 2 if place.fillet else 3
        region = mesh.Boundaries("fillet") if place.fillet else ng.VOL
        self.centres = mesh.MapToAllElements(ng.IntegrationRule([(0.25,) * self.dim], [1]), region)
        if place.fillet:
            faces = (mesh[ng.ElementId(ng.BND, int(i))].faces[0] for i in self.centres["nr"])
            self.cells = np.array([mesh[face].elements[0].nr for face in faces])
        else:
            x = corners(mesh)
            reach = place.radius + np.linalg.norm(x - x.mean(1, keepdims=True), axis=2).max(1)
            distance = np.linalg.norm(x.mean(1) - place.fillet_point, axis=1)
            self.cells = np.flatnonzero(distance < reach)
            self.centres = self.centres[self.cells]

    def values(self, field, elements, z):
        """At the reference points ``z``, of shape ``(elements or 1, points, dim)``."""
        points = np.repeat(self.centres[elements, None], z.shape[1], axis=1)
        for axis in range(self.dim):
            points["xyz"[axis]] = z[..., axis]
        if self.place.fillet:
            return ng.BoundaryFromVolumeCF(field)(points.ravel()).reshape(points.shape)
        distance = np.linalg.norm(X(points.ravel()) - self.place.fillet_point, axis=1)
        counts = distance.reshape(points.shape) < self.place.radius
        values = np.full(points.shape, -np.inf)
        values[counts] = field(points[counts]).ravel()
        return values

    def peak(self, field):
        """Sample all elements, and zoom in on the best samples."""
        n = SPACING[self.dim]
        lattice = np.array([z for z in product(range(n + 1), repeat=self.dim) if sum(z) <= n]) / n
        samples = self.values(field, np.arange(len(self.cells)), lattice[None])
        elements = np.argsort(-samples.max(1))[:CANDIDATES]
        best = lattice[samples[elements].argmax(1)]
        around = np.array(list(product(range(-2, 3), repeat=self.dim))) / (2 * n)
        for zoom in range(ZOOMS):
            z = (best[:, None] + around * 0.6**zoom).clip(0)
            z /= np.maximum(z.sum(2, keepdims=True), 1)
            values = self.values(field, elements, z)
            best = z[np.arange(len(z)), values.argmax(1)]
        return Peak(values.max(), elements[values.max(1).argmax()], samples)

    def compare(self, higher, lower):
        """As ``_convergence/peaks.py``: the error, its part from afar, and each cell's doubt."""
        counts = np.isfinite(higher.samples + lower.samples)
        differences = np.where(counts, higher.samples, 0) - np.where(counts, lower.samples, 0)
        differences /= higher.value
        change = np.abs(differences).max(1)
        from_afar = 2 * np.abs(differences.sum(1)) / np.maximum(counts.sum(1), 1)
        doubt = 0.6 * change * np.minimum(1 + change / 0.1, 4) + from_afar
        by_cell = np.zeros(self.mesh.ne)
        np.maximum.at(by_cell, self.cells, doubt - 1 + higher.samples.max(1) / higher.value)
        error = max(doubt[higher.element], by_cell.max(), abs(1 - lower.value / higher.value))
        return error, from_afar[higher.element], by_cell


def corners(mesh):
    """The vertices of all cells, ``(cells, 4, 3)``."""
    return mesh.ngmesh.Coordinates()[mesh.ngmesh.Elements3D().NumPy()["nodes"][:, :4] - 1]
