"""The contents of a part as a document of plain data, and back. Nothing here is collective.

The keys belong to the file format. Dicts with other keys than text are stored as lists of pairs.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ..._boundary.interfaces.interior import Interior, Labelled, Tabulated
from ..._boundary.mapping.faces import Faces
from ..._boundary.mapping.maps import ProjectedMap
from ..._boundary.record import BoundaryRecord
from ..._boundary.recovery.recovered import Recovered
from ..._boundary.selection.names import GroupsAndSolids, solids_of
from ..._transfer.contents import Contents
from ..._transfer.tables import EntityTable
from ...geometry import Shape
from ...geometry._plain import from_plain, is_plain, to_plain
from .._cad.cad import Cad
from .._interiors import Matched

Document = dict[str, Any]


def has_code(record: BoundaryRecord) -> bool:
    """Return whether any shape is the user's own code, such as a level set."""
    eta = record.origin[0].eta
    return isinstance(eta, ProjectedMap) and not all(map(is_plain, eta.faces.shapes.values()))


def joined(shares: list[Contents]) -> Contents:
    """Join the shares of all ranks. The cells stay in that order."""
    starts = np.cumsum([0, *(len(share.cells) for share in shares)])
    tables = {}
    for name, first in shares[0].tables.items():
        parts = [share.tables[name] for share in shares]
        cells = [table.cells + start for table, start in zip(parts, starts, strict=False)]
        tables[name] = first._replace(
            cells=np.concatenate(cells),
            local=np.concatenate([table.local for table in parts]),
            values=np.concatenate([table.values for table in parts]),
        )
    return replace(
        shares[0],
        cells=np.concatenate([share.cells for share in shares]),
        numbers=np.concatenate([share.numbers for share in shares]),
        x=np.concatenate([share.x for share in shares]),
        tables=tables,
    )


def to_document(contents: Contents) -> Document:
    """Describe a whole part."""
    shapes = _ShapeList()
    document = {
        "cells": contents.cells,
        "vertex_numbers": contents.numbers,
        "x": contents.x,
        "tables": {name: _describe_table(table) for name, table in contents.tables.items()},
        "faces": _describe_faces(contents.faces, shapes),
        "degree": contents.degree,
        "interior": _describe_interior(contents.interior, shapes),
        "physical_groups": [[n, g.dim, g.tag] for n, g in contents.physical_groups.items()],
        "solids": [[tag, *levels] for tag, levels in solids_of(contents.physical_groups).items()],
        "errors": list(contents.errors.items()),
        "cuts": sorted(contents.cuts),
        "motions": list(contents.motions),
        "split": contents.is_split,
        "symmetric": contents.is_symmetric,
    }
    return document | {"shapes": shapes.described}


def from_document(document: Document) -> Contents:
    """Return the part that :func:`to_document` has described."""
    shapes = [from_plain(shape) for shape in document["shapes"]]
    return Contents(
        cells=document["cells"],
        numbers=document["vertex_numbers"],
        x=document["x"],
        tables={name: _table(table) for name, table in document["tables"].items()},
        faces=document["faces"] and _faces(document["faces"], shapes),
        degree=document["degree"],
        interior=_interior(document["interior"], shapes),
        physical_groups=_groups(document),
        errors=dict(document["errors"]),
        cuts=frozenset((a, b) for a, b in document.get("cuts", ())),  # version 1 has neither key
        motions=tuple(document.get("motions", ())),
        is_split=document["split"],
        is_symmetric=document["symmetric"],
    )


def _groups(document: Document) -> dict[str, PhysicalGroup]:
    """Return the physical groups, with the names of the solids if the file has any."""
    groups = {name: PhysicalGroup(dim, tag) for name, dim, tag in document["physical_groups"]}
    solids = {tag: tuple(levels) for tag, *levels in document.get("solids", ())}
    return GroupsAndSolids(groups, solids) if solids else groups


class _ShapeList:
    """Lists each shape once, however many faces use it."""

    def __init__(self) -> None:
        self.described: list[Document] = []
        self._positions: dict[int, int] = {}

    def position(self, shape: Shape) -> int:
        if id(shape) not in self._positions:
            self._positions[id(shape)] = len(self.described)
            self.described.append(to_plain(shape))
        return self._positions[id(shape)]

    def by_label(self, shapes: dict[int, Shape]) -> list[tuple[int, int]]:
        return [(label, self.position(shape)) for label, shape in shapes.items()]


def _describe_table(table: EntityTable) -> Document:
    rows = {"cells": table.cells, "local": table.local, "values": table.values}
    return {"dim": table.dim, "name": table.name} | rows


def _table(table: Document) -> EntityTable:
    return EntityTable(table["dim"], table["cells"], table["local"], table["values"], table["name"])


def _describe_faces(faces: Faces | None, shapes: _ShapeList) -> Document | None:
    if faces is None:
        return None
    return {
        "shapes": shapes.by_label(faces.shapes),
        "curves": [[*pair, list(map(shapes.position, c))] for pair, c in faces.curves.items()],
        "slack": faces.slack,
        "recovered": faces.recovered,
        "tolerances": list(faces.tolerances.items()),
    }


def _faces(faces: Document, shapes: list[Shape]) -> Faces:
    return Faces(
        {label: shapes[i] for label, i in faces["shapes"]},
        {(a, b): [shapes[i] for i in curves] for a, b, curves in faces["curves"]},
        faces["slack"],
        faces["recovered"],
        dict(faces["tolerances"]),
    )


def _describe_interior(interior: Interior, shapes: _ShapeList) -> Document:
    match interior:
        case Labelled():
            return {
                "kind": "labelled",
                "faces": _describe_faces(interior.faces, shapes),
                "errors": list(interior.errors.items()),
                "given": interior.given,
            }
        case Recovered():
            return {"kind": "recovered", "sharp_angle": interior.sharp_angle}
        case Matched(cad=cad):
            return {
                "kind": "matched",
                "faces": _describe_faces(cad.faces, shapes),
                "planes": shapes.by_label(cad.planes),
                "tolerances": list(cad.tolerances.items()),
                "boxes": list(cad.boxes.items()),
                "face_of": list(cad.face_of.items()),
                "shared": sorted(cad.shared),
            }
    assert isinstance(interior, Tabulated)
    return {"kind": "tabulated"}


def _interior(interior: Document, shapes: list[Shape]) -> Interior:
    match interior["kind"]:
        case "labelled":
            faces = interior["faces"] and _faces(interior["faces"], shapes)
            return Labelled(None, faces, dict(interior["errors"]), given=interior["given"])
        case "recovered":
            return Recovered(interior["sharp_angle"], None, None)
        case "matched":
            cad = Cad(
                _faces(interior["faces"], shapes),
                {label: shapes[i] for label, i in interior["planes"]},
                dict(interior["tolerances"]),
                dict(interior["boxes"]),
                dict(interior["face_of"]),
                frozenset(interior["shared"]),
            )
            return Matched(cad)
    return Tabulated()
