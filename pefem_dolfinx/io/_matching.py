"""Find the CAD face of each facet by its position."""

import numpy as np

from .._boundary.facets import Facets
from .._support.arrays import Array, groups, norm, place
from .._support.parallel import collective
from ..geometry._recognise import distance
from ._cad import Cad
from ._extract import Extracted

_FAR = 0.1  # of the facet's size; the check of the fit is stricter on curved faces


def match(facets: Facets, cad: Cad) -> Array:
    """The face that each facet's vertices lie on. Its centre breaks ties. Collective."""
    gdim, h = facets.tdim, facets.diameter
    centre = facets.vertices.mean(2)
    labels = np.zeros(len(facets), dtype=np.int64)
    score, off = np.full((2, len(facets)), np.inf)
    with collective(facets.mesh.comm):
        for label, shape in (cad.planes | cad.faces.shapes).items():
            low, high = cad.boxes[label][:, :gdim, None]
            beyond = np.maximum(low - centre, centre - high).max(0).clip(0)
            near = np.flatnonzero(beyond <= 0.5 * h)
            if not len(near):
                continue
            at_vertices = distance(shape, facets.vertices[:, near].reshape(gdim, -1))
            at_vertices = at_vertices.reshape(-1, gdim).max(1)
            mine = 100 * at_vertices + distance(shape, centre[:, near]) + beyond[near]
            better = mine < score[near]
            rows = near[better]
            labels[rows], score[rows], off[rows] = label, mine[better], at_vertices[better]
        lost = off > np.where(cad.faces.curved(labels), _FAR, 1e-2 * _FAR) * h
        if lost.any():
            box = np.array(list(cad.boxes.values()))[..., :gdim]
            raise ValueError(
                f"The CAD file does not fit the mesh: no face passes through the facet at "
                f"{place(centre[:, lost.argmax()])}. The CAD part spans {place(box[:, 0].min(0))} "
                f"to {place(box[:, 1].max(0))}. Check that it is the same part, in the same "
                "position and units: for a mesh in metres and CAD in millimetres, pass scale=0.001."
            )
    return labels


def carries(cad: Cad, data: Extracted) -> bool:
    """Whether the vertices of each facet lie on the face that it was meshed from."""
    facets, shapes = data.elements[-2], cad.planes | cad.faces.shapes
    for label, part in groups(cad.labels(facets.entity)):
        x = data.x[facets.vertices[part]].transpose(2, 0, 1)  # (gdim, facets, vertices)
        off = distance(shapes[label], x.reshape(len(x), -1)).max()
        if off > 1e-6 * norm(x[..., 0] - x[..., 1]).max():
            return False
    return True
