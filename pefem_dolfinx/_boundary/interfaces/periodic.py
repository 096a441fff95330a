"""The pairs of facets on two periodic faces, and the motion between the faces."""

from collections.abc import Sequence

import numpy as np

from ..._support import simplex
from ..._support.arrays import Array, place
from ..._support.fetch import named
from ..._support.motions import Motion, find_motion
from ..._support.parallel import collective, extent
from ..facets import Facets
from ..mapping.maps import BoundaryMap
from .pairing import Pairing

# Two vertices match within this part of the mesh's size, which admits coordinates that a file has
# rounded to six digits, and within _OF_A_FACET of the smallest facet.
_OF_THE_MESH = 1e-5
_OF_A_FACET = 1e-2
_TRUE_FACES = 1e-3  # the largest distance between two true faces, over the size of a facet

_REMEDY = (
    "Read the part with read_cad(..., periodic=), which meshes the faces alike, or use gmsh's own "
    "periodic meshing. To keep the faces of another mesh alike, use refine(..., periodic=). Give "
    "periodicbc one pair of opposite sides at a time, each with all its faces."
)


class PeriodicPairing(Pairing):
    """Pairs the facets of two faces that are meshed alike. The constructor is collective.

    Every rank holds the vertices of both faces while it matches them.

    Args:
        facets: The exterior facets.
        target: Marks the facets of one face. They get the sign +1.
        source: Marks the facets of the other face.
        unmoved: The same facets before the mesh was inscribed.
        known: The motions with which the faces were meshed alike, as 4 × 4 matrices. They are tried
            first, since a symmetric face may fit in several ways.

    Attributes:
        motion: The translation or rotation that takes the source to the target.

    Raises:
        ValueError: If there is no such motion.
    """

    def __init__(
        self,
        facets: Facets,
        target: Array,
        source: Array,
        unmoved: Facets,
        known: Sequence[Array] = (),
    ) -> None:
        comm = facets.mesh.comm
        signs = target.astype(np.int64) - source
        index = np.flatnonzero(signs)
        mine = (
            signs[index],
            named(comm.rank, np.arange(len(index))),
            np.moveaxis(unmoved.vertices[:, index], 0, -1),  # (sides, tdim, gdim)
            unmoved.n_h[:, index].T,
            unmoved.diameter[index],
        )
        sign, names, x, n, size = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
        tolerance = min(
            _OF_THE_MESH * extent(comm, facets.mesh.geometry.x), _OF_A_FACET * size.min()
        )
        with collective(comm):
            self.motion, twin, order = _matched(x, n, sign > 0, tolerance, known)
        here = np.searchsorted(names, mine[1])
        super().__init__(facets, signs, names[twin[here]])
        self.order = order[here]

    def to_source(self, x: Array) -> Array:
        """Map points ``(gdim, ...)`` on the target to the matching points on the source."""
        rotation, shift = self.motion
        return np.tensordot(rotation.T, x - shift.reshape(-1, *[1] * (x.ndim - 1)), axes=1)

    def check_true_faces(self, eta: BoundaryMap) -> None:
        """Raise ``ValueError`` unless the motion also maps the true faces. Collective."""
        facets = self.facets
        middle = simplex.quadrature(facets.tdim - 1, 1)[0]
        with collective(facets.mesh.comm):
            x = eta.at(self.index, middle)[0][..., 0]  # (gdim, sides)
        distance = np.linalg.norm(self.to_source(x).T - self.across(x.T), axis=1)
        excess = distance / facets.diameter[self.index] * (self.signs[self.index] > 0)
        with collective(facets.mesh.comm):
            if (excess > _TRUE_FACES).any():
                raise ValueError(
                    "The meshes of two periodic faces match, but their true faces or the edges of "
                    f"those differ by {distance[excess.argmax()]:.2g} near "
                    f"{place(x[:, excess.argmax()])}. Give both faces the same true shape."
                )


def _matched(
    x: Array, n: Array, is_target: Array, tolerance: float, known: Sequence[Array]
) -> tuple[Motion, Array, Array]:
    """Match facets, given their vertices ``(facets, tdim, gdim)`` and normals ``(facets, gdim)``.

    Returns:
        The motion, the position of each facet's twin, and the ``order`` of :class:`Pairing`.
    """
    from scipy.spatial import KDTree  # slow to import

    target = np.flatnonzero(is_target)
    source = np.flatnonzero(~is_target)
    if len(target) != len(source):
        raise ValueError(
            f"The periodic faces do not match: one has {len(target)} facets and the other "
            f"{len(source)}. {_REMEDY}"
        )
    tree = KDTree(x[target].mean(1))

    def images(motion: Motion) -> Array:
        return target[tree.query(motion(x[source].mean(1)))[1]]

    def distances(motion: Motion) -> Array:
        """Return those between the vertices of the twins, ``(pairs, source's, target's)``."""
        return np.linalg.norm(motion(x[source])[:, :, None] - x[images(motion), None], axis=-1)

    def maps_facets(motion: Motion) -> bool:
        are_opposite = ((n[source] @ motion.rotation.T) * n[images(motion)]).sum(1) < 0
        return bool(are_opposite.all() and (distances(motion).min(2) <= tolerance).all())

    start, end = (x[some].reshape(-1, x.shape[2]) for some in (source, target))
    gdim = x.shape[2]
    both_ways = [T for given in known for T in (given, np.linalg.inv(given))]
    guesses = [Motion(T[:gdim, :gdim], T[:gdim, 3]) for T in both_ways]
    if (motion := find_motion(start, end, tolerance, maps_facets, guesses)) is None:
        centres = [place(x[some].mean((0, 1))) for some in (target, source)]
        raise ValueError(
            f"The periodic faces around {centres[0]} and {centres[1]} do not match: no translation "
            f"or rotation puts the facets of one against those of the other. {_REMEDY}"
        )
    twin = np.empty(len(x), dtype=np.int64)
    twin[source] = images(motion)
    twin[twin[source]] = source
    order = np.empty(x.shape[:2], dtype=np.int64)
    between = distances(motion)
    order[source] = between.argmin(2)
    order[twin[source]] = between.argmin(1)
    return motion, twin, order
