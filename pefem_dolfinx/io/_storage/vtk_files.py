"""VTK's XML files: a grid in a ``.vtu`` file, and a series of them in a ``.pvd`` file.

DOLFINx's ``VTKFile`` writes text, in one file for each rank, and neither it nor ``VTXWriter`` can
add a step to an existing series. Nothing here is collective.
"""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._results.grid import Grid
from ..._support.arrays import Array
from .replacing import replacing

_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}
_SAME_TIME = 1e-12  # relative


def write_grid(path: Path, grid: Grid, t: float) -> None:
    """Write a ``.vtu`` file, with its arrays appended as raw bytes."""
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    whole = ElementTree.SubElement(root, "UnstructuredGrid")
    of_the_file = ElementTree.SubElement(whole, "FieldData")
    cells, nodes = grid.cells.shape
    piece = ElementTree.SubElement(
        whole, "Piece", NumberOfPoints=str(len(grid.points)), NumberOfCells=str(cells)
    )
    topology = {
        "connectivity": grid.cells.ravel(),
        "offsets": nodes * np.arange(1, cells + 1),
        "types": np.full(cells, grid.cell_type, dtype=np.uint8),
    }
    arrays: list[Array] = []
    _add(of_the_file, {"TimeValue": np.array([t])}, arrays)
    _add(ElementTree.SubElement(piece, "Points"), {"Points": grid.points}, arrays)
    _add(ElementTree.SubElement(piece, "Cells"), topology, arrays)
    _add(ElementTree.SubElement(piece, "PointData"), grid.point_data, arrays)
    _add(ElementTree.SubElement(piece, "CellData"), grid.cell_data, arrays)

    ElementTree.indent(root)
    head = ElementTree.tostring(root, "utf-8", xml_declaration=True).removesuffix(b"</VTKFile>")
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(head + b'<AppendedData encoding="raw">\n_')
        for array in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(array.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _add(parent: ElementTree.Element, given: dict[str, Array], arrays: list[Array]) -> None:
    """Declare some arrays in an XML element, and append them to the list of those to write."""
    for name, values in given.items():
        kind, dtype = _TYPES[values.dtype.kind]
        attributes = {
            "type": kind,
            "Name": name,
            "NumberOfComponents": str(values.size // len(values)),
            "NumberOfTuples": str(len(values)),
            "format": "appended",
            "offset": str(sum(8 + array.nbytes for array in arrays)),
        }
        ElementTree.SubElement(parent, "DataArray", attributes)
        arrays.append(np.ascontiguousarray(values, dtype=dtype))


def write_step(path: Path, grid: Grid, t: float) -> None:
    """Add a step to a ``.pvd`` series. It replaces all steps from its own time on."""
    steps = _steps(path)
    times = [time for time in steps if time < t - _SAME_TIME * abs(t)]
    dropped = [_step_file(path, i) for i in range(len(times), len(steps))]
    if dropped:  # first, so that an interruption leaves no step under a wrong time
        _write_series(path, times)
    for name in dropped:
        (path.parent / name).unlink(missing_ok=True)
    write_grid(path.parent / _step_file(path, len(times)), grid, t)
    _write_series(path, [*times, t])


def _step_file(path: Path, number: int) -> str:
    return f"{path.stem}_steps/{number:06}.vtu"


def _steps(path: Path) -> list[float]:
    """Return the times of a series. There are none if the file is missing."""
    if not path.exists():
        return []
    try:
        steps = ElementTree.parse(path).findall("Collection/DataSet")
        if all(step.get("file") == _step_file(path, i) for i, step in enumerate(steps)):
            return [float(step.get("timestep", "")) for step in steps]
    except (ElementTree.ParseError, ValueError):
        pass
    raise ValueError(
        f"{path.name} exists, but is not a series that io.write has written under this name. "
        "Delete it, or choose another name."
    )


def _write_series(path: Path, times: list[float]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for i, time in enumerate(times):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=_step_file(path, i))
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)
