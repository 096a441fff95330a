"""The blend, which keeps a cell's mass positive where a sliver would subtract too much of it.

The sliver term contains the strong residual ``R = s − div σ``, tested with ``ṽ``. Adding
``(1 − ω) ∫ R (v̄ − ṽ)`` tests it with ``ω ṽ + (1 − ω) v̄`` instead. ``v̄`` is the part of ``v``
that varies slowly along the facet and is constant across it. ``R`` vanishes for the exact solution,
and ``v̄ − ṽ`` vanishes for constants, so neither the order nor conservation is affected.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..._extension.fields import Field
from ..._extension.points import CellPoints
from ..._support import simplex
from ..._support.arrays import Array, chunks
from .measures import Measures, Place, Rule

_LOSS = 0.5  # the largest fraction of any mode's mass that slivers may subtract
_ALONG = {2: 2, 3: 1}  # for each dimension, the degree of v̄ along the facet
_MEAN_FROM = 0.7  # in 3D, v̄ is the cell mean above this gap, except in thin walls
_HARMLESS = 1.0  # up to this gap · k (k + 1), a sliver outside its cell loses less than _LOSS
_GAP_MARGIN = 1.5  # a safety factor, since the diagnosis samples the gap at a few points only
_FACETS_AT_ONCE = 2048


@dataclass(frozen=True)
class Blend:
    """The test functions ``(1 − ω)(v̄ − ṽ)`` for the basis of one field.

    Attributes:
        index: The exterior facets on which ω is below one, sorted.
        mix: On each of those facets, ``(1 − ω)(v̄ − ṽ)`` for each basis function ``v`` of the cell,
            as a linear combination of the facet's basis functions:
            ``(facets, cell nodes, facet nodes)``.
    """

    index: Array
    mix: Array

    def on(self, index: Array) -> Array:
        """Return :attr:`mix` on some of the blended facets."""
        return self.mix[np.searchsorted(self.index, index)]


_made: WeakKeyDictionary[Measures, dict[Field, Blend]] = WeakKeyDictionary()


def blend(measures: Measures, field: Field) -> Blend:
    """Return a field's blend. It depends only on the geometry and the element. Not collective."""
    made = _made.setdefault(measures, {})
    if field not in made:
        made[field] = _blend(measures, field)
    return made[field]


def _blend(measures: Measures, field: Field) -> Blend:
    nodes = field.trace_nodes
    index = np.zeros(0, dtype=np.int64)
    weight = np.zeros(0)
    if field.complete_degree > 0 and not measures.diagnosis.too_thin:
        index = _candidates(measures, field.degree)
    if len(index):
        weight = 1 - _LOSS / np.maximum(_mass_lost(measures, field, index), _LOSS)
        index = index[weight > 0]
        weight = weight[weight > 0]
    mix = np.empty((len(index), field.element.dim, nodes.shape[1]))
    for part in chunks(len(index), _FACETS_AT_ONCE):
        change = _slow_part(measures, field, index[part]) - np.eye(field.element.dim)
        on_facet = nodes[measures.facets.local[index[part]], None]  # (facets, 1, facet nodes)
        mix[part] = weight[part, None, None] * np.take_along_axis(change, on_facet, axis=2)
    return Blend(index, mix)


def _candidates(measures: Measures, k: int) -> Array:
    """Return the facets that may need the blend, judged by a cheap bound on the lost mass."""
    facets = measures.facets
    diagnosis = measures.diagnosis
    cell = np.unique(facets.cells, return_inverse=True)[1]

    def may_harm(inside: Array, outside: Array) -> Array:
        """Return a mask of the moved facets whose cell may lose too much mass.

        ``inside`` and ``outside`` are how far each sliver reaches into and out of its cell, in cell
        heights.
        """
        inside = np.bincount(cell, inside)
        outside = np.bincount(cell, outside)
        # A polynomial's mean square on a facet is at most (k + 1)(k + d)/d times that in its cell.
        takes_mass = inside * (k + 1) * (k + facets.tdim) > _LOSS
        return (takes_mass | (outside * k * (k + 1) > _HARMLESS))[cell] & measures.moved

    # First use the diagnosis, which has a few points on each facet. For most meshes this avoids
    # building the slivers.
    candidate = may_harm(_GAP_MARGIN * diagnosis.depth, _GAP_MARGIN * diagnosis.gap)
    if candidate.any():
        candidate &= may_harm(*measures.slivers.depths / facets.height)
    return np.flatnonzero(candidate)


def _mass_lost(measures: Measures, field: Field, index: Array) -> Array:
    """Compute μ, the largest fraction of its mass that a mode of each facet's cell loses.

    That is the maximum of ``−∫_S E v ṽ`` over the cell's slivers S, subject to ``∫_K v² = 1``.
    """
    basis = field.basis
    k = field.degree
    orthonormal = np.linalg.qr(basis.T)[0]  # (modes, nodes): a basis of the element's polynomials
    to_nodes = np.linalg.pinv(basis).T @ orthonormal
    cells, cell = np.unique(measures.facets.cells[index], return_inverse=True)
    mass = np.zeros((len(cells), len(basis), len(basis)))
    for batch in measures.batches(
        Rule(Place.SLIVER, k, 2 * k, patch_fitted=False), index, keep=False
    ):
        points = batch.points
        local = batch.points.local
        nodes, table = field.traces(batch.s, False)
        test = table[:, :, 0] @ to_nodes[nodes]  # (local facet, q, basis)
        weighted = points.table(k) * (batch.weight / np.abs(points.det)[:, None])
        trial = weighted.reshape(*weighted.shape[:2], -1, len(batch.s)).sum(2).transpose(1, 2, 0)
        part = test[local].swapaxes(1, 2) @ trial @ orthonormal
        np.add.at(mass, np.searchsorted(cells, points.cells), part)
    return -np.linalg.eigvalsh(mass + mass.swapaxes(1, 2))[cell, 0] / 2


def _slow_part(measures: Measures, field: Field, index: Array) -> Array:
    """Return ``v̄`` of each basis function, expanded in that basis: ``(facets, nodes, nodes)``.

    ``v̄`` is the L2 projection, over the cell, onto polynomials of the facet's coordinates. The
    cell mean would be a little more stable, but it is ten times less accurate in thin walls.
    """
    facets = measures.facets
    tdim = field.tdim
    k = field.degree
    J = CellPoints(facets.mesh, facets.cells[index], facets.vertices[:, index]).J
    corner = np.vstack([np.zeros(tdim), np.eye(tdim)])[simplex.facet_vertices(tdim)[:, 0]]
    # The cell's lattice points r, relative to the facet's first vertex, and their coordinates s
    # along the facet.
    r = (simplex.lattice(tdim, k) - corner[facets.local[index], None]) @ J.swapaxes(1, 2)
    s = r @ np.linalg.pinv(facets.edges[:, :, index].transpose(2, 0, 1))
    degree = min(_ALONG[tdim], field.complete_degree)
    along = simplex.modes(s.reshape(-1, tdim - 1), degree)
    modal = along.reshape(-1, *s.shape[:2]) @ simplex.interpolator(tdim, k)
    Q = np.linalg.qr(modal.transpose(1, 2, 0))[0]  # (facets, modes, slow polynomials)
    if tdim == 3:
        Q[(measures.diagnosis.gap[index] > _MEAN_FROM) & ~measures.diagnosis.thin[index], :, 1:] = 0
    basis = field.basis
    return (basis @ Q) @ (Q.swapaxes(1, 2) @ np.linalg.pinv(basis))
