"""The contents of a :class:`TrueBoundary`, as the other packages see them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .._support.tags import owned_cells
from .diagnosis.diagnosis import Diagnosis
from .facets import Facets
from .interfaces.interface import Interface
from .interfaces.interior import Interior, Labelled
from .mapping.maps import BoundaryMap
from .mapping.slivers import Slivers

TAGS = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"
"""The attributes of ``Markings`` and of ``MeshData`` that are mesh tags, by codimension."""


@dataclass(frozen=True)
class Markings:
    """The tags and other data that a boundary passes on to its report and to a refined mesh.

    ``errors`` gives the estimated error of each recovered shape, by label. ``interior`` provides η
    for the interior facets. ``cuts`` has the pairs of regions, lower tag first, between which the
    mesh is cut even if their interface is flat. ``motions`` has the rigid motions, as 4 × 4
    matrices, that carry periodic faces onto each other. The other attributes are as in
    ``MeshData``.
    """

    facet_tags: MeshTags | None = None
    cell_tags: MeshTags | None = None
    physical_groups: dict[str, PhysicalGroup] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)
    ridge_tags: MeshTags | None = None
    peak_tags: MeshTags | None = None
    interior: Interior = field(default_factory=Labelled)
    cuts: frozenset[tuple[int, int]] = frozenset()
    motions: tuple[Array, ...] = ()


class SplitRecord(NamedTuple):
    """How a mesh from ``split_regions`` relates to the uncut mesh.

    Attributes:
        uncut: The boundary of the uncut mesh, with the cell tags of the regions.
        parent: For each owned cell, its index in the uncut mesh.
        interface: The two sides of the cut, or ``None`` if no interface had to be cut.
    """

    uncut: "BoundaryRecord"
    parent: Array
    interface: Interface | None


class Inscription(NamedTuple):
    """How a mesh from ``symmetrize`` relates to the mesh before its vertices were moved.

    Attributes:
        original: The boundary of that mesh.
        parent: For each owned cell, its index in that mesh.
        moves: The move of each node, ``(nodes, gdim)``.
        slivers: The slivers of the inscribed mesh's facets before the move.
    """

    original: "BoundaryRecord"
    parent: Array
    moves: Array
    slivers: Slivers


@dataclass(frozen=True, eq=False)
class Placement:
    """A copy of all coordinates of a mesh. It is the key of caches that depend on the interior."""

    x: Array


@dataclass(frozen=True, eq=False)
class BoundaryRecord:
    """The read-only contents of a boundary. Each boundary has one record, so it can be a cache key.

    Attributes:
        eta: The map from the facets to the true boundary.
        diagnosis: The gaps and angles between the facets and the true boundary.
        markings: The tags that the mesh came with.
        split: The relation to the uncut mesh, if the boundary came from ``split_regions``.
        inscription: The relation to the mesh before the move, if the mesh is inscribed.
    """

    eta: BoundaryMap
    diagnosis: Diagnosis
    markings: Markings
    split: SplitRecord | None = None
    inscription: Inscription | None = None

    @property
    def is_symmetric(self) -> bool:
        """Whether the mesh is inscribed, so that problems use the symmetric form."""
        return self.inscription is not None

    @property
    def origin(self) -> tuple["BoundaryRecord", Array]:
        """The boundary before any cut and any move, and each owned cell's index in its mesh."""
        if self.split is not None:
            return self.split.uncut, self.split.parent
        if self.inscription is not None:
            return self.inscription.original, self.inscription.parent
        return self, owned_cells(self.mesh)

    @property
    def interface(self) -> Interface | None:
        """The two sides of the cut, or ``None`` if the mesh is not cut on any rank."""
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
        """The slivers, built lazily since most Dirichlet problems need none. Not collective."""
        return Slivers(self.eta, self.inscription.slivers if self.inscription else None)

    @cached_property
    def cell_tree(self) -> geometry.BoundingBoxTree:
        """A bounding box tree of the cells, for locating points. Not collective."""
        padding = 1e-12 * np.abs(self.mesh.geometry.x).max(initial=0.0)
        return geometry.bb_tree(self.mesh, self.mesh.topology.dim, padding=padding)

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """The facet vertices' indices in the flat ``geometry.x``, and their original values."""
        facets = self.facets
        nodes, first = np.unique(facets.nodes, return_index=True)
        at = 3 * nodes.astype(np.intp) + np.arange(facets.tdim)[:, None]  # (gdim, vertices)
        return at, facets.vertices.reshape(facets.tdim, facets.nodes.size)[:, first]

    @cached_property
    def placement(self) -> Placement:
        """The coordinates as :meth:`check_unmoved` last saw them."""
        return Placement(self.mesh.geometry.x.copy())

    def has_moved_from(self, placement: Placement) -> bool:
        """Return whether any vertex has left this placement, on any rank. Collective."""
        return anywhere(self.mesh.comm, not np.array_equal(self.mesh.geometry.x, placement.x))

    def check_unmoved(self) -> None:
        """Raise an error if a boundary vertex has moved since η was created. Collective.

        Interior vertices may move, since η does not depend on them. That renews :attr:`placement`.
        """
        if self.has_moved_from(self.placement):
            del vars(self)["placement"]
            vars(self).pop("cell_tree", None)
        with collective(self.mesh.comm):
            at, original = self._coordinates
            if (self.mesh.geometry.x.take(at) != original).any():
                raise ValueError(
                    "The mesh was moved or scaled after its TrueBoundary was created. Create a new "
                    "TrueBoundary. To convert the units of a CAD file, use read_cad(..., scale=)."
                )
