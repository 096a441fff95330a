"""Cut a mesh along its curved interfaces, and give the cut mesh its boundary."""

from dataclasses import replace

from dolfinx.mesh import MeshTags

from .._boundary.diagnosis.folds import check_walls
from .._boundary.facets import Facets, side_keys, tag_values
from .._boundary.interfaces.interface import Interface
from .._boundary.interfaces.interior import Labelled
from .._boundary.interfaces.sides import sides_between
from .._boundary.interfaces.split_meshes import note_cut
from .._boundary.mapping.maps import ProjectedMap
from .._boundary.record import BoundaryRecord, SplitRecord
from .._boundary.true_boundary import checked
from .._support.arrays import positions
from .._support.parallel import anywhere
from .._support.tags import owned_cells
from .carrying import carried_markings
from .cutting import cut_open
from .polygons import warn_of_polygons
from .selection import needs_cut


def split(whole: BoundaryRecord, cell_tags: MeshTags) -> BoundaryRecord:
    """Cut an uncut mesh as ``split_regions`` does, and return its new record. Collective."""
    msh = whole.mesh
    markings = replace(whole.markings, cell_tags=cell_tags)
    sides = sides_between(msh, tag_values(cell_tags, owned_cells(msh)))
    all_facets = Facets(msh, sides)  # the exterior facets, and both sides of every interface
    eta, errors = markings.interior.extended(whole.eta, all_facets)
    warn_of_polygons(whole, eta, sides)

    sides = sides.only(needs_cut(eta, sides, markings.cuts))
    is_cut = anywhere(msh.comm, len(sides.indices))
    cut, parent = cut_open(msh, sides) if is_cut else (msh, owned_cells(msh))
    facets = Facets(cut)
    index = positions(all_facets.keys, side_keys(parent[facets.cells], facets.local))
    facets.side = all_facets.side[index]
    interface = None
    if is_cut:
        numbers = msh.topology.index_map(all_facets.tdim - 1).local_to_global(
            all_facets.indices[index]
        )
        interface = Interface(facets, numbers, all_facets.global_nodes[index])
        note_cut(cut)
    carried = carried_markings(markings, msh, cut, parent) if is_cut else markings
    record = checked(eta.taken(facets, index), replace(carried, errors=markings.errors | errors))
    if is_cut and isinstance(markings.interior, Labelled) and markings.interior.given:
        assert isinstance(record.eta, ProjectedMap)
        check_walls(record.eta)
    return replace(record, split=SplitRecord(replace(whole, markings=markings), parent, interface))
