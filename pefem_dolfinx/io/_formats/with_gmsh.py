"""Read a mesh file with gmsh, and keep the numbers that the file gives to nodes and elements."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from .._cells.file_mesh import FileGroup, FileMesh
from .._cells.gmsh_elements import described
from .._geo.compounds import physical_groups
from .._gmsh.session import GmshError, gmsh_session


class NumberedMesh(NamedTuple):
    """A mesh, with the file's number of each of its nodes and of its elements."""

    mesh: FileMesh
    nodes: Array
    elements: Array


def read_with_gmsh(path: str, label: str) -> NumberedMesh:
    """Read a file. Its named physical groups become groups. ``label`` is for messages."""
    with gmsh_session(label) as gmsh:
        try:
            gmsh.merge(path)
        except GmshError as error:
            raise ValueError(
                f"gmsh cannot read the file ({error.cause}). Export it again."
            ) from None
        model = gmsh.model
        nodes, coordinates, _ = model.mesh.getNodes()
        order = np.argsort(nodes)
        nodes = nodes[order]
        mesh = FileMesh(np.reshape(coordinates, (-1, 3))[order])
        elements = [np.zeros(0, dtype=np.int64)]
        of_entity: dict[tuple[int, int], list[Array]] = {}
        for entity in model.getEntities():
            for kind, numbers, tags in zip(*model.mesh.getElements(*entity), strict=True):
                shape, degree = described(model, int(kind))
                rows = np.searchsorted(nodes, np.reshape(tags, (len(numbers), -1)))
                name = f"{rows.shape[1]}-node {model.mesh.getElementProperties(kind)[0].split()[0]}"
                of_entity.setdefault(entity, []).append(mesh.add(name.lower(), shape, degree, rows))
                elements.append(numbers.astype(np.int64))
        members: dict[str, list[Array]] = {}
        for (dim, tag), entities in physical_groups(model).items():
            parts = [part for entity in entities for part in of_entity.get((dim, entity), [])]
            members.setdefault(model.getPhysicalName(dim, tag).strip(), []).extend(parts)
    mesh.groups = [
        FileGroup(name, np.concatenate(parts)) for name, parts in members.items() if name and parts
    ]
    return NumberedMesh(mesh, nodes.astype(np.int64), np.concatenate(elements))


def rows_of(numbers: Array, wanted: Array) -> Array:
    """Return the positions of those of a file's ``numbers`` that are ``wanted``."""
    return np.flatnonzero(np.isin(numbers, wanted))
