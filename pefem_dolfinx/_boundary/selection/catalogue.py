"""The catalogue of a mesh's faces, which is computed once and shared by all ranks."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from ..._support import simplex
from ..._support.arrays import Array, chunks, edge_vectors, norm, padded
from ..._support.closest import closest_on_simplex
from ..._support.parallel import collective
from ..facets import check_tags, shared_tag_values
from ..mapping.maps import BoundaryMap, ProjectedMap
from ..record import BoundaryRecord
from .grouping import Skin, face_numbers, neighbours
from .traits import Traits, describe

_PARTS = {1: 6, 2: 3}  # by facet dimension, the subdivisions of an edge for the sample points
_FINE = 8  # the subdivisions of an edge in the search for the nearest point

_known: WeakKeyDictionary[BoundaryRecord, "Catalogue"] = WeakKeyDictionary()


class Domains(list[tuple[int, Array]]):
    """The ``subdomain_data`` of all selections on a mesh.

    They share one object, because DOLFINx allows only one for all ``ds`` terms of a form.
    """

    def ufl_id(self) -> int:
        """Return the id by which UFL distinguishes subdomain data."""
        return id(self)


class Catalogue:
    """The faces of the outer boundary. The constructor is collective.

    Attributes:
        eta: The boundary's map. For an inscribed mesh, it is the map from before the move.
        facet_tags: The facet tags that the faces were found with.
        outer: The positions of this rank's outer facets in ``eta.facets``.
        faces: The face of each outer facet.
        traits: The properties of all faces, which are the same on all ranks.
        rough: Whether the true boundary only approximates the part, as a curved mesh or a recovered
            boundary does.
        domains: The facets of the selections that have been turned into measures.
    """

    def __init__(self, record: BoundaryRecord, facet_tags: MeshTags | None) -> None:
        eta = record.eta.unmoved
        facets = eta.facets
        self.eta: BoundaryMap = eta
        self.facet_tags = facet_tags
        self._own_tags = facet_tags is record.markings.facet_tags
        self._comm = facets.mesh.comm
        self.domains = Domains()
        self.outer = np.flatnonzero(facets.side == 0)
        self.rough = not isinstance(eta, ProjectedMap) or eta.faces.recovered
        s = simplex.subdivision(facets.tdim - 1, _PARTS[facets.tdim - 1])[0]
        tags = shared_tag_values(facets.mesh, facet_tags, facets.indices[self.outer])
        with collective(self._comm):
            self._x, n = eta.at(self.outer, s)  # (gdim, facets, points)
        self._gaps = norm(self._x - facets.xi(self.outer, s)).max(1)
        of_facets = (a[self.outer] for a in (eta.labels, eta.curved, facets.jacobian))
        at_points = (a.swapaxes(1, 2) for a in (facets.vertices[:, self.outer], self._x, n))
        skins = self._comm.gather(Skin(tags, *of_facets, *at_points))
        with collective(self._comm):
            faces, traits = self._surveyed(skins, s) if skins else (None, None)
        self.faces: Array = self._comm.scatter(faces)
        self.traits: Traits = self._comm.bcast(traits)

    def _surveyed(self, skins: list[Skin], s: Array) -> tuple[list[Array], Traits]:
        """Group the gathered facets into faces. Return each rank's faces, and their traits."""
        skin = Skin(*(np.concatenate(parts, axis=-1) for parts in zip(*skins, strict=True)))
        pairs = neighbours(skin)
        labelled = isinstance(self.eta, ProjectedMap)
        # A FLAT facet within a tag can belong to a real plane if the boundary was recovered, or if
        # the shapes were given by other tags. It must then not join a curved face.
        flat_strays = self._own_tags and not self.rough
        faces = face_numbers(skin, pairs, labelled=labelled, flat_strays=flat_strays)
        inner = simplex.barycentric(s).max(1) < 0.99
        ends = np.cumsum([len(part.tags) for part in skins])
        return np.split(faces, ends[:-1]), describe(skin, faces, pairs, inner, rough=self.rough)

    def share_marked(self, marker: Callable[[Array], Array]) -> Array:
        """Return the fraction of each face's points that a user's function marks. Collective."""
        counts = np.zeros((2, len(self.traits.tags)))
        with collective(self._comm):
            x = padded(self._x)
            marked = np.asarray(marker(x)) if x.size else np.zeros(0, dtype=bool)
            if marked.dtype != bool or marked.shape != x.shape[1:]:
                raise ValueError(
                    f"where= must return one boolean for each point, not {marked.dtype} of shape "
                    f"{marked.shape}. It gets points of shape (3, n), as in `lambda x: x[0] > 0`."
                )
            counts[0] = np.bincount(self.faces, minlength=counts.shape[1]) * self._x.shape[2]
            np.add.at(counts[1], self.faces, marked.reshape(self._x.shape[1:]).sum(1))
        self._comm.Allreduce(MPI.IN_PLACE, counts)
        return counts[1] / counts[0]

    def distances(self, point: Array, among: Array) -> tuple[Array, Array]:
        """Return each face's distance from a point, and an estimate of its error. Collective.

        Only the faces that may be nearest are measured on the true boundary.

        Args:
            point: The point, ``(gdim,)``.
            among: A mask of the faces to measure. The others get an infinite distance.
        """
        facets = self.eta.facets
        rows = np.flatnonzero(among[self.faces])
        index = self.outer[rows]
        margin = 1.5 * self._gaps[rows]
        distance = _distance(point, facets.vertices[:, index])
        bound = self._comm.allreduce((distance + margin).min(initial=np.inf), MPI.MIN)
        close = np.flatnonzero(distance - margin <= bound)
        s, pieces = simplex.subdivision(facets.tdim - 1, _FINE)
        with collective(self._comm):
            for part in chunks(len(close), 2048):
                x = self.eta.at(index[close[part]], s)[0][:, :, pieces]
                distance[close[part]] = _distance(point, x).min(1)
        found = np.full((2, len(among)), [[np.inf], [0.0]])  # the errors are negated
        np.minimum.at(found[0], self.faces[rows], distance)
        np.minimum.at(found[1], self.faces[rows[close]], -margin[close] / _FINE**2)
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MIN)
        return found[0], -found[1]


def catalogue_of(record: BoundaryRecord, facet_tags: MeshTags | None) -> Catalogue:
    """Return the cached catalogue of a boundary with these tags, or create it. Collective."""
    if record not in _known or _known[record].facet_tags is not facet_tags:
        if facet_tags is not None:
            check_tags("facet_tags", facet_tags, record.mesh, record.facets.tdim - 1)
        _known[record] = Catalogue(record, facet_tags)
    return _known[record]


def _distance(point: Array, corners: Array) -> Array:
    """Return the distance from a point to each of the straight simplices ``(gdim, ..., tdim)``."""
    listed = corners.reshape(len(point), -1, len(point))
    distance = closest_on_simplex(edge_vectors(listed), point[:, None] - listed[..., 0])[1]
    return distance.reshape(corners.shape[1:-1])
