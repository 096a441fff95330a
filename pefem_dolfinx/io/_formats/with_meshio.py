"""Call meshio, and convert its cells, which have VTK's order of nodes, to gmsh's order."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileMesh, refuse
from .._cells.gmsh_elements import (
    HEXAHEDRON,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    Topology,
)

SHAPES = {
    "vertex": POINT,
    "line": LINE,
    "triangle": TRIANGLE,
    "quad": QUADRILATERAL,
    "tetra": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
    "wedge": PRISM,
    "pyramid": PYRAMID,
}
"""The element types by meshio's names for them at first order."""

# For each node of a second-order element after its corners, the corners that it lies between.
_VTK_NODES = {
    POINT: "",
    LINE: "01",
    TRIANGLE: "01 12 02",
    QUADRILATERAL: "01 12 23 03 0123",
    TETRAHEDRON: "01 12 02 03 13 23",
    HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    PRISM: "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    PYRAMID: "01 12 23 03 04 14 24 34 0123",
}


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ``ValueError``."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The {what} cannot be read ({type(error).__name__}: {str(error).strip()[:200]}). "
            "Export the mesh again."
        ) from error


def in_space(points: Array) -> Array:
    """Return points ``(n, gdim)`` with three coordinates in double precision."""
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError("The mesh has no nodes with two or three coordinates. Export it again.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def meshio_type(shape: Topology, nodes: int) -> str | None:
    """Return meshio's name for an element with so many nodes, or ``None`` if it is unusable."""
    name = next(name for name, known in SHAPES.items() if known is shape)
    if nodes == len(shape.corners):
        return name
    return None if _columns(shape, nodes) is None else f"{name}{nodes}"


def add_cells(mesh: FileMesh, kind: str, name: str, nodes: Array) -> Array:
    """Append cells that meshio calls ``name`` and the file ``kind``. Return their numbers."""
    shape = SHAPES.get(name.rstrip("0123456789"))
    if shape is None or (columns := _columns(shape, nodes.shape[1])) is None:
        refuse(kind)
    return mesh.add(kind, shape, 1 + (len(columns) > len(shape.corners)), nodes[:, columns])


@cache
def _columns(shape: Topology, nodes: int) -> list[int] | None:
    """Return the position of each of gmsh's nodes among VTK's, if the element is usable."""
    corners = len(shape.corners)
    between = [set(map(int, word)) for word in _VTK_NODES[shape].split()]
    if nodes - corners not in (0, len(shape.edges), len(between)):
        return None
    wanted = [*shape.edges, *shape.quadrilaterals, range(corners)][: nodes - corners]
    return [*range(corners), *(corners + between.index(set(part)) for part in wanted)]
