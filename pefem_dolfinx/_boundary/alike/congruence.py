"""Find the motion between two true faces from their moments, however the faces are meshed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, any_perpendicular, cross, norm, padded, perpendicular, unit
from ..._support.motions import Motion, fitted_motion
from ..._support.parallel import accumulate, collective
from ..mapping.maps import BoundaryMap
from .matrices import as_matrix

_DEGREE = {1: 20, 2: 12}  # of the interpolant of η, by the dimension of the facets
_ORDERS = np.arange(7)  # the orders of rotational symmetry that the moments can tell
_EQUAL = 1e-3  # the relative difference up to which moments are equal
_NO_TURN = 1e-6  # a smaller angle is the noise of a CAD file


class FaceRule(NamedTuple):
    """A quadrature of a true face. Each rank has its own points. Vectors are padded to 3D.

    Attributes:
        arms: The vectors from the centroid to the points, ``(3, n)``.
        weights: Their shares of the area.
        area: The area.
        centroid: The centroid.
        normal: The mean of the outward normal.
        radius: The root mean square of the arms.
        corners: The vertices where ``gdim`` faces meet, ``(n, gdim)``, the same on all ranks.
        eta: The map that the face is from.
    """

    arms: Array
    weights: Array
    area: float
    centroid: Array
    normal: Array
    radius: float
    corners: Array
    eta: BoundaryMap

    def moments(self, frame: Array, radius: float) -> Array:
        """Return the means of zᵏ |z|ᵖ hᑫ, ``(orders k, 6)``. Collective.

        The rows of ``frame`` are the directions of the real and the imaginary part of z, and of h.
        """
        x, y, h = frame @ self.arms / radius
        z = x + 1j * y
        factors = np.array([np.abs(z) ** p * h**q for p in (0, 2) for q in (0, 1, 2)])
        mine = z ** _ORDERS[:, None] @ (factors * self.weights).T
        return self.eta.facets.mesh.comm.allreduce(mine)


def true_surface(eta: BoundaryMap, index: Array) -> FaceRule:
    """Return a quadrature of the true face of some facets. Collective."""
    facets = eta.facets
    comm = facets.mesh.comm
    fdim = facets.tdim - 1
    degree = _DEGREE[fdim]
    with collective(comm):
        on_lattice = eta.at(index, simplex.lattice(fdim, degree), watertight=True)[0]
    s, weights = simplex.quadrature(fdim, degree + 4)
    # η, then its derivatives along the facet: (1 + fdim, gdim, facets, points).
    table = simplex.interpolator(fdim, degree) @ simplex.modes_and_gradients(s, degree)
    jets = on_lattice @ table[:, None]
    areas = padded(facets.sign[index, None] * perpendicular(jets[1:]) * weights)
    x = padded(jets[0])
    area = comm.allreduce(norm(areas).sum())
    shares = norm(areas) / area
    centroid = comm.allreduce(x @ shares)
    arms = x - centroid[:, None]
    radius = np.sqrt(comm.allreduce(norm(arms) ** 2 @ shares))
    normal = comm.allreduce(areas.sum(1)) / area
    return FaceRule(arms, shares, area, centroid, normal, radius, _corners(eta, index), eta)


def _corners(eta: BoundaryMap, index: Array) -> Array:
    """Return the vertices of some facets at which ``gdim`` faces meet. Collective."""
    facets = eta.facets
    msh = facets.mesh
    is_touched = accumulate(msh.geometry.index_map(), facets.nodes[index], 1.0) > 0
    facet, corner = np.nonzero(is_touched[facets.nodes])
    mine = np.column_stack([facets.vertices[:, facet, corner].T, eta.labels[facet]])
    rows = np.unique(np.vstack(msh.comm.allgather(mine)), axis=0)
    x, faces = np.unique(rows[:, :-1], axis=0, return_counts=True)
    return x[faces >= facets.tdim]


def motion_between(source: FaceRule, target: FaceRule) -> Array | None:
    """Return the motion that puts one face back to back with another, if any. Collective.

    Symmetric faces have several. A rotation about a fixed axis comes before a screw motion, and a
    smaller angle before a larger one, as in ``find_motion``.
    """
    if abs(source.area - target.area) > _EQUAL * source.area or norm(source.normal) < _EQUAL:
        return None
    motions = []
    for rotation in _rotations(source, target):
        rotation = np.eye(3) if np.abs(rotation - np.eye(3)).max() < _NO_TURN else rotation
        motions.append(Motion(rotation, target.centroid - rotation @ source.centroid))
    motions.sort(key=lambda m: (m.pitch > _EQUAL * source.radius, -np.trace(m.rotation)))
    return as_matrix(*_through_the_corners(motions[0], source, target)) if motions else None


def _through_the_corners(motion: Motion, source: FaceRule, target: FaceRule) -> Motion:
    """Remove the quadrature error from a motion, if the corners of the faces determine it."""
    from scipy.spatial import KDTree  # slow to import

    gdim = source.corners.shape[1]
    motion = Motion(motion.rotation[:gdim, :gdim], motion.shift[:gdim])
    reach = _NO_TURN * source.radius
    distance, nearest = KDTree(target.corners).query(motion(source.corners))
    if not (is_paired := distance < reach).any():
        return motion
    before = source.corners[is_paired]
    after = target.corners[nearest[is_paired]]
    if not motion.turns:
        return Motion(motion.rotation, (after - before).mean(0))
    spread = np.linalg.matrix_rank(before - before[0], 0.1 * source.radius)
    return fitted_motion(before, after) if spread >= gdim - 1 else motion


def _rotations(source: FaceRule, target: FaceRule) -> Iterator[Array]:
    """Yield the rotations under which the moments of the two faces agree. Collective."""
    is_plane = source.eta.facets.tdim == 2
    a = unit(source.normal)
    b = -unit(target.normal)
    # The two frames share their first axis, so that the least rotation takes one to the other.
    axis = np.eye(3)[2] if is_plane else _axis(a, b, target.centroid - source.centroid)
    frames = [np.array([axis, cross(n, axis), n]) for n in (a, b)]
    before = source.moments(frames[0], source.radius)
    after = target.moments(frames[1], source.radius)
    angles = [0.0]
    k, column = np.unravel_index(np.abs(before[1:]).argmax(), before[1:].shape)
    if not is_plane and abs(before[k + 1, column]) > _EQUAL:
        phase = np.angle(after[k + 1, column] / before[k + 1, column])
        angles += list((phase + 2 * np.pi * np.arange(k + 1)) / (k + 1))
    misfits = [
        (np.abs(before * np.exp(1j * _ORDERS * angle)[:, None] - after) / (1 + np.abs(after))).max()
        for angle in angles
    ]
    for angle, misfit in zip(angles, misfits, strict=True):
        if misfit < min(_EQUAL, 10 * min(misfits) + _NO_TURN):
            cos = np.cos(angle)
            sin = np.sin(angle)
            yield frames[1].T @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ frames[0]


def _axis(a: Array, b: Array, between: Array) -> Array:
    """Return a normal of two unit vectors. If they are parallel, it is normal to ``between``."""
    for other in b, unit(between):
        if norm(axis := cross(a, other)) > _NO_TURN:
            return unit(axis)
    return any_perpendicular(a[:, None])[:, 0]
