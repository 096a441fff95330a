"""Make η continuous where faces meet.

Projecting each facet onto its own face would tear the boundary open along every edge between two
faces. So a mesh edge there is first moved onto the curve where the faces meet, and a vertex onto
their corner. That shift decays to zero across the facet, and the shifted facet is then projected.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import (
    Array,
    dot,
    edge_vectors,
    groups,
    longest_edge,
    matches,
    norm,
    padded,
    perpendicular,
    place,
    unit,
)
from ..._support.parallel import collective, rows_sharing_a_key
from ...geometry import Shape
from ..facets import Facets
from .faces import JAGGED, STRAIGHT, Misfit, Sheets
from .shifts import EDGE_ENDS, EDGE_POINTS, Shift, between, edge_keys


class _Neighbourhood(NamedTuple):
    """This rank's facets, followed by the facets of other ranks that touch them.

    Attributes:
        sheets: The surfaces of the facets.
        nodes: The global indices of their vertices, ``(facets, tdim)``.
        vertices: The coordinates of the vertices, ``(gdim, facets, tdim)``.
        owned: The number of facets that this rank owns.
    """

    sheets: Sheets
    nodes: Array
    vertices: Array
    owned: int


class _Junctions(NamedTuple):
    """The vertices or the edges of the owned facets where a curved face meets another face.

    Attributes:
        found: The junctions' flat positions in an array of shape
            ``(owned facets, vertices or edges of a facet)``.
        junction: Positions in ``found``, repeated for each facet around the junction.
        touching: The facet for each entry of ``junction``.
    """

    found: Array
    junction: Array
    touching: Array


def junction_shifts(facets: Facets, sheets: Sheets) -> tuple[Shift, Shift]:
    """Compute the shifts to apply before and after the projection. Collective.

    CAD faces miss their common curve by up to the tolerance of the file. The second shift puts the
    projected edge back on the curve, so that the slivers fit together exactly.
    """
    around = _neighbourhood(facets, sheets)
    project = around.sheets.project
    with collective(facets.mesh.comm):
        corners, at_junction = _corners(around)
        facet, edge, curves = _edges(around, corners)
        some = np.flatnonzero(at_junction.any(1))
        corner_gaps = np.zeros_like(corners)
        missed_by = corners[:, some] - project(some, corners[:, some])[0]
        corner_gaps[:, some] = missed_by * at_junction[some]
        curve_gaps = curves - project(facet, curves)[0]
    return (
        Shift(corners - facets.vertices, facet, edge, curves),
        Shift(corner_gaps, facet, edge, curve_gaps),
    )


def _neighbourhood(facets: Facets, sheets: Sheets) -> _Neighbourhood:
    """Fetch the other ranks' facets that share a vertex with this rank's. Collective."""
    gdim = facets.tdim
    owned = len(facets)
    # Each facet is sent as one row of numbers: label, nodes, coordinates, facing, sign.
    coordinates = facets.vertices.transpose(1, 0, 2).reshape(owned, gdim * gdim)
    rows = np.column_stack(
        [sheets.labels, facets.global_nodes, coordinates, sheets.facing, facets.sign]
    )
    rows = np.vstack([rows, rows_sharing_a_key(facets.mesh.comm, facets.global_nodes, rows)])
    labels = rows[:, 0].astype(np.int64)
    nodes = rows[:, 1 : 1 + gdim].astype(np.int64)
    vertices = rows[:, 1 + gdim : -2].reshape(-1, gdim, gdim).transpose(1, 0, 2)
    n_h = rows[:, -1] * unit(perpendicular(edge_vectors(vertices)))
    sheets = Sheets(sheets.faces, labels, vertices[..., 0], n_h, rows[:, -2])
    return _Neighbourhood(sheets, nodes, vertices, owned)


def _junctions(around: _Neighbourhood, keys: Array) -> _Junctions:
    """Find the junctions among the vertices or edges identified by ``keys``, ``(facets, m)``."""
    width = keys.shape[1]
    _, entity = np.unique(keys.ravel(), return_inverse=True)
    labels = np.repeat(around.sheets.labels, width)
    one_label = np.empty(entity.max(initial=-1) + 1, dtype=np.int64)
    one_label[entity] = labels  # the label of an arbitrary facet around each entity
    mixed = np.bincount(entity, labels != one_label[entity]) > 0
    curved = np.bincount(entity, around.sheets.faces.may_bend(labels)) > 0
    found = np.flatnonzero((mixed & curved)[entity[: around.owned * width]])
    junction, position = matches(entity, entity[found])
    binding = labels[position] != JAGGED
    return _Junctions(found, junction[binding], position[binding] // width)


def _tolerance(sheets: Sheets, junctions: _Junctions) -> Array:
    """Return the largest CAD tolerance of the faces at each junction."""
    tolerance = np.zeros(len(junctions.found))
    of_facets = sheets.faces.tolerance(sheets.labels[junctions.touching])
    np.maximum.at(tolerance, junctions.junction, of_facets)
    return tolerance


def _pinned(sheets: Sheets, junctions: _Junctions) -> Array:
    """Return a mask of the junctions that touch a ``STRAIGHT`` facet, and so must not move."""
    straight = sheets.labels[junctions.touching] == STRAIGHT
    return np.bincount(junctions.junction, straight, len(junctions.found)) > 0


def _corners(around: _Neighbourhood) -> tuple[Array, Array]:
    """Move the owned facets' vertices onto the intersection of the faces that meet there.

    Returns:
        The new coordinates ``(gdim, owned, tdim)``, and a mask of the vertices that are junctions.
    """
    sheets = around.sheets
    owned = around.owned
    gdim = len(around.vertices)
    found, junction, touching = junctions = _junctions(around, around.nodes)
    corners = around.vertices[:, :owned].reshape(gdim, -1).copy()
    start = corners[:, found, None]  # (gdim, junctions, 1)

    # At each junction: the size of the largest facet, and the distance to the furthest face.
    size = np.zeros(len(found))
    off = np.zeros(len(found))
    np.maximum.at(size, junction, longest_edge(around.vertices)[touching])
    feet = sheets.project(touching, start[:, junction])[0]
    np.maximum.at(off, junction, norm(feet - start[:, junction])[:, 0])

    allowed = sheets.faces.slack * size + _tolerance(sheets, junctions)
    off_its_faces = ((off > allowed) & ~_pinned(sheets, junctions))[junction]
    moved = sheets.intersect(start, junction[off_its_faces], touching[off_its_faces])
    # If the faces do not meet nearby, the vertex stays. check_vertices reports a bad fit later.
    nearby = norm(moved - start) <= size[:, None]
    corners[:, found] = np.where(nearby, moved, start)[..., 0]
    at_junction = np.zeros(owned * gdim, dtype=bool)
    at_junction[found] = True
    return corners.reshape(gdim, owned, gdim), at_junction.reshape(owned, gdim)


def _edges(around: _Neighbourhood, corners: Array) -> tuple[Array, Array, Array]:
    """Move the owned facets' edges onto the curves where their faces meet.

    Returns:
        For each such edge: its facet, its local index in that facet, and points on its curve,
        ``(gdim, edges, points)``.
    """
    if len(corners) == 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((2, 0, len(EDGE_POINTS)))
    sheets = around.sheets
    junctions = _junctions(around, edge_keys(around.nodes))
    facet, edge = np.divmod(junctions.found, 3)
    a, b = (corners[:, facet, EDGE_ENDS[edge, end]] for end in (0, 1))
    chords = between(a, b)
    length = norm(b - a)

    curves, on_cad_curve = _onto_cad_curves(sheets, junctions, chords, length)
    pinned = _pinned(sheets, junctions)
    curves, coincide = _onto_coincident_faces(sheets, junctions, curves, ~(on_cad_curve | pinned))
    rest = ~(on_cad_curve | pinned | coincide)[junctions.junction]
    curves = sheets.intersect(
        curves, junctions.junction[rest], junctions.touching[rest], along=unit(b - a)
    )
    failed = ~(norm(curves - chords).max(1, initial=0.0) <= length) & ~pinned
    curves[:, failed | pinned] = chords[:, failed | pinned]
    if failed.any() and not sheets.faces.recovered:
        where = (a + b)[:, failed][:, 0] / 2
        raise Misfit(
            f"The shape does not fit the facets near {place(where)}: two faces that share a mesh "
            "edge there do not meet near it. Check each shape's position and size, and that the "
            "tags follow the edges of the part.",
            facet[failed],
            where,
            "it does not meet its neighbour near their common edge",
        )
    # Pin the ends to the corners, which CAD curves may miss by their tolerance.
    return facet, edge, curves + between(a - curves[..., 0], b - curves[..., -1])


def _onto_cad_curves(
    sheets: Sheets, junctions: _Junctions, chords: Array, length: Array
) -> tuple[Array, Array]:
    """Move each chord ``(3, edges, points)`` onto a CAD curve through its ends, if there is one.

    Returns:
        The new points, and a mask of the chords that were moved.
    """
    found, junction, touching = junctions
    # Form all pairs of faces around each edge. Three or more faces meet where an interface ends.
    edge, label = np.unique([junction, sheets.labels[touching]], axis=1)
    i, j = matches(edge, edge)
    i, j = i[i < j], j[i < j]
    face_pairs, pair_of = np.unique(
        np.column_stack([label[i], label[j]]), axis=0, return_inverse=True
    )

    curves = chords.copy()
    moved = np.zeros(len(found), dtype=bool)
    allowed = 10 * sheets.faces.slack * length + 2 * _tolerance(sheets, junctions)
    for pair, part in groups(pair_of.ravel()):
        edges = edge[i[part]]
        edges = edges[~moved[edges]]
        candidates = sheets.faces.curves.get(tuple(face_pairs[pair].tolist()))
        if candidates and len(edges):
            points = _on_nearest_curve(candidates, chords[:, edges])
            miss_at_ends = norm(points - chords[:, edges])[:, [0, -1]].max(1)
            near = miss_at_ends <= allowed[edges]
            curves[:, edges[near]] = points[:, near]
            moved[edges[near]] = True
    return curves, moved


def _onto_coincident_faces(
    sheets: Sheets, junctions: _Junctions, chords: Array, chosen: Array
) -> tuple[Array, Array]:
    """Move the chosen chords onto their faces, where these coincide within the file's tolerance.

    Such faces need not intersect. A facet that is matched by its position can get either of them.

    Returns:
        The new points, and a mask of the chords that were moved.
    """
    tolerance = _tolerance(sheets, junctions)
    pairs = (chosen & (tolerance > 0))[junctions.junction]
    edge = junctions.junction[pairs]
    feet = sheets.project(junctions.touching[pairs], chords[:, edge])[0]
    means = np.zeros_like(chords)
    np.add.at(means.swapaxes(0, 1), edge, (feet / np.bincount(edge)[edge, None]).swapaxes(0, 1))
    apart = np.zeros(len(chosen))
    np.maximum.at(apart, edge, norm(feet - means[:, edge]).max(1))
    moved = chosen & (apart < tolerance)
    return np.where(moved[:, None], means, chords), moved


def _on_nearest_curve(candidates: list[Shape], chords: Array) -> Array:
    """Project each chord onto the closest candidate curve, giving most weight to its ends."""
    trials = np.array([c.project(padded(chords))[0].reshape(chords.shape) for c in candidates])
    miss = np.moveaxis(trials - chords, 1, 0)  # (3, candidates, edges, points)
    weights = np.where((EDGE_POINTS == 0) | (EDGE_POINTS == 1), 100.0, 1.0)
    best = (dot(miss, miss) @ weights).argmin(0)
    return np.take_along_axis(trials, best[None, None, :, None], axis=0)[0]
