"""XDMF files.

meshio reads the arrays. The grids are found here, because meshio takes only one, whereas DOLFINx
writes one for the mesh and one for each set of tags.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileMesh, refuse
from .._gmsh.files import without_utf16
from .bridge import import_meshio, node_count, xdmf_array
from .cell_data import check_wanted, chosen_tags, numbered_groups, whole_numbers
from .with_meshio import add_cells, in_space, reading

_POLYVERTEX = 1
_POLYLINE = 2
_OTHER_TYPES = {3: "Polygon", 16: "Polyhedron"}  # the codes that meshio does not know


def read_xdmf(path: Path, wanted: Sequence[str] | None) -> FileMesh:
    """Read the first mesh of a file, with the tags of all the grids that share its nodes."""
    meshio = import_meshio()
    reader = meshio.xdmf.main.XdmfReader(path)
    with reading("XML"):
        root = ElementTree.fromstring(without_utf16(path.read_bytes()).lstrip())

    def values(element: Element) -> Array:
        with reading(f"data of {element.get('Name', element.tag)}"):
            (item,) = element.findall("DataItem")
            item.attrib.setdefault("Format", "XML")
            return xdmf_array(reader, item, root)

    for item in root.iterfind(".//DataItem[@Format='Binary']"):
        _locate(item, path)

    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = root.find(".//Grid/Geometry")
    if not grids or geometry is None:
        raise ValueError("The file has no XDMF grid with a Topology and a Geometry.")
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise ValueError(f"The geometry is of the type {layout}. Export an unstructured mesh.")
    points = values(geometry)
    mesh = FileMesh(in_space(points if points.ndim == 2 else points.reshape(-1, len(layout))))
    names: list[str] = []
    for grid in _on_the_same_nodes(grids, values, points):
        first = mesh.size
        for kind, name, nodes in _cells(meshio, grid.findall("Topology")[0], values):
            add_cells(mesh, kind, name, nodes)
        of_cells = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        arrays = whole_numbers({a.get("Name", ""): values(a) for a in of_cells})
        names += arrays
        if (tags := chosen_tags(arrays, wanted)) is not None:
            if len(tags) != mesh.size - first:
                raise ValueError("The cell data do not match the cells. Export the mesh again.")
            mesh.groups += numbered_groups(mesh, tags, _names(reader, grid), first)
    check_wanted(names, wanted)
    return mesh


def _locate(item: Element, path: Path) -> None:
    """Point an item to its binary file beside ``path``. meshio looks in the working directory."""
    is_swapped = item.get("Endian", "Native").lower() not in ("native", sys.byteorder)
    if is_swapped or item.get("Seek", "0") != "0" or item.get("Compression", "Raw") != "Raw":
        raise ValueError(
            "Binary data with Endian, Seek or Compression cannot be read. Export the mesh with its "
            "data in HDF5."
        )
    name = Path((item.text or "").strip())
    beside = path.parent / name
    # meshio writes the path that it was given, although the files lie side by side.
    item.text = str(beside if beside.is_file() else path.parent / name.name)
    if not Path(item.text).is_file():
        raise FileNotFoundError(f"{path.name} needs the file {name}. Copy it to {path.parent}.")


def _on_the_same_nodes(
    grids: list[Element], values: Callable[[Element], Array], points: Array
) -> Iterator[Element]:
    """Yield the grids that have no nodes but ``points``. Of a time series, yield the first."""
    seen = set()
    for grid in grids:
        if grid.find("Time") is not None and grid.get("Name") in seen:
            continue
        seen.add(grid.get("Name"))
        geometry = grid.find("Geometry")
        if geometry is not None and not np.array_equal(values(geometry), points):
            raise ValueError(
                f"The grid {grid.get('Name')!r} is a second mesh. Write each to a file of its own."
            )
        yield grid


def _cells(
    meshio: Any, topology: Element, values: Callable[[Element], Array]
) -> Iterator[tuple[str, str, Array]]:
    """Yield the file's name, meshio's name and the nodes of each run of cells of one type."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if "Order" in topology.attrib:
        raise ValueError("The Topology has an Order of its own. Export it in XDMF's usual order.")
    base = int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        for name, nodes in _mixed_cells(meshio, values(topology).ravel().astype(np.int64)):
            yield name, name, nodes - base
        return
    known = {key.lower(): name for key, name in meshio.xdmf.common.xdmf_to_meshio_type.items()}
    name = known.get(kind.lower()) or refuse(kind)
    nodes = values(topology)
    if nodes.ndim == 1:
        with reading("cells"):
            nodes = nodes.reshape(-1, node_count(name))
    yield kind, name, nodes.astype(np.int64) - base


def _mixed_cells(meshio: Any, stream: Array) -> Iterator[tuple[str, Array]]:
    """Split a list in which each cell starts with its code. meshio does so at first order only."""
    start = 0
    while start < len(stream):
        code = int(stream[start])
        name = meshio.xdmf.common.xdmf_idx_to_meshio_type.get(code)
        if name is None:
            refuse(_OTHER_TYPES.get(code, f"XDMF type {code}"))
        count = node_count(name)
        width = 1 + count + (code in (_POLYVERTEX, _POLYLINE))  # these two state their length
        end = start
        while end + width <= len(stream) and stream[end] == code:
            end += width
        rows = stream[start:end].reshape(-1, width)
        if end == start or (rows[:, 1:-count] != count).any():
            refuse(f"incomplete or overlong {name}")
        yield name, rows[:, -count:]
        start = end


def _names(reader: Any, grid: Element) -> dict[str, Array]:
    """Return the names of gmsh's physical groups, if meshio has stored them in the grid."""
    for information in grid.findall("Information"):
        if "<map" in (information.text or ""):
            with reading("names of the groups"):
                return reader.read_information(information.text)
    return {}
