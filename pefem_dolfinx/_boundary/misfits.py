"""Refuse shapes that do not belong to their facets."""

from mpi4py import MPI

import numpy as np

from .._support.arrays import Array, chunks, dot, longest_edge, norm, place
from .._support.parallel import collective, extent, total
from .._support.reporting import warn
from .diagnosis import Diagnosis, Samples, worst
from .maps import ProjectedMap

_SQUARE_ON = 88.0  # refuse from this angle between n and n_h, in degrees
_OFF = 1.0  # a vertex may be off its face by this many times h² × curvature
_BISECTIONS = 16


def check_angles(comm: MPI.Comm, diagnosis: Diagnosis) -> None:
    """Refuse a true boundary that stands square on a facet. Collective."""
    angle, where = worst(comm, diagnosis.angle, diagnosis.where)
    if angle > _SQUARE_ON:
        raise ValueError(
            f"The shape does not fit the facets near {place(where)}: its normal is "
            f"{angle:.0f}° from the facet's. Refine the mesh there, or, if the facet belongs to "
            "another face, give the shapes by tag."
        )


def check_vertices(eta: ProjectedMap, samples: Samples) -> None:
    """Refuse a shape that is further than O(h²) from the vertices. Collective.

    If the cause is rather a refinement that left the new vertices on the old facets, warn.
    """
    facets, comm = eta.facets, eta.facets.mesh.comm
    h, size = facets.diameter, extent(comm, facets.vertices.reshape(facets.tdim, -1).T)
    distances = norm(samples.eta - samples.xi)[:, : facets.tdim]  # (facets, vertices)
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
                raise ValueError(
                    f"The shape does not fit the facets: {eta.faces.shapes[eta.labels[i]]!r} is "
                    f"{off[i]:.3g} away from the facet at {place(point)}, whose size is "
                    f"{h[i]:.3g}. Check its centre and radius, that mesh and shape have the same "
                    "units (millimetres against metres), and that flat parts have another tag."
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
        suspects = np.flatnonzero(eta.curved & (defect.max(1) > 2e-3 * h))
        for part in chunks(len(suspects), 4096):
            index = suspects[part]
            ends = np.stack([xi[:, index, 0], xi[:, index, defect[index].argmax(1)]], axis=2)
            ends, left = _bisect(eta, index, ends)
            jumps = np.flatnonzero(left > 1e-3 * h[index])
            if len(jumps):
                raise ValueError(
                    f"The projection lands across a thin wall near {place(ends[:, jumps[0], 0])}: "
                    "points of one facet go to different sides of it. Give each side its own "
                    "shape, by tag, or use cells small enough that the gap is under half the wall."
                )


def _bisect(eta: ProjectedMap, index: Array, ends: Array) -> tuple[Array, Array]:
    """Halve a segment ``(gdim, facets, 2)`` on each facet, always keeping the worse half.

    Returns:
        The last segments, and their defects.
    """
    for _ in range(_BISECTIONS):
        xi = np.stack([ends[..., 0], ends.mean(2), ends[..., 1]], axis=2)
        y, n = eta.sheets.project(index, xi)
        defects = _defect(y[..., :2], n[..., :2], y[..., 1:], n[..., 1:])  # (facets, halves)
        first_is_worse = defects[:, 0] > defects[:, 1]
        ends = np.where(first_is_worse[:, None], xi[..., :2], xi[..., 1:])
    return ends, defects.max(1)


def _defect(p: Array, n_p: Array, q: Array, n_q: Array) -> Array:
    """The part of the chord from ``p`` to ``q`` that is along the mean of their normals."""
    return np.abs(dot(p - q, n_p + n_q)) / 2
