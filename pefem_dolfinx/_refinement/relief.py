"""Move the vertices of a refined mesh, to narrow its gaps and to unfold its facets.

Each function changes the uncut mesh in place and returns a new record, so the old one is invalid.
All are collective.
"""

from dataclasses import replace

import numpy as np

from .._boundary.alike.twins import Twins
from .._boundary.diagnosis.diagnosis import diagnose, sample
from .._boundary.facets import Facets
from .._boundary.mapping.maps import BoundaryMap, ProjectedMap
from .._boundary.record import BoundaryRecord
from .._regions.carrying import before_the_cut
from .._support.arrays import Array, cross, dot, edge_vectors, perpendicular
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, anywhere
from .refine import cut_again
from .sliding import AlongFaces
from .snapping import between_tags, on_interfaces
from .untangle import Freedom, give_way, volume_kept

WIDER = 1 + 1e-6
"""A gap that has grown by a smaller factor has not grown."""

_SQUEEZED = 0.6  # the share of its size that a cell or a facet should keep when its neighbour grows
_CRUSHED = 0.25  # if a cell keeps less, its vertices go back
_FOLDED = 0.05


def with_higher_cells(record: BoundaryRecord, excess: Array) -> BoundaryRecord:
    """Move inner vertices so that the height of each uncut cell grows by its ``excess``."""
    whole = record.origin[0]
    msh = whole.mesh
    if not anywhere(msh.comm, excess > WIDER):
        return record
    frozen = _pinned(record) | (accumulate(msh.geometry.index_map(), whole.facets.nodes, 1.0) > 0)
    before = msh.geometry.x[:, : msh.topology.dim].copy()
    give_way(msh, before, Freedom(frozen), volume_kept, np.maximum(excess / WIDER, _SQUEEZED))
    no_twins = Twins(whole.facets, ())  # only inner vertices have moved
    _undo_harm(whole, before, np.maximum(np.minimum(excess, 1) / WIDER, _CRUSHED), no_twins)
    return _renewed(record, whole.eta.taken(Facets(msh), np.arange(len(whole.facets))))


def with_wider_facets(record: BoundaryRecord) -> BoundaryRecord:
    """Slide vertices along their faces, away from the curved edges that fold their facets over."""
    whole = record.origin[0]
    msh = whole.mesh
    eta = whole.eta
    fold = whole.diagnosis.fold
    if not (isinstance(eta, ProjectedMap) and anywhere(msh.comm, fold > _FOLDED)):
        return record
    everywhere = np.arange(len(eta.facets))
    pinned = _pinned(record)
    before = msh.geometry.x.copy()
    wanted = np.where(fold > _FOLDED, 1.25 * (1 + fold), _SQUEEZED)
    twins = Twins(eta.facets, whole.markings.motions)
    freedom = AlongFaces(eta, eta.facets, everywhere, pinned, twins)
    give_way(msh, before, freedom, _area_kept, wanted, nodes=eta.facets.nodes)
    frozen = pinned | (accumulate(msh.geometry.index_map(), eta.facets.nodes, 1.0) > 0)
    give_way(msh, before, Freedom(frozen), volume_kept, _SQUEEZED)
    _undo_harm(whole, before, _CRUSHED, twins)
    twins.align(msh.geometry.x[:, : msh.topology.dim])
    return _renewed(record, ProjectedMap(Facets(msh), eta.faces, eta.labels))


def _area_kept(x: Array, before: Array, nodes: Array) -> tuple[Array, Array]:
    """A ``Measure``: each triangle's area in its old plane, over its area before."""
    old = perpendicular(edge_vectors(before.T[:, nodes]))
    scaled = old / dot(old, old)
    corners = x.T[:, nodes]
    opposite = np.roll(corners, 1, axis=2) - np.roll(corners, -1, axis=2)
    return dot(perpendicular(edge_vectors(corners)), scaled), cross(scaled[..., None], opposite)


def _pinned(record: BoundaryRecord) -> Array:
    """Mark the nodes of the uncut mesh that give the tagged entities and regions their outlines."""
    whole = record.origin[0]
    known = whole.markings
    pinned = between_tags(whole.facets, known.facet_tags)
    pinned |= on_interfaces(whole.mesh, known.cell_tags, [known.ridge_tags, known.peak_tags])
    if record.split is not None:
        pinned |= on_interfaces(whole.mesh, before_the_cut(record.markings.cell_tags, record), [])
    return pinned


def _undo_harm(whole: BoundaryRecord, before: Array, least: Array | float, twins: Twins) -> None:
    """Put back the vertices of the cells that have kept less than this share of their volume."""
    msh = whole.mesh
    x = msh.geometry.x[:, : msh.topology.dim]
    nodes = owned_nodes(msh)
    while anywhere(msh.comm, is_worse := ~(volume_kept(x, before, nodes)[0] >= least)):
        back = twins.closed(accumulate(msh.geometry.index_map(), nodes[is_worse], 1.0) > 0)
        x[back] = before[back]


def _renewed(record: BoundaryRecord, eta: BoundaryMap) -> BoundaryRecord:
    """Return a record like the given one, whose uncut mesh has a new map."""
    whole = replace(record.origin[0], eta=eta, diagnosis=diagnose(eta, sample(eta)))
    if record.split is None:
        return whole
    return cut_again(whole, before_the_cut(record.markings.cell_tags, record))
