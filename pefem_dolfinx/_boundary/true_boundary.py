"""The public description of where the true boundary is."""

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
from .interfaces.split_meshes import is_cut
from .mapping.faces import FLAT, Faces
from .mapping.maps import BoundaryMap, ProjectedMap
from .record import BoundaryRecord, Markings
from .recovery.recovered import Recovered
from .recovery.recovery import recover


class TrueBoundary:
    """Where the true boundary of a straight-sided mesh is. Collective.

    The mesh must not be moved afterwards.

    Args:
        msh: A mesh of straight triangles or tetrahedra.
        shape: One shape for all exterior facets, or a dict from facet tag to shape. Facets with
            no entry, or with ``None``, are flat. Tags of interior facets count once the mesh is
            cut by :func:`split_regions`.
        facet_tags: The tags that the dict refers to.

    Raises:
        ValueError: If a shape does not fit its facets, its projection fails, or cells or shapes
            overlap.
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
        self._record = checked(eta, Markings(facet_tags, interior=interior))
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

        The boundary is split at tags and sharp edges. Lines, circles, planes, spheres,
        cylinders and cones are recognised exactly, and the rest is fitted at high order.
        :meth:`report` tells what was found, with an estimate of its error. Interfaces are
        recovered in the same way, when :func:`split_regions` or :func:`refine` gets cell tags.

        Args:
            msh: A mesh whose boundary vertices lie on the true boundary.
            facet_tags: Tags that separate the faces.
            shapes: Overrides by tag: a shape, or ``None`` to keep those facets flat. The tags may
                be those of interior facets.
            sharp_angle: Facets whose normals differ by more degrees than this meet at an edge.
        """
        if not 0 < sharp_angle < 90:
            raise ValueError(f"sharp_angle must be between 0 and 90 degrees, not {sharp_angle}.")
        facets, tags = tagged_facets(msh, facet_tags)
        if shapes:
            given, labelled = _by_tag(msh, shapes, facet_tags)
            labels = tag_values(labelled, facets.indices, FLAT)
        else:
            given = {}
            labelled = None
            labels = np.full_like(tags, FLAT)
        free = ~np.isin(tags, list(shapes or ()))
        faces, labels, errors = recover(facets, tags, free, given, labels, sharp_angle)
        eta = ProjectedMap(facets, faces, labels)
        boundary = cls.__new__(cls)
        interior = Recovered(sharp_angle, facet_tags, labelled)
        boundary._record = checked(eta, Markings(facet_tags, errors=errors, interior=interior))
        return boundary

    @property
    def mesh(self) -> Mesh:
        """The straight-sided mesh."""
        return self._record.mesh

    @property
    def outer_facets(self) -> Array:
        """This rank's exterior facets that are no side of an interface, sorted.

        After :func:`split_regions` they take the place of ``dolfinx.mesh.exterior_facet_indices``.
        """
        facets = self._record.facets
        return facets.indices[facets.side == 0]

    def report(self) -> Report:
        """The gap and the angle between mesh and true boundary, by facet tag. Collective."""
        record = self._record
        eta = record.eta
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
    """What a user's ``boundary`` argument holds, after checking it. Collective."""
    if not isinstance(boundary, TrueBoundary):
        raise TypeError(
            f"boundary must be a TrueBoundary, not a {type(boundary).__name__}. Use "
            "TrueBoundary(msh, shape), or the `.boundary` of what pefem_dolfinx.io returned."
        )
    boundary._record.check_unmoved()
    return boundary._record


def pack(record: BoundaryRecord) -> TrueBoundary:
    """The boundary that holds a record."""
    boundary = TrueBoundary.__new__(TrueBoundary)
    boundary._record = record
    return boundary


def boundary_of(eta: BoundaryMap, markings: Markings) -> TrueBoundary:
    """The boundary of a map, after checking how it fits. Collective."""
    return pack(checked(eta, markings))


def checked(eta: BoundaryMap, markings: Markings) -> BoundaryRecord:
    """Raise if the mesh or a shape is wrong, and warn if the mesh is poor. Collective."""
    check_cells(eta.facets)
    samples = sample(eta)
    diagnosis = diagnose(eta, samples)
    if isinstance(eta, ProjectedMap):
        check_vertices(eta, samples)
        check_continuity(eta, samples)
    check_angles(eta.facets.mesh.comm, diagnosis)
    warn_if_coarse(eta, diagnosis)
    return BoundaryRecord(eta, diagnosis, markings)


def tagged_facets(msh: Mesh, facet_tags: MeshTags | None) -> tuple[Facets, Array]:
    """Check a mesh and its tags, and give its exterior facets with the tag of each, or -1."""
    check_mesh(msh)
    if is_cut(msh.topology):
        warn(
            "This mesh was cut by split_regions, and a new boundary takes its interfaces for open "
            "cracks. Use the boundary that split_regions returned, and give it the shapes "
            "before the cut."
        )
    facets = Facets(msh)
    if facet_tags is None:
        return facets, np.full(len(facets), -1, dtype=np.int64)
    check_tags("facet_tags", facet_tags, msh, facets.tdim - 1)
    return facets, tag_values(facet_tags, facets.indices)


def _by_tag(
    msh: Mesh, given: Mapping[int, Shape | None], facet_tags: MeshTags | None
) -> tuple[dict[int, Shape], MeshTags]:
    """Label the facets by shape. Tags that share a shape make up one face. Collective."""
    if facet_tags is None:
        raise ValueError("Shapes given by tag need facet_tags. Pass the mesh's facet MeshTags.")
    tags = facet_tags.values
    known = sorted(distinct(msh.comm, tags) - {-1})
    shapes: dict[int, Shape] = {}
    labels = np.full(len(tags), FLAT, dtype=np.int32)
    for tag, shape in given.items():
        if tag not in known:
            raise ValueError(
                f"Unknown tag {tag!r}: no facet has it. Use one of {known}; for a named "
                "group, physical_groups[name].tag gives the number."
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
    return type(shape).__name__ if type(shape).__repr__ is object.__repr__ else repr(shape)
