"""The nodes and the elements of an Abaqus part, which meshio reads."""

import io
import re
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import refuse
from .._cells.gmsh_elements import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
)
from .abaqus_keywords import Keyword
from .bridge import as_abaqus_types, import_meshio
from .with_meshio import in_space, meshio_type, reading

# The names of the usable elements, with their number of nodes, and their shapes.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EMC|Q|F)3D(\d+)[A-UW-Z]*": (TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID),
    r"(?:CPS|CPEG?|CG?AX|(?:DC|DCC|AC|EMC)(?:2D|AX)|(?:SFM|M|R)3D|D?S|STRI)(\d)[A-Z]*5?": (
        TRIANGLE,
        QUADRILATERAL,
    ),
}
_LINES = r"(?:T[23]D|R2D|RB[23]D|RAX|DC1D|B[23])\d[A-Z]*"
# The columns of a C3D27 in VTK's order. The other plane and solid elements have that order.
_C3D27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]

SIDES = {
    TRIANGLE: TRIANGLE.edges,
    QUADRILATERAL: QUADRILATERAL.edges,
    TETRAHEDRON: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    HEXAHEDRON: (
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ),
    PRISM: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    PYRAMID: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
}
"""The corners of the sides S1, S2, ... of each shape."""


class ElementTable(NamedTuple):
    """The elements under one keyword: their types, numbers, and nodes ``(n, m)`` in VTK's order."""

    kind: str
    meshio_type: str
    numbers: Array
    nodes: Array


class PartTables(NamedTuple):
    """The coordinates ``(n, 3)`` of a part's nodes, and for each keyword its nodes or elements."""

    x: Array
    node_numbers: list[Array]
    elements: list[ElementTable]


def read_tables(part: list[Keyword]) -> PartTables:
    """Read the ``*NODE`` and ``*ELEMENT`` keywords of a part.

    meshio keeps only the last ``*NODE``, and knows few of the elements' names. So it gets all nodes
    at once, and the elements under its own names.
    """
    meshio = import_meshio()
    nodes = [[_node(line) for line in k.lines] for k in part if k.name == "NODE"]
    elements = [k for k in part if k.name == "ELEMENT" and k.lines]
    types = [_type(keyword) for keyword in elements]
    numbers = [
        _numbers(keyword, count) for keyword, (_, count) in zip(elements, types, strict=True)
    ]
    lines = ["*NODE", *(",".join(row) for rows in nodes for row in rows)]
    for keyword, (name, _) in zip(elements, types, strict=True):
        lines += [f"*ELEMENT,TYPE={name}", *(line.rstrip(", \t") for line in keyword.lines)]
    own_names = as_abaqus_types(name for name, _ in types)
    with reading("nodes or elements"), own_names:
        read = meshio.abaqus.read(io.StringIO("\n".join(lines)))
        node_numbers = [np.array([row[0] for row in rows], dtype=np.int64) for rows in nodes]
    x = in_space(read.points.reshape(-1, 3))
    tables = []
    for keyword, (name, _), own, block in zip(elements, types, numbers, read.cells, strict=True):
        table = ElementTable(keyword.required("TYPE").upper(), name, own, block.data)
        tables.append(_in_vtk_order(table, x))
    return PartTables(x, node_numbers, tables)


def _node(line: str) -> list[str]:
    """Return the number and the three coordinates of a node, of which a line may omit some."""
    words = [*line.upper().replace("D", "E").split(","), "", "", ""]
    return [word.strip() or "0" for word in words[:4]]


def _type(keyword: Keyword) -> tuple[str, int]:
    """Return meshio's name for the type of a keyword's elements, and their number of nodes."""
    kind = keyword.required("TYPE").upper()
    on_first_line = len(keyword.lines[0].replace(",", " ").split()) - 1
    candidates = [(LINE, on_first_line)] if re.fullmatch(_LINES, kind) else []
    for pattern, shapes in _FAMILIES.items():
        if match := re.fullmatch(pattern, kind):
            candidates += [(shape, int(match[1])) for shape in shapes]
    for shape, count in candidates:
        if name := meshio_type(shape, count):
            return name, count
    refuse(kind)


def _numbers(keyword: Keyword, count: int) -> Array:
    """Return the numbers of a keyword's elements, each of which has ``count`` nodes."""
    data = keyword.numbers()
    line_ends = np.cumsum([len(line.replace(",", " ").split()) for line in keyword.lines])
    if len(data) % (count + 1) or (line_ends % (count + 1) == 0).sum() != len(data) // (count + 1):
        raise ValueError(
            f"Some {keyword.required('TYPE')} elements do not have {count} nodes. Export the mesh "
            "again."
        )
    return data[:: count + 1]


def _in_vtk_order(table: ElementTable, x: Array) -> ElementTable:
    if table.meshio_type == "hexahedron27":
        return table._replace(nodes=table.nodes[:, _C3D27])
    if table.meshio_type == "line3":
        # Abaqus lists the midpoint second, and meshio writes it last.
        points = x[table.nodes]  # (elements, 3, 3)
        spread = np.linalg.norm(points - points.mean(1, keepdims=True), axis=2).sum(0)
        return table._replace(nodes=table.nodes[:, np.argsort(-spread)])
    return table
