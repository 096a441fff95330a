"""Rigid motions as 4 × 4 matrices, which serve in 2D too."""

from collections.abc import Iterable

import numpy as np

from ..._support.arrays import Array, components

_RIGID = 1e-6


def as_matrix(rotation: Array, shift: Array) -> Array:
    """Return the matrix of ``x ↦ rotation @ x + shift``."""
    gdim = len(shift)
    matrix = np.eye(4)
    matrix[:gdim, :gdim] = rotation
    matrix[:gdim, 3] = shift
    return matrix


def rescaled(matrix: Array, factor: float) -> Array:
    """Return the same motion for coordinates that are multiplied by a factor."""
    return as_matrix(matrix[:3, :3], factor * matrix[:3, 3])


def turned(matrix: Array, vectors: Array) -> Array:
    """Rotate vectors ``(gdim, ...)`` by one matrix, or by one for each vector, ``(..., 4, 4)``."""
    gdim = len(vectors)
    return np.einsum("...ij,j...->i...", matrix[..., :gdim, :gdim], vectors)


def moved(matrix: Array, x: Array) -> Array:
    """Move points ``(gdim, ...)`` by one matrix, or by one for each point, ``(..., 4, 4)``."""
    return np.moveaxis(np.moveaxis(turned(matrix, x), 0, -1) + matrix[..., : len(x), 3], -1, 0)


def is_rigid(matrix: Array, gdim: int) -> bool:
    """Return whether a matrix is a motion of the plane or of space, and no mirror image."""
    rotation = matrix[:gdim, :gdim]
    return bool(
        np.isfinite(matrix).all()
        and np.abs(rotation.T @ rotation - np.eye(gdim)).max() < _RIGID
        and np.linalg.det(rotation) > 0
        and np.abs(matrix[3] - [0, 0, 0, 1]).max() < _RIGID
    )


def both_ways(motions: Iterable[Array]) -> list[Array]:
    """Return each motion, followed by its inverse."""
    return [way for motion in motions for way in (motion, np.linalg.inv(motion))]


def without_repeats(motions: Iterable[Array]) -> tuple[Array, ...]:
    """Drop the identity, and each motion that equals an earlier one or its inverse."""
    kept: list[Array] = []
    for motion in motions:
        known = np.array([np.eye(4), *both_ways(kept)])
        scale = [1, 1, 1, np.abs(motion[:3, 3]).max()]
        if not (np.abs(known - motion) <= _RIGID * np.array(scale)).all((1, 2)).any():
            kept.append(motion)
    return tuple(kept)


def from_the_first(pairs: Array, motions: Array, count: int) -> tuple[Array, Array]:
    """Find the sets of items that are copies of each other, directly or through further items.

    Args:
        pairs: An item and its image in each column, ``(2, n)``.
        motions: The motion of each pair, ``(n, 4, 4)``.
        count: The number of items.

    Returns:
        For each item, the first item of its set, and the motion from there, ``(count, 4, 4)``.
    """
    sets = components(pairs, count)
    first = np.unique(sets, return_index=True)[1][sets]
    source, image = np.hstack([pairs, pairs[::-1]])
    steps = np.concatenate([motions, np.linalg.inv(motions)])
    paths = np.tile(np.eye(4), (count, 1, 1))
    is_reached = first == np.arange(count)
    while len(onward := np.flatnonzero(is_reached[source] & ~is_reached[image])):
        onward = onward[np.unique(image[onward], return_index=True)[1]]
        paths[image[onward]] = steps[onward] @ paths[source[onward]]
        is_reached[image[onward]] = True
    return first, paths
