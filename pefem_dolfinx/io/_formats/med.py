"""Salome's MED files. gmsh reads the elements and their groups, and h5py the groups of nodes."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileGroup, FileMesh, refuse
from .with_gmsh import read_with_gmsh, rows_of
from .with_meshio import reading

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
            node_sets = _node_sets(step["NOE"], file.get(f"FAS/{names[0]}/NOEUD", {}))
        if len(names) > 1:
            raise ValueError(f"The file has the meshes {names}. Export each to a file of its own.")
        for kind in kinds:
            if kind not in _USABLE.split():
                refuse(_NAMES.get(kind, kind))
        mesh, nodes, _ = read_with_gmsh(str(copy), path.name)
    mesh.node_sets = [FileGroup(name, rows_of(nodes, part)) for name, part in node_sets.items()]
    return mesh


def _node_sets(nodes: Any, families: Any) -> dict[str, Array]:
    """Return the numbers of the nodes of each group. A node's family lists its groups."""
    if "FAM" not in nodes:
        return {}
    family_of = nodes["FAM"][()]
    numbers = nodes["NUM"][()] if "NUM" in nodes else np.arange(1, len(family_of) + 1)
    listed: dict[str, list[int]] = {}
    for family in families.values():
        for row in family["GRO/NOM"][()] if "GRO" in family else ():
            name = row.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
            listed.setdefault(name, []).append(family.attrs["NUM"])
    return {name: numbers[np.isin(family_of, own)] for name, own in listed.items()}
