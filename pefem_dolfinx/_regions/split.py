"""``split_regions``."""

from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.facets import Facets, check_tags, side_keys, tag_values
from .._boundary.interface import Interface
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.record import BoundaryRecord, Markings, Split
from .._boundary.sides import sides_between
from .._boundary.true_boundary import TrueBoundary, checked, note_cut, pack, unpack
from .._support.arrays import Array, positions
from .._support.parallel import anywhere
from .._support.tags import entities_of_cells, owned_cells, shared_tags, shared_values
from .cutting import cut_open
from .selection import needs_cut


def split_regions(boundary: TrueBoundary, cell_tags: MeshTags) -> MeshData:
    """Cut the mesh open along the curved interfaces between its regions. Collective.

    The new boundary joins the two sides again on the true interface. Make the spaces, measures and
    conditions with the new mesh and tags, and write the forms as before. In ``dS`` integrals,
    ``"+"`` is the side with the lower cell tag. Cells stay on their rank, and the input is left
    untouched.

    Args:
        boundary: The true boundary, which must know the shapes of the interfaces too. That of a
            reader or of ``from_mesh`` does; otherwise give them by the tags of interior facets.
        cell_tags: The region of each cell. Cells without a tag make up one region, of tag −1.

    Returns:
        The new mesh with all tags that the boundary knows. If no interface needs a cut, it is the
        old mesh.
    """
    record = unpack(boundary)
    if cell_tags is None:
        raise TypeError(
            "split_regions needs cell_tags to tell the regions apart, and got None. Make them with "
            "dolfinx.mesh.meshtags, or give the regions physical groups."
        )
    check_tags("cell_tags", cell_tags, record.mesh, record.mesh.topology.dim)
    if (earlier := record.split) is not None:
        cells = np.argsort(earlier.parent)
        cell_tags = _carried(cell_tags, record.mesh, earlier.whole.mesh, cells)
        record = earlier.whole
    return mesh_data(pack(split(record, cell_tags)))


def split(whole: BoundaryRecord, cell_tags: MeshTags) -> BoundaryRecord:
    """The same for the record of a mesh that is not cut. Collective."""
    msh, markings = whole.mesh, replace(whole.markings, cell_tags=cell_tags)
    sides = sides_between(msh, tag_values(cell_tags, owned_cells(msh)))
    seen = Facets(msh, sides)  # the exterior facets, and both sides of every interface
    eta, errors = markings.interior.extended(whole.eta, seen)

    sides = sides.only(needs_cut(eta, sides))
    is_cut = anywhere(msh.comm, len(sides.indices))
    cut, parent = cut_open(msh, sides) if is_cut else (msh, owned_cells(msh))
    facets = Facets(cut)
    index = positions(
        side_keys(seen.cells, seen.local), side_keys(parent[facets.cells], facets.local)
    )
    facets.side = seen.side[index]
    interface = None
    if is_cut:
        numbers = msh.topology.index_map(seen.tdim - 1).local_to_global(seen.indices[index])
        interface = Interface(facets, numbers, seen.global_nodes[index])
        note_cut(cut)
    carried = _carried_markings(markings, msh, cut, parent) if is_cut else markings
    record = checked(eta.taken(facets, index), replace(carried, errors=markings.errors | errors))
    return replace(record, split=Split(replace(whole, markings=markings), parent, interface))


def _carried_markings(markings: Markings, old: Mesh, new: Mesh, parent: Array) -> Markings:
    names = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"
    given = {name: tags for name in names if (tags := getattr(markings, name)) is not None}
    carried = {name: _carried(tags, old, new, parent) for name, tags in given.items()}
    return Markings(physical_groups=markings.physical_groups, **carried)


def _carried(tags: MeshTags, old: Mesh, new: Mesh, parent: Array) -> MeshTags:
    """Tags on a mesh with the same cells. Each copy of an entity gets its tag. Collective."""
    tagged, values = shared_values(old, tags.dim, tags.indices, tags.values)
    before = entities_of_cells(old, tags.dim)[parent]
    after = entities_of_cells(new, tags.dim)[: len(parent)]
    keep = tagged[before]
    return shared_tags(new, tags.dim, after[keep], values[before[keep]], tags.name)
