"""Turn one rank's arrays into a distributed mesh with its tags and its true boundary."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data

from .._boundary.facets import Facets, tag_values
from .._boundary.interior import Interior, Labelled
from .._boundary.maps import BoundaryMap, PolynomialMap, ProjectedMap
from .._boundary.mesh_data import MeshData
from .._boundary.record import Markings
from .._boundary.true_boundary import TrueBoundary, boundary_of, pack, unpack
from .._support import simplex
from .._support.arrays import Array
from .._support.reporting import logger
from ._cad import Cad
from ._curved import CurvedCells
from ._extract import Elements, Extracted
from ._interiors import CurvedMesh, Matched
from ._matching import match

Partitioner = Any
"""What ``dolfinx.mesh.create_mesh`` takes as such, or ``None``."""


def distribute(
    comm: MPI.Comm,
    root: int,
    data: Extracted | None,
    cad: Cad | None,
    partitioner: Partitioner,
    *,
    meshed_from: bool,
) -> MeshData:
    """Collective. ``data`` and ``cad`` count on ``root`` only.

    Args:
        comm: The communicator.
        root: The rank that has the arrays.
        data: The mesh.
        cad: Its geometry, if known.
        partitioner: For ``create_mesh``.
        meshed_from: Whether the mesh's entity numbers are those of ``cad``.
    """
    curved = data.curved if data is not None else None
    degree = curved.degree if curved is not None else 1
    emptied, cad, degree = comm.bcast((data and _emptied(data), cad, degree), root=root)
    mine = data if data is not None else emptied
    tdim = mine.tdim
    domain = ufl.Mesh(basix.ufl.element("Lagrange", simplex.CELL[tdim], 1, shape=(tdim,)))
    msh = mesh.create_mesh(comm, mine.elements[tdim].vertices, domain, mine.x, partitioner)
    if mine.cut and comm.rank == 0:
        _log_cut(mine.cut, msh)
    tags, facet_entities = _tags(msh, mine)
    markings = Markings(
        tags["facet_tags"],
        tags["cell_tags"],
        mine.names,
        ridge_tags=tags.get("ridge_tags"),
        peak_tags=tags.get("peak_tags"),
    )
    if cad is None and degree == 1:
        boundary = _recovered(msh, markings)
    else:
        facets = Facets(msh)
        labels = tag_values(facet_entities, facets.indices)
        eta: BoundaryMap
        if cad is None:
            eta, interior = _curved_surface(facets, labels, curved, degree, root)
        elif meshed_from:
            eta = ProjectedMap(facets, cad.faces, cad.labels(labels))
            faces = cad.labels(facet_entities.values)
            interior = Labelled(mesh.meshtags(msh, tdim - 1, facet_entities.indices, faces))
        else:
            eta, interior = ProjectedMap(facets, cad.faces, match(facets, cad)), Matched(cad)
        boundary = boundary_of(eta, replace(markings, interior=interior))
    return MeshData(msh, physical_groups=mine.names, boundary=boundary, **tags)


def _log_cut(cut: dict[str, int], msh: mesh.Mesh) -> None:
    tdim = msh.topology.dim
    logger.warning(
        "The mesh's %s were cut into simplices, with their tags. It now has %d %s.",
        " and ".join(f"{count} {name}" for name, count in cut.items()),
        msh.topology.index_map(tdim).size_global,
        "triangles" if tdim == 2 else "tetrahedra",
    )


def _tags(msh: mesh.Mesh, data: Extracted) -> tuple[dict[str, mesh.MeshTags], mesh.MeshTags]:
    """The tags by their names in :class:`MeshData`, and the facets' entity numbers. Collective."""
    entities, tags = {}, {}
    for codim, name in enumerate(("cell_tags", "facet_tags", "ridge_tags", "peak_tags")):
        dim = data.tdim - codim
        if dim >= 0 and (codim < 2 or data.group_of[dim]):
            entities[name] = _entity_tags(msh, dim, data.elements[dim])
            tags[name] = _grouped(msh, entities[name], data.group_of[dim])
            tags[name].name = name
    return tags, entities["facet_tags"]


def _recovered(msh: mesh.Mesh, markings: Markings) -> TrueBoundary:
    """The boundary that the vertices suggest, with all the mesh's markings. Collective."""
    record = unpack(TrueBoundary.from_mesh(msh, markings.facet_tags))
    markings = replace(markings, errors=record.markings.errors, interior=record.markings.interior)
    return pack(replace(record, markings=markings))


def _emptied(data: Extracted) -> Extracted:
    elements = [Elements(e.vertices[:0], e.entity[:0]) for e in data.elements]
    return replace(data, x=data.x[:0], elements=elements, curved=None)


def _entity_tags(msh: mesh.Mesh, dim: int, elements: Elements) -> mesh.MeshTags:
    vertices, values = distribute_entity_data(msh, dim, elements.vertices, elements.entity)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return mesh.meshtags_from_entities(msh, dim, graph.adjacencylist(vertices), values)


def _grouped(msh: mesh.Mesh, entities: mesh.MeshTags, group_of: dict[int, int]) -> mesh.MeshTags:
    """Physical groups in place of entity numbers, if there are groups of this dimension."""
    if not group_of:
        return entities
    known, groups = np.array(sorted(group_of.items()), dtype=np.int32).T
    tagged = np.isin(entities.values, known)
    values = groups[np.searchsorted(known, entities.values[tagged])]
    return mesh.meshtags(msh, entities.dim, entities.indices[tagged], values)


def _curved_surface(
    facets: Facets, labels: Array, curved: CurvedCells | None, degree: int, root: int
) -> tuple[PolynomialMap, Interior]:
    """The surface of a higher-order mesh, which the root alone has. Collective."""
    coefficients = CurvedMesh(curved, root, degree).coefficients(facets)
    if curved is not None and curved.incomplete:
        logger.warning(
            "The cells of order %d are incomplete: without nodes inside its faces, the surface is "
            "little better than one of order 2. Pass cad=, or set Mesh.SecondOrderIncomplete = 0.",
            curved.order,
        )
    interior = CurvedMesh(curved and curved.without_straight_cells(), root, degree)
    return PolynomialMap(facets, labels, degree, coefficients), interior
