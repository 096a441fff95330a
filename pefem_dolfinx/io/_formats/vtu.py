"""VTK's unstructured grids, which meshio reads."""

import tempfile
from base64 import b64encode
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileMesh, refuse
from .._gmsh.files import without_utf16
from .bridge import import_meshio, vtu_grid
from .cell_data import check_wanted, chosen_tags, numbered_groups, whole_numbers
from .with_meshio import add_cells, in_space, reading

# Up to second order, these cells have the nodes of the classic ones, in the same order.
_LAGRANGE = {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
    "VTK_LAGRANGE_WEDGE": "wedge",
}
# VTK's numbers of the cell types.
_USABLE = {1, 3, 5, 9, 10, 12, 13, 14, *range(21, 30), 32, *range(68, 74)}
_UNUSABLE = {
    2: "VTK_POLY_VERTEX",
    4: "VTK_POLY_LINE",
    6: "VTK_TRIANGLE_STRIP",
    7: "polygon (VTK_POLYGON)",
    8: "pixel (VTK_PIXEL)",
    11: "voxel (VTK_VOXEL)",
    15: "VTK_PENTAGONAL_PRISM",
    16: "VTK_HEXAGONAL_PRISM",
    30: "VTK_QUADRATIC_LINEAR_QUAD",
    31: "VTK_QUADRATIC_LINEAR_WEDGE",
    33: "VTK_BIQUADRATIC_QUADRATIC_HEXAHEDRON",
    34: "VTK_BIQUADRATIC_TRIANGLE",
    35: "VTK_CUBIC_LINE",
    42: "polyhedron (VTK_POLYHEDRON)",
    **dict.fromkeys(range(75, 82), "VTK_BEZIER"),
}


def read_vtu(path: Path, wanted: Sequence[str] | None) -> FileMesh:
    """Read a ``.vtu`` file. One array of its cell data, or the first ``wanted``, has the tags."""
    import_meshio()  # its absence is no fault of the file
    data = without_utf16(path.read_bytes()).lstrip()
    markup, mark, appended = data.partition(b"<AppendedData")
    with reading("XML"):
        root = ElementTree.fromstring(markup + b"</VTKFile>" * bool(mark))
    if root.get("type") != "UnstructuredGrid":
        raise ValueError("The file is no VTK unstructured grid. Export it as a .vtu file.")
    if len(root.findall("*/Piece")) > 1:
        raise ValueError(
            "The grid has several pieces. Merge them, as ParaView's Clean to Grid does."
        )
    root.attrib.pop("version", None)  # meshio refuses those above 1.0
    if mark:
        with reading("appended data"):
            _inline(root, appended)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "input.vtu"
        ElementTree.ElementTree(root).write(copy)
        read = _read(copy)
    mesh = FileMesh(in_space(read.points))
    for block in read.cells:
        kind = f"{block.data.shape[1]}-node {block.type}" if block.type in _LAGRANGE else block.type
        add_cells(mesh, kind, _LAGRANGE.get(block.type, block.type), block.data)
    arrays = whole_numbers({name: np.concatenate(parts) for name, parts in read.cell_data.items()})
    check_wanted(list(arrays), wanted)
    if (tags := chosen_tags(arrays, wanted)) is not None:
        mesh.groups = numbered_groups(mesh, tags, read.field_data)
    return mesh


def _inline(root: ElementTree.Element, appended: bytes) -> None:
    """Move the appended data into their arrays, because meshio mixes up the offsets of raw data."""
    attributes, _, content = appended.partition(b">")
    content = content[content.index(b"_") + 1 : content.rindex(b"</AppendedData>")]
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    arrays = root.findall(".//*[@format='appended']")
    starts = [int(array.attrib.pop("offset")) for array in arrays]
    end_of = dict(pairwise(sorted({*starts, len(content)})))
    for array, start in zip(arrays, starts, strict=True):
        chunk = content[start : end_of[start]]
        if b"base64" not in attributes:
            # Compressed data start with the number of their blocks, and other data with their size.
            first = int(np.frombuffer(chunk, word, 1)[0])
            cut = (3 + first) * word.itemsize if root.get("compressor") else word.itemsize + first
            chunk = b64encode(chunk[:cut]) + b64encode(chunk[cut:]) * bool(root.get("compressor"))
        array.set("format", "binary")
        array.text = chunk.decode().strip()


def _read(path: Path) -> Any:
    """Read the grid with meshio, which must not skip the cells that it does not know."""
    unusable: set[int] = set()

    def check(types: Array) -> None:
        unusable.update(set(np.unique(types).tolist()) - _USABLE)
        if unusable:
            raise NotImplementedError

    try:
        with reading("grid"):
            return vtu_grid(path, check)
    except ValueError:
        if not unusable:
            raise
    refuse(_UNUSABLE.get(min(unusable), f"VTK type {min(unusable)}"))
