"""Decide whether a mesh is too coarse for its curvature, and where it should be finer.

All functions are collective. A wide gap on a few facets costs no accuracy, even if it is hundreds
of cell heights. ``benchmarks/studies/thresholds.py`` has the experiments behind these limits.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._support.arrays import Array, place
from ..._support.parallel import total
from ..._support.reporting import AccuracyWarning, warn
from ..mapping.maps import BoundaryMap
from .diagnosis import THIN_GAP, Diagnosis, is_common, worst

# A warning is issued if the gap exceeds _WIDE_GAP, or THIN_GAP across a thin wall, on more than
# _WARNING_SHARE of the boundary. It is also issued if the angle between n and n_h exceeds _STEEP on
# more than a twentieth of the curved facets.
_WIDE_GAP = 2.0  # in cell heights
_WARNING_SHARE = 0.25
_FIT_THRESHOLD = 50.0  # in degrees
_FOLDING = 1.0  # the slide at which a curved edge sweeps over the opposite vertex of a flat facet
_FOLDED = 0.1  # a smaller fold is that of a corner whose two edges are tangent
_STABLE_GAP = 0.7  # the largest gap at which time steps are stable up to degree 3


def warn_if_coarse(eta: BoundaryMap, diagnosis: Diagnosis) -> None:
    """Warn if the gaps or the angles are large enough to cost accuracy."""
    if what := _describe_coarseness(eta, diagnosis):
        warn(
            f"The mesh is too coarse for its curvature: near {what}. Use smaller cells there; "
            "boundary.report() shows where."
        )


@contextmanager
def without_gap_warnings() -> Iterator[None]:
    """Suppress the warnings about gaps, since an inscribed mesh has its own. Not collective."""
    with warnings.catch_warnings():
        message = "The mesh is too coarse for its curvature: .* cell heights from the mesh"
        warnings.filterwarnings("ignore", message, AccuracyWarning)
        yield


def is_nearly_too_coarse(eta: BoundaryMap, diagnosis: Diagnosis) -> bool:
    """Return whether the mesh needs refining, or has even one gap above ``_WIDE_GAP``."""
    is_wide = diagnosis.largest[0] > _WIDE_GAP
    return is_wide or needs_refining(eta, diagnosis)


def needs_refining(eta: BoundaryMap, diagnosis: Diagnosis) -> bool:
    """Return whether the gaps or the angles cost accuracy in steady problems."""
    return diagnosis.coarse_wall or bool(_describe_coarseness(eta, diagnosis))


def size_factors(eta: BoundaryMap, diagnosis: Diagnosis, *, inaccurate: bool) -> Array:
    """Return the factor by which each facet should shrink, for accuracy and stable time steps.

    ``inaccurate`` is the result of :func:`needs_refining`.
    """
    thin = diagnosis.thin
    limit = THIN_GAP * (0.8 if inaccurate else 1.0)
    excess = diagnosis.gap / np.where(thin, limit, _STABLE_GAP)
    # In a thin wall the gap falls with the square of the size, and we aim well below the limit.
    # Elsewhere a wide gap comes from a cell that happens to be flat, so any remeshing will do.
    in_a_wall = np.maximum(0.75 / np.sqrt(np.maximum(excess, 1)), 0.3)
    shrinking = np.where(excess > 1, np.where(thin, in_a_wall, 0.6), 1.0)
    is_folded = np.where(eta.curved, diagnosis.fold > _FOLDED, diagnosis.slide > _FOLDING)
    shrinking[is_folded & (shrinking == 1)] = 0.6
    if is_common(eta, steep := diagnosis.angle > _FIT_THRESHOLD):
        shrinking[steep] = np.minimum(shrinking[steep], 0.5)
    return shrinking


def _describe_coarseness(eta: BoundaryMap, diagnosis: Diagnosis) -> str:
    """Describe where and how the mesh is too coarse. Return an empty string if it is not."""
    comm = eta.facets.mesh.comm
    gaps = diagnosis.gap
    if _share(eta, diagnosis.thin & (gaps > THIN_GAP)) > _WARNING_SHARE:
        gap, where = worst(comm, gaps * diagnosis.thin, diagnosis.where)
        return (
            f"{place(where)} the true boundary is {gap:.2g} cell heights from the mesh of a "
            "thin wall"
        )
    if _share(eta, gaps > _WIDE_GAP) > _WARNING_SHARE:
        gap, where = diagnosis.largest
        return f"{place(where)} the true boundary is {gap:.2g} cell heights from the mesh"
    if is_common(eta, diagnosis.angle > _FIT_THRESHOLD):
        angle, where = worst(comm, diagnosis.angle, diagnosis.where)
        return (
            f"{place(where)} the normals of the mesh and the true boundary differ by {angle:.0f}°"
        )
    return ""


def _share(eta: BoundaryMap, marked: Array) -> float:
    """Return the fraction of the boundary that the marked facets make up.

    It is the larger of their fraction of the curved facets by number, and their fraction of all
    facets weighted by area × diameter⁴, which models their contribution to the error.
    """
    facets = eta.facets
    comm = eta.facets.mesh.comm
    if not (count := total(comm, marked)):
        return 0.0
    weight = facets.jacobian * facets.diameter**4
    by_error = total(comm, weight[marked]) / total(comm, weight)
    return float(max(count / max(total(comm, eta.curved), count), by_error))
