"""Local refinement that does not widen the gaps.

Bisecting a cell can halve its height and leave its curved facet whole, which doubles the gap. The
vertex opposite such a facet is moved away from it. Where that does not do, the facet is split too,
which brings it four times as close to the true boundary.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._boundary.diagnosis.coarseness import warn_if_coarse, without_gap_warnings
from .._boundary.record import BoundaryRecord
from .._support.arrays import Array
from .._support.reporting import unwarned
from .._support.tags import owned_cells
from .refine import refined_with_parents
from .relief import WIDER, with_higher_cells, with_wider_facets

_HARMLESS = 0.1  # a gap, in cell heights
_WORTH_CELLS = 0.35  # a facet with a smaller gap is not split for it
_STABLE = 0.6  # a gap may grow to the largest one of the coarse mesh, but not beyond this
_HOPELESS = 5.0  # a gap that has grown so much is at a knife edge, where splitting does not help
_PASSES = 4


def refined_locally(
    record: BoundaryRecord, edges: Array, cell_tags: mesh.MeshTags | None
) -> BoundaryRecord:
    """Split some edges, and then narrow the gaps that have become too wide. Collective."""
    comm = record.mesh.comm
    limit = np.maximum(_gaps(record), np.clip(record.diagnosis.largest[0], _HARMLESS, _STABLE))
    with without_gap_warnings():
        fine, parent = refined_with_parents(record, edges, cell_tags)
    best = fine
    least = np.inf
    with unwarned():
        for done in range(_PASSES + 1):
            limit = limit[parent]
            fine = with_wider_facets(fine)
            fine = with_higher_cells(fine, _gaps(fine) / limit)
            excess = fine.diagnosis.gap / limit[fine.origin[1][fine.facets.cells]]
            excess[(excess > _HOPELESS) | (fine.diagnosis.gap < _WORTH_CELLS)] = 0
            worst = comm.allreduce(excess.max(initial=0.0), MPI.MAX)
            if worst < least:
                best = fine
                least = worst
            if worst <= WIDER or done == _PASSES:
                break
            edges = _edges_of(fine, excess > WIDER)
            try:
                fine, parent = refined_with_parents(fine, edges, fine.markings.cell_tags)
            except ValueError:
                break
    warn_if_coarse(best.eta, best.diagnosis)
    return best


def _gaps(record: BoundaryRecord) -> Array:
    """Return the largest gap of each owned cell, in the numbering of the uncut mesh."""
    gaps = np.zeros(len(owned_cells(record.mesh)))
    np.maximum.at(gaps, record.origin[1][record.facets.cells], record.diagnosis.gap)
    return gaps


def _edges_of(record: BoundaryRecord, chosen: Array) -> Array:
    """Return the edges of the facets in a mask. Collective."""
    topology = record.mesh.topology
    facets = record.facets.indices[chosen]
    if topology.dim == 2:
        return facets
    topology.create_connectivity(2, 1)
    return mesh.compute_incident_entities(topology, facets, 2, 1)
