"""What a :class:`TrueBoundary` holds, as the other packages see it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .._support.arrays import Array
from .._support.parallel import collective
from .diagnosis.diagnosis import Diagnosis
from .facets import Facets
from .interfaces.interface import Interface
from .interfaces.interior import Interior, Labelled
from .mapping.maps import BoundaryMap
from .mapping.slivers import Slivers


@dataclass(frozen=True)
class Markings:
    """What a boundary hands on to its report and to a refined mesh.

    ``errors`` holds the estimated error of each recovered shape, by label, and ``interior`` knows
    the faces inside the mesh. The rest is as in ``MeshData``.
    """

    facet_tags: MeshTags | None = None
    cell_tags: MeshTags | None = None
    physical_groups: dict[str, PhysicalGroup] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)
    ridge_tags: MeshTags | None = None
    peak_tags: MeshTags | None = None
    interior: Interior = field(default_factory=Labelled)


class SplitRecord(NamedTuple):
    """What ``split_regions`` has done.

    Attributes:
        whole: The boundary of the mesh before the cut, with the tags of the regions.
        parent: For each owned cell, its number in that mesh.
        interface: The two sides of the cut, unless no interface needed one.
    """

    whole: "BoundaryRecord"
    parent: Array
    interface: Interface | None


@dataclass(frozen=True, eq=False)
class BoundaryRecord:
    """A boundary, unpacked. There is one for each boundary, so it can key a cache.

    Attributes:
        eta: The map from the facets to the true boundary.
        diagnosis: How the facets sit against it.
        markings: The tags that the mesh came with.
        split: For a result of ``split_regions``, what that has done.
    """

    eta: BoundaryMap
    diagnosis: Diagnosis
    markings: Markings
    split: SplitRecord | None = None

    @property
    def interface(self) -> Interface | None:
        """The sides of the cut, if the mesh has one on any rank."""
        return self.split.interface if self.split else None

    @property
    def facets(self) -> Facets:
        """The exterior facets that this rank owns."""
        return self.eta.facets

    @property
    def mesh(self) -> Mesh:
        """The straight-sided mesh."""
        return self.eta.facets.mesh

    @cached_property
    def slivers(self) -> Slivers:
        """Built on first use, since most Dirichlet problems do without. Not collective."""
        return Slivers(self.eta)

    @cached_property
    def cell_tree(self) -> geometry.BoundingBoxTree:
        """Boxes around the cells, to find points. Not collective."""
        padding = 1e-12 * np.abs(self.mesh.geometry.x).max(initial=0.0)
        return geometry.bb_tree(self.mesh, self.mesh.topology.dim, padding=padding)

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """Where the facets' vertices are in the mesh's flattened points, and their coordinates."""
        facets = self.facets
        nodes, first = np.unique(facets.nodes, return_index=True)
        at = 3 * nodes.astype(np.intp) + np.arange(facets.tdim)[:, None]  # (gdim, vertices)
        return at, facets.vertices.reshape(facets.tdim, facets.nodes.size)[:, first]

    def check_unmoved(self) -> None:
        """Refuse a mesh that has moved since η was made. Collective."""
        with collective(self.mesh.comm):
            at, then = self._coordinates
            if (self.mesh.geometry.x.take(at) != then).any():
                raise ValueError(
                    "The mesh was moved or scaled after its TrueBoundary was made. Make a new one, "
                    "or for CAD files convert the units with read_cad(..., scale=)."
                )
