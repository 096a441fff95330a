"""Split the edges of periodic faces at the same points.

A CAD program starts a circle anywhere, and splits it where the seam of a round face meets it. Each
such point is a vertex of the mesh, so the opposite face needs it too.
"""

from collections.abc import Sequence

import numpy as np

from ..._boundary.alike.matrices import both_ways, moved
from ..._support.arrays import Array, place
from .._geo.compounds import physical_groups
from .._gmsh.session import Model
from .outline import Outline


def add_missing_corners(model: Model, motions: Sequence[Array]) -> None:
    """Split each curve of a 3D model where a motion puts the end of another curve onto it.

    Faces and solids keep their numbers and their groups. Only OpenCASCADE can split curves.

    Raises:
        ValueError: If that changes a face, a solid or a member of a physical group.
    """
    if not set(model.getEntities(3)) <= set(model.occ.getEntities(3)):
        return
    if not (missing := _missing(Outline(model, 3), motions)).size:
        return
    groups = physical_groups(model)
    names = {group: model.getPhysicalName(*group) for group in groups}
    needed = {(dim, entity) for (dim, _), members in groups.items() for entity in members}
    needed |= {*model.getEntities(2), *model.getEntities(3)}
    corners = model.getEntities(0)
    sizes = model.mesh.getSizes(corners)

    # An entity keeps its number if it is an argument, after its boundary, and stays in one piece.
    entities = sorted(model.occ.getEntities())
    points = [(0, model.occ.addPoint(*x)) for x in missing.T.tolist()]
    pieces = model.occ.fragment(entities, points)[1]
    kept = {entity for entity, own in zip(entities, pieces, strict=False) if own == [entity]}
    if needed - kept:
        raise ValueError(
            "The edges of two periodic faces end at different points, as near "
            f"{place(missing[:, 0])} in the file's units, and the reader cannot split them. Split "
            "them alike in the CAD model, or take them out of their physical group."
        )
    model.occ.remove([entity for entity in entities if entity[0] == 1 and entity not in kept])
    model.removePhysicalGroups()
    model.removeEntities(entities[::-1])  # or gmsh keeps the old curves of a face with its number
    model.occ.synchronize()
    for (dim, tag), members in groups.items():
        model.addPhysicalGroup(dim, members, tag, names[dim, tag])
    for corner, size in zip(corners, sizes.tolist(), strict=True):
        if size > 0 and corner in kept:
            model.mesh.setSize([corner], size)


def _missing(outline: Outline, motions: Sequence[Array]) -> Array:
    """Return the images ``(3, n)`` of corners, and of those images, that lie inside curves."""
    from scipy.spatial import KDTree  # slow to import

    found = np.zeros((3, 0))
    latest = outline.corners
    for _ in range(len(motions) + 1):
        images = np.hstack([moved(motion, latest) for motion in both_ways(motions)])
        x = np.hstack([found, outline.inside_curves(images)])
        repeats = KDTree(x.T).query_pairs(outline.tolerance, output_type="ndarray")[:, 1]
        x = np.delete(x, repeats, axis=1)
        latest = x[:, found.shape[1] :]
        found = x
    return found
