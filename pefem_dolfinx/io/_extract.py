"""Read the mesh of a gmsh model into plain arrays, on one rank."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from numpy.polynomial import legendre

from .._support import simplex
from .._support.arrays import Array
from .._support.reporting import logger
from ._compounds import OFFSET, Groups, boundary_along, physical_groups, shared_groups
from ._split import simplices

_SIMPLICES = ("Point", "Line", "Triangle", "Tetrahedron")


@dataclass(frozen=True)
class Elements:
    """The simplices of one dimension: their ``vertices``, and each one's model ``entity``."""

    vertices: Array
    entity: Array


@dataclass(frozen=True)
class CurvedCells:
    """The cells of a higher-order mesh.

    Attributes:
        x: All nodes of the model.
        nodes: The nodes of each cell, the vertices first.
        reference: Their places in the reference cell.
        degree: The order of the mesh.
    """

    x: Array
    nodes: Array
    reference: Array
    degree: int

    @property
    def incomplete(self) -> bool:
        """Whether the cells are serendipity cells, which have nodes on their edges only."""
        return len(self.reference) < simplex.dimension(self.reference.shape[1], self.degree)

    def displacement(self, cells: Array, lam: Array) -> Array:
        """The curved map minus the straight one, at barycentric points ``(cells, n, tdim + 1)``."""
        tdim, x = lam.shape[2] - 1, self.x[self.nodes[cells]]
        bulge = x - simplex.barycentric(self.reference) @ x[:, : tdim + 1]
        modes = _edge_modes if self.incomplete else simplex.modes
        fit = np.linalg.pinv(modes(self.reference, self.degree))
        basis = (fit @ modes(lam[..., 1:].reshape(-1, tdim), self.degree)).T
        return basis.reshape(*lam.shape[:2], len(fit)) @ bulge


def _edge_modes(s: Array, degree: int) -> Array:
    """The bulges of the edges, ``λa λb P(λb − λa)``, at points ``(n, dim)``: ``(modes, n)``.

    Each vanishes on the faces that lack its edge, so a face depends on its own nodes alone.
    """
    lam = simplex.barycentric(s).T
    return np.vstack(
        [a * b * legendre.legvander(b - a, degree - 2).T for a, b in combinations(lam, 2)]
    )


@dataclass(frozen=True)
class Extracted:
    """A straight mesh and its markings.

    Attributes:
        x: The vertices, ``(n, tdim)``.
        elements: By dimension, from 0 to ``tdim``.
        group_of: By dimension, the physical group of each entity that has one.
        names: The physical groups.
        curved: The cells as they were, if their order is above one.
    """

    x: Array
    elements: list[Elements]
    group_of: list[dict[int, int]]
    names: dict[str, PhysicalGroup]
    curved: CurvedCells | None


def extract(
    model: Any, scale: float = 1.0, *, split: bool = False, groups: Groups | None = None
) -> Extracted:
    """The current model's mesh. If it has groups of cells, they make up the domain.

    With ``split``, cells that are not simplices are cut up, and otherwise refused. ``groups`` are
    the physical groups from before it was meshed, which compound curves change.
    """
    tdim = next((dim for dim in (3, 2) if len(model.mesh.getElementTypes(dim))), None)
    if tdim is None:
        raise ValueError(
            "The model has no triangles or tetrahedra. Call gmsh.model.mesh.generate first. If "
            "there are physical groups, gmsh saves only their elements: put the cells in one too."
        )
    group_of, names = _groups(model, tdim, shared_groups(model, groups or physical_groups(model)))
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags, x = tags[order], scale * np.reshape(coordinates, (-1, 3))[order]
    if not np.isfinite(x).all():
        raise ValueError("The mesh has NaN or infinite coordinates. Export it again.")
    found = []
    for dim in range(tdim + 1):
        entities = [tag for _, tag in model.getEntities(dim)]
        if dim < tdim - 1 or (dim == tdim and group_of[dim]):
            entities = [tag for tag in entities if tag in group_of[dim]]
        nodes, entity, properties = _elements(model, dim, entities, split)
        found.append((np.searchsorted(tags, nodes), entity))
    cells = found[tdim][0]
    used = np.unique(cells[:, : tdim + 1])
    if tdim == 2 and np.ptp(x[used, 2]) > 1e-9 * np.ptp(x[used], axis=0).max():
        raise ValueError(
            "The mesh is a surface in space, with no tetrahedra. Mesh the volume (and put it in a "
            "physical group if there are any), or move a plane domain into the xy-plane."
        )
    if tdim == 2 and found[1][1].max(initial=0) > OFFSET:
        segments = _with_compound_curves(x, cells[:, :3], Elements(found[1][0][:, :2], found[1][1]))
        found[1] = segments.vertices, segments.entity
    number = np.full(len(x), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    elements = []
    for dim, (nodes, entity) in enumerate(found):
        vertices = number[nodes[:, : dim + 1]]
        # MSH 2.2 writes an element once for each of its groups.
        keep = np.sort(np.unique(np.sort(vertices, axis=1), axis=0, return_index=True)[1])
        keep = keep[(vertices[keep] >= 0).all(1)]
        elements.append(Elements(vertices[keep], entity[keep]))
    degree, reference = properties[2], np.reshape(properties[4], (-1, tdim))
    curved = CurvedCells(x[:, :tdim], cells[keep], reference, degree) if degree > 1 else None
    return Extracted(x[used, :tdim], elements, group_of, names, curved)


def _with_compound_curves(x: Array, cells: Array, segments: Elements) -> Elements:
    """The segments, followed by the edges that the unused ones of a compound curve stand for."""
    nodes, owners = [segments.vertices], [segments.entity]
    used = np.isin(segments.vertices, cells).all(1)
    for compound in np.unique(segments.entity[~used & (segments.entity > OFFSET)]).tolist():
        if compound - OFFSET in segments.entity:  # the members' own segments are there
            continue
        unused = np.unique(segments.vertices[segments.entity == compound], axis=0)
        nodes.append(boundary_along(x, cells, unused))
        owners.append(np.full(len(nodes[-1]), compound, dtype=np.int32))
        if not len(nodes[-1]):
            logger.warning(
                "The segments of the compound curve %d are not edges of the cells, so its tag is "
                "lost. Mesh without the compound, or read the .geo file with read_cad.",
                compound,
            )
    return Elements(np.vstack(nodes), np.concatenate(owners))


def _groups(
    model: Any, tdim: int, groups: Groups
) -> tuple[list[dict[int, int]], dict[str, PhysicalGroup]]:
    members = {group: entities for group, entities in groups.items() if group[0] <= tdim}
    group_of: list[dict[int, int]] = [{} for _ in range(tdim + 1)]
    for (dim, tag), entities in sorted(members.items(), key=lambda item: len(item[1])):
        for entity in entities:
            if (kept := group_of[dim].setdefault(entity, tag)) != tag:
                logger.warning(
                    "Entity %d of dimension %d is in the physical groups %d and %d. Mesh tags hold "
                    "one value, so it gets the smaller group's, %d.",
                    *(entity, dim, kept, tag, kept),
                )
    names = {model.getPhysicalName(*group): PhysicalGroup(*group) for group in members}
    names.pop("", None)
    return group_of, names


def _elements(model: Any, dim: int, entities: list[int], split: bool) -> tuple[Array, Array, Any]:
    """The node tags of the entities' elements, their entities, and gmsh's facts on their type."""
    nodes, owners, properties = [], [], None
    for entity in entities:
        kinds, _, node_tags = model.mesh.getElements(dim, entity)
        for kind, listed in zip(kinds, node_tags, strict=True):
            properties = model.mesh.getElementProperties(int(kind))
            name, rows = properties[0].split()[0], np.reshape(listed, (-1, properties[3]))
            if name != _SIMPLICES[dim] and not split:
                raise ValueError(
                    f"The mesh has {name.lower()} cells, but PE-FEM needs triangles or "
                    "tetrahedra. Mesh the domain again without recombination."
                )
            nodes.append(rows if name == _SIMPLICES[dim] else simplices(name, rows))
            owners.append(np.full(len(nodes[-1]), entity, dtype=np.int32))
    if len({part.shape[1] for part in nodes}) > 1:
        raise ValueError("The mesh mixes cells of different orders. Mesh it again at one order.")
    if not nodes:
        return np.zeros((0, dim + 1), dtype=np.uint64), np.zeros(0, dtype=np.int32), properties
    return np.vstack(nodes), np.concatenate(owners), properties
