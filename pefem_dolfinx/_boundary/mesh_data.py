"""A mesh with its tags and its true boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy.typing as npt
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .._support.arrays import Array
from .selection.catalogue import catalogue_of
from .selection.criteria import select
from .selection.face_set import FaceSet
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

    def faces(
        self,
        *tags: int | str,
        kind: str | None = None,
        x: float | str | None = None,
        y: float | str | None = None,
        z: float | str | None = None,
        normal: npt.ArrayLike | None = None,
        radius: float | None = None,
        hole: bool | None = None,
        near: npt.ArrayLike | None = None,
        where: Callable[[Array], Array] | None = None,
    ) -> FaceSet:
        """The faces of the outer boundary that meet all the criteria given. Collective.

        A coordinate may be off by a thousandth of the part's size, a radius by 1 % and a normal by
        1°. Within that, the closest value that any face has counts.

        Args:
            tags: Facet tags, as :func:`plot.faces` shows them, or names of physical groups. The
                face has one of them.
            kind: ``"plane"``, ``"cylinder"``, ``"cone"``, ``"sphere"``, ``"torus"`` or ``"other"``;
                in 2D ``"line"``, ``"circle"`` or ``"other"``.
            x: The face lies in the plane at this coordinate. ``"min"`` and ``"max"`` are the ends
                of the part.
            y: Likewise.
            z: Likewise.
            normal: The face is flat, and this direction points out of it.
            radius: That of a cylinder, a sphere or a circle, or of the tube of a torus.
            hole: Whether the face is concave, and goes about half way around or further. So a bore
                is a hole, also in two halves, and a fillet between two planes is not.
            near: A point. Of the faces that meet the other criteria the nearest is taken, with
                those that continue its round surface.
            where: A function that marks points of shape ``(3, n)``. It marks all of the face.

        Raises:
            ValueError: If no face meets the criteria, or several are nearest. It lists candidates.
        """
        place = {"x": x, "y": y, "z": z, "normal": normal, "near": near, "where": where}
        given = {"kind": kind, "radius": radius, "hole": hole} | place
        catalogue = catalogue_of(unpack(self.boundary), self.facet_tags)
        return select(catalogue, facet_names(self), tags, given)


def facet_names(data: MeshData) -> dict[int, str]:
    """The names of the facet tags that have one."""
    fdim = data.mesh.topology.dim - 1
    return {group.tag: name for name, group in data.physical_groups.items() if group.dim == fdim}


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
