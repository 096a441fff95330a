"""How an attempt to mesh a part differs from gmsh's own."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, longest_edge


class Spots(NamedTuple):
    """Places ``(3, n)`` in the file's units, and the cell size that each asks for."""

    x: Array
    size: Array


NO_SPOTS = Spots(np.zeros((3, 0)), np.zeros(0))


def spots_on(corners: Array, factor: Array | float) -> Spots:
    """Spots that shrink segments or triangles ``(3, n, vertices)`` by a factor."""
    size = factor * longest_edge(corners)
    if corners.shape[2] == 2:
        return Spots(corners.mean(2), size)
    middles = (corners + np.roll(corners, 1, axis=2)) / 2  # of the edges
    return Spots(middles.reshape(3, -1), np.repeat(size, 3))


class Repair(NamedTuple):
    """A change to the CAD model: a function of ``_repairs``, by name, and its faces."""

    kind: str
    faces: tuple[int, ...] = ()


@dataclass(frozen=True)
class Plan:
    """All that earlier attempts have led to.

    Attributes:
        repairs: The changes to the model, in order.
        spots: Where the cells must be smaller.
        options: gmsh's options that differ.
        factor: One on all sizes.
        graded: Whether a part with many small features gets sizes that grow away from them.
        in_steps: Whether faces and solids are meshed in turn, so that a failure can be found.
        merges: Whether nodes in one place become one, as where a solid touches itself.
        remedies: All of these in words.
    """

    repairs: tuple[Repair, ...] = ()
    spots: Spots = NO_SPOTS
    options: dict[str, float] = field(default_factory=dict)
    factor: float = 1.0
    graded: bool = False
    in_steps: bool = False
    merges: bool = False
    remedies: tuple[str, ...] = ()

    def named(self, remedy: str) -> "Plan":
        """With one more remedy in words."""
        return self if remedy in self.remedies else replace(self, remedies=(*self.remedies, remedy))

    def finer(self, spots: Spots) -> "Plan":
        """With more spots."""
        joined = (np.concatenate(pair, axis=-1) for pair in zip(self.spots, spots, strict=True))
        return replace(self, spots=Spots(*joined), in_steps=True)
