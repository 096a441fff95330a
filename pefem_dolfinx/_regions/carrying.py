"""Take tags from a mesh to the same cells, cut open or joined again."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.record import BoundaryRecord, Markings
from .._support.arrays import Array
from .._support.tags import entities_of_cells, shared_tags, shared_values


def carried(tags: MeshTags, old: Mesh, new: Mesh, parent: Array) -> MeshTags:
    """Tags on a mesh with the same cells. Each copy of an entity gets its tag. Collective."""
    tagged, values = shared_values(old, tags.dim, tags.indices, tags.values)
    before = entities_of_cells(old, tags.dim)[parent]
    after = entities_of_cells(new, tags.dim)[: len(parent)]
    keep = tagged[before]
    return shared_tags(new, tags.dim, after[keep], values[before[keep]], tags.name)


def carried_markings(markings: Markings, old: Mesh, new: Mesh, parent: Array) -> Markings:
    """All tags and their names. Collective."""
    names = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"
    given = {name: tags for name in names if (tags := getattr(markings, name)) is not None}
    moved = {name: carried(tags, old, new, parent) for name, tags in given.items()}
    return Markings(physical_groups=markings.physical_groups, **moved)


def before_the_cut(tags: MeshTags, record: BoundaryRecord) -> MeshTags:
    """Tags of a boundary's mesh, on the mesh that it was cut from, if any. Collective."""
    if record.split is None:
        return tags
    return carried(tags, record.mesh, record.split.whole.mesh, np.argsort(record.split.parent))
