"""Salome's MED files. gmsh reads the elements and their groups, and h5py the groups of nodes.

Some builds of gmsh lack MED, and meshio then takes its place.
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileGroup, FileMesh, refuse
from .bridge import import_meshio
from .with_gmsh import read_with_gmsh, rows_of
from .with_meshio import add_cells, in_space, reading

_USABLE = "PO1 SE2 SE3 TR3 TR6 QU4 QU8 QU9 TE4 T10 HE8 H20 H27 PE6 P15 P18 PY5 P13"
_NAMES = {
    "POG": "polygon (MED_POLYGON)",
    "PO2": "polygon (MED_POLYGON2)",
    "POE": "polyhedron (MED_POLYHEDRON)",
    "TR7": "MED_TRIA7",
    "SE4": "MED_SEG4",
    "O12": "MED_OCTA12",
}


def read_med(path: Path) -> FileMesh:
    """Read the mesh of a MED file."""
    import h5py  # slow to import

    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder) / "input.med")
        with reading("MED file"), h5py.File(copy, "r+") as file:
            file.pop("CHA", None)  # the results, which gmsh would read too
            names = list(file["ENS_MAA"])
            step = file["ENS_MAA"][names[0]]
            step = step if "NOE" in step else step[min(step)]
            kinds = list(step.get("MAI", ()))
            nodes = _node_numbers(step["NOE"])
            node_sets = _node_sets(step["NOE"], file.get(f"FAS/{names[0]}/NOEUD", {}))
        if len(names) > 1:
            raise ValueError(f"The file has the meshes {names}. Export each to a file of its own.")
        for kind in kinds:
            if kind not in _USABLE.split():
                refuse(_NAMES.get(kind, kind))
        try:
            mesh, nodes, _ = read_with_gmsh(str(copy), path.name)
        except ValueError as error:
            if "compiled with MED" not in str(error):
                raise
            mesh = _with_meshio(copy)
    mesh.node_sets = [FileGroup(name, rows_of(nodes, part)) for name, part in node_sets.items()]
    return mesh


def _with_meshio(path: Path) -> FileMesh:
    """Read the elements and their groups. The nodes keep the order of the file."""
    import h5py  # slow to import

    meshio = import_meshio()
    with reading("MED file"):
        with h5py.File(path, "r+") as file:
            _complete(file)
        read = meshio.med.read(path)
    mesh = FileMesh(in_space(read.points))
    numbers = [add_cells(mesh, block.type, block.type, block.data) for block in read.cells]
    listed: dict[str, list[int]] = {}
    for family, names in read.cell_tags.items():
        for name in names:
            listed.setdefault(name.strip("\0 "), []).append(family)
    elements = np.concatenate(numbers)
    family_of = np.concatenate(read.cell_data["cell_tags"])
    mesh.groups = [
        FileGroup(name, elements[np.isin(family_of, own)]) for name, own in listed.items()
    ]
    return mesh


def _complete(file: Any) -> None:
    """Make a file suit meshio, which needs groups in each family and a family for each element."""
    for families in (kind for of_mesh in file["FAS"].values() for kind in of_mesh.values()):
        for name in [name for name in families if "GRO" not in families[name]]:
            del families[name]
    (mesh,) = file["ENS_MAA"].values()
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    for block in (block for block in step["MAI"].values() if "FAM" not in block):
        block["FAM"] = np.zeros(block["NOD"].attrs["NBR"], dtype=np.int64)


def _node_numbers(nodes: Any) -> Array:
    """Return the file's number of each node."""
    return nodes["NUM"][()] if "NUM" in nodes else np.arange(1, nodes["COO"].attrs["NBR"] + 1)


def _node_sets(nodes: Any, families: Any) -> dict[str, Array]:
    """Return the numbers of the nodes of each group. A node's family lists its groups."""
    if "FAM" not in nodes:
        return {}
    family_of = nodes["FAM"][()]
    numbers = _node_numbers(nodes)
    listed: dict[str, list[int]] = {}
    for family in families.values():
        for row in family["GRO/NOM"][()] if "GRO" in family else ():
            name = row.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
            listed.setdefault(name, []).append(family.attrs["NUM"])
    return {name: numbers[np.isin(family_of, own)] for name, own in listed.items()}
