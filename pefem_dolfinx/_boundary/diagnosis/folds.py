"""Raise errors for a mesh whose cells overlap, and for shapes that pass through each other.

Either would give integrals that look plausible and are wrong: DOLFINx counts an inverted cell as
positive, and the outward side of a facet is taken from its cell.
"""

import numpy as np
from dolfinx import mesh

from ..._support import simplex
from ..._support.arrays import Array, dot, edge_vectors, norm, perpendicular, place, unit
from ..._support.cells import cell_edges, owned_nodes
from ..._support.parallel import accumulate, anywhere, collective, total
from ..facets import Facets
from ..mapping.maps import ProjectedMap

# The fraction of the volume that inverted cells may have, since round-off flips nearly flat cells.
_HARMLESS = 1e-10
_OFF_CENTRE = np.array([0.371, 0.613, 0.283])  # a point of the unit box, off its symmetry planes


class Folded(ValueError):
    """Raised if cells overlap at the ``places`` ``(gdim, n)``. Other ranks may have more."""

    def __init__(self, message: str, places: Array) -> None:
        super().__init__(message)
        self.places = places

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Folded, (str(self), self.places)


def check_cells(facets: Facets) -> None:
    """Raise an error if the mesh has inverted cells. Collective.

    Without inverted cells, the cells' volumes add up to the volume that the exterior facets
    enclose. The search for a fold runs only if these two volumes differ.
    """
    msh = facets.mesh
    determinants = (dot(edges[0], perpendicular(edges[1:])) for _, edges in cell_edges(msh))
    volume = total(msh.comm, sum((np.abs(some).sum() for some in determinants), 0.0))
    # The signed determinants of the simplices that join each facet to one point.
    cones = dot(facets.vertices[..., 0] - _origin(facets), facets.n_h) * facets.jacobian
    if not abs(volume - total(msh.comm, cones)) > _HARMLESS * total(msh.comm, np.abs(cones)):
        return
    folds = _folded_facets(msh)
    with collective(msh.comm):
        if folds.shape[1]:
            raise Folded(
                f"The mesh has inverted cells near {place(folds[:, 0])}: two cells lie on the same "
                "side of their common facet, and overlap. This happens where the facets of a thin "
                "curved wall cross, or where vertices were moved too far. Use smaller cells there.",
                folds,
            )


def _origin(facets: Facets) -> Array:
    """Return a point in the bounding box of all ranks' facets, ``(gdim, 1)``. Collective."""
    x = facets.vertices[..., 0]
    box = [x.min(1, initial=np.inf), x.max(1, initial=-np.inf)]
    boxes = np.array(facets.mesh.comm.allgather(box))  # (ranks, 2, gdim)
    low = boxes[:, 0].min(0)
    high = boxes[:, 1].max(0)
    return (low + _OFF_CENTRE[: facets.tdim] * (high - low))[:, None]


def _folded_facets(msh: mesh.Mesh) -> Array:
    """Return the centres ``(gdim, n)`` of the facets with both cells on one side. Collective."""
    tdim = msh.topology.dim
    nodes = owned_nodes(msh)
    index_map = msh.topology.index_map(tdim - 1)
    x = msh.geometry.x[:, :tdim].T
    of_cell = msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)[: len(nodes)]
    corners = x[:, nodes[:, simplex.facet_vertices(tdim)]]  # (gdim, cells, facets, vertices)
    normal = unit(perpendicular(edge_vectors(corners)))
    inward = normal * np.sign(dot(normal, x[:, nodes] - corners[..., 0]))
    # Seen from its two cells, a facet's inward normals cancel, unless the mesh folds there.
    sums = np.array([accumulate(index_map, of_cell, component) for component in inward])
    return corners.mean(3)[:, norm(sums)[of_cell] > 1.5]


def check_walls(eta: ProjectedMap) -> None:
    """Raise an error if the shapes leave no thickness to a wall that is one cell thick. Collective.

    Vertices may be O(h²) off their shapes, which can be more than the thickness of such a wall. So
    ``check_vertices`` does not notice if the two sides have each other's shape, or the same shape.
    """
    facets = eta.facets
    msh = eta.facets.mesh
    on_boundary = accumulate(msh.geometry.index_map(), facets.nodes, 1.0) > 0
    spanning = np.flatnonzero(on_boundary[facets.apex])  # their cells reach another boundary
    if not anywhere(msh.comm, len(spanning)):
        return
    across, n_across = _on_the_boundary(eta, facets.apex[spanning])
    with collective(msh.comm):
        # The projection of the opposite vertex onto the facet's own shape, (gdim, spanning).
        foot, n = (part[..., 0] for part in eta.sheets.project(spanning, across[..., None]))
        centre = facets.vertices[:, spanning].mean(2)
        reach = norm(facets.vertices[:, spanning] - centre[..., None]).max(1)
        # The cell spans a wall if the two shapes face apart and the projection is above the facet.
        opposite = (dot(n, n_across) < -0.9) & (norm(foot - centre) < 1.2 * reach)
        thickness = dot(foot - across, n)
        crossed = np.flatnonzero(opposite & (thickness < 1e-9 * facets.height[spanning]))
        if len(crossed):
            raise ValueError(
                f"The shapes cross near {place(foot[:, crossed[0]])}: the thin wall between them "
                f"would have a thickness of {thickness[crossed[0]]:.3g}. Give each side of the "
                "wall its own shape, by tag, and check their radii and that no tags are swapped."
            )


def _on_the_boundary(eta: ProjectedMap, nodes: Array) -> tuple[Array, Array]:
    """Return the means of η and of n at some boundary nodes, each ``(gdim, n)``. Collective."""
    facets = eta.facets
    fdim = eta.facets.tdim - 1
    index_map = facets.mesh.geometry.index_map()
    wanted = accumulate(index_map, nodes, 1.0) > 0
    touching = np.flatnonzero(wanted[facets.nodes].any(1))
    with collective(facets.mesh.comm):
        points, n = eta.at(touching, simplex.vertices(fdim))  # (gdim, touching, vertices)
    # At the rim of a wall, use the curved facets and not those of the flat end beside them.
    weight = np.where(eta.curved[touching, None], 1.0, 1e-12)

    def at_nodes(values: Array) -> Array:
        return accumulate(index_map, facets.nodes[touching], values)[nodes]

    means = np.array([at_nodes(weight * row) for row in (*points, *n)]) / at_nodes(weight)
    return means[: facets.tdim], means[facets.tdim :]
