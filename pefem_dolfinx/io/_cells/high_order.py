"""Evaluate the curved surface of a higher-order mesh over the facets of its straightened mesh.

Each facet of a cell depends only on the facet's nodes, and each edge only on the edge's nodes. So
the surface is watertight, whatever cell types meet.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.polynomial import legendre

from ..._support import simplex
from ..._support.arrays import Array, chunks, dot, norm, place, unit
from .gmsh_elements import (
    FACET_WITH,
    QUADRILATERAL,
    Corners,
    ElementBlock,
    Topology,
    reference_nodes,
)

_PLANE = 1e-13  # the tolerance for flatness, relative to the largest coordinate


@dataclass(frozen=True)
class CurvedCells:
    """The cells of a higher-order mesh, as they were before they were cut and straightened.

    Attributes:
        x: The coordinates of all nodes of the model, ``(n, tdim)``.
        blocks: The cells, all of one order.
        parent: For each simplex, the cell that it was cut from, numbered through all blocks in
            sequence. It is −1 if that cell is straight and was dropped.
        node_of: For each vertex of the straight mesh, its row in ``x``.
    """

    x: Array
    blocks: list[ElementBlock]
    parent: Array
    node_of: Array

    @property
    def order(self) -> int:
        """The degree of the cells' edges."""
        return self.blocks[0].degree

    @property
    def degree(self) -> int:
        """The total degree of the surface over a straight facet."""
        degrees = [self.order]
        for block in self.blocks:
            if block.topology.dim == 3 and block.topology.quadrilaterals:
                degrees.append(self.order + 1 if block.edges_only else 2 * self.order)
        return max(degrees)

    @property
    def incomplete(self) -> bool:
        """Whether there are faces that lack the nodes to be as accurate as their edges."""
        return self.order > 2 and any(b.edges_only and b.topology.dim == 3 for b in self.blocks)

    @property
    def has_curved_edges(self) -> bool:
        """Whether any node inside an edge lies off the line between the edge's ends."""
        tolerance = _PLANE * np.abs(self.x).max()
        for block in self.blocks:
            for edge in block.topology.edges:
                a, b, *inner = self.x[block.nodes[:, block.columns_of(edge)].T].swapaxes(1, 2)
                along = unit(b - a)
                if any(norm(p - a - dot(p - a, along) * along).max() > tolerance for p in inner):
                    return True
        return False

    def without_straight_cells(self) -> "CurvedCells":
        """Return a copy without the straight cells, which are most of a mesh, to save memory."""
        bent = [self._bent(block) for block in self.blocks]
        nodes = [block.nodes[keep] for block, keep in zip(self.blocks, bent, strict=True)]
        used = np.zeros(len(self.x), dtype=bool)
        used[np.concatenate([rows.ravel() for rows in nodes])] = True
        new_node = _renumbered(used)
        new_cell = _renumbered(np.concatenate(bent))
        blocks = [
            replace(block, nodes=new_node[rows], entity=block.entity[keep])
            for block, rows, keep in zip(self.blocks, nodes, bent, strict=True)
        ]
        return CurvedCells(self.x[used], blocks, new_cell[self.parent], new_node[self.node_of])

    def _bent(self, block: ElementBlock) -> Array:
        """Return a mask of the cells that have a facet whose geometry is not affine."""
        bent = np.zeros(len(block.nodes), dtype=bool)
        tolerance = _PLANE * np.abs(self.x).max()
        for facet in block.topology.facets:
            shape = FACET_WITH[len(facet)]
            columns = block.columns_of(facet)
            affine = simplex.barycentric(reference_nodes(shape, self.order, block.edges_only))
            defect = np.eye(len(affine)) - affine @ np.linalg.pinv(affine)  # (nodes, nodes)
            for part in chunks(len(bent), 8192):
                x = self.x.take(block.nodes[part, columns].T, axis=0)  # (nodes, cells, tdim)
                off = np.abs(defect @ x.reshape(len(x), -1)).max(0)
                bent[part] |= (off > tolerance).reshape(x.shape[1:]).any(1)
        return bent

    def displacement(self, cells: Array, vertices: Array, s: Array) -> Array:
        """Evaluate the displacement from some straight facets to the curved surface.

        Args:
            cells: The simplex that each facet belongs to.
            vertices: The vertices of each facet, ``(facets, tdim)``.
            s: Points on the reference facet, ``(points, tdim - 1)``.

        Returns:
            The displacement at each point, ``(facets, points, tdim)``.
        """
        nodes = self.node_of[vertices]
        lam = simplex.barycentric(s)
        result = np.zeros((len(cells), len(s), self.x.shape[1]))
        start = 0
        for block in self.blocks:
            row = self.parent[cells] - start
            mine = np.flatnonzero((row >= 0) & (row < len(block.nodes)))
            start += len(block.nodes)
            for facet in block.topology.facets:
                # same[i, v, c]: whether vertex v of straight facet i is corner c of this facet.
                same = nodes[mine, :, None] == block.corners[row[mine]][:, None, facet]
                on = same.any(2).all(1)
                if on.any():
                    here = mine[on]
                    result[here] = self._on_facet(block, facet, row[here], same[on], lam)
        return result

    def _on_facet(
        self, block: ElementBlock, facet: Corners, rows: Array, same: Array, lam: Array
    ) -> Array:
        """Evaluate the displacement of straight facets on one local facet of the cells ``rows``."""
        shape = FACET_WITH[len(facet)]
        x = self.x[block.nodes[rows][:, block.columns_of(facet)]]  # (facets, nodes, tdim)
        corners = x[:, : len(facet)]
        s = lam @ np.array(shape.corners)[same.argmax(2)]  # (facets, points, fdim)
        reference = reference_nodes(shape, self.order, block.edges_only) / self.order
        bulges = x - _linear(shape, reference) @ corners
        modes = _edge_modes if block.edges_only or shape.dim == 1 else _all_modes
        fit = np.linalg.pinv(modes(shape, reference, self.order))  # (nodes, modes)
        basis = (fit @ modes(shape, s.reshape(-1, shape.dim), self.order)).T
        result = basis.reshape(*s.shape[:2], -1) @ bulges
        if shape is QUADRILATERAL:
            _check_corners(same, corners, bulges)
            # In a plane, the bilinear map would only slide the points within the same outline.
            twist = (_linear(shape, s) - lam @ np.eye(4)[same.argmax(2)]) @ corners
            result += twist * ~_is_plane(x)[:, None, None]
        return result


def _renumbered(kept: Array) -> Array:
    """Return the position of each item among the kept items, or −1 if it is not kept."""
    return np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)


def _linear(shape: Topology, s: Array) -> Array:
    """Tabulate the linear or bilinear basis ``(..., corners)`` at points ``(..., dim)``."""
    if shape.is_simplex:
        return simplex.barycentric(s)
    u = s[..., 0]
    v = s[..., 1]
    return np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=-1)


def _all_modes(shape: Topology, s: Array, degree: int) -> Array:
    """Tabulate the polynomials of a complete element, ``(modes, n)``, at points ``(n, dim)``."""
    if shape.is_simplex:
        return simplex.modes(s, degree)
    u, v = 2 * s.T - 1
    return legendre.legvander2d(u, v, [degree, degree]).T


def _edge_modes(shape: Topology, s: Array, degree: int) -> Array:
    """Tabulate the edge bubble functions, ``(modes, n)``, at points ``(n, dim)``.

    Each function vanishes on the other edges. On a simplex they are ``λa λb P(λb − λa)``; on a
    square they decay linearly towards the opposite edge.
    """

    def bulges(a: Array, b: Array) -> Array:
        return a * b * legendre.legvander(b - a, degree - 2).T

    if shape.is_simplex:
        return np.vstack([bulges(a, b) for a, b in combinations(simplex.barycentric(s).T, 2)])
    return np.vstack([fade * bulges(1 - u, u) for u, v in (s.T, s.T[::-1]) for fade in (1 - v, v)])


def _is_plane(x: Array) -> Array:
    """Return whether the nodes ``(faces, nodes, 3)`` of each quadrilateral lie in one plane."""
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    heights = np.einsum("fnx,fx->fn", x - x[:, :1], normal)
    tolerance = _PLANE * np.abs(x).max(axis=(1, 2)) * np.linalg.norm(normal, axis=1)
    return np.abs(heights).max(1) <= tolerance


def _check_corners(same: Array, corners: Array, bulges: Array) -> None:
    """Raise if a curved quadrilateral has one node at two corners.

    Such a face becomes a single triangle, which does not cover the curved surface.
    """
    curved = np.abs(bulges).max(axis=(1, 2)) > 1e-9 * np.ptp(corners, axis=1).max(1)
    if (collapsed := curved & (same.sum(2) > 1).any(1)).any():
        raise ValueError(
            f"The curved face at {place(corners[collapsed.argmax()].mean(0))} is a quadrilateral "
            "with one node at two corners. Export such cells as prisms or pyramids, or pass cad=."
        )
