"""Inscribe a mesh: move its vertices, and change its cells where the move alone does not do."""

import numpy as np
from dolfinx.mesh import compute_incident_entities

from .._boundary.diagnosis.diagnosis import is_common, worst
from .._boundary.facets import Facets
from .._boundary.record import BoundaryRecord
from .._refinement.gaps import refined_locally
from .._support.arrays import Array, dot, outer, place
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, anywhere, averages
from .._support.reporting import logger, unwarned, warn
from .attempts import Mover
from .copying import inscribed_record, on_copy, parted_at, same_numbering
from .remedies import Attempt

_REFINEMENTS = 3
_FAR = 2.0  # beyond this reach, round-off costs elements of degree 5 their accuracy
_KINK = 1e-6  # an interface is bent if a vertex leaves it by this fraction of a facet's size


def inscribed(record: BoundaryRecord) -> BoundaryRecord:
    """Return the record of a copy of the mesh that lies within the true domain. Collective.

    Raises:
        ValueError: If the mesh cannot be inscribed.
    """
    comm = record.mesh.comm
    best = None
    for_lower_degrees = None
    shortest = np.inf
    for refinements in range(_REFINEMENTS + 1):
        copy, parent, mover = _movable_copy(record)
        attempt = mover.best()
        nodes = owned_nodes(copy.mesh)
        centres = mover.before[nodes].mean(1).T
        cells = attempt.faulty
        if anywhere(comm, len(cells)):
            where = worst(comm, 1 - np.nan_to_num(attempt.quality[cells]), centres[:, cells])[1]
            if for_lower_degrees is None and attempt.serves_lower_degrees():
                for_lower_degrees = record, copy, parent, mover, attempt
        else:
            reach, where = worst(comm, attempt.reach, centres)
            if reach > 0.9 * shortest:
                break
            best = record, copy, parent, mover, attempt
            shortest = reach
            # A few far-reaching cells are accidents. Many are a boundary layer, and intended.
            far = (attempt.reach > _FAR) & (attempt.x != mover.before)[nodes].any(axis=(1, 2))
            cells = np.flatnonzero(far)
            if not anywhere(comm, far) or is_common(copy.eta, far):
                break
        if refinements == _REFINEMENTS or (finer := _finer(record, parent[cells])) is None:
            break
        if comm.rank == 0:
            logger.info("symmetrize tries smaller cells near %s.", place(where))
        record = finer
    if (chosen := best or for_lower_degrees) is not None:
        return _finished(*chosen)
    raise ValueError(
        f"The mesh cannot be inscribed for the symmetric form near {place(where)}. Moving vertices "
        "off the concave faces flattens cells there, or leaves facets outside the true domain, and "
        "refining did not help. Use smaller cells there, for instance with a larger "
        "cells_per_turn. If a wall has no thickness at that place, give it some in the CAD model. "
        "Otherwise, do without symmetrize."
    )


def _finished(
    original: BoundaryRecord, copy: BoundaryRecord, parent: Array, mover: Mover, attempt: Attempt
) -> BoundaryRecord:
    """Create the record of a copy whose vertices have been moved. Collective."""
    _warn_of_bent_interfaces(copy, mover.bounds.facets, attempt.x - mover.before)
    return inscribed_record(original, copy, parent, mover.before)


def _movable_copy(record: BoundaryRecord) -> tuple[BoundaryRecord, Array, Mover]:
    """Return the boundary of a copy of the mesh, each owned cell's parent, and a mover.

    Collective.
    """
    msh, parent = same_numbering(record.mesh)
    copy = on_copy(record, msh, parent)
    mover = Mover(copy)
    stuck = mover.stuck()
    if not anywhere(msh.comm, stuck):
        return copy, parent, mover
    # Where the part touches itself, as along an edge of four facets, its pieces must move apart.
    pinched = np.zeros(len(record.mesh.geometry.x), dtype=bool)
    pinched[record.mesh.geometry.dofmaps[0]] = stuck[msh.geometry.dofmaps[0]]
    parted, its_parent = parted_at(record.mesh, pinched)
    if parted.geometry.index_map().size_global == msh.geometry.index_map().size_global:
        return copy, parent, mover
    copy = on_copy(record, parted, its_parent)
    return copy, its_parent, Mover(copy)


def _finer(record: BoundaryRecord, cells: Array) -> BoundaryRecord | None:
    """Refine some cells and the curved facets that touch them, or return ``None``. Collective."""
    msh = record.mesh
    facets = record.facets
    touched = accumulate(msh.geometry.index_map(), owned_nodes(msh)[cells], 1.0) > 0
    beside = facets.indices[record.eta.curved & touched[facets.nodes].any(1)]
    edges = []
    for dim, entities in ((facets.tdim, cells), (facets.tdim - 1, beside)):
        msh.topology.create_connectivity(dim, 1)
        edges.append(compute_incident_entities(msh.topology, entities.astype(np.int32), dim, 1))
    try:
        with unwarned():  # the mesh has had its warnings
            return refined_locally(record, np.union1d(*edges), record.markings.cell_tags)
    except ValueError:
        return None


def _warn_of_bent_interfaces(record: BoundaryRecord, facets: Facets, moves: Array) -> None:
    """Warn if a vertex has left an uncut interface that was exact. Collective.

    ``facets`` are those of ``record``, followed by the sides of the uncut interfaces.
    """
    sides = slice(len(record.facets), None)
    nodes = facets.nodes[sides]
    n = facets.n_h[:, sides, None]
    off = np.abs(dot(moves.T[:, nodes], n))  # (sides, tdim)
    if record.split is None:
        # A curved interface was a polygon anyway. The mean of n ⊗ n has norm one only on a plane.
        products = outer(n, n).reshape(facets.tdim**2, len(nodes), 1)
        mean = averages(record.mesh.geometry.index_map(), nodes, products)
        off *= dot(mean, mean)[nodes] > 1 - 1e-12
    centres = facets.vertices[:, sides].mean(2)
    bend, where = worst(record.mesh.comm, off.max(1) / facets.diameter[sides], centres)
    if bend > _KINK:
        warn(
            f"symmetrize has bent a flat interface near {place(where)}, where it meets a concave "
            "face at a small angle. The regions are only approximate there. Use smaller cells."
        )
