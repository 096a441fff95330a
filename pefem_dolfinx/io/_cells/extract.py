"""Read the mesh of a gmsh model into plain arrays of straight simplices, on one rank."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ..._support.arrays import Array
from ..._support.reporting import logger
from ...geometry._rounding import rounding_of
from .._geo.compounds import OFFSET, Groups, boundary_along, physical_groups, shared_groups
from .._gmsh.session import Model
from .gmsh_elements import ElementBlock, first_of_each, read_blocks
from .high_order import CurvedCells
from .smoothing import without_rounding
from .to_simplices import split


@dataclass(frozen=True)
class Elements:
    """The simplices of one dimension, with ``vertices`` ``(n, dim + 1)`` and gmsh ``entity``."""

    vertices: Array
    entity: Array


@dataclass(frozen=True)
class Extracted:
    """A mesh of straight simplices and its physical groups, as plain arrays.

    Attributes:
        x: The vertex coordinates, ``(n, tdim)``.
        elements: The simplices of each dimension, from 0 to ``tdim``.
        group_of: For each dimension, the physical group of each entity that has one.
        names: The physical groups by name.
        curved: The original cells if their order is above one, and otherwise ``None``.
        cut: The number of cells of each type that were cut into simplices.
        rounding: How far the rounding of the coordinates may have moved a node.
    """

    x: Array
    elements: list[Elements]
    group_of: list[dict[int, int]]
    names: dict[str, PhysicalGroup]
    curved: CurvedCells | None
    cut: dict[str, int]
    rounding: float

    @property
    def tdim(self) -> int:
        """The dimension of the cells, and of the space."""
        return self.x.shape[1]

    def scaled(self, factor: float) -> "Extracted":
        """Return the mesh with all lengths multiplied by a factor."""
        curved = self.curved and replace(self.curved, x=factor * self.curved.x)
        return replace(self, x=factor * self.x, curved=curved, rounding=factor * self.rounding)

    def without_straight_midpoints(self) -> "Extracted":
        """Return the mesh as one of first order if no edge is curved, and otherwise unchanged."""
        return self if self.curved and self.curved.has_curved_edges else replace(self, curved=None)


def extract(model: Model, scale: float = 1.0, groups: Groups | None = None) -> Extracted:
    """Extract the mesh of the current gmsh model.

    If the model has physical groups of cells, only the cells in those groups are kept.

    Args:
        model: The meshed model.
        scale: A factor applied to the coordinates.
        groups: The physical groups from before the model was meshed. Meshing a compound curve
            changes them. By default, the current groups.
    """
    tdim = _dimension(model)
    group_of, names = _groups(model, tdim, shared_groups(model, groups or physical_groups(model)))
    node_tags, x = _nodes(model, scale)
    blocks = [
        read_blocks(model, dim, _wanted_entities(model, dim, group_of), node_tags)
        for dim in range(tdim + 1)
    ]
    _check_cells(x, blocks[tdim])
    return straight_simplices(x, blocks, group_of, names)


def straight_simplices(
    x: Array,
    blocks: list[list[ElementBlock]],
    group_of: list[dict[int, int]],
    names: dict[str, PhysicalGroup],
    rounding: float = 0.0,
) -> Extracted:
    """Straighten elements, and cut them into simplices.

    Args:
        x: The coordinates of the nodes, ``(n, 3)``.
        blocks: The elements of each dimension, from 0 to that of the cells.
        group_of: As in :class:`Extracted`.
        names: As in :class:`Extracted`.
        rounding: How far rounding may have moved a node, if ``x`` does not show it.
    """
    tdim = len(blocks) - 1
    cells = blocks[tdim]
    rounding = rounding or rounding_of(x[:, :tdim])
    x, simplices = split(without_rounding(x[:, :tdim], cells, rounding), blocks)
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
    return Extracted(x[used], elements, group_of, names, curved, _count_cut(cells), rounding)


def _dimension(model: Model) -> int:
    for dim in (3, 2):
        if len(model.mesh.getElementTypes(dim)):
            return dim
    raise ValueError(
        "The model has no triangles or tetrahedra. Call gmsh.model.mesh.generate first. If "
        "there are physical groups, gmsh saves only their elements: put the cells in one too."
    )


def _nodes(model: Model, scale: float) -> tuple[Array, Array]:
    """Return the sorted tags of the nodes, and their coordinates ``(n, 3)``."""
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    x = scale * np.reshape(coordinates, (-1, 3))[order]
    if not np.isfinite(x).all():
        raise ValueError("The mesh has NaN or infinite coordinates. Export it again.")
    return tags[order], x


def _wanted_entities(model: Model, dim: int, group_of: list[dict[int, int]]) -> list[int]:
    """Return the entities of dimension ``dim`` whose elements are to be read.

    These are all facet entities, the ridges and peaks that are in a physical group, and the cell
    entities that make up the domain.
    """
    tdim = len(group_of) - 1
    entities = [tag for _, tag in model.getEntities(dim)]
    if dim < tdim - 1 or (dim == tdim and group_of[dim]):
        return [tag for tag in entities if tag in group_of[dim]]
    return entities


def _check_cells(x: Array, cells: list[ElementBlock]) -> None:
    """Raise if the domain is empty, or if 2D cells do not lie in the xy-plane."""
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
    """Return the gmsh entity of each element, for all blocks in sequence."""
    return np.concatenate([np.zeros(0, dtype=np.int32), *(block.entity for block in blocks)])


def _on_the_cells(elements: Elements) -> Elements:
    """Drop repeated elements, and elements with a node that is not a cell's vertex (index -1)."""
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
    """Append the cell edges that correspond to the unused segments of compound curves."""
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
    """Return the physical group of each entity, by dimension, and the groups by name.

    An entity that is in several groups gets the group with the fewest entities.
    """
    members = {group: entities for group, entities in groups.items() if group[0] <= tdim}
    group_of: list[dict[int, int]] = [{} for _ in range(tdim + 1)]
    for (dim, tag), entities in sorted(members.items(), key=lambda item: len(item[1])):
        for entity in entities:
            if (kept := group_of[dim].setdefault(entity, tag)) != tag:
                logger.warning(
                    "Entity %d of dimension %d is in the physical groups %d and %d. An entity can "
                    "have only one tag, so it gets %d, the tag of the smaller group.",
                    *(entity, dim, kept, tag, kept),
                )
    names = {model.getPhysicalName(*group).strip(): PhysicalGroup(*group) for group in members}
    names.pop("", None)
    return group_of, names
