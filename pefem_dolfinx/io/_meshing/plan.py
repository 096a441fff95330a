"""The settings by which a meshing attempt differs from gmsh's default."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, longest_edge


class Spots(NamedTuple):
    """Points ``(3, n)`` in the file's units, and the cell size that is requested at each."""

    x: Array
    size: Array


NO_SPOTS = Spots(np.zeros((3, 0)), np.zeros(0))


def spots_on(corners: Array, factor: Array | float) -> Spots:
    """Return spots that shrink the segments or triangles ``(3, n, vertices)`` by ``factor``."""
    size = factor * longest_edge(corners)
    if corners.shape[2] == 2:
        return Spots(corners.mean(2), size)
    middles = (corners + np.roll(corners, 1, axis=2)) / 2  # of the edges
    return Spots(middles.reshape(3, -1), np.repeat(size, 3))


class Repair(NamedTuple):
    """A change to the CAD model: a key of ``_REPAIRS`` in ``repairs.py``, and the faces to fix."""

    kind: str
    faces: tuple[int, ...] = ()


@dataclass(frozen=True)
class Plan:
    """The settings of one meshing attempt, accumulated over the earlier attempts.

    Attributes:
        repairs: The changes to the CAD model, in order.
        spots: The places where the cells must be smaller.
        face_sizes: The user's cell sizes on faces, by entity number and in the file's units.
        motions: The motions between periodic faces, as 4 × 4 matrices in the units of the mesh.
        copies: Whether the reader copies the meshes of those faces, and not only a script itself.
        scale: The reader's factor on all lengths, without a script's own.
        options: The gmsh options to override.
        factor: A factor applied to all cell sizes.
        may_grade: Whether the sizes are the reader's to grade, and not a script's own.
        graded: Whether a part with many small features gets sizes that grow away from them.
        in_steps: Whether faces and solids are meshed in separate steps, to locate a failure.
        merges: Whether coincident nodes are merged, as where a solid touches itself.
        remedies: Descriptions of these changes, for log and error messages.
    """

    repairs: tuple[Repair, ...] = ()
    spots: Spots = NO_SPOTS
    face_sizes: dict[int, float] = field(default_factory=dict)
    motions: tuple[Array, ...] = ()
    copies: bool = False
    scale: float = 1.0
    options: dict[str, float] = field(default_factory=dict)
    factor: float = 1.0
    may_grade: bool = True
    graded: bool = False
    in_steps: bool = False
    merges: bool = False
    remedies: tuple[str, ...] = ()

    def named(self, remedy: str) -> "Plan":
        """Return a copy of the plan with one more description of a remedy."""
        return self if remedy in self.remedies else replace(self, remedies=(*self.remedies, remedy))

    def finer(self, spots: Spots) -> "Plan":
        """Return a copy of the plan with additional spots, which is meshed in steps."""
        joined = (np.concatenate(pair, axis=-1) for pair in zip(self.spots, spots, strict=True))
        return replace(self, spots=Spots(*joined), in_steps=True)
