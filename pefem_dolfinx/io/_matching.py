"""Find the CAD face of each facet by its position."""

import numpy as np

from .._boundary.facets import Facets
from .._support.arrays import Array, groups, norm, place
from .._support.parallel import collective
from ..geometry._recognise import distance
from ._cad import Cad
from ._extract import Extracted

# How far a facet's vertices may be from its face, as a share of its size. On curved faces the
# check of the fit is stricter.
_FAR_FROM_CURVED = 0.1
_FAR_FROM_FLAT = 1e-3


def match(facets: Facets, cad: Cad) -> Array:
    """The face that each facet's vertices lie on. Its centre breaks ties. Collective."""
    with collective(facets.mesh.comm):
        labels, off = _nearest_faces(facets, cad)
        allowed = np.where(cad.faces.curved(labels), _FAR_FROM_CURVED, _FAR_FROM_FLAT)
        if (lost := off > allowed * facets.diameter).any():
            centre = facets.vertices[:, lost.argmax()].mean(1)
            boxes = np.array(list(cad.boxes.values()))[..., : facets.tdim]  # (faces, 2, gdim)
            raise ValueError(
                f"The CAD file does not fit the mesh: no face passes through the facet at "
                f"{place(centre)}. The CAD part spans {place(boxes[:, 0].min(0))} "
                f"to {place(boxes[:, 1].max(0))}. Check that it is the same part, in the same "
                "position and units: for a mesh in metres and CAD in millimetres, pass scale=0.001."
            )
    return labels


def _nearest_faces(facets: Facets, cad: Cad) -> tuple[Array, Array]:
    """For each facet, the best face, and the distance of its furthest vertex from that face."""
    gdim, centres = facets.tdim, facets.vertices.mean(2)  # (gdim, facets)
    labels = np.zeros(len(facets), dtype=np.int64)
    best_score, off = np.full((2, len(facets)), np.inf)
    for label, shape in cad.shapes.items():
        low, high = cad.boxes[label][:, :gdim, None]
        outside_box = np.maximum(low - centres, centres - high).max(0).clip(0)
        near = np.flatnonzero(outside_box <= 0.5 * facets.diameter)
        if not len(near):
            continue
        of_vertices = distance(shape, facets.vertices[:, near].reshape(gdim, -1))
        furthest = of_vertices.reshape(len(near), gdim).max(1)
        score = 100 * furthest + distance(shape, centres[:, near]) + outside_box[near]
        better = score < best_score[near]
        rows = near[better]
        labels[rows], best_score[rows], off[rows] = label, score[better], furthest[better]
    return labels, off


def carries(cad: Cad, data: Extracted) -> bool:
    """Whether the vertices of each facet lie on the face that it was meshed from."""
    facets, shapes = data.elements[data.tdim - 1], cad.shapes
    for label, part in groups(cad.labels(facets.entity)):
        x = data.x[facets.vertices[part]].transpose(2, 0, 1)  # (gdim, facets, vertices)
        off = distance(shapes[label], x.reshape(len(x), -1)).max()
        if off > 1e-6 * norm(x[..., 0] - x[..., 1]).max():
            return False
    return True
