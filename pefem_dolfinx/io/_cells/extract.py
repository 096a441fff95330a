"""Read the mesh of a gmsh model into plain arrays of straight simplices, on one rank."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ..._support.arrays import Array
from ..._support.reporting import logger
from .._geo.compounds import OFFSET, Groups, boundary_along, physical_groups, shared_groups
from .._gmsh.session import Model
from .gmsh_elements import ElementBlock, first_of_each, read_blocks
from .high_order import CurvedCells
from .to_simplices import split


@dataclass(frozen=True)
class Elements:
    """The simplices of one dimension: their ``vertices`` ``(n, dim + 1)`` and model ``entity``."""

    vertices: Array
    entity: Array


@dataclass(frozen=True)
class Extracted:
    """A straight mesh and its markings.

    Attributes:
        x: The vertices, ``(n, tdim)``.
        elements: By dimension, from 0 to ``tdim``.
        group_of: By dimension, the physical group of each entity that has one.
        names: The physical groups.
        curved: The cells as they were, if their order is above one.
        cut: How many cells of each shape were cut into simplices.
    """

    x: Array
    elements: list[Elements]
    group_of: list[dict[int, int]]
    names: dict[str, PhysicalGroup]
    curved: CurvedCells | None
    cut: dict[str, int]

    @property
    def tdim(self) -> int:
        """The dimension of the cells, and of the space."""
        return self.x.shape[1]


def extract(model: Model, scale: float = 1.0, groups: Groups | None = None) -> Extracted:
    """The current model's mesh. If it has groups of cells, they make up the domain.

    ``groups`` are the physical groups from before it was meshed, which compound curves change.
    """
    tdim = _dimension(model)
    group_of, names = _groups(model, tdim, shared_groups(model, groups or physical_groups(model)))
    node_tags, x = _nodes(model, scale)
    blocks = [
        read_blocks(model, dim, _wanted_entities(model, dim, group_of), node_tags)
        for dim in range(tdim + 1)
    ]
    cells = blocks[tdim]
    _check_cells(x, cells)
    x, simplices = split(x[:, :tdim], blocks)
    elements = [
        Elements(part.nodes, _entities(of_dim)[part.parent])
        for part, of_dim in zip(simplices, blocks, strict=True)
    ]
    if tdim == 2 and elements[1].entity.max(initial=0) > OFFSET:
        elements[1] = _with_compound_curves(x, elements[2].vertices, elements[1])
    used = np.unique(elements[tdim].vertices)
    vertex_of = np.full(len(x), -1, dtype=np.int64)
    vertex_of[used] = np.arange(len(used))
    elements = [Elements(vertex_of[part.vertices], part.entity) for part in elements]
    elements[:tdim] = map(_on_the_cells, elements[:tdim])
    curved = CurvedCells(x, cells, simplices[tdim].parent, used) if cells[0].degree > 1 else None
    return Extracted(x[used], elements, group_of, names, curved, _count_cut(cells))


def _dimension(model: Model) -> int:
    for dim in (3, 2):
        if len(model.mesh.getElementTypes(dim)):
            return dim
    raise ValueError(
        "The model has no triangles or tetrahedra. Call gmsh.model.mesh.generate first. If "
        "there are physical groups, gmsh saves only their elements: put the cells in one too."
    )


def _nodes(model: Model, scale: float) -> tuple[Array, Array]:
    """The tags of the nodes, sorted, and their coordinates ``(n, 3)``."""
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    x = scale * np.reshape(coordinates, (-1, 3))[order]
    if not np.isfinite(x).all():
        raise ValueError("The mesh has NaN or infinite coordinates. Export it again.")
    return tags[order], x


def _wanted_entities(model: Model, dim: int, group_of: list[dict[int, int]]) -> list[int]:
    """Those of all facets, of the ridges and peaks in groups, and of the domain's cells."""
    tdim = len(group_of) - 1
    entities = [tag for _, tag in model.getEntities(dim)]
    if dim < tdim - 1 or (dim == tdim and group_of[dim]):
        return [tag for tag in entities if tag in group_of[dim]]
    return entities


def _check_cells(x: Array, cells: list[ElementBlock]) -> None:
    """Refuse an empty domain, and 2D cells off the xy-plane."""
    if not cells:
        raise ValueError(
            "The physical groups of cells have no elements. Mesh their entities, or remove them."
        )
    if cells[0].topology.dim == 2:
        size = np.ptp(x[np.concatenate([block.corners.ravel() for block in cells])], axis=0)
        if size[2] > 1e-9 * size.max():
            raise ValueError(
                "The mesh is a surface in space, with no tetrahedra. Mesh the volume (and put it "
                "in a physical group if there are any), or move a plane domain into the xy-plane."
            )


def _entities(blocks: list[ElementBlock]) -> Array:
    """The entity of each element, counted through all the blocks."""
    return np.concatenate([np.zeros(0, dtype=np.int32), *(block.entity for block in blocks)])


def _on_the_cells(elements: Elements) -> Elements:
    """Each element once, and none with a node that is no cell's vertex (numbered -1)."""
    keep = first_of_each(elements.vertices)
    keep = keep[(elements.vertices[keep] >= 0).all(1)]
    return Elements(elements.vertices[keep], elements.entity[keep])


def _count_cut(cells: list[ElementBlock]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for block in cells:
        if not block.topology.is_simplex:
            counts[block.topology.plural] += len(block.nodes)
    return counts


def _with_compound_curves(x: Array, cells: Array, segments: Elements) -> Elements:
    """The segments, followed by the edges that the unused ones of a compound curve stand for."""
    nodes = [segments.vertices]
    owners = [segments.entity]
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
    model: Model, tdim: int, groups: Groups
) -> tuple[list[dict[int, int]], dict[str, PhysicalGroup]]:
    """By dimension the group of each entity, the smallest if it has several; and their names."""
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
