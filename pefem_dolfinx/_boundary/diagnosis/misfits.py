"""Refuse shapes that do not belong to their facets."""

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array, chunks, dot, longest_edge, norm, place
from ..._support.parallel import collective, extent, total
from ..._support.reporting import warn
from ..mapping.faces import Misfit
from ..mapping.maps import ProjectedMap
from .diagnosis import Diagnosis, Samples, worst

_SQUARE_ON = 88.0  # refuse from this angle between n and n_h, in degrees
_OFF = 1.0  # a vertex may be off its face by this many times h² × curvature
_JUMP = 1e-3  # the least that counts as one, as a share of the facet's size
_BISECTIONS = 16


def check_angles(comm: MPI.Comm, diagnosis: Diagnosis) -> None:
    """Refuse a true boundary that stands square on a facet. Collective."""
    angle, where = worst(comm, diagnosis.angle, diagnosis.where)
    if angle > _SQUARE_ON:
        raise Misfit(
            f"The shape does not fit the facets near {place(where)}: its normal is "
            f"{angle:.0f}° from the facet's. Refine the mesh there, or, if the facet belongs to "
            "another face, give the shapes by tag.",
            np.flatnonzero(diagnosis.angle > _SQUARE_ON),
            where,
            "a facet stands square on it",
        )


def check_vertices(eta: ProjectedMap, samples: Samples) -> None:
    """Refuse a shape that is further than O(h²) from the vertices. Collective.

    If the cause is rather a refinement that left the new vertices on the old facets, warn.
    """
    facets = eta.facets
    comm = eta.facets.mesh.comm
    h = facets.diameter
    size = extent(comm, facets.vertices.reshape(facets.tdim, -1).T)
    distances = norm(samples.eta - samples.xi)[:, : facets.tdim]  # (facets, vertices)
    distances = np.maximum(distances - eta.faces.tolerance(eta.labels)[:, None], 0)
    off = distances.max(1)
    turn = longest_edge(samples.n[:, :, : facets.tdim])  # how far n turns over each facet
    bend = h * np.maximum(turn, 2 * h / size)  # h² × curvature, and no less than the part's own
    ratio = eta.curved * off / np.clip(_OFF * bend, 1e-3 * h, 0.3 * h)  # over what is allowed
    excess, point = worst(comm, ratio, facets.vertices.mean(2))

    # A facet that was split without snapping leaves several in one plane, off the shape, while
    # its own vertices are still on it.
    loose = eta.curved & (off > 0.2 * h * turn) & (off > 1e-4 * h)
    num_loose = total(comm, loose)
    num_planes = total(comm, _count_planes(eta, loose, size))
    num_touching = total(comm, eta.curved & (distances.min(1) < 1e-3 * bend))
    unsnapped = num_touching > facets.tdim and num_loose > 0 and num_planes <= 0.75 * num_loose
    if unsnapped and excess > 1:  # a flat face looks the same, but is one part, or far off
        num_far = total(comm, loose & (off * turn > 0.45 * h))
        unsnapped = num_far == 0 and num_loose > 0.5 * total(comm, eta.curved)

    if unsnapped:
        at_an_interface = total(comm, loose & (facets.side != 0)) > 0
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
    """In how many distinct planes the marked facets of this rank lie."""
    facets = eta.facets
    offset = dot(facets.n_h, facets.vertices[..., 0]) / size
    planes = np.vstack([facets.n_h, offset])[:, marked]  # (gdim + 1, facets)
    return np.unique(np.round(planes, 7) + 0.0, axis=1).shape[1]  # the sum turns −0 into 0


def check_continuity(eta: ProjectedMap, samples: Samples) -> None:
    """Refuse a facet whose points land on two sheets of a shape. Collective.

    Between two points of one smooth sheet the chord is nearly square to the mean normal. Where it
    is not, bisection either closes the difference or corners a jump.
    """
    xi, points, n = samples
    h = eta.facets.diameter
    with collective(eta.facets.mesh.comm):
        defect = _defect(points[..., :1], n[..., :1], points, n)  # from the first vertex
        suspects = np.flatnonzero(eta.curved & (defect.max(1) > 2 * _JUMP * h))
        places = np.empty((len(xi), len(suspects)))
        left = np.empty(len(suspects))
        for part in chunks(len(suspects), 4096):
            index = suspects[part]
            ends = np.stack([xi[:, index, 0], xi[:, index, defect[index].argmax(1)]], axis=2)
            places[:, part], left[part] = _bisect(eta, index, ends, _JUMP * h[index])
        jumps = np.flatnonzero(left > _JUMP * h[suspects])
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
    """Halve a segment ``(gdim, facets, 2)`` on each facet, always keeping the worse half.

    Returns:
        A point of each last segment, and its defect. Halving ends once that is ``small``.
    """
    left = np.empty(len(index))
    active = np.arange(len(index))
    for _ in range(_BISECTIONS):
        a = ends[:, active, 0]
        b = ends[:, active, 1]
        xi = np.stack([a, (a + b) / 2, b], axis=2)
        y, n = eta.sheets.project(index[active], xi)
        defects = _defect(y[..., :2], n[..., :2], y[..., 1:], n[..., 1:])  # (facets, halves)
        first_is_worse = defects[:, 0] > defects[:, 1]
        ends[:, active] = np.where(first_is_worse[:, None], xi[..., :2], xi[..., 1:])
        left[active] = defects.max(1)
        active = active[left[active] > small[active]]
        if not len(active):
            break
    return ends[..., 0], left


def _defect(p: Array, n_p: Array, q: Array, n_q: Array) -> Array:
    """The part of the chord from ``p`` to ``q`` that is along the mean of their normals."""
    return np.abs(dot(p - q, n_p + n_q)) / 2
