"""Undo the rounding of a second-order mesh's nodes where its faces are flat or its edges straight.

Otherwise every facet would count as curved, and a tilted plane would fall into many faces.
"""

import numpy as np

from ..._support.arrays import (
    Array,
    components,
    dot,
    edge_vectors,
    groups,
    longest_edge,
    matches,
    norm,
    padded,
    perpendicular,
)
from ...geometry._recognise import Plane
from ...geometry._rounding import rounding_of
from .entities import entity_numbers
from .gmsh_elements import ElementBlock

_MOST_NODES = 9  # of a facet
_TANGENT = 1e-6  # planes whose normals nearly agree count as one
_MAX_TILT = 0.02  # a larger angle is never put down to rounding


def without_rounding(x: Array, cells: list[ElementBlock], rounding: float) -> Array:
    """Return the nodes ``(n, tdim)``, moved by no more than about ``rounding``."""
    if not rounding or cells[0].degree != 2:
        return x
    if rounding_of(x) == rounding:  # the digits still show it, so they can tell the axes apart
        rounding = min(rounding, rounding_of(x[:, _uneven_axes(x, cells)]))
    x = _onto_planes(x, _flat_faces(x, _skin(cells), rounding), rounding)
    for block in cells:
        shape = block.topology
        between = [*shape.edges, *shape.quadrilaterals]
        for nodes, corners in zip(block.nodes.T[len(shape.corners) :], between, strict=False):
            centres = x[block.nodes[:, corners]].mean(1)  # (cells, tdim)
            reach = norm((x[block.nodes[:, corners[0]]] - centres).T)
            straight = norm((x[nodes] - centres).T) <= np.minimum(rounding, _MAX_TILT * reach)
            x[nodes[straight]] = centres[straight]
    return x


def _uneven_axes(x: Array, cells: list[ElementBlock]) -> Array:
    """Return a mask of the axes along which some midpoint is not halfway between its corners.

    Along the other axes, short numbers such as 101.6 and 114.3 are exact, and not rounded.
    """
    off = np.zeros(x.shape[1])
    for block in cells:
        shape = block.topology
        for nodes, ends in zip(block.nodes.T[len(shape.corners) :], shape.edges, strict=False):
            off = np.maximum(off, np.abs(x[nodes] - x[block.nodes[:, ends]].mean(1)).max(0))
    return off > 1e-13 * np.abs(x).max(0)


def _skin(cells: list[ElementBlock]) -> Array:
    """Return the nodes of each exterior facet, corners first, repeated to a common length."""
    facets = [(block, facet) for block in cells for facet in block.topology.facets]
    numbers = entity_numbers([block.nodes[:, facet] for block, facet in facets])
    ends = np.cumsum([len(block.nodes) for block, _ in facets])
    exterior = np.split(np.bincount(numbers)[numbers] == 1, ends[:-1])
    return np.vstack(
        [
            block.nodes[mask][:, np.resize(block.columns_of(facet), _MOST_NODES)]
            for (block, facet), mask in zip(facets, exterior, strict=True)
        ]
    )


def _flat_faces(x: Array, skin: Array, rounding: float) -> list[Array]:
    """Return the nodes of each connected set of flat facets whose normals agree."""
    tdim = x.shape[1]
    points = x.T[:, skin]  # (tdim, facets, nodes)
    normal = perpendicular(edge_vectors(points[..., :tdim]))
    size = np.maximum(norm(normal), 1e-300)
    n = normal / size
    width = size / longest_edge(points[..., :tdim]) ** (tdim - 2)
    tilt = np.minimum(rounding / width, _MAX_TILT)
    heights = np.abs(dot(points - points[..., :1], n[..., None])).max(1)
    flat = np.flatnonzero(heights <= rounding)
    # The pairs of flat facets that share a node.
    node, facet = np.unique([skin[flat].ravel(), np.repeat(flat, _MOST_NODES)], axis=1)
    i, j = matches(node, node)
    a = facet[i]
    b = facet[j]
    turn = np.minimum(norm(n[:, a] - n[:, b]), norm(n[:, a] + n[:, b]))
    labels = components(np.array([a, b])[:, turn <= tilt[a] + tilt[b]], len(skin))
    return [np.unique(skin[flat[part]]) for _, part in groups(labels[flat])]


def _onto_planes(x: Array, faces: list[Array], rounding: float) -> Array:
    """Move the nodes of the faces that are plane onto their planes, by least squares."""
    tdim = x.shape[1]
    on_faces = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *faces]))
    matrix = np.zeros((len(on_faces), tdim, tdim))
    right = np.zeros((len(on_faces), tdim))
    for nodes in faces:
        points = padded(x[nodes].T)
        feet, n = Plane(points[:tdim]).project(points)
        off = dot(feet - points, n)
        if np.abs(off).max() <= rounding:
            rows = np.searchsorted(on_faces, nodes)
            matrix[rows] += np.outer(n[:tdim, 0], n[:tdim, 0])
            right[rows] += (off * n[:tdim]).T * (np.abs(off).max() > 1e-6 * rounding)
    steps = np.einsum("nij,nj->ni", np.linalg.pinv(matrix, _TANGENT, hermitian=True), right)
    small = norm(steps.T) <= 3 * rounding
    x = x.copy()
    x[on_faces[small]] += steps[small]
    return x
