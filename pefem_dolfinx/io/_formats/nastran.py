"""Nastran's bulk data.

meshio reads the nodes and the elements. It knows only some of the ways to write a card, and skips
elements that it does not know, so it gets the cards checked and in the free format.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._cells.file_mesh import FileMesh, refuse
from .bridge import import_meshio
from .cell_data import numbered_groups
from .text import included, read_text
from .with_meshio import add_cells, in_space, reading

# The usable elements, and for each number of nodes the card that meshio gets in their place.
_FAMILIES = {
    "CBAR CBEAM CROD": {2: "CROD"},
    "CTRIA3 CTRIAR CPLSTN3 CPLSTS3": {3: "CTRIA3"},
    "CQUAD4 CQUADR CPLSTN4 CPLSTS4": {4: "CQUAD4"},
    "CTRIA6 CPLSTN6 CPLSTS6": {3: "CTRIA3", 6: "CTRIA6"},
    "CQUAD8 CPLSTN8 CPLSTS8": {4: "CQUAD4", 8: "CQUAD8"},
    "CQUAD CQUAD9": {4: "CQUAD4", 8: "CQUAD8", 9: "CQUAD9"},
    "CTETRA": {4: "CTETRA", 10: "CTETRA"},
    "CPYRAM CPYRA": {5: "CPYRAM", 13: "CPYRAM"},
    "CPENTA": {6: "CPENTA", 15: "CPENTA"},
    "CHEXA": {8: "CHEXA", 20: "CHEXA"},
}
_ELEMENTS = {name: cards for names, cards in _FAMILIES.items() for name in names.split()}
_SOLIDS = ("CTETRA", "CPYRAM", "CPYRA", "CPENTA", "CHEXA")  # these have no fields after their nodes
_IS_AN_ELEMENT = re.compile(
    r"(?!CORD|CSET|CSUP|CSSCHD|CONV|CONTACT|CREEP|CLOAD|CY|CAMPBLL|CEND)C\w+"
    r"|RBE\w+|RBAR1?|RROD|RJOINT|RSPLINE|RSSCON|RTRPLT1?|GENEL"
)
_BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK.*", re.I | re.M)
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t]*('[^']*'|"[^"]*"|[^\s$]+).*""", re.I | re.M)


def read_nastran(path: Path) -> FileMesh:
    """Read a file of bulk data. The property of each element is its tag."""
    meshio = import_meshio()
    text = _with_includes((path,))
    lines = []
    kinds = []
    grids: dict[str, list[str]] = {}
    for name, *fields in _cards(_BULK.split(text, maxsplit=1)[-1]):
        _check_name(name, fields)
        if name in ("GRID", "GRDSET"):
            card = _grid(name, fields)
            if grids.setdefault(fields[0], card) != card:
                raise ValueError(f"GRID {fields[0]} is defined twice. Give each node one number.")
            lines += card
        elif name in _ELEMENTS:
            lines.append(_element(name, fields))
            kinds.append(name)
        elif _IS_AN_ELEMENT.fullmatch(name):
            refuse(name)
    if not kinds:
        raise ValueError("The file has no Nastran elements. Export the mesh as bulk data.")
    with reading("nodes or elements"):
        read = meshio.nastran.read(io.StringIO("\n".join(["BEGIN BULK", *lines, "ENDDATA\n"])))
    mesh = FileMesh(in_space(read.points))
    first = 0
    for block in read.cells:
        kind = " and ".join(sorted(set(kinds[first : first + len(block)])))
        add_cells(mesh, kind, block.type, block.data)
        first += len(block)
    mesh.groups = numbered_groups(mesh, np.concatenate(read.cell_data["nastran:ref"]), {})
    return mesh


def _with_includes(chain: tuple[Path, ...]) -> str:
    """Return the text of the last file of ``chain``, with the files that it includes."""

    def content(match: re.Match[str]) -> str:
        return _with_includes((*chain, included(re.sub(r"\s*\n\s*", "", match[1]), chain)))

    return _INCLUDE.sub(content, read_text(chain[-1]))


def _cards(text: str) -> Iterator[list[str]]:
    """Yield the name and the fields of each card, joined with its continuation lines."""
    card: list[str] = []
    for line in text.upper().split("\n"):
        line = line.partition("$")[0].rstrip().expandtabs(8)
        if not line or line.startswith(("#", "//")):
            continue
        head, fields = _split(line)
        if head.startswith("ENDDATA"):
            break
        if head and head[0] not in "+*":
            if card:
                yield card
            card = [head.rstrip("*_ ")]  # meshio writes CTETRA_ for a CTETRA of second order
        if card:
            card += fields
    if card:
        yield card


def _split(line: str) -> tuple[str, list[str]]:
    """Return the first field of a line, and its fields of data without the continuation mark."""
    if "," in line[:80]:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        if len(fields) == count + 1 and not fields[-1].isdigit():
            fields.pop()
        return head, fields + [""] * (count - len(fields))
    head = line[:8].strip()
    width = 16 if "*" in head else 8
    return head, [line[i : i + width].strip() for i in range(8, 72, width)]


def _check_name(name: str, fields: list[str]) -> None:
    """Raise an error for a card whose nodes or elements would otherwise be lost or mixed up."""
    first, *others = name.split() or [""]
    if name.startswith("="):
        raise ValueError("The file repeats cards with '='. Export it with all cards written out.")
    if first == "BEGIN" and "SUPER" in "".join([*others, *fields]):
        raise ValueError("The file has superelements. Export it as one mesh.")
    if others and (first.rstrip("*") in _ELEMENTS or first.rstrip("*") == "GRID"):
        raise ValueError(
            f"The card that starts with {name!r} has neither fields of 8 or 16 columns nor commas. "
            "Export the mesh again."
        )


def _grid(name: str, fields: list[str]) -> list[str]:
    """Return the card of a node for meshio. A ``GRDSET`` card is only checked."""
    number, system, *x = [*fields, ""][:5]
    if system.strip("0"):
        raise ValueError(
            f"{name} {number} refers to the coordinate system {system}. Export the mesh with its "
            "nodes in the basic coordinate system."
        )
    if name == "GRID" and not any(x):
        raise ValueError(f"GRID {number} has no coordinates. Export the mesh again.")
    coordinates = ",".join(value.replace("D", "E") or "0." for value in x)
    return [f"GRID,{number},,{coordinates}"] if name == "GRID" else []


def _element(name: str, fields: list[str]) -> str:
    """Return the card of an element for meshio, without the fields that follow its nodes."""
    cards = _ELEMENTS[name]
    given = fields[2:] if name in _SOLIDS else fields[2 : 2 + max(cards)]
    nodes = [node for node in given if node.strip("0")]
    if len(nodes) not in cards or nodes != given[: len(nodes)]:
        refuse(f"{len(nodes)}-node {name}")
    return ",".join([cards[len(nodes)], fields[0], fields[1] or fields[0], *nodes])
