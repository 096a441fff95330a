"""The public function ``refine``."""

from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from .._boundary.alike.matrices import without_repeats
from .._boundary.alike.mismatch import check_alike
from .._boundary.alike.periods import Periodic, periods_of
from .._boundary.diagnosis.coarseness import without_gap_warnings
from .._boundary.facets import check_tags
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.record import TAGS, BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, pack, unpack
from .._inscription.inscribe import inscribed
from .._refinement.gaps import refined_locally
from .._refinement.refine import refined
from .._regions.carrying import before_the_cut, before_the_move
from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .._support.tags import entities_of_cells
from .._transfer.balance import rebalanced

_REMEDY = "refine can only keep faces alike. Mesh them alike with read_cad(..., periodic=)."


def refine(
    boundary: TrueBoundary,
    edges: npt.ArrayLike | None = None,
    cell_tags: mesh.MeshTags | None = None,
    *,
    periodic: Periodic = None,
) -> MeshData:
    """Refine the mesh, and move its boundary vertices onto the true boundary. Collective.

    Vertices between cells with different tags are moved onto the true interface, if the boundary
    has a shape for it, and the vertices inside thin coatings move along. Where cells would flatten
    or invert, the surrounding vertices are moved too. The input is not modified.

    If ``edges`` are given, more vertices are moved and more edges are split where a gap would grow.
    Cells stay on their rank, unless that leaves a rank with over 1.2 times its share of them. The
    mesh is then partitioned anew.

    If ``boundary`` comes from :func:`split_regions`, the refined mesh is cut between the same
    regions. An edge of an interface is then split on both sides if it is marked on either side.

    If ``boundary`` comes from :func:`symmetrize`, so does the result: the mesh from before the move
    is refined, and is then inscribed again.

    Periodic faces stay alike: an edge is split on all of them if it is split on one. The boundary
    knows them from ``read_cad(..., periodic=)``, from gmsh's periodic entities, or from an earlier
    ``refine(..., periodic=)``.

    Args:
        boundary: The true boundary of the mesh to refine.
        edges: The local indices of the edges to split, as for ``dolfinx.mesh.refine``. By default
            all edges are split.
        cell_tags: Cell tags to transfer to the refined mesh. By default, the tags that the mesh was
            read or split with. The boundary's facet tags are always transferred, and so are the
            ridge and peak tags that the mesh was read with.
        periodic: Further periodic faces, which must be alike already. They are given as for
            :func:`io.read_cad`, and a side of a pair may also be a NumPy array of facets. With
            ``edges=[]``, the result only records them, for instance for :func:`converge`.

    Returns:
        A :class:`MeshData` with the refined mesh, its tags and its true boundary.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or ``cell_tags`` is not a
            ``MeshTags`` object.
        ValueError: If ``edges`` is not a flat array of local edge indices, ``cell_tags`` does not
            tag the cells of the boundary's mesh, the faces in ``periodic`` are not alike, or moving
            the vertices would invert cells that cannot be repaired.

    Example:
        Refine the unit disk. Each triangle becomes four, and the area is still π.

        >>> coarse = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.4)
        >>> fine = pefem.refine(coarse.boundary)
        >>> cells = [data.mesh.topology.index_map(2).size_global for data in (coarse, fine)]
        >>> area = pefem.integrate(1 * ufl.dx(fine.mesh), fine.boundary)
        >>> print(f"{cells[1] / cells[0]:.1f}, {area.real:.8f}")
        4.0, 3.14159265
    """
    record = unpack(boundary)
    cell_tags = record.markings.cell_tags if cell_tags is None else cell_tags
    if cell_tags is not None:
        check_tags("cell_tags", cell_tags, record.mesh, record.mesh.topology.dim)
    periods = periods_of(periodic, lambda: mesh_data(boundary))
    whole = record.origin[0]
    check_alike(whole.eta, periods, _REMEDY)
    if periods:
        motions = without_repeats([*whole.markings.motions, *(p.motion for p in periods)])
        record = _with_origin(record, motions=motions)
    return mesh_data(pack(_in_its_form(record, _checked_edges(record.mesh, edges), cell_tags)))


def refine_cells(record: BoundaryRecord, marked: Array) -> BoundaryRecord:
    """Split the edges of the owned cells in a mask, and carry over all tags. Collective."""
    msh = record.mesh
    edges = None
    if anywhere(msh.comm, ~marked):
        edges = np.unique(entities_of_cells(msh, 1)[np.flatnonzero(marked)])
    return _in_its_form(_with_its_tags_throughout(record), edges, record.markings.cell_tags)


def _with_its_tags_throughout(record: BoundaryRecord) -> BoundaryRecord:
    """Give the mesh that a record comes from the record's tags of facets, ridges and peaks."""
    if record.origin[0] is record:
        return record
    given = {name: getattr(record.markings, name) for name in TAGS[1:]}
    tags = {name: before_the_cut(one, record) for name, one in given.items() if one is not None}
    return _with_origin(record, physical_groups=record.markings.physical_groups, **tags)


def _with_origin(record: BoundaryRecord, **markings: Any) -> BoundaryRecord:
    """Change the markings of the mesh before any cut or move, which is the one that is refined."""
    whole = record.origin[0]
    whole = replace(whole, markings=replace(whole.markings, **markings))

    def derived(cut: BoundaryRecord) -> BoundaryRecord:
        return whole if cut.split is None else replace(cut, split=cut.split._replace(uncut=whole))

    if (inscription := record.inscription) is None:
        return derived(record)
    return replace(record, inscription=inscription._replace(original=derived(inscription.original)))


def _in_its_form(
    record: BoundaryRecord, marked: Array | None, cell_tags: mesh.MeshTags | None
) -> BoundaryRecord:
    """Refine a mesh, and inscribe it again if it was inscribed. Collective."""
    if record.inscription is None:
        return _refined(record, marked, cell_tags)
    if marked is not None:
        marked = before_the_move(mesh.meshtags(record.mesh, 1, marked, 1), record).indices
    if cell_tags is not None:
        cell_tags = before_the_move(cell_tags, record)
    record.inscription.original.check_unmoved()
    with without_gap_warnings():
        fine = _refined(record.inscription.original, marked, cell_tags)
    return inscribed(fine)


def _refined(
    record: BoundaryRecord, edges: Array | None, cell_tags: mesh.MeshTags | None
) -> BoundaryRecord:
    """Refine a mesh that is not inscribed. Collective."""
    if edges is None:
        return refined(record, None, cell_tags)
    return rebalanced(refined_locally(record, edges, cell_tags), record.mesh)


def _checked_edges(msh: mesh.Mesh, edges: npt.ArrayLike | None) -> Array | None:
    """Check ``edges``, and return them sorted as ``int32``. Collective.

    The result is ``None``, which means all edges, if ``edges`` is ``None`` on every rank.
    """
    msh.topology.create_entities(1)
    if not anywhere(msh.comm, edges is not None):
        return None
    index_map = msh.topology.index_map(1)
    count = index_map.size_local + index_map.num_ghosts
    with collective(msh.comm):
        given = np.arange(count) if edges is None else np.asarray(edges)
        if given.ndim != 1 or (
            given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count)
        ):
            raise ValueError(
                "edges must be a flat array of this rank's edge numbers, which are integers below "
                f"{count} on rank {msh.comm.rank}. For marked cells, use "
                "mesh.compute_incident_entities(msh.topology, cells, tdim, 1)."
            )
    return np.unique(given).astype(np.int32)
