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
from .._boundary.maps import BoundaryMap, PolynomialMap, ProjectedMap
from .._boundary.mesh_data import MeshData
from .._boundary.record import Markings
from .._boundary.true_boundary import TrueBoundary, boundary_of, pack, unpack
from .._support import simplex
from .._support.parallel import collective
from .._support.reporting import logger
from ._cad import Cad
from ._extract import Elements, Extracted
from ._matching import match


def distribute(
    comm: MPI.Comm,
    root: int,
    data: Extracted | None,
    cad: Cad | None,
    partitioner: Any,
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
    degree = data.curved.degree if data is not None and data.curved is not None else 1
    shared, cad, degree = comm.bcast((data and _emptied(data), cad, degree), root=root)
    mine, tdim = data if data is not None else shared, shared.x.shape[1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", simplex.CELL[tdim], 1, shape=(tdim,)))
    msh = mesh.create_mesh(comm, mine.elements[tdim].vertices, domain, mine.x, partitioner)
    entities, tags = {}, {}
    for codim, name in enumerate(("cell_tags", "facet_tags", "ridge_tags", "peak_tags")):
        dim = tdim - codim
        if dim >= 0 and (codim < 2 or mine.group_of[dim]):
            entities[codim] = _entity_tags(msh, dim, mine.elements[dim])
            tags[name] = _grouped(msh, entities[codim], mine.group_of[dim])
            tags[name].name = name
    markings = Markings(
        tags["facet_tags"],
        tags["cell_tags"],
        mine.names,
        ridge_tags=tags.get("ridge_tags"),
        peak_tags=tags.get("peak_tags"),
    )
    if cad is None and degree == 1:
        recovered = unpack(TrueBoundary.from_mesh(msh, tags["facet_tags"]))
        markings = replace(markings, errors=recovered.markings.errors)
        boundary = pack(replace(recovered, markings=markings))
    else:
        facets = Facets(msh)
        labels = tag_values(entities[1], facets.indices)
        eta: BoundaryMap
        if cad is None:
            eta = _curved_surface(facets, labels, data, degree, root)
        else:
            labels = cad.labels(labels) if meshed_from else match(facets, cad)
            eta = ProjectedMap(facets, cad.faces, labels)
        boundary = boundary_of(eta, markings)
    return MeshData(msh, physical_groups=mine.names, boundary=boundary, **tags)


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
    facets: Facets, labels: np.ndarray, data: Extracted | None, degree: int, root: int
) -> PolynomialMap:
    """Ask the root for the shape of each exterior facet in the curved mesh."""
    msh, fdim = facets.mesh, facets.tdim - 1
    asked = msh.comm.gather(
        (
            msh.topology.original_cell_index[facets.cells],
            msh.geometry.input_global_indices[facets.nodes],
        ),
        root=root,
    )
    if data is not None and data.curved is not None and data.curved.incomplete and fdim == 2:
        logger.warning(
            "The cells of order %d are incomplete: without nodes inside its faces, the surface is "
            "little better than one of order 2. Pass cad=, or set Mesh.SecondOrderIncomplete = 0.",
            degree,
        )
    answers = []
    with collective(msh.comm):
        for cells, vertices in asked or ():
            assert data is not None and data.curved is not None
            in_cell = vertices[:, :, None] == data.elements[-1].vertices[cells][:, None]
            lam = simplex.barycentric(simplex.lattice(fdim, degree)) @ in_cell
            answers.append(data.curved.displacement(cells, lam).transpose(2, 0, 1))
    values = msh.comm.scatter(answers or None, root=root)
    return PolynomialMap(facets, labels, degree, values @ simplex.interpolator(fdim, degree))
