"""Raise errors for shapes that do not fit their facets."""

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array, chunks, dot, longest_edge, norm, place
from ..._support.parallel import collective, extent, total
from ..._support.reporting import warn
from ..mapping.faces import Misfit
from ..mapping.maps import ProjectedMap
from .diagnosis import Diagnosis, Samples, worst

_MAX_ANGLE = 88.0  # a larger angle between n and n_h, in degrees, is an error
_MAX_OFFSET = 1.0  # a vertex may be off its face by this many times h² × curvature
_HELD_BACK = 1e-5  # or, where refine has held it back, by this share of the part
_JUMP = 1e-3  # the smallest jump of η that counts, as a fraction of the facet's size
_BISECTIONS = 16


def check_angles(comm: MPI.Comm, diagnosis: Diagnosis) -> None:
    """Raise an error if the true boundary is nearly perpendicular to a facet. Collective."""
    angle, where = worst(comm, diagnosis.angle, diagnosis.where)
    if angle > _MAX_ANGLE:
        raise Misfit(
            f"The shape does not fit the facets near {place(where)}: its normal is "
            f"{angle:.0f}° from the facet's. Refine the mesh there, or, if the facet belongs to "
            "another face, give the shapes by tag.",
            np.flatnonzero(diagnosis.angle > _MAX_ANGLE),
            where,
            "a facet is nearly perpendicular to it",
        )


def check_vertices(eta: ProjectedMap, samples: Samples, *, derived: bool = True) -> None:
    """Raise an error if a shape is further than O(h²) from the vertices of its facets. Collective.

    Only warn if the likely cause is a refinement that left the new vertices on the old facets.
    A mesh that is ``derived`` from a checked one may have vertices that ``refine`` has held back.
    """
    facets = eta.facets
    comm = eta.facets.mesh.comm
    h = facets.diameter
    size = extent(comm, facets.vertices.reshape(facets.tdim, -1).T)
    distances = norm(samples.eta - samples.xi)[:, : facets.tdim]  # (facets, vertices)
    distances = np.maximum(distances - eta.faces.tolerance(eta.labels)[:, None], 0)
    off = distances.max(1)
    turn = longest_edge(samples.n[:, :, : facets.tdim])  # how far n turns over each facet
    # This is h² × curvature, with a curvature of at least 2 / size.
    bend = h * np.maximum(turn, 2 * h / size)
    # The distance from the shape, divided by the distance that is allowed.
    allowed = np.clip(_MAX_OFFSET * bend, 1e-3 * h, 0.3 * h)
    if derived:
        allowed = np.maximum(allowed, _HELD_BACK * size)
    ratio = eta.curved * off / allowed
    excess, point = worst(comm, ratio, facets.vertices.mean(2))

    # Splitting a facet without snapping leaves several coplanar facets. Their new vertices are off
    # the shape, while the vertices of the original facet are still on it.
    off_shape = eta.curved & (off > 0.2 * h * turn) & (off > 1e-4 * h)
    num_off_shape = total(comm, off_shape)
    num_planes = total(comm, _count_planes(eta, off_shape, size))
    num_touching = total(comm, eta.curved & (distances.min(1) < 1e-3 * bend))
    unsnapped = (
        num_touching > facets.tdim and num_off_shape > 0 and num_planes <= 0.75 * num_off_shape
    )
    if unsnapped and excess > 1:
        # A flat face that was given a curved shape looks the same. But it is far from the shape, or
        # has at most half of the curved facets.
        num_far = total(comm, off_shape & (off * turn > 0.45 * h))
        unsnapped = num_far == 0 and num_off_shape > 0.5 * total(comm, eta.curved)

    if unsnapped:
        at_an_interface = total(comm, off_shape & (facets.side != 0)) > 0
        warn(
            f"The mesh was refined without snapping: near {place(point)} new vertices lie on the "
            "old facets, not on the true boundary, which costs accuracy and stability. "
            "Refine with pefem_dolfinx.refine"
            + (", and do so after split_regions." if at_an_interface else ".")
        )
    elif excess > 1:
        with collective(comm):
            if ratio.max(initial=0) == excess:
                i = ratio.argmax()
                raise Misfit(
                    f"The shape does not fit the facets: {eta.faces.shapes[eta.labels[i]]!r} is "
                    f"{off[i]:.3g} away from the facet at {place(point)}, whose size is "
                    f"{h[i]:.3g}. Check its centre and radius, that mesh and shape have the same "
                    "units (millimetres against metres), and that flat parts have another tag.",
                    np.flatnonzero(ratio > 1),
                    point,
                    "its edges do not lie on it",
                )


def _count_planes(eta: ProjectedMap, marked: Array, size: float) -> int:
    """Count the distinct planes in which this rank's marked facets lie."""
    facets = eta.facets
    offset = dot(facets.n_h, facets.vertices[..., 0]) / size
    planes = np.vstack([facets.n_h, offset])[:, marked]  # (gdim + 1, facets)
    return np.unique(np.round(planes, 7) + 0.0, axis=1).shape[1]  # the sum turns −0 into 0


def check_continuity(eta: ProjectedMap, samples: Samples) -> None:
    """Raise an error if points of one facet are projected onto two sheets of a shape. Collective.

    The chord between two points of one smooth sheet is nearly perpendicular to their mean normal.
    Where it is not, bisection either makes that defect vanish or isolates a jump.
    """
    xi, points, n = samples
    h = eta.facets.diameter
    with collective(eta.facets.mesh.comm):
        defect = _defect(points[..., :1], n[..., :1], points, n)  # from the first vertex
        suspects = np.flatnonzero(eta.curved & (defect.max(1) > 2 * _JUMP * h))
        places = np.empty((len(xi), len(suspects)))
        remaining = np.empty(len(suspects))
        for part in chunks(len(suspects), 4096):
            index = suspects[part]
            ends = np.stack([xi[:, index, 0], xi[:, index, defect[index].argmax(1)]], axis=2)
            places[:, part], remaining[part] = _bisect(eta, index, ends, _JUMP * h[index])
        jumps = np.flatnonzero(remaining > _JUMP * h[suspects])
        if len(jumps):
            raise Misfit(
                f"The projection lands across a thin wall near {place(places[:, jumps[0]])}: "
                "points of one facet go to different sides of it. Give each side its own "
                "shape, by tag, or use cells small enough that the gap is under half the wall.",
                suspects[jumps],
                places[:, jumps[0]],
                "it bends too sharply for its facets",
            )


def _bisect(eta: ProjectedMap, index: Array, ends: Array, small: Array) -> tuple[Array, Array]:
    """Bisect a segment on each facet repeatedly, keeping the half with the larger defect.

    ``ends`` has shape ``(gdim, facets, 2)``. Bisection stops once the defect is at most ``small``.

    Returns:
        A point of each final segment, and the defect of that segment.
    """
    remaining = np.empty(len(index))
    active = np.arange(len(index))
    for _ in range(_BISECTIONS):
        a = ends[:, active, 0]
        b = ends[:, active, 1]
        xi = np.stack([a, (a + b) / 2, b], axis=2)
        y, n = eta.sheets.project(index[active], xi)
        defects = _defect(y[..., :2], n[..., :2], y[..., 1:], n[..., 1:])  # (facets, halves)
        first_is_worse = defects[:, 0] > defects[:, 1]
        ends[:, active] = np.where(first_is_worse[:, None], xi[..., :2], xi[..., 1:])
        remaining[active] = defects.max(1)
        active = active[remaining[active] > small[active]]
        if not len(active):
            break
    return ends[..., 0], remaining


def _defect(p: Array, n_p: Array, q: Array, n_q: Array) -> Array:
    """Return the size of the chord from ``p`` to ``q`` along the mean of their normals."""
    return np.abs(dot(p - q, n_p + n_q)) / 2
