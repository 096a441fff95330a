"""``split_regions``."""

from dataclasses import replace

from dolfinx.mesh import MeshTags

from .._boundary.diagnosis.folds import check_walls
from .._boundary.facets import Facets, check_tags, side_keys, tag_values
from .._boundary.interfaces.interface import Interface
from .._boundary.interfaces.interior import Labelled
from .._boundary.interfaces.sides import sides_between
from .._boundary.interfaces.split_meshes import note_cut
from .._boundary.mapping.maps import ProjectedMap
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.record import BoundaryRecord, SplitRecord
from .._boundary.true_boundary import TrueBoundary, checked, pack, unpack
from .._support.arrays import positions
from .._support.parallel import anywhere, collective
from .._support.tags import owned_cells
from .carrying import before_the_cut, carried_markings
from .cracks import warn_of_cracks
from .cutting import cut_open
from .polygons import warn_of_polygons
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
    with collective(record.mesh.comm):
        if (fractions := cell_tags.values[cell_tags.values % 1 != 0]).size:
            raise ValueError(
                f"cell_tags must be whole numbers, not {fractions[0]}. Number the regions, and put "
                "their material values into a DG0 function."
            )
    whole = record.split.whole if record.split else record
    cell_tags = before_the_cut(cell_tags, record)
    warn_of_cracks(whole.facets, tag_values(cell_tags, owned_cells(whole.mesh)))
    return mesh_data(pack(split(whole, cell_tags)))


def split(whole: BoundaryRecord, cell_tags: MeshTags) -> BoundaryRecord:
    """The same for the record of a mesh that is not cut. Collective."""
    msh = whole.mesh
    markings = replace(whole.markings, cell_tags=cell_tags)
    sides = sides_between(msh, tag_values(cell_tags, owned_cells(msh)))
    seen = Facets(msh, sides)  # the exterior facets, and both sides of every interface
    eta, errors = markings.interior.extended(whole.eta, seen)
    warn_of_polygons(whole, eta, sides)

    sides = sides.only(needs_cut(eta, sides))
    is_cut = anywhere(msh.comm, len(sides.indices))
    cut, parent = cut_open(msh, sides) if is_cut else (msh, owned_cells(msh))
    facets = Facets(cut)
    index = positions(seen.keys, side_keys(parent[facets.cells], facets.local))
    facets.side = seen.side[index]
    interface = None
    if is_cut:
        numbers = msh.topology.index_map(seen.tdim - 1).local_to_global(seen.indices[index])
        interface = Interface(facets, numbers, seen.global_nodes[index])
        note_cut(cut)
    carried = carried_markings(markings, msh, cut, parent) if is_cut else markings
    record = checked(eta.taken(facets, index), replace(carried, errors=markings.errors | errors))
    if is_cut and isinstance(markings.interior, Labelled) and markings.interior.given:
        assert isinstance(record.eta, ProjectedMap)
        check_walls(record.eta)
    return replace(record, split=SplitRecord(replace(whole, markings=markings), parent, interface))
