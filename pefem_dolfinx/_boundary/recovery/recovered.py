"""Recover the shapes of interfaces from their vertices, once their facets are known."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx.mesh import MeshTags

from ..._support.arrays import Array
from ..facets import Facets, on_both_sides, shared_tag_values
from ..interfaces.interior import Extended, Inherit, projected
from ..mapping.faces import FLAT
from ..mapping.maps import BoundaryMap, ProjectedMap
from .recovery import recover

_UNDECIDED = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Recovered:
    """An :class:`Interior` for a mesh without geometry, whose interfaces are recovered on request.

    Attributes:
        sharp_angle: The angle in degrees above which two facets meet at a sharp edge.
        facet_tags: Tags that separate the faces.
        decided: The labels of the facets to which the user gave a shape, or ``None`` for flat.
    """

    sharp_angle: float
    facet_tags: MeshTags | None
    decided: MeshTags | None

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See :class:`Interior`."""
        assert isinstance(eta, ProjectedMap)
        labels = shared_tag_values(facets.mesh, self.decided, facets.indices, _UNDECIDED)
        labels[: len(eta.facets)] = eta.labels
        free = labels == _UNDECIDED
        labels[free] = FLAT
        # Only the sides "+" are used for recovery, so fitted surfaces have their orientation.
        faces, labels, errors = recover(
            facets,
            self._interfaces(facets),
            free & (facets.side > 0),
            eta.faces.shapes,
            labels,
            self.sharp_angle,
            interior=True,
            rounding=eta.faces.tolerances.get(FLAT, 0.0),
        )
        facing = np.where(facets.side < 0, -1, 1)
        return projected(facets, faces, on_both_sides(facets, labels), facing), errors

    def inherited(self, inherit: Inherit) -> "Recovered":
        """See :class:`Interior`."""
        return replace(self, facet_tags=inherit(self.facet_tags), decided=inherit(self.decided))

    def _interfaces(self, facets: Facets) -> Array:
        """Number the facets by their two regions and tag, alike on all ranks. Collective."""
        tags = shared_tag_values(facets.mesh, self.facet_tags, facets.indices)
        rows = np.column_stack([*facets.regions, tags])
        mine, position = np.unique(rows, axis=0, return_inverse=True)
        everyones = np.vstack([mine, *facets.mesh.comm.allgather(mine)])
        return np.unique(everyones, axis=0, return_inverse=True)[1].ravel()[position.ravel()]
