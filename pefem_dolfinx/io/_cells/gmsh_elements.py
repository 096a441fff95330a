"""gmsh's element types and node ordering, and reading the elements of a model into arrays."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._support.arrays import Array
from .._gmsh.session import Model

Corners = tuple[int, ...]
"""Some corners of an element, by their local indices."""


@dataclass(frozen=True)
class Topology:
    """An element type, with gmsh's local numbering.

    The nodes of an element are its corners, then the nodes inside each edge, inside each face, and
    inside its volume.

    Attributes:
        plural: The name of the type in messages.
        corners: The coordinates of the corners in a reference cell.
        edges: The two ends of each edge.
        faces: The corners of each face, anticlockwise as seen from outside. A 2D element has one
            face, itself.
    """

    plural: str
    corners: tuple[tuple[int, ...], ...]
    edges: tuple[Corners, ...] = ()
    faces: tuple[Corners, ...] = ()

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    @property
    def facets(self) -> tuple[Corners, ...]:
        return self.faces if self.dim == 3 else self.edges

    @property
    def quadrilaterals(self) -> tuple[Corners, ...]:
        """The faces that have four corners."""
        return tuple(face for face in self.faces if len(face) == 4)


POINT = Topology("points", ((),))
LINE = Topology("lines", ((0,), (1,)), ((0, 1),))
TRIANGLE = Topology("triangles", ((0, 0), (1, 0), (0, 1)), ((0, 1), (1, 2), (2, 0)), ((0, 1, 2),))
QUADRILATERAL = Topology(
    "quadrilaterals",
    ((0, 0), (1, 0), (1, 1), (0, 1)),
    ((0, 1), (1, 2), (2, 3), (3, 0)),
    ((0, 1, 2, 3),),
)
TETRAHEDRON = Topology(
    "tetrahedra",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)),
    ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)),
)
HEXAHEDRON = Topology(
    "hexahedra",
    tuple((*corner, z) for z in (0, 1) for corner in QUADRILATERAL.corners),
    (
        *((0, 1), (0, 3), (0, 4), (1, 2), (1, 5), (2, 3)),
        *((2, 6), (3, 7), (4, 5), (4, 7), (5, 6), (6, 7)),
    ),
    ((0, 3, 2, 1), (0, 1, 5, 4), (0, 4, 7, 3), (1, 2, 6, 5), (2, 3, 7, 6), (4, 5, 6, 7)),
)
PRISM = Topology(
    "prisms",
    tuple((*corner, z) for z in (0, 1) for corner in TRIANGLE.corners),
    ((0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (3, 5), (4, 5)),
    ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (0, 3, 5, 2), (1, 2, 5, 4)),
)
PYRAMID = Topology(
    "pyramids",
    ((0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (1, 1, 1)),
    ((0, 1), (0, 3), (0, 4), (1, 2), (1, 4), (2, 3), (2, 4), (3, 4)),
    ((0, 1, 4), (3, 0, 4), (1, 2, 4), (2, 3, 4), (0, 3, 2, 1)),
)

FACET_WITH = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}
"""The element type of a facet, by its number of corners."""

_BY_NAME = {
    "Point": POINT,
    "Line": LINE,
    "Triangle": TRIANGLE,
    "Quadrilateral": QUADRILATERAL,
    "Tetrahedron": TETRAHEDRON,
    "Hexahedron": HEXAHEDRON,
    "Prism": PRISM,
    "Pyramid": PYRAMID,
}
# The order of each gmsh prism type above order 2. gmsh creates these elements, but its
# getElementProperties fails on them.
_PRISM_DEGREES = {
    **dict(zip((90, 91, *range(106, 111)), range(3, 10), strict=True)),
    **dict(zip(range(111, 118), range(3, 10), strict=True)),
}


@dataclass(frozen=True)
class ElementBlock:
    """The elements of one type.

    Attributes:
        topology: The element type.
        degree: The order of the elements.
        nodes: The nodes of each element, as rows of the model's coordinates, ``(elements, nodes)``.
        entity: The gmsh entity of each element.
    """

    topology: Topology
    degree: int
    nodes: Array
    entity: Array

    @property
    def corners(self) -> Array:
        """The corner nodes, ``(elements, corners)``: the first columns of :attr:`nodes`."""
        return self.nodes[:, : len(self.topology.corners)]

    @property
    def edges_only(self) -> bool:
        """Whether all nodes lie on edges, as in incomplete (serendipity) elements."""
        shape = self.topology
        return self.nodes.shape[1] == len(shape.corners) + (self.degree - 1) * len(shape.edges)

    def columns_of(self, facet: Corners) -> list[int]:
        """Return the columns of :attr:`nodes` on a facet or an edge, as :func:`reference_nodes`."""
        shape = self.topology
        per_edge = self.degree - 1
        columns = list(facet)
        for i, j in FACET_WITH[len(facet)].edges:
            edge = facet[i], facet[j]
            step = 1 if edge in shape.edges else -1
            first = len(shape.corners) + per_edge * shape.edges.index(edge[::step])
            columns += range(first, first + per_edge)[::step]
        if shape.dim == 3 and len(facet) > 2 and not self.edges_only:
            inside = [len(_inner_nodes(FACET_WITH[len(face)], self.degree)) for face in shape.faces]
            index = shape.faces.index(facet)
            first = len(shape.corners) + per_edge * len(shape.edges) + sum(inside[:index])
            columns += range(first, first + inside[index])
        return columns


@cache
def reference_nodes(shape: Topology, degree: int, edges_only: bool = False) -> Array:
    """Return the reference coordinates ``(n, dim)`` of a line's or polygon's nodes.

    The coordinates are multiplied by ``degree``, which makes them integers.
    """
    corners = np.array(shape.corners)
    steps = np.arange(1, degree)[:, None]
    if degree == 0:
        return corners[:1]
    on_edges = [(degree - steps) * corners[i] + steps * corners[j] for i, j in shape.edges]
    inside = [] if edges_only or shape.dim == 1 else [_inner_nodes(shape, degree)]
    return np.vstack([degree * corners, *on_edges, *inside])


def surface_nodes(shape: Topology, degree: int) -> Array:
    """Return :func:`reference_nodes` for a cell of any dimension, without those inside a solid."""
    if shape.dim < 3:
        return reference_nodes(shape, degree)
    corners = np.array(shape.corners)
    nodes = [reference_nodes(shape, degree, edges_only=True)]
    for face in shape.faces:
        origin = corners[face[0]]
        axes = corners[[face[1], face[-1]]] - origin
        nodes.append(degree * origin + _inner_nodes(FACET_WITH[len(face)], degree) @ axes)
    return np.vstack(nodes)


def _inner_nodes(polygon: Topology, degree: int) -> Array:
    """Return the interior nodes of a polygon, which are the nodes of one of lower degree."""
    smaller = degree - (3 if polygon is TRIANGLE else 2)
    return 1 + reference_nodes(polygon, smaller) if smaller >= 0 else np.zeros((0, 2), dtype=int)


def read_blocks(
    model: Model, dim: int, entities: list[int], node_tags: Array
) -> list[ElementBlock]:
    """Read the elements of some entities into one block for each type, without repeats.

    ``node_tags`` are the sorted tags of all the model's nodes.
    """
    tags_of: dict[int, list[Array]] = {}
    owners_of: dict[int, list[Array]] = {}
    for entity in entities:
        for kind, elements, tags in zip(*model.mesh.getElements(dim, entity), strict=True):
            if len(elements):
                tags_of.setdefault(int(kind), []).append(np.reshape(tags, (len(elements), -1)))
                owners_of.setdefault(int(kind), []).append(np.full(len(elements), entity, np.int32))
    blocks = []
    for kind, parts in tags_of.items():
        topology, degree = described(model, kind)
        nodes = np.searchsorted(node_tags, np.vstack(parts))
        # MSH 2.2 writes an element once for each of its groups.
        keep = first_of_each(nodes[:, : len(topology.corners)])
        blocks.append(
            ElementBlock(topology, degree, nodes[keep], np.concatenate(owners_of[kind])[keep])
        )
    if len({block.degree for block in blocks}) > 1:
        raise ValueError("The mesh mixes cells of different orders. Mesh it again at one order.")
    return blocks


def first_of_each(corners: Array) -> Array:
    """Return the indices of the rows that are not a permutation of an earlier row."""
    return np.sort(np.unique(np.sort(corners, axis=1), axis=0, return_index=True)[1])


def described(model: Model, kind: int) -> tuple[Topology, int]:
    """Return the topology and the order of a gmsh element type."""
    if kind in _PRISM_DEGREES:
        return PRISM, _PRISM_DEGREES[kind]
    name, _, degree, *_ = model.mesh.getElementProperties(kind)
    if (family := name.split()[0]) not in _BY_NAME:
        raise ValueError(
            f"The mesh has {family.lower()} cells, which cannot be read. Mesh the domain with "
            "triangles, quadrilaterals, tetrahedra, hexahedra, prisms or pyramids."
        )
    return _BY_NAME[family], degree
