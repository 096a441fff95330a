"""Import meshio. This module alone uses its private names, which are those of version 5.3."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest.mock import patch
from xml.etree.ElementTree import Element

from ..._support.arrays import Array


def import_meshio() -> Any:
    """Return the meshio module."""
    try:
        import meshio
    except ImportError as error:
        raise ImportError(
            "Reading Abaqus, Nastran, XDMF and VTU files needs meshio, and so do MED files if gmsh "
            "lacks that format. Run `pip install meshio`."
        ) from error
    # meshio reads these two types, but fails because this table lacks them.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    return meshio


def node_count(name: str) -> int:
    """Return the number of nodes of one of meshio's types."""
    return import_meshio()._common.num_nodes_per_cell[name]


def as_abaqus_types(names: Iterable[str]) -> AbstractContextManager[Any]:
    """Let meshio's Abaqus reader take meshio's own names of types, within a ``with`` block."""
    table = import_meshio().abaqus._abaqus.abaqus_to_meshio_type
    return patch.dict(table, {name: name for name in names})


def xdmf_array(reader: Any, item: Element, root: Element) -> Array:
    """Read one ``DataItem`` of the document ``root`` with an ``XdmfReader``."""
    return reader._read_data_item(item, root)


def vtu_grid(path: Path, check_types: Callable[[Array], None]) -> Any:
    """Read a ``.vtu`` file, and pass VTK's cell types to a function before they are used."""

    class CheckingReader(import_meshio().vtu._vtu.VtuReader):  # type: ignore[misc]
        def read_data(self, element: Element) -> Array:
            values = super().read_data(element)
            if element.get("Name") == "types":
                check_types(values)
            return values

    return CheckingReader(path)
