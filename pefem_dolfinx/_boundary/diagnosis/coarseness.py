"""Whether a mesh is too coarse for its curvature, and where it should be finer. All is collective.

A wide gap on a few facets costs nothing, even one of hundreds of cell heights. docs/geometry.md
gives the experiments behind these limits.
"""

import numpy as np

from ..._support.arrays import Array, place
from ..._support.parallel import total
from ..._support.reporting import warn
from ..mapping.maps import BoundaryMap
from .diagnosis import THIN_GAP, Diagnosis, is_common, worst

_WIDE_GAP = 2.0  # in cell heights. It, or THIN_GAP across a thin wall, gets a warning
_MUCH = 0.25  # on this share of the boundary,
_STEEP = 50.0  # and so does this angle between n and n_h on a twentieth of the curved facets
_FOLDING = 1.0  # the slide at which a curved edge sweeps over the far vertex of its facet
_STABLE_GAP = 0.7  # the largest at which time steps are stable up to degree 3


def warn_if_coarse(eta: BoundaryMap, diagnosis: Diagnosis) -> None:
    """Warn of gaps or angles that cost accuracy."""
    if what := _costly(eta, diagnosis):
        warn(
            f"The mesh is too coarse for its curvature: near {what}. Use smaller cells there; "
            "boundary.report() shows where."
        )


def is_strained(eta: BoundaryMap, diagnosis: Diagnosis) -> bool:
    """Whether the mesh is too coarse, or any of its walls or facets comes near that."""
    is_wide = diagnosis.largest[0] > _WIDE_GAP
    return is_wide or needs_refining(eta, diagnosis)


def needs_refining(eta: BoundaryMap, diagnosis: Diagnosis) -> bool:
    """Whether smaller cells would make steady problems more accurate."""
    return diagnosis.coarse_wall or bool(_costly(eta, diagnosis))


def wanted_shrinking(eta: BoundaryMap, diagnosis: Diagnosis) -> Array:
    """The factor on each facet's size that would make the mesh accurate, and stable in time."""
    thin = diagnosis.thin
    limit = THIN_GAP * (0.8 if needs_refining(eta, diagnosis) else 1.0)
    excess = diagnosis.gap / np.where(thin, limit, _STABLE_GAP)
    # In a thin wall the gap falls with the square of the size. Aim well below the limit. Elsewhere
    # a wide gap is the chance of a flat cell, and any other mesh will do.
    in_a_wall = np.maximum(0.75 / np.sqrt(np.maximum(excess, 1)), 0.3)
    shrinking = np.where(excess > 1, np.where(thin, in_a_wall, 0.6), 1.0)
    shrinking[(diagnosis.slide > _FOLDING) & (shrinking == 1)] = 0.6
    if is_common(eta, steep := diagnosis.angle > _STEEP):
        shrinking[steep] = np.minimum(shrinking[steep], 0.5)
    return shrinking


def _costly(eta: BoundaryMap, diagnosis: Diagnosis) -> str:
    """Where and how the mesh is too coarse, or nothing."""
    comm = eta.facets.mesh.comm
    gaps = diagnosis.gap
    if _share(eta, diagnosis.thin & (gaps > THIN_GAP)) > _MUCH:
        gap, where = worst(comm, gaps * diagnosis.thin, diagnosis.where)
        return f"{place(where)} the true boundary is {gap:.2g} cell heights from a thin wall's mesh"
    if _share(eta, gaps > _WIDE_GAP) > _MUCH:
        gap, where = diagnosis.largest
        return f"{place(where)} the true boundary is {gap:.2g} cell heights from the mesh"
    if is_common(eta, diagnosis.angle > _STEEP):
        angle, where = worst(comm, diagnosis.angle, diagnosis.where)
        return f"{place(where)} the normals differ by {angle:.0f}°"
    return ""


def _share(eta: BoundaryMap, marked: Array) -> float:
    """That of some facets among the curved ones, or in the error, which large facets make."""
    facets = eta.facets
    comm = eta.facets.mesh.comm
    if not (count := total(comm, marked)):
        return 0.0
    weight = facets.jacobian * facets.diameter**4
    by_error = total(comm, weight[marked]) / total(comm, weight)
    return float(max(count / max(total(comm, eta.curved), count), by_error))
