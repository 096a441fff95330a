"""Refinement that follows the true boundary."""

from dataclasses import replace

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from .._boundary.facets import Facets, check_tags, side_keys, tag_values
from .._boundary.maps import BoundaryMap
from .._boundary.mesh_data import MeshData
from .._boundary.true_boundary import TrueBoundary, boundary_of, unpack
from .._support import simplex
from .._support.arrays import Array, norm, positions
from .._support.parallel import accumulate, anywhere, averages, collective
from .lineage import Lineage
from .subdivide import subdivide
from .untangle import untangle


def refine(
    boundary: TrueBoundary,
    edges: npt.ArrayLike | None = None,
    cell_tags: mesh.MeshTags | None = None,
) -> MeshData:
    """Refine the mesh, and move its boundary vertices onto their faces and edges. Collective.

    Where that would flatten or invert cells, the vertices around them are moved too. Cells stay on
    their rank. The input is left untouched.

    Args:
        boundary: The true boundary of the mesh to refine.
        edges: The edges to split, as for ``dolfinx.mesh.refine``. By default all.
        cell_tags: Cell tags to carry over. By default those that the mesh was read with. The
            boundary's facet tags are always carried over, and so are the ridge and peak tags that
            the mesh was read with.

    Raises:
        ValueError: If cells would be inverted and cannot be repaired.
    """
    record = unpack(boundary)
    coarse, markings = record.mesh, record.markings
    cell_tags = markings.cell_tags if cell_tags is None else cell_tags
    if cell_tags is not None:
        check_tags("cell_tags", cell_tags, coarse, coarse.topology.dim)
    fine, parent_cell = _split(coarse, edges)
    new, lineage = Facets(fine), Lineage(coarse, fine, parent_cell)
    cell_tags, facet_tags, ridge_tags, peak_tags = map(
        lineage.inherit, (cell_tags, markings.facet_tags, markings.ridge_tags, markings.peak_tags)
    )
    with collective(coarse.comm):
        parent, corners, eta = _in_parents(record.eta, new, lineage)

    # Move the boundary nodes to η, and then those inside as far as the cells need.
    index_map, x = fine.geometry.index_map(), fine.geometry.x[:, : new.tdim]
    straight = x.copy()
    x += averages(index_map, new.nodes, eta - new.vertices).T
    on_boundary = accumulate(index_map, new.nodes, 1.0) > 0
    on_interface = _on_interfaces(fine, cell_tags, [facet_tags, ridge_tags, peak_tags])
    untangle(fine, straight, frozen=on_boundary | on_interface)

    markings = replace(
        markings,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        ridge_tags=ridge_tags,
        peak_tags=peak_tags,
    )
    refined = boundary_of(record.eta.refined(Facets(fine), parent, corners), markings)
    return MeshData(
        fine, cell_tags, facet_tags, markings.physical_groups, refined, ridge_tags, peak_tags
    )


def _split(coarse: mesh.Mesh, edges: npt.ArrayLike | None) -> tuple[mesh.Mesh, Array]:
    """The refined mesh, still within the old facets, and its parent cells. Collective."""
    comm, tdim = coarse.comm, coarse.topology.dim
    coarse.topology.create_entities(1)
    with collective(comm):
        edges = None if edges is None else _checked_edges(coarse, edges)
    if tdim == 3 and not anywhere(comm, edges is not None):
        return subdivide(coarse)
    if anywhere(comm, coarse.topology.index_map(tdim).num_ghosts):
        fine, parent_cell, _ = mesh.refine(coarse, edges)
    else:
        fine, parent_cell, _ = mesh.refine(coarse, edges, None)  # which adds no ghosts
    return fine, parent_cell


def _checked_edges(msh: mesh.Mesh, edges: npt.ArrayLike) -> Array:
    given, index_map = np.asarray(edges), msh.topology.index_map(1)
    count = index_map.size_local + index_map.num_ghosts
    if given.ndim != 1 or (
        given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count)
    ):
        raise ValueError(
            "edges must be a flat array of this rank's edge numbers. For marked cells, use "
            "mesh.compute_incident_entities(msh.topology, cells, tdim, 1)."
        )
    return np.unique(given).astype(np.int32)


def _in_parents(coarse: BoundaryMap, new: Facets, lineage: Lineage) -> tuple[Array, Array, Array]:
    """Where the new facets lie in the old ones.

    Returns:
        The parent of each, its vertices in the parent's coordinates ``(facets, tdim, fdim)``, and
        their η ``(gdim, facets, tdim)``.
    """
    old, fdim = coarse.facets, new.tdim - 1
    parent_cell = lineage.cell[new.cells]
    parent_local = lineage.entities(fdim, new.cells)[np.arange(len(new)), new.local]
    parent = positions(side_keys(old.cells, old.local), side_keys(parent_cell, parent_local))

    # New vertices are midpoints of edges, so all are points of the quadratic lattice.
    s, everywhere = simplex.lattice(fdim, 2), np.arange(len(old))
    xi = old.xi(everywhere, s)[:, parent]  # (gdim, facets, lattice)
    nearest = norm(new.vertices[..., None] - xi[:, :, None]).argmin(2)  # (facets, tdim)
    eta = coarse.at(everywhere, s, watertight=True)[0]
    return parent, s[nearest], eta[:, parent[:, None], nearest]


def _on_interfaces(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags | None, others: list[mesh.MeshTags | None]
) -> Array:
    """The nodes between cells of different tags, and those of other tagged entities. Collective."""
    index_map, nodes = msh.geometry.index_map(), msh.geometry.dofmaps[0]
    marked = [np.zeros(0, dtype=np.int32)]
    marked += [mesh.entities_to_geometry(msh, t.dim, t.indices).ravel() for t in others if t]
    found = accumulate(index_map, np.concatenate(marked), 1.0) > 0
    if cell_tags is not None:
        # The tags of the cells around a node differ if any differs from their mean.
        tags = tag_values(cell_tags, np.arange(len(nodes)))[:, None].astype(np.float64)
        mean = accumulate(index_map, nodes, tags) / accumulate(index_map, nodes, 1.0)
        found |= accumulate(index_map, nodes, np.abs(tags - mean[nodes])) > 0
    return found
