"""I-DEAS universal files.

gmsh reads the nodes and the elements. It skips unknown elements, groups of nodes, and the kind of
groups that Salome writes, so the groups and the types of the elements are looked up here.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileGroup, FileMesh, refuse
from .cell_data import numbered_groups
from .text import read_text
from .with_gmsh import read_with_gmsh, rows_of
from .with_meshio import reading

_NODES = "2411"
_ELEMENTS = "2412"
_GROUPS = ("2435", "2452", "2467", "2477")
_NODE = 7  # the codes of a group's members
_ELEMENT = 8

_LINES = {11, 21, 22, 23, 24, 31, 32}
_PLANE = {10 * family + shape for family in (4, 5, 6, 8, 9) for shape in (1, 2, 4, 5)}
_USABLE = _LINES | _PLANE | {71, 72, 74, 75, 101, 102, 104, 105, 111, 112, 113, 115, 116, 118}
_NAMES = {
    "cubic": (43, 46, 53, 56, 63, 66, 73, 76, 93, 96, 103, 106, 114, 117),
    "rigid": (121, 122),
    "spring": (136, 137, 138, 139),
    "damper": (141, 142),
    "gap": (151, 152),
    "lumped mass": (161,),
    "pyramid": (119, 312),
}


def read_unv(path: Path) -> FileMesh:
    """Read a universal file. Without groups of elements, their properties are their tags."""
    datasets = list(_datasets(read_text(path)))
    lines_of = {kind: _joined(datasets, kind) for kind in (_NODES, _ELEMENTS)}
    if not all(lines_of.values()):
        raise ValueError("The file lacks the UNV dataset 2411 or 2412. Export the mesh again.")
    with reading("elements"):
        records = list(_records(lines_of[_ELEMENTS]))
        headers = np.array([record[0] for record in records], dtype=np.int64)  # (elements, 6)
    for code in sorted(set(headers[:, 1].tolist()) - _USABLE):
        name = next((name for name, codes in _NAMES.items() if code in codes), "unknown")
        refuse(f"{name} (UNV type {code})")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "input.unv"
        copy.write_text(_for_gmsh(lines_of[_NODES], records))
        mesh, nodes, elements = read_with_gmsh(str(copy), path.name)
    if len(elements) != len(headers):
        raise ValueError("gmsh could read only some of the elements. Export the mesh again.")
    mesh.groups = []
    with reading("groups"):
        for name, codes, numbers in _groups(_joined(datasets, *_GROUPS)):
            if _ELEMENT in codes:
                mesh.groups.append(FileGroup(name, rows_of(elements, numbers[codes == _ELEMENT])))
            if _NODE in codes:
                mesh.node_sets.append(FileGroup(name, rows_of(nodes, numbers[codes == _NODE])))
    if not mesh.groups and not mesh.node_sets:
        properties = np.empty(len(elements), dtype=np.int64)
        properties[np.argsort(elements)] = headers[np.argsort(headers[:, 0]), 2]
        mesh.groups = numbered_groups(mesh, properties, {})
    return mesh


def _datasets(text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the number and the lines of each dataset, which stands between two lines ``-1``."""
    parts = re.split(r"(?m)^[ \t]*-1[ \t]*$", text)
    if len(parts) % 2 == 0 and parts[-1].strip():
        raise ValueError("The file is truncated: its end is missing. Export or copy it again.")
    for part in parts[1:]:
        if lines := [line for line in part.split("\n") if line.strip()]:
            yield lines[0].split()[0], lines[1:]


def _joined(datasets: list[tuple[str, list[str]]], *kinds: str) -> list[str]:
    return [line for kind, lines in datasets if kind in kinds for line in lines]


def _records(lines: list[str]) -> Iterator[list[list[str]]]:
    """Yield the words on the lines of each element. The first line has its type and size."""
    rows = (line.split() for line in lines)
    for header in rows:
        record = [header]
        left = int(header[5]) + 3 * (int(header[1]) in _LINES)  # a beam has an orientation
        while left > 0:
            record.append(next(rows))
            left -= len(record[-1])
        yield record
        if int(header[1]) not in _USABLE:
            return  # its layout is unknown


def _for_gmsh(nodes: list[str], records: list[list[list[str]]]) -> str:
    """Return the nodes and the elements in the columns that gmsh expects."""
    elements = ["".join(word.rjust(10) for word in row) for record in records for row in record]
    end = "    -1"
    lines = [end, f"  {_NODES}", *nodes, end, end, f"  {_ELEMENTS}", *elements, end, ""]
    return "\n".join(lines).upper()


def _groups(lines: list[str]) -> Iterator[tuple[str, Array, Array]]:
    """Yield the name of each group, and the code and the number of each of its members."""
    rows = iter(lines)
    for header in rows:
        name = next(rows).strip()
        size = 4 * int(header.split()[7])
        words: list[str] = []
        while len(words) < size:
            words += next(rows).split()
        members = np.array(words, dtype=np.int64).reshape(-1, 4)
        yield name, members[:, 0], members[:, 1]
