"""The geometry of interior facets, which a boundary keeps until ``split_regions`` needs it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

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
"""A function that transfers tags to a refined mesh. Collective."""


class Interior(Protocol):
    """A source of η for interior facets. It is a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """Extend ``eta`` to the sides of interior facets. Collective.

        ``facets`` lists the facets of ``eta``, followed by the sides. The two sides of a facet must
        get the same η, and η must be continuous where interfaces meet each other and the outer
        boundary.
        """

    def inherited(self, inherit: Inherit) -> "Interior":
        """Return the source for a mesh that was refined without its interfaces' η. Collective."""


@dataclass(frozen=True)
class Labelled:
    """An :class:`Interior` whose facets lie on known faces.

    Attributes:
        labels: The face of each interior facet. Facets without a label are flat.
        faces: The faces of the outer map together with further ones, or ``None`` if the outer map
            has them all.
        errors: The estimated errors of those further faces, by label.
        backs: The ``Facets.keys`` of the sides whose normal is opposite to that of their fitted
            surface.
        given: Whether the faces are shapes from the user, which may pass through each other.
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
    """An :class:`Interior` for a curved mesh. Facets that are not listed are flat.

    Attributes:
        keys: The ``Facets.keys`` of the listed sides.
        coefficients: The coefficients of η − ξ on those sides, as in :class:`PolynomialMap`.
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
    """Create the map for exterior facets and sides, and label staircases ``JAGGED``. Collective."""
    labels = with_jagged(facets, labels) if faces.shapes else labels
    return ProjectedMap(facets, faces, labels, facing=facing)
