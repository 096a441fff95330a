"""Refuse a period under which the faces of a mesh are not alike."""

from collections.abc import Sequence

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, dot, norm, place
from ..._support.parallel import collective
from ..mapping.maps import BoundaryMap
from .matrices import moved, turned
from .periods import Period
from .rim import Rim

_NEIGHBOURS = 8  # the facets that are searched for one that covers a point
_TOUCHING = 1e-3  # the distance up to which a point lies on a flat facet, over the facet's size


class Unlike(ValueError):
    """Two periodic faces of a mesh have different facets."""


def check_alike(eta: BoundaryMap, periods: Sequence[Period], remedy: str) -> None:
    """Raise unless each period pairs some facets, and all that it lays against others. Collective.

    ``remedy`` says what to do about faces that lie against each other, but have other facets.
    """
    if not periods:
        return
    facets = eta.facets
    rim = Rim(facets, [period.motion for period in periods])
    middle = simplex.quadrature(facets.tdim - 1, 1)[0]
    with collective(facets.mesh.comm):
        true_middles = eta.at(np.arange(len(facets)), middle)[0][..., 0]
    bulge = norm(true_middles - facets.vertices.mean(2)) * eta.curved
    slack = rim.gathered(2 * bulge + _TOUCHING * facets.diameter)
    for motion, name in periods:
        source, image, _ = rim.pairs(motion)
        everywhere = np.arange(len(slack))
        left = (np.setdiff1d(everywhere, paired) for paired in (source, image))
        if len(clashes := _against_others(rim, motion, slack, *left)):
            x = rim.vertices[:, clashes[0]].mean(1)
            raise Unlike(
                f"Under {name}, the faces near {place(x)} and {place(moved(motion, x))} lie "
                f"against each other, but their facets do not match. {remedy}"
            )
        if not len(source):
            raise ValueError(
                f"In periodic, {name} carries no face of the part onto another. Give a translation "
                'in the units of the mesh, or name the two faces, as in ("right", "left"). Tags go '
                "into lists, as in ([7], [9]), because bare numbers are a translation."
            )


def _against_others(rim: Rim, motion: Array, slack: Array, sources: Array, others: Array) -> Array:
    """Return those ``sources`` whose middle lands on the back of one of the ``others``."""
    from scipy.spatial import KDTree  # slow to import

    if not (len(sources) and len(others)):
        return sources[:0]
    middles = rim.vertices.mean(2)
    x = moved(motion, middles[:, sources])
    ranks = np.arange(1, min(_NEIGHBOURS, len(others)) + 1)
    near = others[KDTree(middles[:, others].T).query(x.T, ranks)[1]]  # (sources, neighbours)
    corners = rim.vertices[:, near]
    n = rim.n_h[:, near]
    # The coordinates of each point along the edges of a facet, and along its normal.
    basis = np.concatenate([corners[..., 1:] - corners[..., :1], n[..., None]], axis=-1)
    arms = x[..., None] - corners[..., 0]
    s = np.linalg.solve(np.moveaxis(basis, 0, -2), np.moveaxis(arms, 0, -1)[..., None])[..., 0]
    is_over = (simplex.barycentric(s[..., :-1]) > -1e-6).all(-1)
    is_close = np.abs(s[..., -1]) < slack[sources, None] + slack[near]
    is_opposite = dot(turned(motion, rim.n_h[:, sources])[..., None], n) < -0.9
    return sources[(is_over & is_close & is_opposite).any(1)]
