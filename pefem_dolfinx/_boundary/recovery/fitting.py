"""Fit faces to the smooth pieces of a boundary mesh that have no exact shape."""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, edge_vectors, norm, perpendicular, unit
from ...geometry._fitted import FittedSurface
from ...geometry._spline import Spline
from .surface import Face, Surface

# By dimension, the largest estimated error of an accepted fit, divided by the distance between the
# fit and the facets.
_MAX_ERROR = {2: 0.05, 3: 0.5}
_FEWEST_VERTICES = {2: 4, 3: 10}
_DEGREES = (7, 5)  # the higher degree oscillates where the segments' lengths change quickly
# A curve is kept if no more than this fraction of its segments must stay flat.
_MAX_FLAT_SHARE = 0.05


def fitted_faces(surface: Surface, piece: Array, smooth: Array) -> list[Face]:
    """Fit a piece at high order, and return the faces whose estimated error is small enough."""
    x, nodes = surface.cut_open(piece, smooth)
    if x.shape[1] < _FEWEST_VERTICES[surface.gdim]:
        return []
    if surface.gdim == 2:
        return _arcs(x, nodes, piece)
    return _local_fits(x, nodes, piece, surface.n_h[:, piece])


def _arcs(x: Array, segments: Array, piece: Array) -> list[Face]:
    """Fit one spline through a chain of segments, and return its reliable arcs as faces."""
    chain = _along_the_chain(segments)
    # The positions of each segment's ends in the chain, (n, 2).
    places = np.argsort(chain)[segments]
    # Order the segments by their earlier vertex. The segment that closes a loop comes last.
    closes = np.ptp(places, axis=1) != 1
    order = np.argsort(np.where(closes, len(segments), places.min(1)))
    spline, reliable = _best_spline(x[:, chain], closed=len(chain) == len(segments))
    if np.mean(~reliable) > _MAX_FLAT_SHARE:
        return []
    error = float(spline.errors[reliable].max())
    return [Face(piece[order[span]], arc, error) for span, arc in spline.arcs(reliable)]


def _best_spline(x: Array, closed: bool) -> tuple[Spline, Array]:
    """Return the spline that is reliable on the most segments, and a mask of those segments."""
    splines = []
    for degree in _DEGREES:
        splines.append(spline := Spline(x, closed, degree))
        reliable = spline.errors < _MAX_ERROR[2] * spline.gaps.max()
        if reliable.all():
            return spline, reliable
    gap = min(spline.gaps.max() for spline in splines)  # oscillation inflates a spline's gap
    spline = max(splines, key=lambda spline: np.sum(spline.errors < _MAX_ERROR[2] * gap))
    return spline, spline.errors < _MAX_ERROR[2] * gap


def _local_fits(x: Array, triangles: Array, piece: Array, n_h: Array) -> list[Face]:
    """Blend local fits over triangles into one face. Return no face if its error is too large."""
    # A vertex's normal is the mean of the normals of its triangles, weighted by area.
    area = norm(perpendicular(edge_vectors(x[:, triangles])))
    normals = [np.bincount(triangles.ravel(), np.repeat(area * n, 3)) for n in n_h]
    shape = FittedSurface(x, unit(np.array(normals)))
    gap, error = shape.gap_and_error(triangles, n_h)
    return [Face(piece, shape, error)] if error < _MAX_ERROR[3] * gap else []


def _along_the_chain(segments: Array) -> Array:
    """Return the vertices of connected segments in order, starting at an end if there is one."""
    from scipy.sparse.csgraph import depth_first_order  # slow to import

    valence = np.bincount(segments.ravel())
    graph = scipy.sparse.coo_array((np.ones(len(segments)), tuple(segments.T)), (len(valence),) * 2)
    return depth_first_order(graph.tocsr(), valence.argmin(), directed=False)[0]
