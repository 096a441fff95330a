"""Raviart-Thomas and Brezzi-Douglas-Marini elements. The trace is the normal part ``v · n_h``.

The continued function carries that flux along the sweep, so it has no divergence.
"""

import numpy as np

from ..._support.arrays import Array, dot, outer
from ..terms.measures import Batch
from .family import Family


class HDiv(Family):
    """See :class:`Family`."""

    def in_sliver(self, batch: Batch) -> Array:
        """``d (v · n_h)``."""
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
        """``(σ · n) n_h`` times the ratio of the areas, so that each facet gets its exact flux."""
        assert batch.points.normal is not None
        return batch.weight / batch.flat_weight * outer(batch.points.normal, batch.n_h)

    def gradient(self, batch: Batch, component: int, axis: int) -> None:
        return None

    def foreign(self, flux: Array) -> Array:
        return flux - np.multiply.outer(np.eye(len(flux)), flux[0, 0])
