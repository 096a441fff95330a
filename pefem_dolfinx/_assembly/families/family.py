"""The interface that each family of Piola-mapped elements implements.

The test function ``v`` is continued into the sliver as a differential form, which gives ``ṽ``.
Unless stated otherwise, a method returns weights ``W`` of shape ``(gdim, gdim, facets, points)``.
``W[c, d]`` is the factor of component ``d`` of ``v(ξ)`` in component ``c`` of ``ṽ``, and includes
the quadrature measure.
"""

from abc import ABC, abstractmethod

from ..._support.arrays import Array
from ..terms.measures import Batch


class Family(ABC):
    """The continuation and the trace of H(curl) or H(div) elements."""

    @abstractmethod
    def in_sliver(self, batch: Batch) -> Array:
        """Return the weights of ``ṽ det DΦ`` in the sliver."""

    @abstractmethod
    def on_surface(self, batch: Batch) -> Array:
        """Return the weights of ``ṽ dS`` on the true boundary.

        The components that are not part of the trace rotate with the normal.
        """

    @abstractmethod
    def pulled_back(self, batch: Batch) -> Array:
        """Return the weights that pull a field at η back to its trace on the straight facet.

        The rows of an essential condition are the element's dofs of that trace. Here ``W[c, d]`` is
        the factor of the field's component ``c`` in the trace's component ``d``, without a measure.
        """

    @abstractmethod
    def gradient(self, batch: Batch, component: int, axis: int) -> Array | None:
        """Return the weights of one derivative of one component of ``ṽ``, or ``None`` for zero.

        In a sliver they give the whole derivative. On the true boundary they give only its
        difference from the same derivative of ``v``. Here ``W[d, x]`` multiplies ``∂v_d / ∂x`` at
        ξ.
        """

    @abstractmethod
    def nonconforming_part(self, flux: Array) -> Array:
        """Return an array that is zero where ``σ:∇v`` involves only the family's own derivative.

        That derivative is the curl or the divergence. ``flux`` is ``σ``, ``(gdim, gdim, ...)``.
        """
