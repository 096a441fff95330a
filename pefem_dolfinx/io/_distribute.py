"""Create a distributed mesh, with its tags and its true boundary, from arrays on one rank."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data

from .._boundary.facets import Facets, tag_values
from .._boundary.interfaces.interior import Interior, Labelled
from .._boundary.mapping.faces import STRAIGHT, Misfit
from .._boundary.mapping.maps import BoundaryMap, PolynomialMap, ProjectedMap
from .._boundary.mesh_data import MeshData
from .._boundary.record import TAGS, Markings
from .._boundary.true_boundary import TrueBoundary, boundary_of, pack, recovered_record
from .._kernels import bridge
from .._support import simplex
from .._support.arrays import Array, place
from .._support.parallel import anywhere
from .._support.reporting import logger
from ._cad.cad import Cad
from ._cad.matching import match
from ._cad.snapping import snap
from ._cells.extract import Elements, Extracted
from ._cells.high_order import CurvedCells
from ._interiors import CurvedMesh, Matched

Partitioner = Any
"""A cell partitioner for ``dolfinx.mesh.create_mesh``, or ``None``."""


class Distributed:
    """A distributed mesh with its tags, and the ways to give it a true boundary.

    The constructor and all methods are collective.

    Args:
        comm: The communicator of the mesh.
        root: The rank that has the arrays.
        data: The arrays of the mesh on ``root``, and ``None`` on the other ranks.
        partitioner: The cell partitioner for ``create_mesh``.
    """

    def __init__(
        self, comm: MPI.Comm, root: int, data: Extracted | None, partitioner: Partitioner
    ) -> None:
        empty = comm.bcast(data and _emptied(data), root=root)
        self._root = root
        self._data = data if data is not None else empty
        mine = self._data
        tdim = empty.tdim
        domain = ufl.Mesh(basix.ufl.element("Lagrange", simplex.CELL[tdim], 1, shape=(tdim,)))
        cells = mine.elements[tdim].vertices
        if partitioner is None and comm.size > 1 and comm.allreduce(len(cells)) == 1:
            partitioner = _onto_rank_zero
        self.mesh = mesh.create_mesh(comm, cells, domain, mine.x, partitioner)
        self._tags, self._facet_entities = _tags(self.mesh, mine)
        self._markings = Markings(physical_groups=mine.names, **self._tags)

    @cached_property
    def facets(self) -> Facets:
        """The exterior facets."""
        return Facets(self.mesh)

    @cached_property
    def tags(self) -> Array:
        """The facet tag of each exterior facet, as the user sees it, or -1 if it has none."""
        return tag_values(self._tags["facet_tags"], self.facets.indices)

    def labels(self, cad: Cad, straight: Array | None = None) -> Array:
        """Return the label of the CAD face that each exterior facet was meshed from.

        ``straight`` lists the vertices ``(n, tdim)`` of facets that get the label ``STRAIGHT``
        instead.
        """
        labels = cad.labels(tag_values(self._facet_entities, self.facets.indices))
        if anywhere(self.mesh.comm, straight is not None and len(straight)):
            tdim = self.facets.tdim
            vertices = np.zeros((0, tdim), dtype=np.int64) if straight is None else straight
            marked = Elements(vertices, np.ones(len(vertices), dtype=np.int32))
            tags = _entity_tags(self.mesh, tdim - 1, marked)
            labels[tag_values(tags, self.facets.indices) > 0] = STRAIGHT
        return labels

    def on_faces(self, cad: Cad, labels: Array) -> MeshData:
        """Return the mesh with the faces of the meshed CAD model as its true boundary."""
        entities = self._facet_entities
        faces = mesh.meshtags(
            self.mesh, entities.dim, entities.indices, cad.labels(entities.values)
        )
        return self._with(ProjectedMap(self.facets, cad.faces, labels), Labelled(faces))

    def matched(self, cad: Cad) -> MeshData:
        """Return the mesh with the faces of a CAD file, matched to the facets by position."""
        rounding = self._data.rounding
        cad = replace(cad, tolerances={k: own + rounding for k, own in cad.tolerances.items()})
        labels = match(self.facets, cad)
        if rounding:
            snap(self.facets, cad, labels, rounding)
            self.facets = Facets(self.mesh)
        eta = ProjectedMap(self.facets, cad.faces, labels)
        return self._with(eta, Matched(cad))

    def without_cad(self) -> MeshData:
        """Return the mesh with a true boundary that needs no CAD model.

        This is the curved surface of a higher-order mesh. For a first-order mesh, the boundary is
        recovered from the vertices.
        """
        curved = self._data.curved
        degree = self.mesh.comm.bcast(curved.degree if curved else 1, root=self._root)
        if degree == 1:
            return self._result(_recovered(self.mesh, self._markings, self._data.rounding))
        labels = tag_values(self._facet_entities, self.facets.indices)
        return self._with(*_curved_surface(self.facets, labels, curved, degree, self._root))

    def on_its_own_surface(self, label: str) -> MeshData:
        """Call :meth:`without_cad`, with errors for a user who has given no shapes.

        ``label`` names the mesh in those errors.
        """
        try:
            return self.without_cad()
        except Misfit as misfit:
            raise ValueError(
                f"{label}: the surface that the nodes describe does not fit the facets near "
                f"{place(misfit.where)}, since {misfit.cause}. Use smaller cells there, or give "
                "the part's CAD file. For second-order elements, check the order of their nodes."
            ) from None

    def _with(self, eta: BoundaryMap, interior: Interior) -> MeshData:
        return self._result(boundary_of(eta, replace(self._markings, interior=interior)))

    def _result(self, boundary: TrueBoundary) -> MeshData:
        names = self._data.names
        return MeshData(self.mesh, physical_groups=names, boundary=boundary, **self._tags)


def _onto_rank_zero(comm: MPI.Comm, parts: int, types: object, cells: list[Array]) -> object:
    """Partition a mesh of one cell, on which ParMETIS fails."""
    count = int(cells[0].size > 0)
    return bridge.adjacency(np.zeros(count, dtype=np.int32), np.arange(count + 1, dtype=np.int32))


def _tags(msh: mesh.Mesh, data: Extracted) -> tuple[dict[str, mesh.MeshTags], mesh.MeshTags]:
    """Create the tags of the distributed mesh. Collective.

    Returns:
        The tags by their attribute names in :class:`MeshData`, and facet tags whose values are
        gmsh's entity numbers.
    """
    entities = {}
    tags = {}
    for codim, name in enumerate(TAGS):
        dim = data.tdim - codim
        if dim >= 0 and (codim < 2 or data.group_of[dim]):
            entities[name] = _entity_tags(msh, dim, data.elements[dim])
            tags[name] = _grouped(msh, entities[name], data.group_of[dim])
            tags[name].name = name
    return tags, entities["facet_tags"]


def _recovered(msh: mesh.Mesh, markings: Markings, rounding: float) -> TrueBoundary:
    """Recover the boundary from the vertices, and attach the mesh's tags to it. Collective."""
    record = recovered_record(msh, markings.facet_tags, rounding=rounding)
    markings = replace(markings, errors=record.markings.errors, interior=record.markings.interior)
    return pack(replace(record, markings=markings))


def _emptied(data: Extracted) -> Extracted:
    """Return ``data`` without its nodes and elements, for the ranks other than the root."""
    elements = [Elements(e.vertices[:0], e.entity[:0]) for e in data.elements]
    return replace(data, x=data.x[:0], elements=elements, curved=None)


def _entity_tags(msh: mesh.Mesh, dim: int, elements: Elements) -> mesh.MeshTags:
    """Create tags whose values are the gmsh entity numbers of ``elements``. Collective."""
    vertices, values = distribute_entity_data(msh, dim, elements.vertices, elements.entity)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return mesh.meshtags_from_entities(msh, dim, graph.adjacencylist(vertices), values)


def _grouped(msh: mesh.Mesh, entities: mesh.MeshTags, group_of: dict[int, int]) -> mesh.MeshTags:
    """Replace entity numbers by physical groups, if there are groups of this dimension."""
    if not group_of:
        return entities
    known, groups = np.array(sorted(group_of.items()), dtype=np.int32).T
    tagged = np.isin(entities.values, known)
    values = groups[np.searchsorted(known, entities.values[tagged])]
    return mesh.meshtags(msh, entities.dim, entities.indices[tagged], values)


def _curved_surface(
    facets: Facets, labels: Array, curved: CurvedCells | None, degree: int, root: int
) -> tuple[PolynomialMap, Interior]:
    """Create the map η and the interfaces from the cells of a higher-order mesh. Collective.

    ``curved`` is ``None`` on all ranks but ``root``.
    """
    coefficients = CurvedMesh(curved, root, degree).coefficients(facets)
    if curved is not None and curved.incomplete:
        logger.warning(
            "The cells of order %d are incomplete (serendipity) elements. They have no nodes "
            "inside their faces, so the boundary is little more accurate than at order 2. Pass "
            "cad=, or set Mesh.SecondOrderIncomplete = 0 in gmsh.",
            curved.order,
        )
    interior = CurvedMesh(curved and curved.without_straight_cells(), root, degree)
    return PolynomialMap(facets, labels, degree, coefficients), interior
