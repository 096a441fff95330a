"""Refinement that follows the true boundary."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import mesh

from .._boundary.facets import Facets, check_tags, tag_values
from .._boundary.maps import BoundaryMap
from .._boundary.mesh_data import MeshData
from .._boundary.true_boundary import TrueBoundary, boundary_of, unpack
from .._support import simplex
from .._support.arrays import Array, norm
from .._support.parallel import accumulate, anywhere, collective
from .lineage import Lineage
from .subdivide import subdivide
from .untangle import untangle


def refine(
    boundary: TrueBoundary, edges: Any = None, cell_tags: mesh.MeshTags | None = None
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
    old, markings = record.facets, record.markings
    coarse, tdim = old.mesh, old.tdim
    cell_tags = markings.cell_tags if cell_tags is None else cell_tags
    if cell_tags is not None:
        check_tags("cell_tags", cell_tags, coarse, tdim)
    coarse.topology.create_entities(1)
    with collective(coarse.comm):
        edges = None if edges is None else _checked_edges(coarse, edges)
    if tdim == 3 and not anywhere(coarse.comm, edges is not None):
        fine, parent_cell = subdivide(coarse)
    elif anywhere(coarse.comm, coarse.topology.index_map(tdim).num_ghosts):
        fine, parent_cell, _ = mesh.refine(coarse, edges)
    else:
        fine, parent_cell, _ = mesh.refine(coarse, edges, None)  # which adds no ghosts
    new, lineage = Facets(fine), Lineage(coarse, fine, parent_cell)
    cell_tags, facet_tags, ridge_tags, peak_tags = map(
        lineage.inherit, (cell_tags, markings.facet_tags, markings.ridge_tags, markings.peak_tags)
    )
    with collective(coarse.comm):
        parent, corners, eta = _in_parents(record.eta, new, lineage)
    index_map, x = fine.geometry.index_map(), fine.geometry.x[:, :tdim]
    count, straight = accumulate(index_map, new.nodes, 1.0), x.copy()
    for axis, shift in enumerate(eta - new.vertices):
        x[:, axis] += accumulate(index_map, new.nodes, shift) / np.maximum(count, 1)
    marked = _on_interfaces(fine, cell_tags, [facet_tags, ridge_tags, peak_tags])
    untangle(fine, straight, (count > 0) | marked)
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


def _checked_edges(msh: mesh.Mesh, edges: Any) -> Array:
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
    """For each new facet: its parent, its vertices in the parent's coordinates, and their η."""
    old, fdim = coarse.facets, new.tdim - 1
    cells, local = (
        lineage.cell[new.cells],
        lineage.entities(fdim, new.cells)[np.arange(len(new)), new.local],
    )
    keys = old.cells.astype(np.int64) * 4 + old.local
    order = np.argsort(keys)
    parent = order[np.searchsorted(keys[order], cells.astype(np.int64) * 4 + local)]
    # New vertices are midpoints of edges, so all are points of the quadratic lattice.
    s, everywhere = simplex.lattice(fdim, 2), np.arange(len(old))
    xi = old.xi(everywhere, s)[:, parent]
    which = norm(new.vertices[..., None] - xi[:, :, None]).argmin(2)
    eta = coarse.at(everywhere, s, watertight=True)[0]
    return parent, s[which], eta[:, parent[:, None], which]


def _on_interfaces(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags | None, others: list[mesh.MeshTags | None]
) -> Array:
    """The nodes between cells of different tags, and those of other tagged entities. Collective."""
    index_map, nodes = msh.geometry.index_map(), msh.geometry.dofmaps[0]
    marked = [np.zeros(0, dtype=np.int32)]
    marked += [mesh.entities_to_geometry(msh, t.dim, t.indices).ravel() for t in others if t]
    found = accumulate(index_map, np.concatenate(marked), 1.0) > 0
    if cell_tags is not None:
        tags = tag_values(cell_tags, np.arange(len(nodes)))[:, None].astype(np.float64)
        mean = accumulate(index_map, nodes, tags) / accumulate(index_map, nodes, 1.0)
        found |= accumulate(index_map, nodes, np.abs(tags - mean[nodes])) > 0
    return found
