"""Recover the true boundary from the vertices of the mesh.

Rank 0 collects the boundary facets (not the cells), since a face must be judged as a whole.
"""

import numpy as np

from .._support.arrays import Array, place
from .._support.parallel import collective
from .._support.reporting import warn
from ..geometry import Shape
from .faces import FLAT, Faces
from .facets import Facets
from .segmentation import find_faces
from .surface import Surface


def recover(
    facets: Facets,
    tags: Array,
    free: Array,
    given: dict[int, Shape],
    labels: Array,
    sharp_angle: float,
) -> tuple[Faces, Array, dict[int, float]]:
    """Find shapes for the ``free`` facets. Collective.

    Args:
        facets: The exterior facets.
        tags: The tag of each, or -1.
        free: Those that the user has not decided.
        given: The user's shapes, by label.
        labels: The labels of the facets that have one of those.
        sharp_angle: In degrees.

    Returns:
        All shapes, each facet's label, and the estimated error of each recovered shape.
    """
    comm = facets.mesh.comm
    # Numbering by the input mesh keeps the result independent of the partition.
    names = facets.mesh.geometry.input_global_indices[facets.nodes]
    mine = names[free], facets.vertices[:, free].transpose(1, 2, 0), facets.n_h.T[free], tags[free]
    parts = comm.gather(mine)
    found: list[tuple[Shape, float]] = []
    split, doubt = None, ""
    with collective(comm):
        if parts is not None:
            names, x, n_h, all_tags = map(np.concatenate, zip(*parts, strict=True))
            order = np.lexsort(np.sort(names, axis=1).T)
            _, first, nodes = np.unique(names[order], return_index=True, return_inverse=True)
            x = x[order].reshape(-1, facets.tdim)[first].T
            surface = Surface(x, nodes.reshape(names.shape), n_h[order].T, all_tags[order])
            result = np.full(len(names), FLAT, dtype=np.int64)
            faces, unknown = find_faces(surface, np.radians(sharp_angle))
            if len(unknown):
                where = place(x[:, surface.nodes[unknown[0]]].mean(1))
                doubt = f"{len(unknown)} facets, such as the one at {where},"
            for face in faces:
                result[order[face.facets]] = len(given) + len(found)
                found.append((face.shape, face.error))
            split = np.split(result, np.cumsum([len(part[0]) for part in parts])[:-1])
    if doubt := comm.bcast(doubt):
        warn(
            f"{doubt} bend too irregularly to tell the surface behind them, and stay flat. If they "
            "are curved, give their tag a shape, read the CAD file, or mesh them more finely."
        )
    labels = labels.copy()
    labels[free] = comm.scatter(split)
    recovered = dict(enumerate(comm.bcast(found), start=len(given)))
    shapes = given | {label: shape for label, (shape, _) in recovered.items()}
    return (
        Faces(shapes, recovered=True),
        labels,
        {label: error for label, (_, error) in recovered.items()},
    )
