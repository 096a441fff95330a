"""A mesh with its tags and its true boundary."""

from dataclasses import dataclass

from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .true_boundary import TrueBoundary, unpack


@dataclass(frozen=True)
class MeshData:
    """What the readers in :mod:`pefem_dolfinx.io`, :func:`refine` and :func:`split_regions` give.

    Attributes:
        mesh: The straight-sided mesh.
        cell_tags: The physical group of each cell, or without groups its CAD entity number.
        facet_tags: The same for the facets.
        physical_groups: For each group's name, its ``dim`` and ``tag``.
        boundary: The true boundary.
        ridge_tags: The physical groups of dimension ``tdim − 2``, if there are any.
        peak_tags: Those of dimension ``tdim − 3``.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    boundary: TrueBoundary
    ridge_tags: MeshTags | None = None
    peak_tags: MeshTags | None = None


def mesh_data(boundary: TrueBoundary) -> MeshData:
    """A boundary with the tags that it knows. Collective."""
    known = unpack(boundary).markings
    return MeshData(
        boundary.mesh,
        known.cell_tags,
        known.facet_tags,
        known.physical_groups,
        boundary,
        known.ridge_tags,
        known.peak_tags,
    )
