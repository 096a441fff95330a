"""Make η continuous where faces meet.

Projecting each facet on its own face tears the boundary open along every edge between two faces.
So a mesh edge there is first moved onto the curve where the faces meet, and a vertex onto their
corner. That shift fades out over the facet, and the shifted facet is then projected.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .._support import simplex
from .._support.arrays import Array, dot, groups, matches, norm, padded, perpendicular, place, unit
from .._support.parallel import collective, rows_sharing_a_key
from .faces import Faces, Sheets
from .facets import Facets

_ENDS = np.array([[1, 2], [0, 2], [0, 1]])  # the vertices of a triangle's edges
EDGE_DEGREE = 12
"""Gaps are closed exactly at the nodes of this degree, so the slivers' last degree is the same."""
_T = np.sort(simplex.lattice(1, EDGE_DEGREE)[:, 0])  # where an edge is sampled
_BUBBLE_FIT = np.linalg.inv(
    (_T * (1 - _T))[1:-1, None] * legendre.legvander(2 * _T[1:-1] - 1, EDGE_DEGREE - 2)
)


@dataclass(frozen=True)
class Shift:
    """A polynomial vector field on each facet, given on its vertices and on some of its edges.

    Attributes:
        vertices: The values at the vertices, ``(gdim, facets, tdim)``.
        facet: The facet of each given edge.
        edge: Its number within that facet.
        samples: The values along it, ``(gdim, edges, points)``. Only their bulge counts.
    """

    vertices: Array
    facet: Array
    edge: Array
    samples: Array

    def __call__(self, index: Array, s: Array) -> Array:
        """The field at reference points ``s`` of some facets, ``(gdim, facets, points)``."""
        lam = simplex.barycentric(s)
        values = self.vertices[:, index] @ lam.T
        row, given = matches(self.facet, index)
        for edge, part in groups(self.edge[given]):
            samples = self.samples[:, given[part]]
            bulge = samples - _between(samples[..., 0], samples[..., -1])
            # λa λb r(λb − λa) vanishes on the other two edges, and is as smooth as the bulge.
            a, b = lam.T[_ENDS[edge]]
            fade = (a * b)[:, None] * legendre.legvander(b - a, EDGE_DEGREE - 2)
            values[:, row[part]] += bulge[..., 1:-1] @ (fade @ _BUBBLE_FIT).T
        return values

    def support(self) -> Array:
        """Which facets it is not zero on."""
        moved = self.vertices.any(axis=(0, 2))
        moved[self.facet] = True
        return moved


def _between(a: Array, b: Array) -> Array:
    return a[..., None] + (b - a)[..., None] * _T


def junction_shifts(facets: Facets, faces: Faces, labels: Array) -> tuple[Shift, Shift]:
    """The shift before the projection, and the one after it that closes CAD gaps. Collective.

    CAD faces miss their common curve by up to the tolerance of the file. The second shift puts the
    projected edge back on the curve, so that the slivers fit together exactly.
    """
    gdim, count = facets.tdim, len(facets)
    coordinates = facets.vertices.transpose(1, 0, 2).reshape(count, gdim * gdim)
    rows = np.column_stack([labels, facets.global_nodes, coordinates, facets.sign])
    rows = np.vstack([rows, rows_sharing_a_key(facets.mesh.comm, facets.global_nodes, rows)])
    # From here on "facets" are this rank's, followed by the others' that touch them.
    nodes = rows[:, 1 : 1 + gdim].astype(np.int64)
    x = rows[:, 1 + gdim : -1].reshape(-1, gdim, gdim).transpose(1, 0, 2)
    n_h = rows[:, -1] * unit(perpendicular(np.moveaxis(x[..., 1:] - x[..., :1], 2, 0)))
    sheets = Sheets(faces, rows[:, 0].astype(np.int64), x[..., 0], n_h)
    with collective(facets.mesh.comm):
        corners, special = _corners(sheets, nodes, x, count)
        facet, edge, curves = _edges(sheets, nodes, corners, count)
        own = np.flatnonzero(special.any(1))
        gaps = np.zeros_like(corners)
        gaps[:, own] = (corners[:, own] - sheets.project(own, corners[:, own])[0]) * special[own]
        curve_gaps = curves - sheets.project(facet, curves)[0]
    return (
        Shift(corners - facets.vertices, facet, edge, curves),
        Shift(gaps, facet, edge, curve_gaps),
    )


def _junctions(sheets: Sheets, keys: Array, count: int) -> tuple[Array, Array, Array]:
    """Find the vertices or edges of the first ``count`` facets where a curved face meets another.

    Args:
        sheets: The facets.
        keys: An integer that names each vertex or edge of each facet, ``(facets, m)``.
        count: The number of owned facets.

    Returns:
        The flat positions in ``keys`` of those entities; then pairs of one of them, counted from
        zero, and a facet that touches it.
    """
    width = keys.shape[1]
    _, entity = np.unique(keys.ravel(), return_inverse=True)
    labels = np.repeat(sheets.labels, width)
    some = np.empty(entity.max(initial=-1) + 1, dtype=np.int64)
    some[entity] = labels
    mixed = np.bincount(entity, labels != some[entity]) > 0
    curved = np.bincount(entity, sheets.faces.curved(labels)) > 0
    found = np.flatnonzero((mixed & curved)[entity[: count * width]])
    point, position = matches(entity, entity[found])
    return found, point, position // width


def _corners(sheets: Sheets, nodes: Array, x: Array, count: int) -> tuple[Array, Array]:
    """Where each vertex of the owned facets belongs, and whether faces meet there."""
    gdim = len(x)
    found, point, index = _junctions(sheets, nodes, count)
    corners = x[:, :count].reshape(gdim, -1).copy()
    start = corners[:, found, None]
    size, off = np.zeros(len(found)), np.zeros(len(found))
    np.maximum.at(size, point, norm(x - np.roll(x, 1, axis=2)).max(1)[index])
    np.maximum.at(
        off, point, norm(sheets.project(index, start[:, point])[0] - start[:, point])[:, 0]
    )
    loose = (off > sheets.faces.slack * size)[point]
    moved = sheets.intersect(start, point[loose], index[loose])
    # Faces that do not meet nearby leave the vertex alone; the check of the fit then judges them.
    corners[:, found] = np.where(norm(moved - start) <= size[:, None], moved, start)[..., 0]
    special = np.zeros(count * gdim, dtype=bool)
    special[found] = True
    return corners.reshape(gdim, count, gdim), special.reshape(count, gdim)


def _edges(sheets: Sheets, nodes: Array, corners: Array, count: int) -> tuple[Array, Array, Array]:
    """The owned facets' edges where faces meet, and points on the curve for each."""
    if len(corners) == 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((2, 0, len(_T)))
    compact = np.unique(nodes.ravel(), return_inverse=True)[1].reshape(nodes.shape)
    ends = np.sort(compact[:, _ENDS], axis=2)
    found, point, index = _junctions(sheets, ends[..., 0] * nodes.size + ends[..., 1], count)
    facet, edge = np.divmod(found, 3)
    a, b = (corners[:, facet, _ENDS[edge, end]] for end in (0, 1))
    chords = _between(a, b)
    curves, on_cad_curve = chords.copy(), np.zeros(len(found), dtype=bool)
    low, high = sheets.labels[facet], sheets.labels[facet]
    np.minimum.at(low, point, sheets.labels[index])
    np.maximum.at(high, point, sheets.labels[index])
    pairs, pair = np.unique(np.column_stack([low, high]), axis=0, return_inverse=True)
    for number, part in groups(pair.ravel()):
        if candidates := sheets.faces.curves.get(tuple(pairs[number].tolist())):
            points = _on_nearest_curve(candidates, chords[:, part])
            miss = norm(points - chords[:, part])[:, [0, -1]].max(1)
            near = miss <= 10 * sheets.faces.slack * norm(b - a)[part]
            curves[:, part[near]], on_cad_curve[part[near]] = points[:, near], True
    rest = ~on_cad_curve[point]
    curves = sheets.intersect(curves, point[rest], index[rest], along=unit(b - a))
    lost = ~(norm(curves - chords).max(1, initial=0.0) <= norm(b - a))
    curves[:, lost] = chords[:, lost]
    if lost.any() and not sheets.faces.recovered:
        raise ValueError(
            f"The shape does not fit the facets near {place((a + b)[:, lost][:, 0] / 2)}: two "
            "faces that share a mesh edge there do not meet near it. Check each shape's position "
            "and size, and that the tags follow the edges of the part."
        )
    # Pin the ends to the corners, which CAD curves may miss by their tolerance.
    return facet, edge, curves + _between(a - curves[..., 0], b - curves[..., -1])


def _on_nearest_curve(candidates: list, chords: Array) -> Array:
    """Project each chord on the curve that passes closest to its ends and its middle."""
    trials = np.array([c.project(padded(chords))[0].reshape(chords.shape) for c in candidates])
    r = np.moveaxis(trials - chords, 1, 0)
    score = dot(r, r) @ np.where((_T == 0) | (_T == 1), 100.0, 1.0)
    return np.take_along_axis(trials, score.argmin(0)[None, None, :, None], axis=0)[0]
