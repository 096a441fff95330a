"""Raviart-Thomas and Brezzi-Douglas-Marini elements. The trace is the normal part ``v · n_h``.

The continued test function carries that flux along the sweep from the facet to the true boundary,
so its divergence in the sliver is zero.
"""

import numpy as np

from ..._support.arrays import Array, dot, outer
from ..terms.measures import Batch
from .family import Family


class HDiv(Family):
    """The continuation and the trace of H(div) elements."""

    def in_sliver(self, batch: Batch) -> Array:
        """Return the weights of ``d (v · n_h)``, where ``d = η − ξ``."""
        assert batch.displacement is not None
        return batch.flat_weight * outer(batch.displacement, batch.n_h)

    def on_surface(self, batch: Batch) -> Array:
        n = batch.points.normal
        n_h = batch.n_h
        assert n is not None
        along_facet = np.eye(len(n))[..., None, None] - outer(n_h, n_h)
        along_both = along_facet - outer(n, n - dot(n, n_h) * n_h)
        return batch.flat_weight * outer(n, n_h) + batch.weight * along_both

    def pulled_back(self, batch: Batch) -> Array:
        """Return the weights of ``(σ · n) n_h`` times the area ratio, which preserves the flux."""
        assert batch.points.normal is not None
        return batch.weight / batch.flat_weight * outer(batch.points.normal, batch.n_h)

    def gradient(self, batch: Batch, component: int, axis: int) -> None:
        return None

    def nonconforming_part(self, flux: Array) -> Array:
        return flux - np.multiply.outer(np.eye(len(flux)), flux[0, 0])
