"""Find the CAD face of each facet by its position."""

import numpy as np

from ..._boundary.facets import Facets
from ..._boundary.mapping.faces import FLAT, Sheets
from ..._support.arrays import Array, dot, groups, longest_edge, norm, place
from ..._support.parallel import collective
from ...geometry import Shape
from ...geometry._recognise import distance
from .._cells.extract import Extracted
from .cad import Cad

# How far a facet's vertices may be from its face beyond the file's tolerance, as a fraction of the
# facet's size. On curved faces, a stricter check follows when the boundary is created.
_FAR_FROM_CURVED = 0.1
_FAR_FROM_FLAT = 1e-3
_ALONG = 0.4  # the smallest cosine between the normals of an interior facet and of its face


def match(facets: Facets, cad: Cad) -> Array:
    """Return the label of the CAD face that each facet's vertices lie on. Collective.

    If several faces qualify, the one closest to the facet's centre is chosen.
    """
    with collective(facets.mesh.comm):
        labels, unmatched = _nearest_faces(facets.vertices, cad, cad.shapes)
        if unmatched.any():
            centre = facets.vertices[:, unmatched.argmax()].mean(1)
            boxes = np.array(list(cad.boxes.values()))[..., : facets.tdim]  # (faces, 2, gdim)
            raise ValueError(
                f"The CAD file does not fit the mesh: no face passes through the facet at "
                f"{place(centre)}. The CAD part spans {place(boxes[:, 0].min(0))} "
                f"to {place(boxes[:, 1].max(0))}. Check that it is the same part, in the same "
                "position and units: for a mesh in metres and CAD in millimetres, pass scale=0.001."
            )
    return labels


def match_inside(facets: Facets, index: Array, cad: Cad, walls: set[int]) -> Array:
    """Return the CAD face of each of the interior facets ``index``, or ``FLAT`` if it has none.

    The faces in ``walls`` belong to the outer boundary, and are not considered.
    """
    vertices = facets.vertices[:, index]
    shapes = {label: shape for label, shape in cad.shapes.items() if label not in walls}
    labels, unmatched = _nearest_faces(vertices, cad, shapes)
    labels[unmatched] = FLAT
    # A facet across a thin rod has all its vertices on the rod's surface without lying in it, so
    # the normals must agree too.
    sheets = Sheets(cad.faces, labels, vertices[..., 0], facets.n_h[:, index], np.ones(len(index)))
    n = sheets.project(np.arange(len(index)), vertices.mean(2, keepdims=True))[1]
    return np.where(dot(n[..., 0], sheets.n_h) > _ALONG, labels, FLAT)


def _nearest_faces(vertices: Array, cad: Cad, shapes: dict[int, Shape]) -> tuple[Array, Array]:
    """Find the best-fitting face for each facet with the vertices ``(gdim, n, tdim)``.

    Returns:
        The labels of the faces, and a mask of the facets with a vertex too far from their face.
    """
    gdim = len(vertices)
    centres = vertices.mean(2)  # (gdim, facets)
    diameter = longest_edge(vertices)
    labels = np.zeros(len(diameter), dtype=np.int64)
    best_score, off = np.full((2, len(diameter)), np.inf)
    for label, shape in shapes.items():
        low, high = cad.boxes[label][:, :gdim, None]
        outside_box = np.maximum(low - centres, centres - high).max(0).clip(0)
        near = np.flatnonzero(outside_box <= 0.5 * diameter)
        if not len(near):
            continue
        of_vertices = distance(shape, vertices[:, near].reshape(gdim, -1))
        furthest = of_vertices.reshape(len(near), gdim).max(1)
        score = 100 * furthest + distance(shape, centres[:, near]) + outside_box[near]
        better = score < best_score[near]
        rows = near[better]
        labels[rows] = label
        best_score[rows] = score[better]
        off[rows] = furthest[better] - cad.tolerances[label]
    allowed = np.where(cad.faces.curved(labels), _FAR_FROM_CURVED, _FAR_FROM_FLAT)
    return labels, off > allowed * diameter


def carries(cad: Cad, data: Extracted) -> bool:
    """Return whether the vertices of each facet lie on the face that it was meshed from."""
    facets = data.elements[data.tdim - 1]
    shapes = cad.shapes
    for label, part in groups(cad.labels(facets.entity)):
        x = data.x[facets.vertices[part]].transpose(2, 0, 1)  # (gdim, facets, vertices)
        off = distance(shapes[label], x.reshape(len(x), -1)).max()
        if off > 1e-6 * norm(x[..., 0] - x[..., 1]).max():
            return False
    return True
