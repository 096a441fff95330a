"""Recover the true boundary from the vertices of the mesh.

Rank 0 gathers the boundary facets (not the cells), since a face must be recognised as a whole.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, place
from ..._support.parallel import collective
from ..._support.reporting import warn
from ...geometry import Shape
from ...geometry._rounding import rounding_of
from ..facets import Facets
from ..mapping.faces import FLAT, Faces
from .network import Network
from .segmentation import find_faces
from .surface import Face, Surface


class _FacetRows(NamedTuple):
    """Facet data to gather on rank 0. The first axis runs over the facets, for concatenation."""

    names: Array  # the input indices of the vertices, (facets, tdim)
    vertices: Array  # (facets, tdim, gdim)
    n_h: Array  # (facets, gdim)
    tags: Array


def recover(
    facets: Facets,
    tags: Array,
    free: Array,
    given: dict[int, Shape],
    labels: Array,
    sharp_angle: float,
    *,
    interior: bool = False,
    rounding: float = 0.0,
) -> tuple[Faces, Array, dict[int, float]]:
    """Find shapes for the ``free`` facets. Collective.

    Args:
        facets: The exterior facets, possibly followed by sides of interior facets.
        tags: The tag of each facet, or -1.
        free: A mask of the facets to recover, for which the user has chosen no shape.
        given: The shapes that are already known, by label.
        labels: The label of each facet. The entries of the free facets are ignored.
        sharp_angle: The angle in degrees above which two facets meet at a sharp edge.
        interior: Whether the free facets lie on interfaces, each seen from one side.
        rounding: How far rounding may have moved the vertices, if their digits do not show it.

    Returns:
        All shapes, each facet's label, and the estimated error of each recovered shape.
    """
    comm = facets.mesh.comm
    # Numbering by the input mesh keeps the result independent of the partition.
    names = facets.mesh.geometry.input_global_indices[facets.nodes]
    mine = _FacetRows(
        names[free], facets.vertices[:, free].transpose(1, 2, 0), facets.n_h.T[free], tags[free]
    )
    by_rank = comm.gather(mine)
    faces: list[Face] = []
    labels_by_rank = None
    unrecovered = ""
    with collective(comm):
        if by_rank is not None:
            surface, order = _joined(by_rank, Network if interior else Surface, rounding)
            rounding = surface.rounding
            faces, unknown = find_faces(surface, np.radians(sharp_angle))
            if len(unknown):
                where = place(surface.corners(unknown[:1]).mean(2))
                unrecovered = (
                    f"{len(unknown)} {'interface ' * interior}facets, such as the one at {where},"
                )
            all_labels = np.full(len(order), FLAT, dtype=np.int64)
            for label, face in enumerate(faces, start=len(given)):
                all_labels[order[face.facets]] = label
            ends = np.cumsum([len(rows.tags) for rows in by_rank])
            labels_by_rank = np.split(all_labels, ends[:-1])
    if unrecovered := comm.bcast(unrecovered):
        warn(
            f"{unrecovered} bend too irregularly to recover a surface from them, and stay flat. If "
            "they are curved, give their tag a shape, read the CAD file, or mesh them more finely."
        )
    labels = labels.copy()
    labels[free] = comm.scatter(labels_by_rank)
    shapes = dict(given)
    errors = {}
    found = comm.bcast([(face.shape, face.error) for face in faces])
    for label, (shape, error) in enumerate(found, start=len(given)):
        shapes[label] = shape
        errors[label] = error
    rounding = comm.bcast(rounding)
    tolerances = dict.fromkeys([FLAT, *shapes], rounding) if rounding else {}
    return Faces(shapes, recovered=True, tolerances=tolerances), labels, errors


def _joined(
    by_rank: list[_FacetRows], kind: type[Surface], rounding: float
) -> tuple[Surface, Array]:
    """Join all ranks' facets into one mesh. Also return each facet's row in the gathered data."""
    rows = _FacetRows(*map(np.concatenate, zip(*by_rank, strict=True)))
    order = np.lexsort(np.sort(rows.names, axis=1).T)
    _, first, nodes = np.unique(rows.names[order], return_index=True, return_inverse=True)
    gdim = rows.n_h.shape[1]
    x = rows.vertices[order].reshape(-1, gdim)[first].T
    nodes = nodes.reshape(rows.names.shape)
    return kind(x, nodes, rows.n_h[order].T, rows.tags[order], rounding or rounding_of(x)), order
