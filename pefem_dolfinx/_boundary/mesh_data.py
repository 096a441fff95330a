"""A mesh with its tags and its true boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .._support.arrays import Array
from .facets import check_tags
from .record import TAGS, BoundaryRecord
from .selection.catalogue import catalogue_of
from .selection.coefficients import piecewise_constant
from .selection.criteria import select
from .selection.face_set import FaceSet
from .selection.joints import Joints, JointSet
from .selection.regions import Key, Regions, RegionSet
from .true_boundary import TrueBoundary, unpack


@dataclass(frozen=True)
class MeshData:
    """A mesh with its tags and its true boundary.

    The readers in :mod:`pefem_dolfinx.io`, :func:`refine`, :func:`split_regions` and
    :func:`symmetrize` return one. For a mesh of your own, create it as
    ``MeshData(msh, None, facet_tags, {}, boundary)``.

    Attributes:
        mesh: The straight-sided mesh.
        cell_tags: The physical group of each cell, or its CAD entity number if there are no groups
            of cells. May be ``None``.
        facet_tags: The physical group of each tagged facet, or its CAD entity number if there are
            no groups of facets. May be ``None``.
        physical_groups: A dict from the name of each physical group to its ``dim`` and ``tag``.
        boundary: The true boundary of the mesh.
        ridge_tags: The physical groups of dimension ``tdim − 2``, or ``None`` if there are none.
        peak_tags: The physical groups of dimension ``tdim − 3``, or ``None`` if there are none.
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
        """Select the faces of the outer boundary that meet all the given criteria. Collective.

        Without criteria, all faces are selected. The tolerance is a thousandth of the part's size
        for a coordinate, 1 % for a radius and 1° for a normal. If the values of several faces are
        within the tolerance, only the closest value matches.

        Args:
            tags: Facet tags, as :func:`plot.faces` shows them, or names of physical groups. A face
                must have one of them.
            kind: The kind of surface: ``"plane"``, ``"cylinder"``, ``"cone"``, ``"sphere"``,
                ``"torus"`` or ``"other"``; in 2D ``"line"``, ``"circle"`` or ``"other"``.
            x: Select the faces in the plane with this x coordinate. ``"min"`` and ``"max"`` stand
                for the smallest and the largest coordinate of the part.
            y: As ``x``, for the y coordinate.
            z: As ``x``, for the z coordinate. Only in 3D.
            normal: Select the flat faces whose outward normal has this direction.
            radius: The radius of a cylinder, a sphere or a circle, or of the tube of a torus.
            hole: Whether the face must be a hole, or must not be one. A hole is concave and spans
                about half a turn or more. So a bore is a hole, even if it consists of two halves,
                and a fillet between two planes is not.
            near: A point. Among the faces that meet the other criteria, select the nearest one,
                together with adjoining parts of the same cylinder, cone, sphere, torus or circle.
            where: A function that takes points of shape ``(3, n)`` and returns ``n`` booleans. A
                face is selected if the function is true on all of it.

        Returns:
            The selected faces, as a :class:`FaceSet`.

        Raises:
            TypeError: If a tag is neither an integer nor a string, ``hole`` is not a boolean, or
                ``where`` is not callable.
            ValueError: If a tag is unknown, a criterion has an invalid value, no face meets the
                criteria, or several faces are equally near. In the last two cases the message lists
                the candidates.

        Example:
            Select the hole of radius 1/4 in a unit square, and then the four other sides.

            >>> path = "demos/geometry/square_with_hole.geo"
            >>> data = pefem.io.read_cad(path, MPI.COMM_WORLD, h=0.2)
            >>> hole = data.faces(hole=True, radius=0.25)
            >>> print(f"{pefem.integrate(1 * hole.ds, data.boundary) / np.pi:.8f}")
            0.50000000
            >>> len(data.faces() - hole), len(data.faces("sides", x="max"))
            (4, 1)
        """
        place = {"x": x, "y": y, "z": z, "normal": normal, "near": near, "where": where}
        given = {"kind": kind, "radius": radius, "hole": hole} | place
        catalogue = catalogue_of(unpack(self.boundary), self.facet_tags)
        names = facet_names(self)
        # Groups with the same facets share a tag, which is listed under one of their names.
        fdim = self.mesh.topology.dim - 1
        listed = {name: names[g.tag] for name, g in self.physical_groups.items() if g.dim == fdim}
        wanted = [listed.get(tag, tag) if isinstance(tag, str) else tag for tag in tags]
        return select(catalogue, names, wanted, given)

    def regions(self, *tags: Key) -> RegionSet:
        """Select regions by cell tag or by name. Collective.

        Args:
            tags: Cell tags, or names of physical groups or of the solids in a STEP file. A name
                selects all solids that have it. If none has, it selects those that have it in their
                path, such as the solids of a subassembly. Without tags, all regions are selected.

        Returns:
            The selected regions, as a :class:`RegionSet`.

        Raises:
            TypeError: If a tag is neither an integer nor a string.
            ValueError: If a tag or a name is unknown, or the mesh has no cell tags.

        Example:
            >>> data = pefem.io.read_cad("demos/geometry/cable.geo", MPI.COMM_WORLD, h=4.0)
            >>> cores = data.regions("A", "B", "C")
            >>> cores.tags, len(data.regions() - cores)
            ((1, 2, 3), 2)
        """
        regions = regions_of(self)
        return RegionSet(regions, regions.find(tags) if tags else regions.tags)

    def between(self, first: "Key | None" = None, second: "Key | None" = None) -> JointSet:
        """Select the interfaces between two sets of regions. Collective.

        The order of the sets does not matter: the side ``"+"`` is the region with the lower cell
        tag. The measure covers a curved interface exactly only after :func:`split_regions`.

        Args:
            first: A cell tag, a name, a selection from :meth:`regions`, or a list of these. Without
                arguments, all interfaces are selected.
            second: The regions on the other side. By default, all that are not in ``first``.

        Returns:
            The selected interfaces, as a :class:`JointSet`.

        Raises:
            TypeError: If an argument is none of these.
            ValueError: If a tag or a name is unknown, or the regions share no facet.

        Example:
            Compute the circumference of a cable's core of radius 6, which is 12π.

            >>> data = pefem.io.read_cad("demos/geometry/cable.geo", MPI.COMM_WORLD, h=4.0)
            >>> data = pefem.split_regions(data.boundary, data.cell_tags)
            >>> length = pefem.integrate(1 * data.between("A").dS, data.boundary)
            >>> print(f"{length.real / np.pi:.6f}")
            12.000000
        """
        regions = regions_of(self)
        sets = [regions.find(key) for key in (first, second) if key is not None]
        return Joints(unpack(self.boundary), regions).between(*sets)

    def coefficient(
        self, values: Mapping[Any, npt.ArrayLike], *, default: npt.ArrayLike | None = None
    ) -> fem.Function:
        """Create a DG0 function that has one value in each region. Collective.

        Args:
            values: A dict from regions to numbers, or to vectors or tensors of one shape. A key is
                a cell tag, a name, a selection from :meth:`regions`, or a tuple of these. If the
                regions of one key are among those of another, the narrower key decides.
            default: The value in all other regions. Without it, every region needs a value.

        Returns:
            The function, whose value shape is that of the values.

        Raises:
            TypeError: If ``values`` is not a dict, or a key or a value has another type.
            ValueError: If a region is unknown, has no value or has two, or the values differ in
                shape, are not finite, or are complex in a real build.

        Example:
            >>> data = pefem.io.read_cad("demos/geometry/cable.geo", MPI.COMM_WORLD, h=4.0)
            >>> kappa = data.coefficient({("A", "B", "C"): 400, "armour": 50}, default=0.3)
            >>> print(pefem.evaluate(kappa, [[0, 0, 0]], data.boundary).real)
            [0.3]
        """
        return piecewise_constant(regions_of(self), values, default)


def regions_of(data: MeshData) -> Regions:
    """Return all regions of a mesh. Collective."""
    return Regions(data.mesh, data.cell_tags, data.physical_groups)


def facet_names(data: MeshData) -> dict[int, str]:
    """Return the names of the physical groups of facets, by tag."""
    fdim = data.mesh.topology.dim - 1
    return {group.tag: name for name, group in data.physical_groups.items() if group.dim == fdim}


def record_of(data: MeshData) -> BoundaryRecord:
    """Check a user's ``data``, and return its boundary's record with its own tags. Collective."""
    if not isinstance(data, MeshData):
        raise TypeError(
            f"data must be a MeshData, as the readers return it, not a {type(data).__name__}. Of "
            "a result of converge, pass `.data`. For a mesh of your own, create "
            "pefem.MeshData(msh, cell_tags, facet_tags, {}, boundary)."
        )
    record = unpack(data.boundary)
    if data.mesh is not record.mesh:
        raise ValueError("data.boundary belongs to another mesh than data.mesh.")
    given = {name: getattr(data, name) for name in TAGS}
    for codim, (name, tags) in enumerate(given.items()):
        if tags is not None:
            check_tags(name, tags, data.mesh, data.mesh.topology.dim - codim)
    given = {name: tags for name, tags in given.items() if tags is not None}
    markings = replace(record.markings, physical_groups=data.physical_groups, **given)
    return replace(record, markings=markings)


def mesh_data(boundary: TrueBoundary) -> MeshData:
    """Create the ``MeshData`` of a boundary from the tags stored in it. Collective."""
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
