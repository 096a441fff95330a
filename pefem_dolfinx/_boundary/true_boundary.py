"""The public class ``TrueBoundary``, and the checks that run when one is created."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._support.arrays import Array
from .._support.parallel import distinct
from .._support.reporting import warn
from .._support.tags import shared_tags
from ..geometry import Shape
from .diagnosis.coarseness import warn_if_coarse
from .diagnosis.diagnosis import diagnose, sample
from .diagnosis.folds import check_cells, check_walls
from .diagnosis.misfits import check_angles, check_continuity, check_vertices
from .diagnosis.report import Report, make_report
from .facets import Facets, check_mesh, check_tags, tag_values
from .interfaces.interior import Labelled
from .interfaces.split_meshes import is_cut, is_inscribed
from .mapping.faces import FLAT, Faces
from .mapping.maps import BoundaryMap, ProjectedMap
from .record import BoundaryRecord, Markings
from .recovery.recovered import Recovered
from .recovery.recovery import recover


class TrueBoundary:
    """The true, curved boundary of the domain that a straight-sided mesh approximates.

    Create one from a mesh and shapes from :mod:`pefem_dolfinx.geometry`, or with :meth:`from_mesh`.
    The readers in :mod:`pefem_dolfinx.io` return one as ``data.boundary``. The constructor is
    collective. The mesh must not be moved afterwards.

    Args:
        msh: A mesh of straight triangles or tetrahedra. Its boundary vertices must lie on the
            shapes, or within O(h²) of them.
        shape: One shape for all exterior facets, or a dict from facet tag to shape. Facets whose
            tag is missing from the dict, or maps to ``None``, are flat. Shapes for the tags of
            interior facets take effect when :func:`split_regions` cuts the mesh.
        facet_tags: The facet tags that the dict refers to. Required if ``shape`` is a dict.

    Raises:
        TypeError: If ``msh`` is not a mesh, ``facet_tags`` is not a ``MeshTags`` object, or a shape
            has no ``project`` method.
        ValueError: If the mesh is not made of straight triangles or tetrahedra, the tags are
            missing or belong to another mesh, a tag is unknown, a shape does not fit its facets, a
            projection fails, or cells or shapes overlap.

    Warns:
        AccuracyWarning: If the mesh is too coarse for its curvature, was refined without moving the
            new vertices to the boundary, or comes from :func:`split_regions` or
            :func:`symmetrize`.

    Example:
        The area of the unit disk is π, even on a coarse mesh.

        >>> msh = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5).mesh
        >>> boundary = pefem.TrueBoundary(msh, pefem.geometry.Circle((0, 0), 1))
        >>> area = pefem.integrate(1 * ufl.dx(msh), boundary)
        >>> print(f"{area:.8f}")
        3.14159265
    """

    def __init__(
        self,
        msh: Mesh,
        shape: Shape | Mapping[int, Shape | None],
        facet_tags: MeshTags | None = None,
    ) -> None:
        facets = tagged_facets(msh, facet_tags)[0]
        interior = Labelled()
        if isinstance(shape, Mapping):
            shapes, labelled = _by_tag(msh, shape, facet_tags)
            labels = tag_values(labelled, facets.indices, FLAT)
            interior = Labelled(labelled, given=True)
        else:
            shapes = {0: _as_shape(shape)}
            labels = np.zeros(len(facets), dtype=np.int64)
        eta = ProjectedMap(facets, Faces(shapes), labels)
        self._record = checked(eta, Markings(facet_tags, interior=interior), derived=False)
        if shapes:
            check_walls(eta)

    @classmethod
    def from_mesh(
        cls,
        msh: Mesh,
        facet_tags: MeshTags | None = None,
        *,
        shapes: Mapping[int, Shape | None] | None = None,
        sharp_angle: float = 40.0,
    ) -> "TrueBoundary":
        """Recover the true boundary from the vertices of the mesh. Collective.

        The boundary facets are split into faces at changes of tag and at sharp edges. Lines,
        circles, planes, spheres, cylinders and cones are recognised exactly, and other faces are
        fitted at high order. Coordinates may be rounded, as in single precision or in a text file.
        :meth:`report` lists the shapes that were found, with estimates of
        their errors. Interfaces are recovered in the same way when cell tags are passed to
        :func:`split_regions` or :func:`refine`.

        Args:
            msh: A mesh of straight triangles or tetrahedra whose boundary vertices lie on the true
                boundary.
            facet_tags: Facet tags that separate the faces. Required if ``shapes`` is given.
            shapes: A dict from facet tag to a shape that replaces the recovered one, or to ``None``
                to keep those facets flat. Tags of interior facets are allowed.
            sharp_angle: An angle in degrees, between 0 and 90. Neighbouring facets whose normals
                differ by more than this meet at a sharp edge.

        Returns:
            The recovered boundary.

        Raises:
            TypeError: If ``msh``, ``facet_tags`` or a shape has the wrong type.
            ValueError: If ``sharp_angle`` is out of range, the mesh is not made of straight
                triangles or tetrahedra, the tags are missing or belong to another mesh, a tag is
                unknown, a shape does not fit its facets, or cells overlap.

        Warns:
            AccuracyWarning: If some facets bend too irregularly to be fitted and so stay flat, and
                in the same cases as the constructor.

        Example:
            The two circles of an annulus are recognised, so its area is 3π.

            >>> msh = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5).mesh
            >>> boundary = pefem.TrueBoundary.from_mesh(msh)
            >>> area = pefem.integrate(1 * ufl.dx(msh), boundary)
            >>> print(f"{area / np.pi:.8f}")
            3.00000000
        """
        if not 0 < sharp_angle < 90:
            raise ValueError(f"sharp_angle must be between 0 and 90 degrees, not {sharp_angle}.")
        boundary = cls.__new__(cls)
        boundary._record = recovered_record(msh, facet_tags, shapes, sharp_angle)
        return boundary

    @property
    def mesh(self) -> Mesh:
        """The straight-sided mesh."""
        return self._record.mesh

    @property
    def outer_facets(self) -> Array:
        """The sorted indices of this rank's exterior facets, without the sides of cut interfaces.

        After :func:`split_regions`, use this in place of ``dolfinx.mesh.exterior_facet_indices``,
        which also returns the facets of the cut.
        """
        facets = self._record.facets
        return facets.indices[facets.side == 0]

    def report(self) -> Report:
        """Report how closely the mesh follows the true boundary. Collective.

        Returns:
            A :class:`Report` that gives, for each facet tag, the shape, the largest gap, and the
            largest angle between the normals of the mesh and of the true boundary.
        """
        record = self._record
        eta = record.eta.unmoved
        tags = record.markings.facet_tags
        if isinstance(eta, ProjectedMap):
            labels = eta.labels
            names = {label: _name(shape) for label, shape in eta.faces.shapes.items()}
        else:
            labels = eta.curved.astype(np.int64)
            names = {1: "curved mesh"}
        values = np.full_like(labels, -1) if tags is None else tag_values(tags, eta.facets.indices)
        return make_report(record, values, labels, names)


def unpack(boundary: TrueBoundary) -> BoundaryRecord:
    """Check a user's ``boundary`` argument, and return its record. Collective."""
    if not isinstance(boundary, TrueBoundary):
        raise TypeError(
            f"boundary must be a TrueBoundary, not a {type(boundary).__name__}. Use "
            "TrueBoundary(msh, shape), or the `.boundary` of what pefem_dolfinx.io returned."
        )
    boundary._record.check_unmoved()
    return boundary._record


def pack(record: BoundaryRecord) -> TrueBoundary:
    """Wrap a record in a :class:`TrueBoundary`."""
    boundary = TrueBoundary.__new__(TrueBoundary)
    boundary._record = record
    return boundary


def boundary_of(eta: BoundaryMap, markings: Markings) -> TrueBoundary:
    """Check how a map fits its mesh, and wrap it in a :class:`TrueBoundary`. Collective."""
    return pack(checked(eta, markings, derived=False))


def recovered_record(
    msh: Mesh,
    facet_tags: MeshTags | None,
    shapes: Mapping[int, Shape | None] | None = None,
    sharp_angle: float = 40.0,
    rounding: float = 0.0,
) -> BoundaryRecord:
    """Do the work of :meth:`TrueBoundary.from_mesh`. ``rounding`` is as in ``recover``."""
    facets, tags = tagged_facets(msh, facet_tags)
    if shapes:
        given, labelled = _by_tag(msh, shapes, facet_tags)
        labels = tag_values(labelled, facets.indices, FLAT)
    else:
        given = {}
        labelled = None
        labels = np.full_like(tags, FLAT)
    free = ~np.isin(tags, list(shapes or ()))
    faces, labels, errors = recover(
        facets, tags, free, given, labels, sharp_angle, rounding=rounding
    )
    eta = ProjectedMap(facets, faces, labels)
    interior = Recovered(sharp_angle, facet_tags, labelled)
    return checked(eta, Markings(facet_tags, errors=errors, interior=interior), derived=False)


def checked(eta: BoundaryMap, markings: Markings, *, derived: bool = True) -> BoundaryRecord:
    """Check a map against its mesh, and return the boundary's record. Collective.

    An invalid mesh or shape raises an error. A mesh that costs accuracy gives a warning.
    ``derived`` says that this package has made the mesh from one that was checked.
    """
    check_cells(eta.facets)
    samples = sample(eta)
    diagnosis = diagnose(eta, samples)
    if isinstance(eta, ProjectedMap):
        check_vertices(eta, samples, derived=derived)
        check_continuity(eta, samples)
    check_angles(eta.facets.mesh.comm, diagnosis)
    warn_if_coarse(eta, diagnosis)
    return BoundaryRecord(eta, diagnosis, markings)


def tagged_facets(msh: Mesh, facet_tags: MeshTags | None) -> tuple[Facets, Array]:
    """Check a mesh and its facet tags. Collective.

    Returns:
        The owned exterior facets, and the tag of each, which is -1 for an untagged facet.
    """
    check_mesh(msh)
    if is_cut(msh.topology):
        warn(
            "This mesh was cut by split_regions, and a new TrueBoundary treats its interfaces as "
            "open cracks. Use the boundary that split_regions returned. To change the shapes, "
            "give them to the boundary of the uncut mesh."
        )
    if is_inscribed(msh):
        warn(
            "This mesh comes from symmetrize, which moves vertices off concave faces. A new "
            "TrueBoundary may miss those faces, and does not use the symmetric form. Use the "
            "boundary that symmetrize returned. To change the shapes, give them to the boundary "
            "of the mesh from before symmetrize."
        )
    facets = Facets(msh)
    if facet_tags is None:
        return facets, np.full(len(facets), -1, dtype=np.int64)
    check_tags("facet_tags", facet_tags, msh, facets.tdim - 1)
    return facets, tag_values(facet_tags, facets.indices)


def _by_tag(
    msh: Mesh, given: Mapping[int, Shape | None], facet_tags: MeshTags | None
) -> tuple[dict[int, Shape], MeshTags]:
    """Number the user's shapes, and label the tagged facets with those numbers. Collective.

    Tags that share one shape object get the same label, and so form one face.

    Returns:
        The shapes by label, and mesh tags whose values are the labels.
    """
    if facet_tags is None:
        raise ValueError("Shapes given by tag need facet_tags. Pass the mesh's facet MeshTags.")
    tags = facet_tags.values
    known = sorted(distinct(msh.comm, tags) - {-1})
    shapes: dict[int, Shape] = {}
    labels = np.full(len(tags), FLAT, dtype=np.int32)
    for tag, shape in given.items():
        if tag not in known:
            raise ValueError(
                f"Unknown tag {tag!r}: no facet has it. Use one of {known}. The tag of a named "
                "physical group is data.physical_groups[name].tag."
            )
        if shape is not None:
            label = next((i for i, other in shapes.items() if other is shape), len(shapes))
            shapes[label] = _as_shape(shape)
            labels[tags == tag] = label
    chosen = np.isin(tags, list(given))
    return shapes, shared_tags(msh, facet_tags.dim, facet_tags.indices[chosen], labels[chosen])


def _as_shape(shape: object) -> Shape:
    if isinstance(shape, type) or not isinstance(shape, Shape):
        raise TypeError(
            f"{shape!r} is not a shape. Use one from pefem_dolfinx.geometry, such as "
            "Circle(center, radius) or LevelSet(phi), or an object with a method project(x)."
        )
    return shape


def _name(shape: Shape) -> str:
    """Return a shape's ``repr`` for the report, or its class name if it defines no ``repr``."""
    return type(shape).__name__ if type(shape).__repr__ is object.__repr__ else repr(shape)
