"""What a family of Piola-mapped elements must say about itself.

Its test function continues as the differential form that it is. Each method gives the weights
``W[c, d]``, of the shape ``(gdim, gdim, facets, points)``, with which component ``c`` of the
continued function is made of the components ``d`` of ``v(ξ)``. They include the measure.
"""

from abc import ABC, abstractmethod

from ..._support.arrays import Array
from ..terms.measures import Batch


class Family(ABC):
    """H(curl) or H(div)."""

    @abstractmethod
    def in_sliver(self, batch: Batch) -> Array:
        """``ṽ det DΦ``."""

    @abstractmethod
    def on_surface(self, batch: Batch) -> Array:
        """``ṽ dS`` on the true boundary. What is no part of the trace turns with the normal."""

    @abstractmethod
    def pulled_back(self, batch: Batch) -> Array:
        """The trace on the facet of a field at η. Essential rows are the dofs of that trace.

        Here ``W[c, d]`` takes the field's component ``c`` to the trace's ``d``, with no measure.
        """

    @abstractmethod
    def gradient(self, batch: Batch, component: int, axis: int) -> Array | None:
        """What a derivative of ``ṽ`` has beyond that of ``v`` on the surface, and all in a sliver.

        Here ``W[d, x]`` multiplies ``∂v_d / ∂x`` at ξ.
        """

    @abstractmethod
    def foreign(self, flux: Array) -> Array:
        """The part of ``σ``, ``(gdim, gdim, ...)``, that meets another derivative than its own."""
