"""What a boundary knows of the faces inside its mesh, until ``split_regions`` asks for them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from dolfinx.mesh import MeshTags

from .faces import FLAT
from .facets import Facets, tag_values
from .maps import BoundaryMap, ProjectedMap

Extended = tuple[BoundaryMap, dict[int, float]]
"""A map, and the estimated error of each shape that was recovered for it, by label."""


class Interior(Protocol):
    """A source of η for interior facets."""

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """The map for facets that are those of ``eta``, followed by sides. Collective.

        The two sides of a facet must get the same η, and it must be continuous where interfaces
        meet each other and the outer boundary.
        """


@dataclass(frozen=True)
class Labelled:
    """Interior facets on faces that the outer map holds too.

    Attributes:
        labels: The face of each such facet, ghosts included. Those without one are flat.
    """

    labels: MeshTags | None = None

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See :class:`Interior`."""
        assert isinstance(eta, ProjectedMap)
        sides = facets.indices[len(eta.facets) :]
        labels = np.full(len(sides), FLAT)
        if self.labels is not None:
            labels = tag_values(self.labels, sides, FLAT)
        return ProjectedMap(facets, eta.faces, np.concatenate([eta.labels, labels])), {}
