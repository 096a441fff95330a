"""Cut quadrilaterals, hexahedra, prisms and pyramids into simplices.

Each is cut from its vertex of the lowest number. Two cells then agree on their common face.
"""

import numpy as np

from .._support.arrays import Array

# The faces of gmsh's elements, each in order around its rim.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "Quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "Hexahedron": [
        *((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4)),
        *((1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    ],
    "Prism": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "Pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}


def simplices(kind: str, cells: Array) -> Array:
    """The simplices of first-order cells: the lowest vertex, joined to the faces that lack it."""
    lowest, parts = cells.min(1), []
    for face in _FACES[kind]:
        corners = cells[:, face]
        away = corners.min(1) != lowest
        corners, apex = corners[away], lowest[away]
        if len(face) == 4:
            turned = (corners.argmin(1)[:, None] + np.arange(4)) % 4
            corners = np.take_along_axis(corners, turned, axis=1)
            parts.append(np.column_stack([apex, corners[:, [0, 2, 3]]]))
        parts.append(np.column_stack([apex, corners[:, :3]]))
    return np.vstack(parts)
