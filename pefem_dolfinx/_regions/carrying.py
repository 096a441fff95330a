"""Transfer tags between a mesh and its cut or inscribed version, which has the same cells."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.record import TAGS, BoundaryRecord, Markings
from .._support.arrays import Array
from .._support.tags import entities_of_cells, shared_tags, shared_values


def carried(tags: MeshTags, old: Mesh, new: Mesh, parent: Array) -> MeshTags:
    """Transfer tags from ``old`` to ``new``, a mesh with the same cells. Collective.

    ``parent`` is the index in ``old`` of each owned cell of ``new``. Every duplicate of a tagged
    entity gets the tag.
    """
    tagged, values = shared_values(old, tags.dim, tags.indices, tags.values)
    before = entities_of_cells(old, tags.dim)[parent]
    after = entities_of_cells(new, tags.dim)[: len(parent)]
    keep = tagged[before]
    return shared_tags(new, tags.dim, after[keep], values[before[keep]], tags.name)


def carried_markings(markings: Markings, old: Mesh, new: Mesh, parent: Array) -> Markings:
    """Transfer all tags, the names of the groups and the motions to ``new``. Collective."""
    given = {name: tags for name in TAGS if (tags := getattr(markings, name)) is not None}
    moved = {name: carried(tags, old, new, parent) for name, tags in given.items()}
    return Markings(physical_groups=markings.physical_groups, motions=markings.motions, **moved)


def before_the_cut(tags: MeshTags, record: BoundaryRecord) -> MeshTags:
    """Transfer tags from a boundary's mesh to the mesh before any cut or move. Collective."""
    whole, parent = record.origin
    return tags if whole is record else carried(tags, record.mesh, whole.mesh, np.argsort(parent))


def before_the_move(tags: MeshTags, record: BoundaryRecord) -> MeshTags:
    """Transfer tags from an inscribed mesh to the mesh before the move. Collective."""
    assert record.inscription is not None
    original, parent, *_ = record.inscription
    return carried(tags, record.mesh, original.mesh, np.argsort(parent))
