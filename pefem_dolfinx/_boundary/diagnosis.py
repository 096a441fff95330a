"""Measure how the facets sit against the true boundary, and refuse what cannot work."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._support.arrays import Array, adjugate, chunks, dot, norm, place, unit
from .._support.parallel import accumulate, anywhere, collective, extent, total
from .._support.reporting import warn
from .facets import Facets
from .maps import BoundaryMap, ProjectedMap

# docs/geometry.md gives the experiment behind the limits of a coarse mesh.
COARSE_GAP = 2.0  # warn from this gap, in cell heights,
THIN_GAP = 0.4  # or from this one if a twentieth of the curved facets have it across a thin wall,
COMMON_ANGLE = 50.0  # or if as many have this angle between n and n_h, in degrees
_TOO_THIN = 0.8  # if such a wall reaches this gap, the remedies for time steps cost all accuracy
_SMALL_GAP = 0.05  # below it, nothing depends on whether a wall is thin
_SQUARE_ON = 88.0  # refuse from this angle
_OFF = 1.0  # a vertex may be off its face by this many times h² × curvature
_INSIDE = {1: [[0.25], [0.5], [0.75]], 2: [[0.5, 0], [0, 0.5], [0.5, 0.5], [1 / 3, 1 / 3]]}


class Diagnosis(NamedTuple):
    """The worst values on each owned facet.

    Attributes:
        gap: The distance from the facet's plane to the true boundary, in heights of its cell.
        angle: The angle between n and n_h, in degrees.
        where: The point of the true boundary with the largest gap, ``(gdim, n)``.
        depth: The gap where the boundary cuts into the cell, or zero.
        slide: How far η is from ξ along the facet, in the facet's barycentric coordinates.
        thin: Whether the facet's cell spans a wall.
        largest: The largest gap on any rank, and its place.
        too_thin: Whether many such cells have so large a gap that natural conditions do better
            without the remedies for time stepping.
    """

    gap: Array
    angle: Array
    where: Array
    depth: Array
    slide: Array
    thin: Array
    largest: tuple[float, Array]
    too_thin: bool

    @property
    def reach(self) -> Array:
        """How far a cell's polynomial is taken. It bears more outside the cell than inside."""
        return np.max([self.depth, self.gap / 2.5, self.slide / 2], axis=0)


def diagnose(eta: BoundaryMap) -> Diagnosis:
    """Measure the fit, raise if the shape is wrong, and warn if the mesh is poor. Collective."""
    facets, comm = eta.facets, eta.facets.mesh.comm
    fdim, everywhere = facets.tdim - 1, np.arange(len(facets))
    s = np.vstack([np.zeros(fdim), np.eye(fdim), _INSIDE[fdim]])  # the vertices come first
    with collective(comm):
        points, n = eta.at(everywhere, s)
    xi = facets.xi(everywhere, s)
    outward = dot(points - xi, facets.n_h[..., None]) / facets.height[:, None]
    gaps, where = np.abs(outward).max(1), points[:, everywhere, np.abs(outward).argmax(1)]
    # In 3D the vertices are left out, since one may be the tip of a cone.
    cosine = dot(n, facets.n_h[..., None])[:, 3 * (fdim - 1) :].min(1)
    common, thin = total(comm, eta.curved) / 20, np.zeros(len(facets), dtype=bool)
    if anywhere(comm, gaps > _SMALL_GAP):
        thin = _spans_a_wall(facets)
    fit = Diagnosis(
        gaps,
        np.degrees(np.arccos(np.clip(cosine, -1, 1))),
        where,
        (-outward).max(1, initial=0.0),
        _slide(facets, points - xi),
        thin,
        worst(comm, gaps, where),
        total(comm, thin & (gaps > THIN_GAP)) > common
        and anywhere(comm, thin & (gaps > _TOO_THIN)),
    )
    if isinstance(eta, ProjectedMap):
        _check_vertices(eta, norm(points - xi)[:, : fdim + 1], n)
        with collective(comm):
            _check_continuity(eta, xi, points, n)
    angle, angle_place = worst(comm, fit.angle, fit.where)
    if angle > _SQUARE_ON:
        raise ValueError(
            f"The shape does not fit the facets near {place(angle_place)}: its normal is "
            f"{angle:.0f}° from the facet's. Refine the mesh there, or, if the facet belongs to "
            "another face, give the shapes by tag."
        )
    _warn_if_coarse(comm, fit, common)
    return fit


def _warn_if_coarse(comm: MPI.Comm, fit: Diagnosis, common: float) -> None:
    """``common`` facets make a finding more than a local one."""
    gap, where = fit.largest
    if total(comm, fit.thin & (fit.gap > THIN_GAP)) > common:
        gap, where = worst(comm, fit.gap * fit.thin, fit.where)
        what = f"{place(where)} the true boundary is {gap:.2g} cell heights from a thin wall's mesh"
    elif gap > COARSE_GAP:
        what = f"{place(where)} the true boundary is {gap:.2g} cell heights from the mesh"
    elif total(comm, fit.angle > COMMON_ANGLE) > common:
        angle, where = worst(comm, fit.angle, fit.where)
        what = f"{place(where)} the normals differ by {angle:.0f}°"
    else:
        return
    warn(
        f"The mesh is too coarse for its curvature: near {what}. Use smaller cells there; "
        "boundary.report() shows where."
    )


def _spans_a_wall(facets: Facets) -> Array:
    """Whether the far vertex of each facet's cell is on a boundary that faces away. Collective."""
    geometry = facets.mesh.geometry
    apex = geometry.dofmaps[0][facets.cells, facets.local]
    sums = [accumulate(geometry.index_map(), facets.nodes, n[:, None]) for n in facets.n_h]
    return dot(unit(np.array([n[apex] for n in sums])), facets.n_h) < -0.3


def _slide(facets: Facets, d: Array) -> Array:
    """:attr:`Diagnosis.slide`, from η − ξ of shape ``(gdim, facets, points)``."""
    dual = adjugate(np.array([*facets.edges, facets.n_h]))
    along = np.einsum("rxf,xfp->rfp", dual[:-1] / dot(dual[-1], facets.n_h), d)
    return np.maximum(np.abs(along).max(0), np.abs(along.sum(0))).max(1)


def worst(comm: MPI.Comm, values: Array, where: Array) -> tuple[float, Array]:
    """The largest value on any rank, and its place."""
    mine = (values.max(), tuple(where[:, values.argmax()])) if len(values) else (0.0, ())
    value, point = max(comm.allgather(mine))
    return float(value), np.array(point)


def _check_vertices(eta: ProjectedMap, distances: Array, n: Array) -> None:
    """Vertices may be O(h²) off the shape. Further off, the shape or the refinement is wrong."""
    facets, comm = eta.facets, eta.facets.mesh.comm
    h, off = facets.diameter, distances.max(1)
    turn = norm(n[:, :, : facets.tdim] - np.roll(n[:, :, : facets.tdim], 1, axis=2)).max(1)
    size = extent(comm, facets.vertices.reshape(facets.tdim, -1).T)
    bend = h * np.maximum(turn, 2 * h / size)  # h² × curvature, and no less than the part's own
    # A facet that was split without snapping leaves several in one plane, off the shape.
    loose = eta.curved & (off > 0.2 * h * turn) & (off > 1e-4 * h)
    offset = dot(facets.n_h, facets.vertices[..., 0]) / size
    planes = np.unique(np.round(np.vstack([facets.n_h, offset])[:, loose], 7) + 0.0, axis=1)
    on = total(comm, eta.curved & (distances.min(1) < 1e-3 * bend))
    count = total(comm, loose)
    ratio = eta.curved * off / np.clip(_OFF * bend, 1e-3 * h, 0.3 * h)
    excess, point = worst(comm, ratio, facets.vertices.mean(2))
    unsnapped = on > facets.tdim and count and total(comm, planes.shape[1]) <= 0.75 * count
    if unsnapped and excess > 1:  # a flat face looks the same, but is one part, or far off
        far = total(comm, loose & (off * turn > 0.45 * h))
        unsnapped = not far and count > 0.5 * total(comm, eta.curved)
    if unsnapped:
        warn(
            f"The mesh was refined without snapping: near {place(point)} new vertices lie on the "
            "old facets, not on the true boundary, which costs accuracy and stability. "
            "Refine with pefem_dolfinx.refine."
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


def _check_continuity(eta: ProjectedMap, xi: Array, points: Array, n: Array) -> None:
    """Refuse a facet whose points land on two sheets of a shape.

    Between two points of one smooth sheet the chord is nearly square to the mean normal. Where it
    is not, bisection either closes the difference or corners a jump.
    """
    defect = _defect(points[..., :1], n[..., :1], points, n)
    index = np.flatnonzero(eta.curved & (defect.max(1) > 2e-3 * eta.facets.diameter))
    for part in chunks(len(index), 4096):
        rows = index[part]
        ends = np.stack([xi[:, rows, 0], xi[:, rows, defect[rows].argmax(1)]], axis=2)
        for _ in range(16):
            three = np.stack([ends[..., 0], ends.mean(2), ends[..., 1]], axis=2)
            y, m = eta.sheets.project(rows, three)
            halves = _defect(y[..., :2], m[..., :2], y[..., 1:], m[..., 1:])
            ends = np.where((halves[:, 0] > halves[:, 1])[:, None], three[..., :2], three[..., 1:])
        jumps = np.flatnonzero(halves.max(1) > 1e-3 * eta.facets.diameter[rows])
        if len(jumps):
            raise ValueError(
                f"The projection lands across a thin wall near {place(ends[:, jumps[0], 0])}: "
                "points of one facet go to different sides of it. Give each side its own shape, "
                "by tag, or use cells small enough that the gap is under half the wall."
            )


def _defect(p: Array, n_p: Array, q: Array, n_q: Array) -> Array:
    return np.abs(dot(p - q, n_p + n_q)) / 2
