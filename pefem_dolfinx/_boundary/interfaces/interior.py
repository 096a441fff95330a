"""What a boundary knows of the faces inside its mesh, until ``split_regions`` asks for them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from dolfinx.mesh import MeshTags

from ..._support.arrays import Array, matches
from ..facets import Facets, shared_tag_values
from ..mapping.faces import FLAT, Faces
from ..mapping.maps import BoundaryMap, PolynomialMap, ProjectedMap
from ..recovery.staircases import with_jagged

Extended = tuple[BoundaryMap, dict[int, float]]
"""A map, and the estimated error of each shape that was recovered for it, by label."""

Inherit = Callable[[MeshTags | None], MeshTags | None]
"""Takes tags to a refined mesh. Collective."""


class Interior(Protocol):
    """A source of η for interior facets."""

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """The map for facets that are those of ``eta``, followed by sides. Collective.

        The two sides of a facet must get the same η, and it must be continuous where interfaces
        meet each other and the outer boundary.
        """

    def inherited(self, inherit: Inherit) -> "Interior":
        """What still holds in a refined mesh whose interfaces were not looked at. Collective."""


@dataclass(frozen=True)
class Labelled:
    """Interior facets on known faces.

    Attributes:
        labels: The face of each such facet. Those without one are flat.
        faces: Those of the outer map and some more, unless the outer map holds them all.
        errors: The estimated errors of those further faces.
        backs: The ``Facets.keys`` of the sides that see a fitted surface from behind.
        given: Whether the faces are a user's shapes, which may pass through each other.
    """

    labels: MeshTags | None = None
    faces: Faces | None = None
    errors: dict[int, float] = field(default_factory=dict)
    backs: Array | None = None
    given: bool = False

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See :class:`Interior`."""
        assert isinstance(eta, ProjectedMap)
        labels = shared_tag_values(facets.mesh, self.labels, facets.indices, FLAT)
        labels[: len(eta.facets)] = eta.labels
        facing = None if self.backs is None else np.where(np.isin(facets.keys, self.backs), -1, 1)
        return projected(facets, self.faces or eta.faces, labels, facing), self.errors

    def inherited(self, inherit: Inherit) -> "Labelled":
        """See :class:`Interior`."""
        return replace(self, labels=inherit(self.labels), backs=None, given=False)


@dataclass(frozen=True)
class Tabulated:
    """Interior facets of a curved mesh. Those that are not listed are flat.

    Attributes:
        keys: The ``Facets.keys`` of some sides.
        coefficients: Theirs, as in :class:`PolynomialMap`.
    """

    keys: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    coefficients: Array | None = None

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See :class:`Interior`."""
        assert isinstance(eta, PolynomialMap)
        keys = facets.keys[len(eta.facets) :]
        coefficients = np.zeros((facets.tdim, len(keys), eta.coefficients.shape[2]))
        if self.coefficients is not None:
            side, row = matches(self.keys, keys)
            coefficients[:, side] = self.coefficients[:, row]
        return eta.followed_by(facets, coefficients), {}

    def inherited(self, inherit: Inherit) -> "Tabulated":
        """See :class:`Interior`."""
        return Tabulated()


def projected(
    facets: Facets, faces: Faces, labels: Array, facing: Array | None = None
) -> ProjectedMap:
    """The map for exterior facets and sides, of which some may be a staircase. Collective."""
    labels = with_jagged(facets, labels) if faces.shapes else labels
    return ProjectedMap(facets, faces, labels, facing=facing)
