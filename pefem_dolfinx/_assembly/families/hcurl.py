"""Nédélec elements. The test function is a 1-form, and its trace is the tangential part ``P v``.

When it is continued into the sliver as a 1-form, the continuation of a gradient is the gradient of
the continued Lagrange function. So the kernel of the curl stays exact, and no spurious eigenvalue
appears.
"""

import numpy as np

from ..._support.arrays import Array, cross, dual_basis, outer
from ..terms.measures import Batch, Place
from .family import Family


class HCurl(Family):
    """The continuation and the trace of H(curl) elements."""

    def in_sliver(self, batch: Batch) -> Array:
        """Return the weights of ``cof(DΦ) P v``."""
        assert batch.cofactors is not None
        return sum(map(outer, batch.cofactors, batch.edges), np.zeros(()))

    def on_surface(self, batch: Batch) -> Array:
        assert batch.tangents is not None and batch.points.normal is not None
        duals = dual_basis(np.array([*batch.tangents, batch.points.normal]))
        return batch.weight * sum(map(outer, duals, [*batch.edges, batch.n_h]))

    def pulled_back(self, batch: Batch) -> Array:
        """Return the weights of ``Dηᵀ u``."""
        assert batch.tangents is not None
        duals = dual_basis(np.array([*batch.edges, batch.n_h]))
        return sum(map(outer, batch.tangents, duals[:-1]), np.zeros(()))

    def gradient(self, batch: Batch, component: int, axis: int) -> Array | None:
        """Continue the curl as a 2-form, ``curl ṽ det DΦ = d (n_h · curl v)``. It is zero in 2D."""
        if len(batch.n_h) == 2 or component == axis:
            return None
        if batch.place is Place.SLIVER:
            curl = batch.flat_weight * batch.displacement
        else:
            curl = batch.flat_weight * batch.points.normal - batch.weight * batch.n_h
        # ∂_x v_c has the part ½ ε_ixc (curl v)_i, and n · curl v is the sum of (n × e_x)_d ∂_x v_d.
        unit = np.eye(3)[..., None, None]
        share = (curl * cross(unit[axis], unit[component])).sum(0) / 2
        return share * np.stack([cross(batch.n_h, unit[x]) for x in range(3)], axis=1)

    def nonconforming_part(self, flux: Array) -> Array:
        return flux + flux.swapaxes(0, 1)
