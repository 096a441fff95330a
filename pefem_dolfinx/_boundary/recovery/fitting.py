"""Faces for the smooth pieces of a boundary mesh that have no exact shape."""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, edge_vectors, norm, perpendicular, unit
from ...geometry._fitted import FittedSurface
from ...geometry._spline import Spline
from .surface import Face, Surface

_CERTAIN = {2: 0.05, 3: 0.5}  # the largest estimated error of a fit, over the gap that it closes
_FEWEST_VERTICES = {2: 4, 3: 10}
_DEGREES = (7, 5)  # the higher one swings where the lengths of the segments change quickly
_DOUBTFUL = 0.05  # a curve is kept if no more than this share of its segments must stay flat


def fitted_faces(surface: Surface, piece: Array, smooth: Array) -> list[Face]:
    """A high-order fit of a piece, where it is more certain than the facets themselves."""
    x, nodes = surface.cut_open(piece, smooth)
    if x.shape[1] < _FEWEST_VERTICES[surface.gdim]:
        return []
    if surface.gdim == 2:
        return _arcs(x, nodes, piece)
    return _blend(x, nodes, piece, surface.n_h[:, piece])


def _arcs(x: Array, segments: Array, piece: Array) -> list[Face]:
    """The arcs of one spline through a chain of segments."""
    chain = _along_the_chain(segments)
    places = np.argsort(chain)[segments]  # of each segment's ends along the chain, (n, 2)
    # A segment follows its earlier vertex, except the one that closes a loop.
    closes = np.ptp(places, axis=1) != 1
    order = np.argsort(np.where(closes, len(segments), places.min(1)))
    spline, certain = _best_spline(x[:, chain], closed=len(chain) == len(segments))
    if np.mean(~certain) > _DOUBTFUL:
        return []
    error = float(spline.errors[certain].max())
    return [Face(piece[order[span]], arc, error) for span, arc in spline.arcs(certain)]


def _best_spline(x: Array, closed: bool) -> tuple[Spline, Array]:
    """The spline that is certain on the most segments, and which those are."""
    splines = []
    for degree in _DEGREES:
        splines.append(spline := Spline(x, closed, degree))
        certain = spline.errors < _CERTAIN[2] * spline.gaps.max()
        if certain.all():
            return spline, certain
    gap = min(spline.gaps.max() for spline in splines)  # one that swings out inflates its own
    spline = max(splines, key=lambda spline: np.sum(spline.errors < _CERTAIN[2] * gap))
    return spline, spline.errors < _CERTAIN[2] * gap


def _blend(x: Array, triangles: Array, piece: Array, n_h: Array) -> list[Face]:
    """The blend of local fits over triangles."""
    # A vertex's normal is the mean of those around it, weighted by area.
    area = norm(perpendicular(edge_vectors(x[:, triangles])))
    normals = [np.bincount(triangles.ravel(), np.repeat(area * n, 3)) for n in n_h]
    shape = FittedSurface(x, unit(np.array(normals)))
    gap, error = shape.gap_and_error(triangles, n_h)
    return [Face(piece, shape, error)] if error < _CERTAIN[3] * gap else []


def _along_the_chain(segments: Array) -> Array:
    """The vertices of connected segments in order, from an end if there is one."""
    from scipy.sparse.csgraph import depth_first_order  # slow to import

    valence = np.bincount(segments.ravel())
    graph = scipy.sparse.coo_array((np.ones(len(segments)), tuple(segments.T)), (len(valence),) * 2)
    return depth_first_order(graph.tocsr(), valence.argmin(), directed=False)[0]
