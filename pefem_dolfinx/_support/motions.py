"""Rigid motions, and the search for one that takes a set of points onto another."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Array

_MOST_ANCHORS = 64  # of the points that could be the image of one anchor


class Motion(NamedTuple):
    """The map ``x ↦ rotation @ x + shift``."""

    rotation: Array
    shift: Array

    def __call__(self, x: Array) -> Array:
        """Move points whose last axis has the coordinates."""
        return x @ self.rotation.T + self.shift

    @property
    def turns(self) -> bool:
        """Whether the motion is more than a translation."""
        return not np.array_equal(self.rotation, np.eye(len(self.shift)))

    @property
    def pitch(self) -> float:
        """How far a rotation in 3D also shifts along its own axis."""
        if len(self.shift) == 2 or not self.turns:
            return 0.0
        axis = np.linalg.svd(self.rotation - np.eye(3))[2][-1]
        return float(abs(axis @ self.shift))


def fitted_motion(source: Array, target: Array) -> Motion:
    """Return the motion that takes points ``(n, gdim)`` closest to their partners (Kabsch)."""
    centres = source.mean(0), target.mean(0)
    U, _, Vt = np.linalg.svd((target - centres[1]).T @ (source - centres[0]))
    U[:, -1] *= np.sign(np.linalg.det(U @ Vt))
    rotation = U @ Vt
    return Motion(rotation, centres[1] - rotation @ centres[0])


def find_motion(
    source: Array,
    target: Array,
    tolerance: float,
    accepts: Callable[[Motion], bool],
    guesses: Sequence[Motion] = (),
) -> Motion | None:
    """Find the simplest motion that takes one set of points onto another, in any order.

    The rotations among the ``guesses`` come first, then a translation, then the rotations
    about a fixed axis from the smallest angle on, and then the screw motions.

    Args:
        source: The points that are moved, ``(n, gdim)``.
        target: The points that they must land on, in the same shape.
        tolerance: The distance up to which two points are equal.
        accepts: A further test of each motion that fits the points.
        guesses: Likely motions.

    Returns:
        The motion, or ``None`` if there is none.
    """
    from scipy.spatial import KDTree  # slow to import

    if source.shape != target.shape:
        return None
    tree = KDTree(target)

    def landing(motion: Motion, slack: float) -> Array | None:
        distance, nearest = tree.query(motion(source), distance_upper_bound=slack * tolerance)
        return nearest if np.isfinite(distance).all() else None

    identity = np.eye(source.shape[1])
    turning = [guess for guess in guesses if not np.allclose(guess.rotation, identity)]
    for motion in [*turning, Motion(identity, target.mean(0) - source.mean(0))]:
        if landing(motion, 1.0) is not None and accepts(motion):
            return motion
    rough = list(_by_anchors(source, target, tolerance))
    rough.sort(key=lambda motion: (motion.pitch > 8 * tolerance, -np.trace(motion.rotation)))
    for motion in rough:
        if (nearest := landing(motion, 8.0)) is not None:
            motion = fitted_motion(source, target[nearest])
            if landing(motion, 1.0) is not None and accepts(motion):
                return motion
    return None


def _by_anchors(source: Array, target: Array, tolerance: float) -> Iterator[Motion]:
    """Yield the motions that take the centroid and one or two far points to possible images."""
    centres = source.mean(0), target.mean(0)
    arms = source - centres[0]
    others = np.unique(target, axis=0) - centres[1]

    def at_distance(points: Array, origin: Array | float, distance: np.floating) -> Array:
        return points[np.abs(np.linalg.norm(points - origin, axis=1) - distance) < 2 * tolerance]

    def motion(anchors: list[Array], images: list[Array]) -> Motion:
        rotation = fitted_motion(*(np.array([*x, *-np.array(x)]) for x in (anchors, images)))[0]
        return Motion(rotation, centres[1] - rotation @ centres[0])

    a = arms[np.linalg.norm(arms, axis=1).argmax()]
    images_of_a = at_distance(others, 0.0, np.linalg.norm(a))[:_MOST_ANCHORS]
    if source.shape[1] == 2:
        yield from (motion([a], [p]) for p in images_of_a)
        return
    b = arms[np.linalg.norm(np.cross(a, arms), axis=1).argmax()]
    images_of_b = at_distance(others, 0.0, np.linalg.norm(b))
    for p in images_of_a:
        for q in at_distance(images_of_b, p, np.linalg.norm(a - b))[:_MOST_ANCHORS]:
            yield motion([a, b], [p, q])
